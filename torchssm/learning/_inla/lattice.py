"""Sparse sets of points on a slanted lattice, and finite differences over them."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor


class Frame(NamedTuple):
    """Maps lattice coordinates to parameters. Column i of `axes` is one step along axis i."""

    origin: Tensor
    axes: Tensor

    def points(self, cells: Tensor) -> Tensor:
        return self.origin + cells.to(self.axes) @ self.axes.mT

    def locate(self, points: Tensor) -> Tensor:
        return torch.linalg.solve(self.axes, (points - self.origin).mT).mT


class Lattice:
    """Distinct integer `cells` (N, d) of a frame. In its tables, row N means "none"."""

    def __init__(self, frame: Frame, cells: Tensor) -> None:
        self.frame, self.cells, self.points = frame, cells, frame.points(cells)

    @cached_property
    def neighbours(self) -> Tensor:
        """The rows (N, 2, d) of the cells one step down and one step up each axis."""
        known, order = _keys(self.cells).sort()
        wanted = _keys(_around(self.cells))
        place = torch.searchsorted(known, wanted).clamp(max=len(known) - 1)
        return order[place].where(known[place] == wanted, len(known))

    @cached_property
    def is_edge(self) -> Tensor:
        return (self.neighbours == len(self.cells)).flatten(1).any(1)

    def beside(self, values: Tensor) -> Tensor:
        """Return `values` (N, ...) at each cell's neighbours, (N, 2, d, ...), NaN where none is."""
        return torch.cat([values, torch.full_like(values[:1], torch.nan)])[self.neighbours]

    def slopes(self, values: Tensor) -> Tensor:
        """Return first differences (N, d, ...): central if possible, else one-sided, else NaN."""
        down, up = self.beside(values).unbind(1)
        return _defined(torch.stack([values[:, None] - down, up - values[:, None]])).nanmean(0)

    def bends(self, values: Tensor) -> Tensor:
        """Return second differences (N, d) along the axes, NaN where a neighbour is missing."""
        return _defined(self.beside(values).sum(1) - 2 * values[:, None])

    def hessians(self, values: Tensor) -> Tensor:
        """Return all second differences (N, d, d), NaN where too many neighbours are missing."""
        rises = self.beside(values) - values[:, None, None]
        corners = self.beside(rises) - rises[:, None, None]
        signs = values.new_tensor([[1, -1], [-1, 1]])[:, None, :, None]
        mixed = _defined(corners * signs).nanmean((1, 3))
        return mixed.diagonal_scatter(self.bends(values), dim1=1, dim2=2)


def flood(seeds: Tensor, spreads: Callable[[Tensor], Tensor], most: int) -> Tensor:
    """Grow from `seeds` to the neighbours of every cell that `spreads`, until there are `most`.

    `spreads` sees each cell once, in the order of the result.
    """
    cells = front = _distinct(seeds)
    while len(front):
        is_source = spreads(front)
        if len(cells) > most:
            break
        front = _distinct(_around(front[is_source]).flatten(0, 2))
        front = front[~torch.isin(_keys(front), _keys(cells))]
        cells = torch.cat([cells, front])
    return cells


def _around(cells: Tensor) -> Tensor:
    steps = torch.eye(cells.shape[1], dtype=cells.dtype, device=cells.device)
    return cells[:, None, None] + torch.stack([-steps, steps])


def _keys(cells: Tensor) -> Tensor:
    size = cells.shape[-1]
    return (cells * 2 ** (62 // size * torch.arange(size, device=cells.device))).sum(-1)


def _distinct(cells: Tensor) -> Tensor:
    keys, order = _keys(cells).sort()
    return cells[order[keys.diff(prepend=keys[:1] - 1) != 0]]


def _defined(differences: Tensor) -> Tensor:
    """Treat an impossible point, whose log-density is -inf, like a missing one."""
    return differences.where(differences.isfinite(), torch.nan)
