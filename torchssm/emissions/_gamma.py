"""Positive observations."""

import torch
from torch import Tensor, distributions

from torchssm._core import Batch, check_above, has_weight, refuse, standardized, widen
from torchssm.emissions._base import Emission, y_must_hold
from torchssm.emissions._parameters import Bounded, column_sums, digamma_gap
from torchssm.parameters import Constrained, Positive, Statistics


class Gamma(Emission):
    """Positive values with variance `mean**2 / concentration`, independent given the state.

    Args:
        max_concentration: Training stays below this, so a state cannot collapse onto one value.

    Attributes:
        mean, concentration: (K, D). The concentration is also known as the shape.
    """

    mean: Tensor
    concentration: Tensor

    def __init__(self, num_states: int, dim: int, *, max_concentration: float = 1e6) -> None:
        super().__init__(num_states, dim)
        high = check_above("max_concentration", max_concentration)
        self._mean = Positive(1 + 4 * torch.rand(num_states, dim))
        self._concentration = Bounded(torch.full((num_states, dim), 3.0), high=high)

    def marginals(self, batch: Batch) -> distributions.Gamma:
        return _Gamma(self.concentration, self.concentration / self.mean, validate_args=False)

    def check(self, y: Tensor) -> Tensor:
        return refuse(y, y <= 0, y_must_hold("positive values", "Mark a missing one with NaN."))

    def log_prob(self, batch: Batch) -> Tensor:
        values, shape = widen(batch.y).where(batch.observed, 1.0), widen(self.concentration).T
        rate, observed = shape / widen(self.mean).T, batch.observed.to(shape)
        constant = observed @ (shape * rate.log() - shape.lgamma())
        return (constant + values.log() @ (shape - 1) - (values * observed) @ rate).to(
            batch.y.dtype
        )

    def features(self, batch: Batch) -> Tensor:
        return standardized(batch.y.log())

    def initialize(self, batch: Batch, weights: Tensor) -> None:
        overall = batch.y.nanmean((0, 1)).nan_to_num(1.0)
        self._mean.update(overall.expand(self._mean.shape))  # for states that get no data
        super().initialize(batch, weights)

    def statistics(self, batch: Batch, weights: Tensor) -> Statistics:
        return column_sums(weights, batch.observed, batch.y, widen(batch.y).log())

    def closed_form(self) -> list[Constrained]:
        return [self._mean, self._concentration]

    def maximize(self, statistics: Statistics) -> None:
        steps, values, logs = statistics
        used = has_weight(steps)
        self._mean.update((values / steps).where(used, self.mean))
        mean = widen(self.mean)
        self._concentration.solve(
            digamma_gap, (values / mean - logs) / steps + mean.log() - 1, used
        )


class _Gamma(distributions.Gamma):
    def cdf(self, value: Tensor) -> Tensor:
        return super().cdf(value.clamp(min=0))  # the search for a quantile may start below 0
