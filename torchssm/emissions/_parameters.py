"""Parameters with the bounds and conjugate priors that the emissions' M-steps need."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributions import Beta, Gamma
from torch.nn.functional import logsigmoid

from torchssm._core import has_weight, widen
from torchssm.parameters import Interval, Positive
from torchssm.parameters.internal import finite_log


class Bounded(Positive):
    """Positive values that training keeps from `low` to `high`. Assignments widen the range."""

    low: Tensor
    high: Tensor

    def __init__(self, value: Tensor, low: float = 0.0, high: float = math.inf) -> None:
        super(Positive, self).__init__(value)  # the bounds must exist before the first value
        self.register_buffer("low", torch.full_like(value, low))
        self.register_buffer("high", torch.full_like(value, high))
        self._start_at(value.clamp(low, high))

    def forward(self) -> Tensor:
        return self.raw.exp().clamp(self.low, self.high)

    @torch.no_grad()
    def solve(self, decreasing: Callable[[Tensor], Tensor], target: Tensor, used: Tensor) -> None:
        """Where `used`, bisect for the value at which a decreasing function meets its target."""
        low, high = finite_log(widen(self.low)), widen(self.high).log()
        for _ in range(50):
            middle = (low + high) / 2
            short = decreasing(middle.exp()) > target
            low, high = middle.where(short, low), high.where(short, middle)
        self.update(low.exp().where(used, self()))

    def _assign(self, value: Tensor, name: str) -> None:
        super()._assign(value, name)
        self.low.copy_(self.low.minimum(value))
        self.high.copy_(self.high.maximum(value))
        self._update(value)

    def _update(self, estimate: Tensor) -> None:
        super()._update(estimate.maximum(self.low).minimum(self.high))


class Rate(Bounded):
    """Events per step, for which a Gamma prior is conjugate."""

    _conjugate_priors = (Gamma,)

    def update_from_counts(self, events: Tensor, steps: Tensor) -> None:
        if isinstance(self.prior, Gamma):
            events, steps = events + self.prior.concentration - 1, steps + self.prior.rate
        self.update((events / steps).where(has_weight(steps), self()))


class Probability(Interval):
    """Chances of a 1, for which a Beta prior is conjugate. EM stays `floor` away from 0 and 1."""

    _conjugate_priors = (Beta,)

    def __init__(self, value: Tensor, floor: float) -> None:
        super().__init__(value)
        self.floor = floor

    def log_prior(self) -> Tensor:
        if not isinstance(self.prior, Beta):
            return super().log_prior()
        # From the logits, as the probability itself can round to 1.
        ones, zeros = self.prior.concentration1, self.prior.concentration0
        normalizer = ones.lgamma() + zeros.lgamma() - (ones + zeros).lgamma()
        terms = (ones - 1) * logsigmoid(self.raw) + (zeros - 1) * logsigmoid(-self.raw)
        return (terms - normalizer).sum()

    def update_from_counts(self, ones: Tensor, zeros: Tensor) -> None:
        if isinstance(self.prior, Beta):
            ones = ones + self.prior.concentration1 - 1
            zeros = zeros + self.prior.concentration0 - 1
        ones, zeros = widen(ones).clamp(min=0), widen(zeros).clamp(min=0)
        current = widen(self.raw).sigmoid()
        estimate = (ones / (ones + zeros)).where(has_weight(ones + zeros), current)
        self.update(
            estimate.clamp(current.clamp(max=self.floor), current.clamp(min=1 - self.floor))
        )


def column_sums(weights: Tensor, *values: Tensor) -> tuple[Tensor, ...]:
    """Sum each of `values` (B, T, D) with weights (B, T, K) into (K, D), skipping NaN."""
    rows = widen(weights).flatten(0, 1).T
    return tuple(rows @ widen(value).flatten(0, 1).nan_to_num(0.0) for value in values)


def digamma_gap(shape: Tensor) -> Tensor:
    """Return log E[x] - E[log x] for a gamma variable; it falls as the shape grows."""
    return shape.log() - shape.digamma()
