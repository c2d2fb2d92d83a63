"""Operators that work along axes. A row is a function of arrays, with torch's arguments."""

import math
import operator
from collections.abc import Callable
from functools import partial
from itertools import accumulate
from typing import Any

from torchssm.compiler import _elementary as fn
from torchssm.compiler._graph import Value
from torchssm.compiler._lowering.arrays import Array, Axes, along, by_line, each, folded
from torchssm.compiler._lowering.pointwise import logaddexp

_total = partial(folded, operator.add)
_largest = partial(folded, fn.maximum)


def _reduction(function: Callable[[list[Value]], Any]) -> Callable[..., Array]:
    return lambda x, dim=None, keepdim=False, dtype=None: along(function, x, dim, keepdim)


def _logsumexp(values: list[Value]) -> Value:
    peak = _largest(values)
    peak = abs(peak).eq(math.inf).select(0.0, peak)
    return peak + fn.log(_total([fn.exp(value - peak) for value in values]))


def _softmax(values: list[Value]) -> list[Value]:
    peak = _largest(values)
    weights = [fn.exp(value - peak) for value in values]
    scale = 1 / _total(weights)
    return [weight * scale for weight in weights]


def _log_softmax(values: list[Value]) -> list[Value]:
    peak = _largest(values)
    log_total = fn.log(_total([fn.exp(value - peak) for value in values]))
    return [value - peak - log_total for value in values]


def _place_of(beats: Callable[[Value, Value], Value], values: list[Value]) -> Value:
    """Find the first of the best values. NaN beats every number."""
    best, place = values[0], values[0].graph.lift(0.0)
    for index, value in enumerate(values[1:], 1):
        is_better = beats(value, best) | (fn.is_nan(value) & ~fn.is_nan(best))
        best, place = is_better.select(value, best), is_better.select(index, place)
    return place


def _extreme(pick: Callable[..., Value], beats: Callable[..., Value]) -> Callable[..., Any]:
    def lower(x: Array, dim: int | None = None, keepdim: bool = False) -> Any:
        values = along(partial(folded, pick), x, dim, keepdim)
        return (
            values if dim is None else (values, along(partial(_place_of, beats), x, dim, keepdim))
        )

    return lower


def _norm(x: Array, order: float = 2, dim: Axes = None, keepdim: bool = False, **_: Any) -> Array:
    def of(values: list[Value]) -> Value:
        sizes, lift = list(map(abs, values)), values[0].graph.lift
        if order == 0:
            return _total([size.ne(0.0) for size in sizes])
        if math.isinf(order):
            return folded(fn.maximum if order > 0 else fn.minimum, sizes)
        return fn.power(_total([fn.power(size, lift(order)) for size in sizes]), lift(1 / order))

    return along(of, x, dim, keepdim)


def _var_mean(
    x: Array, dim: Axes = None, correction: float | None = None, keepdim: bool = False
) -> tuple[Array, Array]:
    def variance(values: list[Value]) -> Value:
        mean, lost = _total(values) / len(values), 1 if correction is None else correction
        return _total([(value - mean) * (value - mean) for value in values]) / (len(values) - lost)

    return along(variance, x, dim, keepdim), REDUCTIONS["mean"](x, dim, keepdim)


def _sort(x: Array, dim: int = -1, descending: bool = False, stable: Any = None) -> Any:
    """Count for each entry those that go before it, and then fill each place by that rank."""

    def ranks(values: list[Value]) -> list[Any]:
        def precedes(i: int, j: int) -> Value:
            if i > j:
                return ~precedes(j, i)
            low, high = (values[j], values[i]) if descending else (values[i], values[j])
            return (low <= high) | fn.is_nan(high)

        count, lift = len(values), values[0].graph.lift
        values[0].graph.reserve(4 * count**2)
        return [
            lift(_total([precedes(i, j) for i in range(count) if i != j])) for j in range(count)
        ]

    def arranged(values: list[Value], items: Any) -> list[Any]:
        result = [values[0].graph.lift(items[0])] * len(values)
        for rank, item in list(zip(ranks(values), items, strict=True))[1:]:
            result = [rank.eq(place).select(item, held) for place, held in enumerate(result)]
        return result

    return (
        by_line(lambda values: arranged(values, values), x, dim),
        by_line(lambda values: arranged(values, range(len(values))), x, dim),
    )


REDUCTIONS: dict[str, Callable[..., Any]] = {
    "sum": _reduction(_total),
    "mean": _reduction(lambda values: _total(values) / len(values)),
    "var_mean": _var_mean,
    "var": lambda *args, **options: _var_mean(*args, **options)[0],
    "prod": _reduction(partial(folded, operator.mul, empty=1.0)),
    "amax": _reduction(_largest),
    "amin": _reduction(partial(folded, fn.minimum)),
    "any": _reduction(partial(folded, operator.or_)),
    "all": _reduction(partial(folded, operator.and_, empty=1.0)),
    "logsumexp": _reduction(_logsumexp),
    "argmax": _reduction(partial(_place_of, operator.gt)),
    "argmin": _reduction(partial(_place_of, operator.lt)),
    "max": _extreme(fn.maximum, operator.gt),
    "min": _extreme(fn.minimum, operator.lt),
    "linalg_vector_norm": _norm,
    "sort": _sort,
    "cumsum": lambda x, dim, dtype=None: by_line(lambda line: list(accumulate(line)), x, dim),
    "logcumsumexp": lambda x, dim: by_line(lambda line: list(accumulate(line, logaddexp)), x, dim),
    "_softmax": lambda x, dim, half_to_float: by_line(_softmax, x, dim),
    "_log_softmax": lambda x, dim, half_to_float: by_line(_log_softmax, x, dim),
    "_softmax_backward_data": lambda grad, y, dim, dtype: (
        y * (grad - along(_total, grad * y, dim, True))
    ),
    "_log_softmax_backward_data": lambda grad, y, dim, dtype: (
        grad - each(fn.exp, y) * along(_total, grad, dim, True)
    ),
}
