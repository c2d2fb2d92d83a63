"""Marginal summaries of a density on a lattice, accurate well below its spacing.

Sums over a lattice give the moments of a smooth density almost exactly, but its quantiles only to
within a cell. For those, each cell is filled with quasi-random points, weighted by a Taylor
expansion of the log-likelihood and by the exact prior.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchssm.learning._inla.lattice import Lattice

_SAMPLES = 2**15
_NEGLIGIBLE = 1e-7  # the weight of a cell that is not worth filling
_OVERSHOOT = 0.4  # nats an axis by which a cell's inside may exceed it and its neighbours
_SCORES, _SCORE_STEP = 400, 0.01  # normal scores on either side of 0, for the mode
_SMOOTHING = 25  # in those steps


class Marginals(NamedTuple):
    """Summaries of K quantities, each (K,). The interval has equal tails."""

    mode: Tensor
    mean: Tensor
    std: Tensor
    lower: Tensor
    upper: Tensor


def summarize(
    lattice: Lattice,
    log_likelihood: Tensor,
    log_density: Tensor,
    log_prior: Callable[[Tensor], Tensor],
    transform: Callable[[Tensor], Tensor],
    level: float,
) -> Marginals:
    weights = log_density.softmax(0)
    values, weights = transform(lattice.points[weights > 0]).to(weights), weights[weights > 0]
    mean = weights @ values
    std = (weights @ (values - mean).square()).sqrt()

    points, masses = _fill(lattice, log_likelihood, log_density, log_prior)
    scores = torch.arange(-_SCORES, _SCORES + 1).to(masses) * _SCORE_STEP
    tails = masses.new_tensor([1 - level, 1 + level]) / 2
    levels = torch.cat([tails, torch.special.ndtr(scores)])
    quantiles = _quantiles(transform(points).to(masses).mT, masses, levels)
    return Marginals(_mode(quantiles[:, 2:], scores), mean, std, *quantiles[:, :2].mT)


def _fill(
    lattice: Lattice,
    log_likelihood: Tensor,
    log_density: Tensor,
    log_prior: Callable[[Tensor], Tensor],
) -> tuple[Tensor, Tensor]:
    """Return points spread over the cells, more of them in heavy cells, and their masses."""
    weights, size = log_density.softmax(0), lattice.cells.shape[1]
    shares = weights.sqrt() * (weights > _NEGLIGIBLE)
    counts = (_SAMPLES * shares / shares.sum()).ceil().long()
    rows = torch.repeat_interleave(counts)
    sobol = torch.quasirandom.SobolEngine(size, scramble=True, seed=0)
    offsets = sobol.draw(len(rows), dtype=weights.dtype).to(weights) - 0.5
    points = lattice.frame.points(lattice.cells[rows] + offsets)
    inside = _expand(lattice, log_likelihood, rows, offsets) + log_prior(points)
    # Beside a cliff, a polynomial overshoots.
    beside = lattice.beside(log_density).nan_to_num(-torch.inf).amax((1, 2))
    ceiling = beside.maximum(log_density) + _OVERSHOOT * size
    return points, (inside.minimum(ceiling[rows]) - counts[rows].to(inside).log()).softmax(0)


def _expand(lattice: Lattice, values: Tensor, rows: Tensor, offsets: Tensor) -> Tensor:
    """Evaluate expansions about `rows`, of second order, and of third along the axes."""
    hessians = lattice.hessians(values)
    thirds = lattice.slopes(hessians.diagonal(0, 1, 2)).diagonal(0, 1, 2).nan_to_num()
    slopes = lattice.slopes(values).nan_to_num() - thirds / 6
    bent = (hessians.nan_to_num()[rows] * offsets[:, None]).sum(2)
    rates = slopes[rows] + bent / 2 + thirds[rows] * offsets.square() / 6
    return values[rows] + (rates * offsets).sum(1)


def _quantiles(values: Tensor, masses: Tensor, levels: Tensor) -> Tensor:
    ordered, order = values.contiguous().sort()
    places = torch.searchsorted(masses[order].cumsum(1), levels.repeat(len(values), 1))
    return ordered.gather(1, places.clamp(max=len(masses) - 1))


def _mode(quantiles: Tensor, scores: Tensor) -> Tensor:
    """Find the peak of the density, which is phi(z) / Q'(z) for the quantile Q at normal score z.

    Smoothing Q' in z, unlike smoothing the density, moves no normal or log-normal mode.
    """
    reach = 4 * _SMOOTHING
    kernel = (-(torch.arange(-reach, reach + 1).to(scores) / _SMOOTHING).square() / 2).exp()
    widths = (quantiles[:, 2:] - quantiles[:, :-2]).unfold(1, len(kernel), 1) @ kernel
    inner = slice(reach + 1, -reach - 1)
    peaks = (scores[inner].square() / 2 + widths.log()).argmin(1, keepdim=True)
    return quantiles[:, inner].gather(1, peaks)[:, 0]
