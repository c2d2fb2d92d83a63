"""Patterns that come round again: seasons of known period, and cycles of unknown period."""

import math
from typing import Any

import torch
from torch import Tensor

from torchssm._core import Batch, check_above, check_choice, check_count, widest_dtype
from torchssm.models._regression.companion import companion
from torchssm.models.structural._component import Component, independent_copies
from torchssm.models.structural._summand import Block
from torchssm.parameters import Interval, Positive


class Seasonal(Component):
    """A pattern that repeats every `period` steps and averages 0. It drifts if `stochastic`.

    Args:
        harmonics: With None, each season has an effect of its own, which takes `period - 1`
            states and a whole period. Otherwise the pattern is the sum of so many sinusoids, with
            two states each, and the period may be any number from 2 up.

    Attributes:
        variance: (dim,), of the sum of a period's effects, or of one step of each sinusoid.
    """

    diffuse = True

    def __init__(
        self, period: float, harmonics: int | None = None, dim: int = 1, *, stochastic: bool = True
    ) -> None:
        size = _seasonal_size(period, harmonics)
        super().__init__(size * check_count("dim", dim), dim)
        self.period, self.harmonics = period, harmonics
        self.variance = Positive(torch.ones(dim)) if stochastic else None

    def block(self, batch: Batch) -> Block:
        size, variance = self.state_dim // self.obs_dim, self._variance_or_zero(batch)
        identity = batch.y.new_ones(size).diag()
        if self.harmonics is None:
            transition = companion(-batch.y.new_ones(1, size))
            return independent_copies(transition, identity[0].diag(), identity[0], variance)
        device = batch.y.device
        multiples = torch.arange(1, self.harmonics + 1, dtype=widest_dtype(device), device=device)
        rotations = _rotation(2 * math.pi * multiples / self.period).to(batch.y)
        transition = torch.block_diag(*rotations)[:size, :size]
        return independent_copies(transition, identity, identity[::2].sum(0), variance)

    def initialize(self, batch: Batch, variance: Tensor, attempt: int) -> None:
        self._start_variance(variance / (10 * (self.harmonics or 1)))

    def extra_repr(self) -> str:
        return f"period={self.period}, harmonics={self.harmonics}"


class Cycle(Component):
    """A damped oscillation that noise keeps going. Its period is learnt.

    Args:
        period: Where the period starts, in steps. By default, at the data's strongest one.
        start: "stationary", or "diffuse" as in statsmodels. The latter's likelihood grows without
            bound as the damping goes to 0.

    Attributes:
        frequency: (), in cycles a step, between 0 and 0.5. `period` reads its inverse.
        damping: (), the share of the amplitude that outlasts a step.
        variance: (dim,), of one step's disturbance.
    """

    frequency: Any
    damping: Any

    def __init__(
        self, period: float | None = None, dim: int = 1, *, start: str = "stationary"
    ) -> None:
        super().__init__(2 * check_count("dim", dim), dim)
        self.start = check_choice("start", start, ("stationary", "diffuse"))
        self.diffuse = start == "diffuse"
        self._first_period = None if period is None else check_above("period", period, 2)
        self.frequency = Interval(1 / (self._first_period or 10), 0.0, 0.5)
        self.damping = Interval(0.9)
        self.variance = Positive(torch.ones(dim))

    @property
    def period(self) -> Tensor:
        """(): the length of a cycle, in steps."""
        return 1 / self.frequency

    def block(self, batch: Batch) -> Block:
        identity, damping = batch.y.new_ones(2).diag(), self.damping
        transition = damping * _rotation(2 * math.pi * self.frequency)
        # 1 - damping, which stays positive where the damping itself rounds to 1.
        decay = (-self.constrained("damping").raw).sigmoid()
        stationary = identity / (decay * (1 + damping))
        return independent_copies(transition, identity, identity[0], self.variance, stationary)

    def initialize(self, batch: Batch, variance: Tensor, attempt: int) -> None:
        period = self._first_period or _strong_period(batch.y, attempt)
        self.constrained("frequency").update(variance.new_tensor(1 / period))
        self.constrained("damping").update(variance.new_tensor(0.9))
        self._start_variance(variance)


def _seasonal_size(period: float, harmonics: int | None) -> int:
    if check_above("period", period) < 2:
        raise ValueError(f"period must be at least 2 steps, got {period!r}.")
    if harmonics is None:
        if period != int(period):
            raise ValueError(
                f"A period of {period:g} steps has no whole number of seasons. Pass harmonics=, "
                "such as 3, for the trigonometric form."
            )
        return int(period) - 1
    if 2 * check_count("harmonics", harmonics) > period:
        raise ValueError(
            f"harmonics must be at most half the period, {int(period // 2)}, got {harmonics}."
        )
    # A sinusoid of period 2 only flips its sign, so its second state would never be seen.
    return 2 * harmonics - (2 * harmonics == period)


def _rotation(angle: Tensor) -> Tensor:
    cos, sin = angle.cos(), angle.sin()
    return torch.stack([cos, sin, -sin, cos], dim=-1).unflatten(-1, (2, 2))


def _strong_period(y: Tensor, rank: int) -> float:
    """Return the period of a peak in the spectrum of (B, T, D); rank 0 is the highest."""
    changes = y.diff(dim=1)  # so that a trend does not drown the rest
    if changes.shape[1] < 6:
        return 10.0
    changes = (changes - changes.nanmean(1, keepdim=True)).nan_to_num(0.0)
    power = torch.fft.rfft(changes, dim=1).abs().square().sum(0)[1:-1]
    frequencies = torch.fft.rfftfreq(changes.shape[1])[1:-1].to(y)
    # Differencing favours fast noise. Undoing half of that favours neither it nor the trend.
    scores = (power / power.sum(0)).nan_to_num(0.0).sum(-1) / (math.pi * frequencies).sin()
    return 1 / frequencies[scores.argsort(descending=True)[rank % len(scores)]].item()
