"""Operators that read or write at indices. An index that varies becomes a chain of selections."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from torchssm.compiler._graph import Value
from torchssm.compiler._lowering.arrays import Array, as_array, where

Index = tuple[Any, ...]  # of values and integers


def _candidates(shape: Sequence[int], index: Index) -> list[tuple[tuple[int, ...], Any]]:
    """List the entries that an index may mean, each with the condition that it does, or None."""
    found: list[tuple[tuple[int, ...], Any]] = [((), None)]
    for size, part in zip(shape, index, strict=True):
        if not isinstance(part, Value) or part.constant is not None:
            place = int(part.detail if isinstance(part, Value) else part)
            found = [((*entry, place), holds) for entry, holds in found]
            continue
        part.graph.reserve(len(found) * size)
        part.graph.faults.append(~((part >= -size) & (part < size)))
        part = (part < 0.0).select(part + size, part)
        found = [
            ((*entry, place), part.eq(place) if holds is None else holds & part.eq(place))
            for entry, holds in found
            for place in range(size)
        ]
    return found


def _read(source: Array, coordinates: Sequence[Any]) -> Array:
    """Return the entries at coordinates that broadcast together, one array for each axis."""
    axes = np.broadcast_arrays(*coordinates)
    result = np.empty(axes[0].shape, object)
    for at in np.ndindex(result.shape):
        (first, _), *others = _candidates(source.shape, tuple(axis[at] for axis in axes))
        result[at] = source[first]
        for entry, holds in others:
            result[at] = holds.select(source[entry], result[at])
    return result


def _write(target: Array, coordinates: Sequence[Any], values: Any, adds: bool) -> Array:
    *axes, values = np.broadcast_arrays(*coordinates, as_array(values))
    result = target.copy()
    for at in np.ndindex(values.shape):
        for entry, holds in _candidates(target.shape, tuple(axis[at] for axis in axes)):
            new = result[entry] + values[at] if adds else values[at]
            result[entry] = new if holds is None else holds.select(new, result[entry])
    return result


def _on_axis(index: Array, dim: int) -> list[Any]:
    """Return the coordinates that `gather` and `scatter` mean."""
    coordinates: list[Any] = list(np.indices(index.shape))
    coordinates[dim] = index
    return coordinates


def _advanced(shape: Sequence[int], indices: Sequence[Array | None]) -> list[Any]:
    """Return the coordinates that `x[indices]` means, where None stands for a whole axis."""
    named = [axis for axis, index in enumerate(indices) if index is not None]
    whole = [axis for axis in range(len(shape)) if axis not in named]
    picks = np.broadcast_arrays(*(indices[axis] for axis in named))  # type: ignore[arg-type]
    before = named[0] if named[-1] - named[0] == len(named) - 1 else 0
    after, rank = len(whole) - before, picks[0].ndim
    by_axis = {axis: x[(..., *[None] * after)] for axis, x in zip(named, picks, strict=True)}
    for order, axis in enumerate(whole):
        later = len(whole) - 1 - order + (rank if order < before else 0)
        by_axis[axis] = np.arange(shape[axis])[(..., *[None] * later)]
    return [by_axis[axis] for axis in range(len(shape))]


def _lines(x: Array, dim: int, index: Array) -> list[Any]:
    return _advanced(x.shape, [*[None] * (dim % x.ndim), np.atleast_1d(index)])


def _scatter(x: Array, dim: int, index: Array, source: Any, adds: bool = False) -> Array:
    source = source[tuple(map(slice, index.shape))] if isinstance(source, Array) else source
    return _write(x, _on_axis(index, dim), source, adds)


def _masked_put(
    x: Array, indices: Sequence[Any], value: Array, accumulate: bool = False, unsafe: bool = False
) -> Array:
    ((first, mask),) = ((axis, index) for axis, index in enumerate(indices) if index is not None)
    mask = mask[(..., *[None] * (x.ndim - first - mask.ndim))]
    return where(mask, x + value if accumulate else value, x)


def _pad(x: Array, widths: Sequence[int], value: float = 0.0) -> Array:
    for axis, (left, right) in enumerate(zip(widths[::2], widths[1::2], strict=True), 1):
        lines = np.moveaxis(x, -axis, 0)
        lines = lines[max(-left, 0) : len(lines) - max(-right, 0)]
        ends = [np.full((max(n, 0), *lines.shape[1:]), value, object) for n in (left, right)]
        x = np.moveaxis(np.concatenate([ends[0], lines, ends[1]]), 0, -axis)
    return x


INDEXING: dict[str, Callable[..., Any]] = {
    "index": lambda x, indices: _read(x, _advanced(x.shape, indices)),
    "index_put": lambda x, indices, values, accumulate=False, unsafe=False: _write(
        x, _advanced(x.shape, indices), values, accumulate
    ),
    "masked_put": _masked_put,
    "gather": lambda x, dim, index, sparse_grad=False: _read(x, _on_axis(index, dim)),
    "scatter": _scatter,
    "scatter_add": lambda *args: _scatter(*args, adds=True),  # type: ignore[misc]
    "index_select": lambda x, dim, index: _read(x, _lines(x, dim, index)),
    "index_copy": lambda x, dim, index, values: _write(x, _lines(x, dim, index), values, False),
    "index_add": lambda x, dim, index, values, alpha=1: _write(
        x, _lines(x, dim, index), values * alpha, True
    ),
    "constant_pad_nd": _pad,
}

MOVES = {
    *("cat", "stack", "repeat", "flip", "roll", "tril", "triu", "diag_embed"),
    *("select_backward", "slice_backward", "diagonal_backward"),
}
"""Operators that only move entries and fill in zeros. Torch runs them on numbered entries."""
