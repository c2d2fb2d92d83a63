"""Counts that vary more than Poisson ones."""

import torch
from torch import Tensor, distributions

from torchssm._core import Batch, check_above, check_nonnegative, has_weight, standardized, widen
from torchssm.emissions._base import Emission
from torchssm.emissions._parameters import Bounded, column_sums
from torchssm.emissions._poisson import without_zeros
from torchssm.parameters import Constrained, Statistics


class NegativeBinomial(Emission):
    """Counts with variance `mean + mean**2 / concentration`, independent given the state.

    Args:
        mean_floor: Training keeps every mean above this.
        min_concentration, max_concentration: The range that training keeps to. Counts that vary
            no more than Poisson ones reach the top of it.

    Attributes:
        mean, concentration: (K, D).
    """

    mean: Tensor
    concentration: Tensor
    is_discrete = True

    def __init__(
        self,
        num_states: int,
        dim: int,
        *,
        mean_floor: float = 1e-8,
        min_concentration: float = 1e-4,
        max_concentration: float = 1e5,
    ) -> None:
        super().__init__(num_states, dim)
        floor = check_nonnegative("mean_floor", mean_floor)
        low = check_above("min_concentration", min_concentration)
        high = check_above("max_concentration", max_concentration, low)
        self._mean = Bounded(1 + 4 * torch.rand(num_states, dim), floor)
        self._concentration = Bounded(torch.full((num_states, dim), 5.0), low, high)

    def marginals(self, batch: Batch) -> distributions.NegativeBinomial:
        logits = self.mean.log() - self.concentration.log()
        return distributions.NegativeBinomial(
            self.concentration, logits=logits, validate_args=False
        )

    def log_prob(self, batch: Batch) -> Tensor:
        counts, size = widen(batch.y).nan_to_num(0.0), widen(self.concentration)
        per_event, per_step = _linear_terms(widen(self.mean), size)
        linear = counts @ per_event.T + batch.observed.to(size) @ per_step.T
        rising = _log_rising(size, counts[..., None, :]).sum(-1)
        return (linear + rising - (counts + 1).lgamma().sum(-1, keepdim=True)).to(batch.y.dtype)

    def features(self, batch: Batch) -> Tensor:
        return standardized(batch.y.log1p())

    def initialize(self, batch: Batch, weights: Tensor) -> None:
        steps, events = column_sums(weights, batch.observed, without_zeros(batch).y)
        self._mean.update((events / steps).where(has_weight(steps), self.mean))
        (squares,) = column_sums(weights, widen(batch.y).square())
        excess = (squares / steps - self.mean) / self.mean.square() - 1
        # Clusters are tighter than states, and the likelihood is flat near the Poisson limit.
        self._concentration.update(1 / excess.nan_to_num(1.0).clamp(min=0.02))

    def statistics(self, batch: Batch, weights: Tensor) -> Statistics:
        """The concentration has no sufficient statistic, so candidates for it are scored here."""
        rows, rising = widen(weights).flatten(0, 1), []
        columns = widen(batch.y).nan_to_num(0.0).flatten(0, 1).T
        for column, sizes in zip(columns, self._candidates().unbind(-1), strict=True):
            counts, index = column.unique(return_inverse=True)
            totals = rows.new_zeros(len(counts), self.num_states).index_add(0, index, rows)
            rising.append((_log_rising(sizes[..., None], counts) * totals.T).sum(-1))
        return *column_sums(weights, batch.observed, batch.y), torch.stack(rising, -1)

    def closed_form(self) -> list[Constrained]:
        return [self._mean, self._concentration]

    def maximize(self, statistics: Statistics) -> None:
        steps, events, rising = statistics
        used, sizes = has_weight(steps), self._candidates()
        self._mean.update((events / steps).where(used, self.mean))
        per_event, per_step = _linear_terms(widen(self.mean), sizes)
        best = (rising + events * per_event + steps * per_step).argmax(0, keepdim=True)
        self._concentration.update(sizes.gather(0, best)[0].where(used, self.concentration))

    def _candidates(self) -> Tensor:
        """(C, K, D): the current concentration, and others at halving distances either side."""
        size = widen(self.concentration)
        distances = 2 ** -torch.arange(-2, 16).to(size)
        factors = torch.cat([size.new_zeros(1), distances, -distances]).exp()[:, None, None]
        return (size * factors).maximum(self._concentration.low).minimum(self._concentration.high)


def _linear_terms(mean: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
    """Return what each event, and each step, adds to the log-probability."""
    return mean.log() - (mean + size).log(), -size * (mean / size).log1p()


def _log_rising(size: Tensor, counts: Tensor) -> Tensor:
    return (size + counts).lgamma() - size.lgamma()
