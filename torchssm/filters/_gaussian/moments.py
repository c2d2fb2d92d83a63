"""Ways to match the moments of a conditional law, each as a linear-Gaussian stand-in for it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple, Protocol, Self, runtime_checkable

import numpy as np
import torch
from torch import Tensor

from torchssm._core import eliminate, identity_like, lasting, readable, symmetrize, untraced
from torchssm.filters._engine.angles import Angles, wrap
from torchssm.functional.internal import Gaussian
from torchssm.models import Law, Moment

MOST_NODES = 100_000
POINTS_BY_SIZE = {1: 64, 2: 24, 3: 8, 4: 5}  # of Gauss-Hermite rules, an axis
_ANGLE_STAGES = 4


class Conditional(NamedTuple):
    """The mean and covariance of `size` values, given states (B, any, n)."""

    moments: Callable[[Tensor], tuple[Tensor, Tensor]]
    size: int
    angles: Angles = ()

    @classmethod
    def of(cls, law: Callable[..., Law], moment: Moment, size: int, angles: Angles) -> Self:
        return cls(lambda x: law(x, moment).moments(), size, angles)


class Linearization(NamedTuple):
    """Near a centre, the values are N(mean + slope @ (x - centre), noise)."""

    mean: Tensor  # (B, N, m)
    slope: Tensor  # (B, N, m, n)
    noise: Tensor  # (B, N, m, m): the law's own, and what a straight line fails to explain


@runtime_checkable
class Rule(Protocol):
    """A way to match moments."""

    def linearize(self, conditional: Conditional, around: Gaussian) -> Linearization:
        """Return the stand-in for states from `around`, whose mean is the centre."""


@dataclass(frozen=True)
class Taylor:
    """The tangent and the noise at the mean."""

    @untraced  # After a graph break, torch.compile fails on the tensors of `vjp`.
    def linearize(self, conditional: Conditional, around: Gaussian) -> Linearization:
        size, count = conditional.size, around.mean.shape[1]
        # With a copy of the state for each output, one backward pass gives the whole Jacobian.
        copies = around.mean.repeat_interleave(size, dim=1)
        mean, pull_back, noise = torch.func.vjp(  # type: ignore[misc]
            conditional.moments, copies, has_aux=True
        )
        picks = identity_like(mean).repeat(count, 1)
        slope = pull_back(picks.expand_as(mean))[0].unflatten(1, (count, size))
        return Linearization(mean[:, ::size], slope, noise[:, ::size])


class Points(NamedTuple):
    """A quadrature rule for the standard normal. The first point is the origin."""

    offsets: Tensor  # (P, n)
    weights: Tensor  # (P,)
    cov_weights: Tensor  # (P,)


class SigmaPoints:
    """Regression on weighted points. Subclasses are hashable, and say where the points lie."""

    def points(self, like: Tensor) -> Points:
        """Return the rule for states (..., n), in their dtype and on their device."""
        return _points(self, like.shape[-1], like.dtype, like.device)

    def amplification(self, size: int) -> float:
        """Return the most by which the weights multiply an error in the values at the points."""
        return 1.0

    def linearize(self, conditional: Conditional, around: Gaussian) -> Linearization:
        offsets, weights, cov_weights = self.points(around.mean)
        root, inverse_root = square_root(around.cov)
        centre, changes, noise = _evaluate(conditional, around.mean, offsets @ root.mT)
        shift = weights @ changes
        deviations = changes - shift[..., None, :]
        white_slope = (deviations.mT * cov_weights) @ offsets
        errors = deviations - offsets @ white_slope.mT
        noise = (noise * weights[:, None, None]).sum(2) + (errors.mT * cov_weights) @ errors
        return Linearization(centre + shift, white_slope @ inverse_root, symmetrize(noise))

    def layout(self, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        raise NotImplementedError


@dataclass(frozen=True)
class Unscented(SigmaPoints):
    """The scaled unscented transform. With alpha=1 and beta=kappa=0 it is the cubature rule."""

    alpha: float = 1.0
    beta: float = 2.0
    kappa: float = 0.0

    def amplification(self, size: int) -> float:
        outer = size / (self.alpha**2 * (size + self.kappa))
        return outer + abs(1 - outer)

    def layout(self, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if size + self.kappa <= 0:
            raise ValueError(
                f"kappa must exceed minus the state's size, {-size}; got {self.kappa}."
            )
        spread, axes = self.alpha**2 * (size + self.kappa), np.eye(size)
        offsets = math.sqrt(spread) * np.concatenate([np.zeros((1, size)), axes, -axes])
        weights = np.array([1 - size / spread] + [0.5 / spread] * (2 * size))
        return offsets, weights, np.r_[weights[0] + 1 - self.alpha**2 + self.beta, weights[1:]]


@dataclass(frozen=True)
class GaussHermite(SigmaPoints):
    """A grid of N points an axis, exact for powers up to 2 N - 1 of each coordinate."""

    num_points: int = 3

    def layout(self, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if self.num_points**size > MOST_NODES:
            raise ValueError(
                f"Gauss-Hermite quadrature in {size} dimensions needs "
                f"{self.num_points}**{size} points, and at most {MOST_NODES} are allowed. Lower "
                'num_points, or use UnscentedKalmanFilter(model, rule="cubature").'
            )
        nodes, masses = hermite_grid(self.num_points, size)
        weights = np.r_[0.0, masses.prod(1)]
        return np.concatenate([np.zeros((1, size)), nodes]), weights, weights


def imputing_rule(size: int) -> SigmaPoints:
    """Return the points over which to average an emission's mean, for states of this size."""
    return GaussHermite(POINTS_BY_SIZE[max(size, 2)]) if size <= 4 else Unscented()


def hermite_grid(num_points: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return nodes (P, size) for the standard normal, and their weights along each axis."""
    nodes, masses = np.polynomial.hermite_e.hermegauss(num_points)
    picks = np.indices((num_points,) * size).reshape(size, -1).T
    return nodes[picks], (masses / masses.sum())[picks]


def square_root(cov: Tensor) -> tuple[Tensor, Tensor]:
    """Return the lower Cholesky factor and its inverse, generalised if `cov` is singular."""
    # Elsewhere, asking whether LAPACK succeeded is slow or impossible.
    if cov.is_cpu and readable(cov):
        root, status = torch.linalg.cholesky_ex(cov)
        if not status.any():
            return root, torch.linalg.solve_triangular(root, identity_like(cov), upper=False)
    lower, inverse, pivots, kept = eliminate(cov)
    scale = pivots.sqrt()
    return lower * (kept * scale)[..., None, :], inverse * (kept / scale)[..., None]


def _evaluate(conditional: Conditional, mean: Tensor, moves: Tensor) -> tuple[Tensor, ...]:
    """Return the law's mean at `mean`, its changes over moves (B, N, P, n), and its covariances."""
    # Angles are followed outwards in stages, since a point may lie more than half a turn away.
    stages = _ANGLE_STAGES if conditional.angles else 1
    path = [moves * (stage / stages) for stage in range(1, stages)]
    x = mean[:, :, None, None] + torch.stack([*path, moves], dim=2)
    values, noise = (v.unflatten(1, x.shape[1:4]) for v in conditional.moments(x.flatten(1, 3)))
    centre = values[:, :, 0, 0]
    changes = values[:, :, -1] - centre[:, :, None]
    if conditional.angles:
        legs = values.diff(dim=2, prepend=centre[:, :, None, None].expand_as(values[:, :, :1]))
        changes = wrap(legs, conditional.angles).sum(2)
    return centre, changes, noise[:, :, -1]


@cache
def _points(rule: SigmaPoints, size: int, dtype: torch.dtype, device: torch.device) -> Points:
    with lasting():
        return Points(*(torch.tensor(x, dtype=dtype, device=device) for x in rule.layout(size)))


RULES: dict[str, Rule] = {
    "unscented": Unscented(),
    "cubature": Unscented(beta=0.0),
    "extended": Taylor(),
}
"""What `rule=` may name, in the engines that take no options for it."""
