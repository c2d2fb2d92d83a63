"""Binary observations."""

import torch
from torch import Tensor, distributions
from torch.nn.functional import logsigmoid

from torchssm._core import Batch, check_nonnegative, full_precision
from torchssm.emissions._base import Emission, check_bits
from torchssm.emissions._parameters import Probability, column_sums
from torchssm.parameters import Constrained, Statistics


class Bernoulli(Emission):
    """Zeros and ones in `dim` columns, independent given the state.

    Args:
        probability_floor: EM estimates no probability closer than this to 0 or 1.

    Attributes:
        probs: (K, D), the chance of a 1. A Beta prior keeps the M-step exact.
    """

    probs: Tensor
    is_discrete = True

    def __init__(self, num_states: int, dim: int, *, probability_floor: float = 1e-6) -> None:
        super().__init__(num_states, dim)
        if check_nonnegative("probability_floor", probability_floor) >= 0.5:
            raise ValueError(f"probability_floor must be below 0.5, got {probability_floor}.")
        self._probs = Probability(torch.randn(num_states, dim).sigmoid(), probability_floor)

    def marginals(self, batch: Batch) -> "Bits":
        return Bits(logits=self._probs.raw, validate_args=False)

    def check(self, y: Tensor) -> Tensor:
        return check_bits(super().check(y), "Use Categorical for more symbols.")

    def log_prob(self, batch: Batch) -> Tensor:
        logits = self._probs.raw.T
        ones, zeros = batch.y.nan_to_num(0.0), 1 - batch.y.nan_to_num(1.0)
        with full_precision(logits.device):
            return ones @ logsigmoid(logits) + zeros @ logsigmoid(-logits)

    def impute(self, batch: Batch, weights: Tensor) -> Tensor:
        return (weights @ self.probs > 0.5).to(weights.dtype)

    def features(self, batch: Batch) -> Tensor:
        return batch.y  # standardising would let the rarest columns decide the clusters

    def initialize(self, batch: Batch, weights: Tensor) -> None:
        # Clusters of bits are pure, and EM is slow to move a probability away from 0 or 1.
        blur = 0.5 * torch.rand_like(weights) * weights.mean(-1, keepdim=True)
        super().initialize(batch, weights + blur)

    def statistics(self, batch: Batch, weights: Tensor) -> Statistics:
        return column_sums(weights, batch.y, 1 - batch.y)

    def closed_form(self) -> list[Constrained]:
        return [self._probs]

    def maximize(self, statistics: Statistics) -> None:
        self._probs.update_from_counts(*statistics)


class Bits(distributions.Bernoulli):
    """A Bernoulli distribution with exact quantiles."""

    def cdf(self, value: Tensor) -> Tensor:
        return (value >= 0) * (1 - self.probs * (value < 1))
