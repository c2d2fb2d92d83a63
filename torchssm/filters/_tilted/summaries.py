"""Gaussian summaries of a tilted density: a standard normal times a likelihood."""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchssm._core import lasting, log_determinant
from torchssm.filters._gaussian.moments import hermite_grid
from torchssm.filters._tilted.mode import LogDensity, Mode

_NEGLIGIBLE = 25.0  # nats below the peak
_FAR = 5.0  # deviations, beyond which a likelihood may overflow or leave its domain
_COLLAPSED = 0.9  # the share of one node at which a rule has measured nothing


class Tilted(NamedTuple):
    """The mass and the moments of a tilted density, in whitened coordinates."""

    log_mass: Tensor  # (B, N)
    mean: Tensor  # (B, N, n)
    cov: Tensor  # (B, N, n, n)
    is_sound: Tensor  # (B, N)


def whitened(log_fit: Callable[[Tensor], Tensor], mean: Tensor, root: Tensor) -> LogDensity:
    """Return the log-density of z, where the states `mean + root @ z` are scored by `log_fit`.

    `mean` is (B, N, n), and `log_fit` takes states (B, M, n) to (B, M).
    """

    def log_density(points: Tensor) -> Tensor:
        states = mean[..., None, :] + points @ root.mT
        fit = log_fit(states.flatten(1, 2)).reshape(points.shape[:-1])
        return torch.sub(fit, (points * points).sum(-1), alpha=0.5)

    return log_density


def by_curvature(log_density: LogDensity, mode: Mode) -> Tilted:
    """Laplace's approximation."""
    log_mass = log_density(mode.point[..., None, :])[..., 0] + log_determinant(mode.root)
    return Tilted(log_mass, mode.point, mode.root @ mode.root.mT, mode.is_found)


def by_quadrature(log_density: LogDensity, mode: Mode, num_points: int) -> Tilted:
    """Integrate by a Gauss-Hermite rule, centred at the peak and fitted to the density's shape."""
    point = mode.point
    grid, log_weights, reach = _nodes(num_points, point.shape[-1], point.dtype, point.device)
    with torch.no_grad():
        scale, bend = (x.detach()[..., None, :] for x in _warp(log_density, mode, reach))
    offsets = (scale * (bend * grid).sinh() / bend) @ mode.root.mT
    log_weights = log_weights + (scale * (bend * grid).cosh()).log().sum(-1)
    heights = _heights(log_density, mode.point, offsets, grid.norm(dim=-1) > _FAR)
    # The peak's height may be huge, and would round the weights away.
    top = heights.detach().amax(-1, keepdim=True)
    terms = heights - top + log_weights
    shares = terms.softmax(-1)[..., None]
    shift = (shares * offsets).sum(-2)
    centred = offsets - shift[..., None, :]
    log_mass = top[..., 0] + terms.logsumexp(-1) + log_determinant(mode.root)
    is_sound = shares.amax((-2, -1)) < _COLLAPSED
    return Tilted(log_mass, mode.point + shift, (shares * centred).mT @ centred, is_sound)


def _heights(log_density: LogDensity, centre: Tensor, offsets: Tensor, is_far: Tensor) -> Tensor:
    """Score the nodes. Those that cannot count get -inf, and pass no NaN to the gradient."""
    with torch.no_grad():
        heights = log_density(centre[..., None, :] + offsets)
    is_void = heights.isneginf() | (is_far & ~heights.isfinite())
    if torch.is_grad_enabled():
        heights = log_density(centre[..., None, :] + offsets.masked_fill(is_void[..., None], 0.0))
    return heights.masked_fill(is_void, -torch.inf)


def _warp(log_density: LogDensity, mode: Mode, reach: float) -> tuple[Tensor, Tensor]:
    """Return `scale` and `bend` (B, N, n), which move a node t to scale * sinh(bend * t) / bend.

    Along each axis, the scale shrinks to resolve a cliff or a kink that the curvature does not
    show, and the bend carries the last node, at `reach`, to the end of a heavy tail. A Gaussian
    needs neither, so the rule stays exact for it.
    """
    point = mode.point
    ladder = 2 ** (torch.arange(-24, 41, dtype=point.dtype, device=point.device) / 2)
    distances = torch.cat([ladder, -ladder])
    probes = (distances[:, None] * mode.root.mT[..., None, :]).flatten(-3, -2)
    probes = torch.cat([torch.zeros_like(probes[..., :1, :]), probes], dim=-2)
    heights = log_density(point[..., None, :] + probes).nan_to_num(-torch.inf, -torch.inf)
    drops = (heights[..., :1] - heights[..., 1:]).unflatten(-1, (-1, 2, len(ladder)))
    is_near = (drops.amax(-2) < 2) & (ladder <= 1)
    scale = ladder.where(is_near, ladder[0]).amax(-1)
    matters = drops.amin(-2) < min(_NEGLIGIBLE, reach**2 / 4)
    end = math.sqrt(2) * ladder.where(matters, 0.0).amax(-1)
    stretch = (end / (scale * reach)).clamp(min=1.0).acosh()
    # This nearly solves sinh(bend * reach) / bend = end / scale.
    return scale, ((stretch + stretch.log1p()) / reach).clamp(min=1e-10)


@cache
def _nodes(
    num_points: int, size: int, dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor, float]:
    """Return nodes (K, n), log-weights (K,) that integrate f / sqrt(2 pi)^n, and the last node."""
    nodes, weights = hermite_grid(num_points, size)
    log_weights = (np.log(weights) + nodes**2 / 2).sum(1)
    with lasting():
        grid = torch.tensor(nodes, dtype=dtype, device=device)
        return grid, grid.new_tensor(log_weights), float(nodes.max())
