"""Lay out the tables of the kernels, run them, and put their sums together.

Rows `y` are (N, D), with NaN where missing. State k emits `mean[k] + factor[k] @ u` for standard
normal noise u. A factor is lower triangular (K, D, D), or just its diagonal (K, D). Both the
gradients and the M-step follow from the moments of u given each row.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from torchssm.kernels.cpu import threads as team
from torchssm.kernels.cpu.gaussian import diagonal, full
from torchssm.kernels.cpu.gaussian.lanes import WIDEST
from torchssm.kernels.cpu.gaussian.patterns import number_patterns, orthogonalize
from torchssm.kernels.cpu.memory import aligned
from torchssm.kernels.cpu.simd import lane_count

Array = Any
_LANES = lane_count(np.float64)
_UNROLLED = 8  # Up to this many columns, each number has a compilation of its own.
_LOG_ROOT_TAU = math.log(math.tau) / 2


class NoiseMoments(NamedTuple):
    """Weighted sums in float64, over the rows in which something is observed."""

    weight: Array  # (K,)
    first: Array  # (K, D): E[u]
    second: Array  # E[u u'], shaped as the factor is
    slopes: Array  # (N, D): the gradient in y of the weighted log-densities, or (0, D)


class _Rows:
    """What both kinds of covariance do alike."""

    _tables: tuple[Array, ...]  # the kernels' arguments between y and the constant or weights
    _constant: Array
    _kernels: Any

    def __init__(self, y: Array, mean: Array, factor: Array, threads: int) -> None:
        states, dim = mean.shape
        if y.shape[1:] != (dim,) or factor.shape not in [(states, dim), (states, dim, dim)]:
            raise ValueError(f"Shapes disagree: {y.shape}, {mean.shape} and {factor.shape}.")
        self._y, self._states, self._dim, self._threads = y, states, dim, threads
        self._mean, self._factor = _in_lanes(mean), _in_lanes(factor)
        self._work = len(y) * (self._factor.size + 4 * self._mean.size)

    def log_density(self) -> Array:
        """Return (N, K), in the dtype of y."""
        out = np.empty((len(self._y), self._states), self._y.dtype)
        self._run(self._kernels.log_density, len(out), self._constant, out)
        return out

    def _sums(self, weights: Array, wants_slopes: bool, *shape: int) -> tuple[Array, Array]:
        """Return the kernel's sums with the states first, and the slopes."""
        if weights.shape != (len(self._y), self._states):
            raise ValueError(f"weights must have a row for each step, got shape {weights.shape}.")
        parts = self._threads if len(weights) >= 1000 else 1
        sums = aligned(np.zeros, parts, *shape, self._mean.shape[-1])
        slopes = np.zeros((len(weights) * wants_slopes, self._dim), self._y.dtype)
        self._run(self._kernels.moments, parts, weights, sums, slopes)
        return self._by_state(sums.sum(0)), slopes

    def _by_state(self, table: Array) -> Array:
        return table[..., : self._states].transpose(-1, *range(table.ndim - 1))

    def _run(self, kernel: Any, count: int, *rest: Array) -> None:
        arguments = self._y, *self._tables, *rest
        team.run(kernel, count, *arguments, threads=self._threads, work=self._work)


class Diagonal(_Rows):
    _kernels = diagonal

    def __init__(self, y: Array, mean: Array, factor: Array, threads: int) -> None:
        super().__init__(y, mean, factor, threads)
        self._tables = self._mean, 1 / self._factor
        self._constant = -np.log(self._factor) - _LOG_ROOT_TAU

    def moments(self, weights: Array, wants_slopes: bool) -> NoiseMoments:
        sums, slopes = self._sums(weights, wants_slopes, 3, self._dim + 1)
        first, squares, missed = sums[..., :-1].swapaxes(0, 1)
        return NoiseMoments(sums[:, 0, -1], first, squares + missed, slopes)


class Full(_Rows):
    _kernels = full

    def __init__(self, y: Array, mean: Array, factor: Array, threads: int) -> None:
        super().__init__(y, mean, factor, threads)
        if self._dim > WIDEST:
            raise ValueError(f"A full covariance may span {WIDEST} columns, got {self._dim}.")
        index, masks = find_patterns(y)
        whitener, self._basis = aligned(np.zeros, 2, len(masks), *self._factor.shape)
        neutral = math.exp(-_LOG_ROOT_TAU)  # the scale at which a coordinate adds nothing
        scales = np.full((len(masks), *self._mean.shape), neutral)
        orthogonalize(self._factor, masks, whitener, self._basis, scales)
        columns = (0,) * self._dim if self._dim <= _UNROLLED else ()
        self._tables = columns, index, self._mean, whitener
        self._constant = -np.log(scales / neutral).sum(1)

    def moments(self, weights: Array, wants_slopes: bool) -> NoiseMoments:
        size = self._dim + 1
        sums, slopes = self._sums(weights, wants_slopes, len(self._basis), size, size)
        sums = np.where(np.tri(size, dtype=bool), sums, sums.swapaxes(-1, -2))
        weight, first, second = sums[..., -1:, -1:], sums[..., -1:, :-1], sums[..., :-1, :-1]
        if len(self._basis) > 1:  # The complete pattern's basis is the identity.
            basis = np.ascontiguousarray(self._by_state(self._basis))
            back = basis.swapaxes(-1, -2)
            unseen = weight * (np.eye(self._dim) - back @ basis)
            first, second = first @ basis, back @ second @ basis + unseen
        return NoiseMoments(weight.sum((1, 2, 3)), first.sum((1, 2)), second.sum(1), slopes)


def find_patterns(y: Array) -> tuple[Array, Array]:
    """Return each row's pattern number, and each pattern's bit mask of missing coordinates."""
    most = min(len(y) + 1, 2 ** y.shape[1])
    index, masks = np.zeros(len(y), np.int32), np.zeros(most, np.int64)
    if not np.isnan(y).any():
        return index, masks[:1]
    slots = np.zeros(4 << most.bit_length(), np.int32)
    return index, masks[: number_patterns(y, index, masks, slots)]


def _in_lanes(values: Array) -> Array:
    """Move the states of (K, ...) last, and repeat the final one to fill whole vectors."""
    states = len(values)
    table = aligned(np.zeros, *values.shape[1:], states + -states % _LANES)
    table[..., :states] = values.transpose(*range(1, values.ndim), 0)
    table[..., states:] = table[..., states - 1 : states]
    return table
