"""Log-likelihoods and filter states at new points, from those of a grid.

The interpolant is a quadratic fitted to the whole grid, plus a cubic spline through the residuals
of the nearest points. It is exact for a Gaussian likelihood, even beyond the edge. Everything is in
lattice coordinates, where the posterior is about round.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import torch
from torch import Tensor

States = tuple[Tensor, ...]
Kind = Literal["free", "covariance"]
"""What a new point's value of one tensor of the filter state must remain."""

_SAME_POINT = 1e-4  # in spacings
_TREND_DEPTH = 3.0  # nats below the peak at which a point counts half as much in the quadratic
# Where the nearest points do not fix a local quadratic, its bend is given up before its slope.
_SLOPE_SLACK, _BEND_SLACK = 1e-10, 1e-4


class Stencil(NamedTuple):
    """The rows (M, k) of the points nearest to each query, nearest first, and their weights."""

    rows: Tensor
    weights: Tensor

    def apply(self, values: Tensor) -> Tensor:
        nearest = values[self.rows[:, 0]]
        changes = values[self.rows] - nearest[:, None]
        return nearest + torch.einsum("mk,mk...->m...", self.weights.to(values), changes)


class Interpolant:
    """Passes through finite `values` (N,) at `sites` (N, d), `depths` nats below the peak."""

    def __init__(self, sites: Tensor, values: Tensor, depths: Tensor) -> None:
        self.sites, peak = sites, depths.argmin()
        self._centre, self._level = sites[peak], values[peak]
        terms, heights = _quadratic_terms(sites - self._centre), values - self._level
        weighted = terms / (1 + (depths[:, None] / _TREND_DEPTH) ** 2)
        inverse = torch.linalg.pinv(weighted.mT @ terms, hermitian=True)
        self._trend = inverse @ (weighted.mT @ heights)
        self._residuals = heights - terms @ self._trend
        self._count = min(len(sites), 3 * terms.shape[1])

    def __call__(self, queries: Tensor, stencil: Stencil) -> Tensor:
        trend = _quadratic_terms(queries - self._centre) @ self._trend
        return self._level + trend + stencil.apply(self._residuals)

    def stencil(self, queries: Tensor) -> Stencil:
        distances, rows = torch.cdist(queries, self.sites).topk(self._count, largest=False)
        weights = torch.zeros_like(distances)
        weights[:, 0] = 1
        is_new = distances[:, 0] > _SAME_POINT
        weights[is_new] = _spline_weights(self.sites[rows[is_new]] - queries[is_new, None])
        return Stencil(rows, weights)


def blend(states: States, kinds: Sequence[Kind], stencil: Stencil) -> States:
    """Interpolate filter states. Weights may be negative, so covariances go by their roots."""
    used, rows = stencil.rows.unique(return_inverse=True)  # The others may hold NaN.
    stencil = Stencil(rows, stencil.weights)
    return tuple(_blend(x[used], kind, stencil) for x, kind in zip(states, kinds, strict=True))


def _blend(values: Tensor, kind: Kind, stencil: Stencil) -> Tensor:
    if kind == "free":
        return stencil.apply(values)
    # Rounding is relative to the largest eigenvalue, so the states first get a common scale.
    units = values.diagonal(dim1=-2, dim2=-1).mean(0).sqrt()[..., None]
    units = units.where(units > 0, 1.0)
    variances, directions = torch.linalg.eigh(values / units / units.mT)
    roots = directions * variances.clamp(min=0).sqrt()[..., None, :] @ directions.mT
    root = units * stencil.apply(roots)
    cov = root @ root.mT
    return (cov + cov.mT) / 2


def _spline_weights(offsets: Tensor) -> Tensor:
    """Return the weights (M, k) that give a cubic spline's value at 0 from those at `offsets`."""
    terms, count = _quadratic_terms(offsets), offsets.shape[1]
    slack = terms.new_full(terms[:, 0].shape, -_BEND_SLACK)
    slack[:, 0], slack[:, 1 : 1 + offsets.shape[2]] = 0, -_SLOPE_SLACK
    kernel = torch.cdist(offsets, offsets).pow(3)
    system = torch.cat(
        [torch.cat([kernel, terms], 2), torch.cat([terms.mT, slack.diag_embed()], 2)], 1
    )
    at_zero = _quadratic_terms(torch.zeros_like(offsets[:, 0]))
    target = torch.cat([offsets.norm(dim=2).pow(3), at_zero], 1)
    return torch.linalg.solve(system, target)[:, :count]


def _quadratic_terms(x: Tensor) -> Tensor:
    x = torch.nn.functional.pad(x, (1, 0), value=1.0)
    first, second = torch.triu_indices(x.shape[-1], x.shape[-1], device=x.device)
    return x[..., first] * x[..., second]
