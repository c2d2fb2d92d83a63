"""Angles."""

import math

import torch
from numpy.polynomial.legendre import leggauss
from torch import Tensor, distributions
from torch.special import i0e

from torchssm._core import Batch, check_above, has_weight, refuse, widen
from torchssm.emissions._base import Emission, resultant, y_must_hold
from torchssm.emissions._parameters import Bounded, column_sums
from torchssm.parameters import Constrained, Statistics
from torchssm.parameters.internal import angle


class VonMises(Emission):
    """Angles in radians, independent given the state.

    Means and samples lie from -pi to pi, and forecasts summarise them as numbers on that
    interval. `impute` gives the circular mean.

    Args:
        min_concentration, max_concentration: The range that training keeps to.

    Attributes:
        mean, concentration: (K, D).
    """

    mean: Tensor
    concentration: Tensor

    def __init__(
        self,
        num_states: int,
        dim: int,
        *,
        min_concentration: float = 1e-6,
        max_concentration: float = 1e6,
    ) -> None:
        super().__init__(num_states, dim)
        low = check_above("min_concentration", min_concentration)
        high = check_above("max_concentration", max_concentration, low)
        self._mean = angle(math.pi * (2 * torch.rand(num_states, dim) - 1))
        self._concentration = Bounded(torch.full((num_states, dim), 2.0), low, high)

    def marginals(self, batch: Batch) -> "Angles":
        return Angles(self.mean, self.concentration, validate_args=False)

    def check(self, y: Tensor) -> Tensor:
        remedy = "Convert degrees with torch.deg2rad, and wrap whole turns away."
        return refuse(
            y, y.abs() > 2 * math.pi + 1e-3, y_must_hold("radians from -2 pi to 2 pi", remedy)
        )

    def features(self, batch: Batch) -> Tensor:
        return math.sqrt(2) * torch.cat([batch.y.cos(), batch.y.sin()], -1)

    def statistics(self, batch: Batch, weights: Tensor) -> Statistics:
        angles = widen(batch.y)
        return column_sums(weights, batch.observed, angles.cos(), angles.sin())

    def closed_form(self) -> list[Constrained]:
        return [self._mean, self._concentration]

    def maximize(self, statistics: Statistics) -> None:
        steps, cosines, sines = statistics
        used = has_weight(steps)
        self._mean.update(torch.atan2(sines, cosines).where(used, self.mean))
        mean = widen(self.mean)
        length = (cosines * mean.cos() + sines * mean.sin()) / steps
        self._concentration.solve(lambda value: -resultant(value), -length, used)


class Angles(distributions.VonMises):
    """A von Mises distribution with an exact density, and the moments of its draws as numbers."""

    def log_prob(self, value: Tensor) -> Tensor:
        return _log_density(value - self.loc, self.concentration)

    @property
    def mean(self) -> Tensor:
        center = self._center()
        return center - 2 * math.pi * center.sign() * self._beyond(math.pi - center.abs(), 0)

    @property
    def variance(self) -> Tensor:  # type: ignore[override]
        # Draws that pass the cut at pi come back a whole turn away.
        cut = math.pi - self._center().abs()
        share, unwrapped = self._beyond(cut, 0), 2 * self._beyond(torch.zeros_like(cut), 2)
        return unwrapped + 4 * math.pi * (math.pi * share * (1 - share) - self._beyond(cut, 1))

    def _center(self) -> Tensor:
        return (self.loc + math.pi) % (2 * math.pi) - math.pi

    def _beyond(self, start: Tensor, power: int) -> Tensor:
        """Integrate a power of the offset from the mean, from `start` to where the mass ends."""
        nodes, weights = (start.new_tensor(values) for values in leggauss(48))
        stop = (12 * self.concentration.rsqrt()).clamp(max=math.pi)
        half = (stop - start).clamp(min=0)[..., None] / 2
        offsets = start[..., None] + half * (nodes + 1)
        density = _log_density(offsets, self.concentration[..., None]).exp()
        return (half * weights * density * offsets**power).sum(-1)


def _log_density(offset: Tensor, concentration: Tensor) -> Tensor:
    # Half angles, since cos(offset) - 1 cancels.
    normalizer = (2 * math.pi * i0e(widen(concentration))).log().to(concentration.dtype)
    return -2 * concentration * (offset / 2).sin().square() - normalizer
