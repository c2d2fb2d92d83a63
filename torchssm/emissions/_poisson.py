"""Counts whose variance equals their mean."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, distributions

from torchssm._core import Batch, check_nonnegative, readable, standardized, widen
from torchssm.emissions._base import Emission
from torchssm.emissions._parameters import Rate, column_sums
from torchssm.parameters import Constrained, Statistics


class Poisson(Emission):
    """Counts in `dim` columns, independent given the state.

    Args:
        rate_floor: Training keeps every rate above this.

    Attributes:
        rate: (K, D). A Gamma prior keeps the M-step exact.
    """

    rate: Tensor
    is_discrete = True

    def __init__(self, num_states: int, dim: int, *, rate_floor: float = 1e-8) -> None:
        super().__init__(num_states, dim)
        floor = check_nonnegative("rate_floor", rate_floor)
        self._rate = Rate(1 + 4 * torch.rand(num_states, dim), floor)

    def marginals(self, batch: Batch) -> "Counts":
        return Counts(self.rate, validate_args=False)

    def log_prob(self, batch: Batch) -> Tensor:
        # For large counts the three terms cancel to a few nats, which float32 would lose.
        y, rate = widen(batch.y.flatten(0, 1).T).contiguous(), widen(self.rate).T
        counts, observed = y.nan_to_num(0.0), y.detach().clamp(1, 1).nan_to_num(0.0)
        terms = torch.cat([counts, observed, _log_factorial(counts).sum(0, keepdim=True)])
        slopes = torch.cat([rate.log(), -rate, -torch.ones_like(rate[:1])])
        return (terms.T @ slopes).to(batch.y.dtype).unflatten(0, batch.y.shape[:2])

    def features(self, batch: Batch) -> Tensor:
        return standardized(batch.y.sqrt())  # roots of counts vary alike at every rate

    def initialize(self, batch: Batch, weights: Tensor) -> None:
        super().initialize(without_zeros(batch), weights)

    def statistics(self, batch: Batch, weights: Tensor) -> Statistics:
        return column_sums(weights, batch.y, batch.observed)

    def closed_form(self) -> list[Constrained]:
        return [self._rate]

    def maximize(self, statistics: Statistics) -> None:
        self._rate.update_from_counts(*statistics)


class Counts(distributions.Poisson):
    """A Poisson distribution with exact quantiles."""

    def cdf(self, value: Tensor) -> Tensor:
        below = torch.special.gammaincc(widen(value).floor().clamp(min=0) + 1, widen(self.rate))
        return below.to(value.dtype) * (value >= 0)


class LogRateCounts(Counts):
    """Scores from the log-rate, which stays finite where the rate underflows."""

    def __init__(self, log_rate: Tensor) -> None:
        super().__init__(log_rate.exp(), validate_args=False)
        self.log_rate = log_rate

    def expand(self, batch_shape: Sequence[int], _instance: None = None) -> "LogRateCounts":
        return LogRateCounts(self.log_rate.expand(batch_shape))

    def log_prob(self, value: Tensor) -> Tensor:
        # For large counts the three terms nearly cancel.
        counts, log_rate = widen(value), widen(self.log_rate)
        # Past overflow the state is impossible, and `where` keeps 0 * inf out of the gradient.
        rate = log_rate.where(log_rate < math.log(torch.finfo(log_rate.dtype).max), torch.inf).exp()
        return (counts * log_rate - rate - (counts + 1).lgamma()).to(self.rate.dtype)


def _log_factorial(counts: Tensor) -> Tensor:
    """Look many small counts up in a table, as `lgamma` would be most of the density's cost."""
    if counts.is_cpu and readable(counts) and not counts.requires_grad and counts.numel() > 1000:
        largest = counts.max().item()
        if largest < counts.numel() / 4:
            table = torch.arange(1, largest + 2, dtype=counts.dtype).lgamma()
            return table.index_select(0, counts.flatten().int()).view_as(counts)
    return (counts + 1).lgamma()


def without_zeros(batch: Batch) -> Batch:
    """Lift zeros a little for a first estimate: EM is slow to leave a rate of 0."""
    lift = 0.1 * batch.y.nanmean((0, 1)).clamp(max=1)
    return batch.replace(y=batch.y.where(batch.y != 0, lift))
