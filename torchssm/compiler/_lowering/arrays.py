"""A traced tensor is a NumPy array of `Value` objects. These are the tools that rows share."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np

from torchssm.compiler._graph import Value

Array = np.ndarray
Axes = int | Sequence[int] | None


def as_array(values: Any) -> Array:
    return np.asarray(values, dtype=object)


def each(function: Callable[..., Any], *arrays: Any) -> Array:
    """Apply a function of scalars entry by entry, with broadcasting."""
    return as_array(np.frompyfunc(function, len(arrays), 1)(*arrays))


def where(condition: Any, chosen: Any, otherwise: Any) -> Array:
    return each(Value.select, condition, chosen, otherwise)


def along(
    function: Callable[[list[Value]], Any], x: Array, dim: Axes = None, keepdim: bool = False
) -> Array:
    """Reduce some axes, or all if none is named, by a function of their values."""
    named = [dim] if isinstance(dim, int) else list(dim or range(x.ndim))
    axes = sorted({axis % x.ndim for axis in named}) if x.ndim else []
    moved = np.moveaxis(x, axes, range(x.ndim - len(axes), x.ndim))
    result = np.empty(moved.shape[: x.ndim - len(axes)], object)
    for index in np.ndindex(result.shape):
        result[index] = function(list(moved[(*index, ...)].flat))
    return np.expand_dims(result, axes) if keepdim else result


def by_line(function: Callable[[list[Value]], Sequence[Any]], x: Array, dim: int) -> Array:
    """Replace each line along an axis by a function of it."""
    lines = np.moveaxis(np.atleast_1d(x), dim, -1)
    result = np.empty_like(lines)
    for index in np.ndindex(lines.shape[:-1]):
        result[index] = function(list(lines[index]))
    return np.moveaxis(result, -1, dim)


def folded(combine: Callable[[Any, Any], Any], values: list[Any], empty: float = 0.0) -> Any:
    """Combine a long list as a tree, whose branches the processor can work on at once."""
    if len(values) <= 8:
        return reduce(combine, values) if values else empty
    half = len(values) // 2
    return combine(folded(combine, values[:half]), folded(combine, values[half:]))
