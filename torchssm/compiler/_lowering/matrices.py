"""Products, factors and solves of small matrices, written out entry by entry."""

import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from torchssm.compiler import _elementary as fn
from torchssm.compiler._graph import Value
from torchssm.compiler._lowering.arrays import Array, as_array, each, where

# The series is exact to rounding up to a norm of 1/4, and each squaring doubles that reach.
_TAYLOR_DEGREE, _SQUARINGS = 12, 10
_LARGEST_NORM = 2**_SQUARINGS / 4


def _product(left: Array, right: Array) -> Array:
    if left.size and right.size:
        columns = right.shape[-1] if right.ndim > 1 else 1
        left.flat[0].graph.reserve(2 * left.size * columns)
    return as_array(left @ right)


def _add_product(x: Array, left: Array, right: Array, beta: float = 1, alpha: float = 1) -> Array:
    return x * beta + _product(left, right) * alpha


def _batched(function: Callable[..., Any], *matrices: Array) -> Any:
    """Apply a function of single matrices over leading axes that broadcast."""
    shape = np.broadcast_shapes(*(x.shape[:-2] for x in matrices))
    full = [np.broadcast_to(x, (*shape, *x.shape[-2:])) for x in matrices]
    full[0].flat[0].graph.reserve(full[-1].size * full[0].shape[-1])
    results = [function(*(x[index] for x in full)) for index in np.ndindex(shape)]

    def joined(parts: Any) -> Array:
        stacked = np.stack(list(map(as_array, parts)))
        return stacked.reshape((*shape, *stacked.shape[1:]))

    if isinstance(results[0], tuple):
        return tuple(map(joined, zip(*results, strict=True)))
    return joined(results)


def _flipped(x: Array, flips: bool = True) -> Array:
    return x.swapaxes(-1, -2) if flips else x


def _factor(matrix: Array) -> tuple[Array, Value]:
    """Return the lower Cholesky factor, and LAPACK's status: the first pivot to fail, from 1."""
    status = matrix[0, 0].graph.lift(0.0)
    factor = np.full_like(matrix, status)
    for j in range(len(matrix)):
        column = matrix[j:, j] - factor[j:, :j] @ factor[j, :j]
        status = (status.eq(0.0) & ~(column[0] > 0.0)).select(j + 1, status)
        factor[j, j] = fn.sqrt(column[0])
        factor[j + 1 :, j] = column[1:] * (1 / factor[j, j])
    return factor, status


def _substitute(triangle: Array, values: Array, upper: bool, unit: bool = False) -> Array:
    if upper:
        return _substitute(triangle[::-1, ::-1], values[::-1], False, unit)[::-1]
    solved = values.copy()
    for i in range(len(triangle)):
        rest = values[i] - triangle[i, :i] @ solved[:i]
        solved[i] = rest if unit else rest * (1 / triangle[i, i])
    return solved


def _eliminate(matrix: Array, values: Array) -> tuple[Array, Array, Any]:
    """Return Gaussian elimination's triangle, its right side, and the sign of its row swaps."""
    size, sign = len(matrix), matrix[0, 0].graph.lift(1.0)
    rows = np.concatenate([matrix, values], axis=1)
    for j in range(size):
        for i in range(j + 1, size):  # brings the largest pivot to the top
            swaps = abs(rows[i, j]) > abs(rows[j, j])
            rows[[j, i], j:] = where(swaps, rows[[i, j], j:], rows[[j, i], j:])
            sign = swaps.select(-sign, sign)
        inverse = rows[j, j].eq(0.0).select(0.0, 1 / rows[j, j])
        rows[j + 1 :, j + 1 :] -= rows[j + 1 :, j, None] * inverse * rows[j, j + 1 :]
    return rows[:, :size], rows[:, size:], sign


def _solve_one(matrix: Array, values: Array) -> tuple[Array, Value]:
    triangle, values, _ = _eliminate(matrix, values)
    is_singular = reduce(operator.or_, (pivot.eq(0.0) for pivot in triangle.diagonal()))
    return _substitute(triangle, values, upper=True), is_singular


def _solve(a: Array, b: Array, left: bool = True, check_errors: bool = False) -> Any:
    is_vector = b.ndim == 1 or (b.ndim == a.ndim - 1 and b.shape == a.shape[:-1])
    b = b[..., None] if is_vector else _flipped(b, not left)
    solved = _batched(lambda *x: _solve_one(*x)[0], _flipped(a, not left), b)
    status = _batched(lambda x: _solve_one(x, x[:, :0])[1], a)
    result = solved[..., 0] if is_vector else _flipped(solved, not left)
    return result, None, None, _checked(status, check_errors)


def _identity(like: Array) -> Array:
    return each(like.flat[0].graph.lift, np.eye(like.shape[-1]))


def _invert(a: Array, check_errors: bool = False) -> Any:
    inverse, status = _batched(_solve_one, a, _identity(a))
    return inverse, _checked(status, check_errors)


def _log_determinant(matrix: Array) -> tuple[Value, Value]:
    triangle, _, sign = _eliminate(matrix, matrix[:, :0])
    pivots = triangle.diagonal()
    sign = reduce(operator.mul, ((x > 0.0) - (x < 0.0) for x in pivots), sign)
    return sign, reduce(operator.add, (fn.log(abs(x)) for x in pivots))


def _cholesky(x: Array, upper: bool = False, check_errors: bool = False) -> Any:
    factor, status = _batched(_factor, _flipped(x, upper))
    return _flipped(factor, upper), _checked(status, check_errors)


def _solve_triangular(
    a: Array, b: Array, upper: bool, left: bool = True, unitriangular: bool = False
) -> Array:
    def solve(triangle: Array, values: Array) -> Array:
        return _substitute(triangle, values, upper == left, unitriangular)

    return _flipped(_batched(solve, _flipped(a, not left), _flipped(b, not left)), not left)


def _cholesky_solve(b: Array, factor: Array, upper: bool = False) -> Array:
    lower = _flipped(factor, upper)
    return _solve_triangular(_flipped(lower), _solve_triangular(lower, b, False), True)


def _cholesky_inverse(factor: Array, upper: bool = False) -> Array:
    _checked(each(lambda pivot: pivot.eq(0.0), factor.diagonal(0, -2, -1)))
    return _cholesky_solve(_identity(factor), factor, upper)


def _exponential(x: Array) -> Array:
    """Scale and square a fixed number of times. A matrix too large for that is left to torch."""
    _checked(each(lambda size: ~(size <= _LARGEST_NORM), abs(x).sum(-2)))
    result = identity = _identity(x)
    for order in range(_TAYLOR_DEGREE, 0, -1):
        result = identity + _product(x, result) * (0.5**_SQUARINGS / order)
    for _ in range(_SQUARINGS):
        result = _product(result, result)
    return result


def _checked(status: Array, raises: bool = True) -> Array:
    for value in status.flat if raises else ():
        value.graph.faults.append(value.ne(0.0))
    return status


# None stands for an LU factor, which differentiable formulas do not read.
MATRICES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("mm", "bmm", "mv", "dot"), _product),
    **dict.fromkeys(("addmm", "baddbmm", "addmv"), _add_product),
    "linalg_cholesky_ex": _cholesky,
    "cholesky_solve": _cholesky_solve,
    "cholesky_inverse": _cholesky_inverse,
    "linalg_matrix_exp": _exponential,
    "linalg_solve_triangular": _solve_triangular,
    "_linalg_solve_ex": _solve,
    "linalg_inv_ex": _invert,
    "_linalg_slogdet": lambda x: (*_batched(_log_determinant, x), None, None),
}
