"""The dynamic grid of sequential INLA. It knows nothing of models.

The points are those cells of a lattice, laid along the posterior's own axes, that lie within some
nats of the peak, and their neighbours. Each carries a log-likelihood and a filter state. A step
costs one cheap check. The grid is laid anew only when neighbouring densities differ much or mass
reaches an edge, which on a stationary stream happens a few times for each doubling of its length.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchssm._core import check_count
from torchssm.learning._inla.interpolation import Kind, States, Stencil, blend
from torchssm.learning._inla.lattice import Frame, Lattice, flood
from torchssm.learning._inla.marginals import Marginals, summarize
from torchssm.learning._inla.survey import Survey

LogPrior = Callable[[Tensor], Tensor]
Exact = Callable[[Tensor], tuple[Tensor, States]]
"""Gives, at any points, the log-likelihood of all the data so far and the filter states."""

_MOST_PARAMETERS = 6
# Spacings are in standard deviations. Sums over a normal density err by 2 exp(-2 pi^2 / h^2).
_FINEST, _COARSEST = 0.8, 1.7
_SLACK = 1.3  # the least factor by which the posterior narrows before the grid is refined
_THIN_EDGE = 5.0  # nats below the peak; an edge above this cuts off mass that matters
_ESCAPE = 1.0  # the same; an edge above this no longer holds the peak
_MOST_ROUNDS = 40
_RESOLVED = 1e-12  # an eigenvalue this small beside the largest is mostly rounding


class Health(NamedTuple):
    """The nats from the peak down to the highest edge, and the widest spacing in deviations."""

    margin: float
    spacing: float


def check_size(size: int, max_points: int) -> None:
    """Refuse more parameters than a grid of `max_points` can resolve."""
    remedy = "Freeze some parameters, or sample them offline with metropolis."
    if not 1 <= size <= _MOST_PARAMETERS:
        raise ValueError(
            f"A grid holds 1 to {_MOST_PARAMETERS} free parameters, got {size}. {remedy}"
        )
    needed = math.ceil(_room(size) / (_COARSEST / _SLACK) ** size)
    if check_count("max_points", max_points) < needed:
        raise ValueError(
            f"A grid over {size} free parameters needs max_points of at least {needed}, got "
            f"{max_points}. {remedy}"
        )


def _depth(size: int) -> float:
    """Return how many nats below the peak a point dies. Depth is cheap in few dimensions."""
    return {1: 20.0, 2: 18.0, 3: 12.0}.get(size, 10.0)


def _room(size: int) -> float:
    """Return the volume that a normal posterior fills, with sqrt(2) an axis for edge and skew."""
    return (4 * math.pi * _depth(size)) ** (size / 2) / math.gamma(size / 2 + 1)


class Grid:
    """An unnormalised posterior on at most `max_points` points. Make one with `start`."""

    states: States
    _log_likelihood: Tensor

    def __init__(
        self,
        lattice: Lattice,
        log_likelihood: Tensor,
        states: States,
        log_prior: LogPrior,
        kinds: Sequence[Kind],
        max_points: int,
    ) -> None:
        self.log_prior, self.kinds, self.max_points = log_prior, tuple(kinds), max_points
        size = lattice.cells.shape[1]
        self._depth, self._spacing = _depth(size), _spacing(size, max_points)
        self._usual = Health(0.7 * self._depth, min(_COARSEST, 1.6 * self._spacing))
        self._limits = self._usual
        self._adopt(lattice, log_likelihood, states)

    @classmethod
    def start(
        cls,
        centre: Tensor,
        covariance: Tensor,
        exact: Exact,
        log_prior: LogPrior,
        kinds: Sequence[Kind],
        max_points: int = 4000,
        settle: bool = True,
    ) -> "Grid":
        """Cover a normal guess, then, with `settle`, move to wherever the posterior really is."""
        size = len(centre)
        check_size(size, max_points)
        variances, directions = torch.linalg.eigh(covariance.double())
        if not variances[0] > _RESOLVED * variances[-1]:
            directions, variances = _graded_axes(covariance.double())
        spacing = _spacing(size, max_points)
        radius = math.sqrt(2 * _depth(size)) / spacing
        origin = torch.zeros(1, size, dtype=torch.long, device=centre.device)
        cells = flood(origin, lambda x: x.square().sum(1) < radius**2, max_points)
        cells = cells[cells.square().sum(1).argsort(stable=True)[:max_points]]
        lattice = Lattice(Frame(centre.double(), directions * variances.sqrt() * spacing), cells)
        grid = cls(lattice, *exact(lattice.points), log_prior, kinds, max_points)
        if settle:
            grid._maintain(exact)
        return grid

    def __len__(self) -> int:
        return len(self.points)

    @property
    def points(self) -> Tensor:
        return self._lattice.points

    @property
    def log_density(self) -> Tensor:
        return self._log_likelihood + self._log_prior

    @property
    def weights(self) -> Tensor:
        return self.log_density.softmax(0)

    @property
    def log_evidence(self) -> float:
        return float(self.log_density.logsumexp(0) + self._lattice.frame.axes.slogdet()[1])

    def update(self, log_increment: Tensor, states: States, exact: Exact | None = None) -> bool:
        """Take in one observation's log-likelihoods (N,), and say whether the points changed.

        New points are interpolated, unless `exact` is given.
        """
        log_likelihood = self._log_likelihood + log_increment
        _check_density(log_likelihood + self._log_prior)
        self._log_likelihood, self.states = log_likelihood, states
        return self._maintain(exact)

    def summarize(
        self, transform: Callable[[Tensor], Tensor] | None = None, level: float = 0.95
    ) -> Marginals:
        """Describe the marginals of `transform`, which maps points (M, d) to values (M, K)."""
        if not 0 < level < 1:
            raise ValueError(f"level must lie strictly between 0 and 1, got {level}.")
        density = self._log_likelihood, self.log_density, self.log_prior
        return summarize(self._lattice, *density, transform or torch.clone, level)

    def state_dict(self) -> dict[str, Any]:
        return {
            **self._lattice.frame._asdict(),
            "cells": self._lattice.cells,
            "log_likelihood": self._log_likelihood,
            "states": self.states,
            "kinds": self.kinds,
            "max_points": self.max_points,
            "limits": tuple(self._limits),
        }

    @classmethod
    def from_state_dict(cls, state: dict[str, Any], log_prior: LogPrior) -> "Grid":
        lattice = Lattice(Frame(state["origin"], state["axes"]), state["cells"])
        carried = state["log_likelihood"], tuple(state["states"])
        grid = cls(lattice, *carried, log_prior, state["kinds"], state["max_points"])
        grid._limits = Health(*state["limits"])
        return grid

    def _adopt(self, lattice: Lattice, log_likelihood: Tensor, states: States) -> None:
        log_prior = self.log_prior(lattice.points)
        _check_density(log_likelihood + log_prior)
        self._lattice, self._log_prior = lattice, log_prior
        self._log_likelihood, self.states = log_likelihood.double(), states

    def _health(self) -> Health:
        log_density = self.log_density
        margin = log_density.max() - log_density.where(self._lattice.is_edge, -torch.inf).max()
        # At a spacing of h deviations, a normal log-density has second differences of -h^2.
        bends = log_density.softmax(0) @ self._lattice.bends(log_density).nan_to_num()
        return Health(float(margin), math.sqrt(max(-float(bends.min()), 0)))

    def _maintain(self, exact: Exact | None) -> bool:
        health = self._health()
        if not _falls_short(health, self._limits):
            return False
        if not exact and health.margin < _ESCAPE:
            warnings.warn(
                "The posterior has run to the edge of the grid. Beyond it the likelihood of past "
                "data is extrapolated, so estimates may be biased. Look for an outlier or a change "
                "of regime, or start from more observations.",
                RuntimeWarning,
                stacklevel=2,
            )
        # Extrapolation is not to be trusted further than one spacing before data correct it.
        for _ in range(_MOST_ROUNDS if exact else 1):
            is_full = self._lay(self._next_frame(health), exact)
            health = self._health()
            if is_full or not _falls_short(health, self._usual):
                break
        self._limits = self._usual
        if is_full:  # Trying again at every step would not help.
            margin = min(self._usual.margin, health.margin - 1)
            self._limits = Health(margin, max(self._usual.spacing, 1.1 * health.spacing))
        return True

    def _next_frame(self, health: Health) -> Frame:
        """Keep the lattice if its spacing suits, else halve one spacing, else take new axes."""
        axes, origin = self._lattice.frame.axes, self.points[self.log_density.argmax()]
        is_crowded = len(self) > 0.9 * self.max_points
        curvature = self._curvature()
        is_wasteful = is_crowded or curvature.diagonal().min() < (self._spacing / 2.2) ** 2
        if health.spacing <= self._usual.spacing and not is_wasteful:
            return Frame(origin, axes)
        is_coarse = curvature.diagonal() > self._spacing**2
        is_upright = curvature.det() > 0.8 * curvature.diagonal().prod()
        has_room = not is_wasteful and len(self) < 0.4 * self.max_points
        if is_upright and has_room and is_coarse.sum() == 1:
            return Frame(origin, axes / (1 + is_coarse))
        # A flat or convex direction says nothing of its width: at most double its spacing.
        values, vectors = torch.linalg.eigh(curvature)
        root = axes @ vectors / values.abs().clamp(min=self._spacing**2 / 4).sqrt()
        directions, deviations, _ = torch.linalg.svd(root)
        spacing = self._usual.spacing / 1.15 if is_crowded else self._spacing
        return Frame(origin, directions * deviations * spacing)

    def _curvature(self) -> Tensor:
        """Return the posterior mean of minus the Hessian, in lattice coordinates.

        Unlike the inverse covariance, it sees how narrow a curved ridge is.
        """
        hessians = self._lattice.hessians(self.log_density)
        weights = self.log_density[:, None, None].where(~hessians.isnan(), -torch.inf).softmax(0)
        curvature = -(weights * hessians).nansum(0)
        return (curvature + curvature.mT) / 2

    def _lay(self, frame: Frame, exact: Exact | None) -> bool:
        """Move to the live cells of `frame` and their neighbours; say if the cap cut them short."""
        survey = Survey(self._lattice, self._log_likelihood, self.log_prior, self._depth)
        cells, log_likelihood, log_density, stencil = survey.explore(frame, 3 * self.max_points)
        is_live = log_density > log_density.max() - self._depth
        borders = Lattice(frame, cells).beside(is_live.double()).nansum((1, 2)) > 0
        rank = log_density.argsort(descending=True, stable=True)
        wanted = rank[(is_live | borders)[rank]]
        kept = wanted[: self.max_points]
        lattice = Lattice(frame, cells[kept])
        if exact:
            self._adopt(lattice, *exact(lattice.points))
        else:
            states = blend(self.states, self.kinds, Stencil(*(x[kept] for x in stencil)))
            self._adopt(lattice, log_likelihood[kept], states)
        is_full = len(wanted) > self.max_points
        if is_full and log_density.max() - log_density[kept[-1]] < _THIN_EDGE:
            warnings.warn(
                f"The posterior does not fit on {self.max_points} points, so its tails are cut "
                "off. Raise max_points, start from more observations or use tighter priors.",
                RuntimeWarning,
                stacklevel=2,
            )
        return is_full


def _spacing(size: int, max_points: int) -> float:
    return max(_FINEST, (_room(size) / max_points) ** (1 / size))


def _graded_axes(covariance: Tensor) -> tuple[Tensor, Tensor]:
    """Return eigenvectors and eigenvalues through a factor, which keeps twice the digits."""
    factor, failed = torch.linalg.cholesky_ex(covariance)
    if failed:
        raise ValueError(
            "The first grid needs a positive definite covariance, and the parameters' posterior "
            "is singular to rounding. Freeze redundant ones, or centre inputs that lie far from 0."
        )
    directions, deviations, _ = torch.linalg.svd(factor)
    return directions, deviations.square()


def _falls_short(health: Health, limits: Health) -> bool:
    return health.margin < limits.margin or health.spacing > limits.spacing


def _check_density(log_density: Tensor) -> None:
    peak = float(log_density.max())
    if peak == -math.inf:
        raise ValueError(
            "The data are impossible at every point of the grid. Check the observation, or mark it "
            "as missing with NaN."
        )
    if not math.isfinite(peak):
        raise ValueError(
            f"A point of the grid has a log-density of {peak}. Use priors that keep the parameters "
            "where the filter works."
        )
