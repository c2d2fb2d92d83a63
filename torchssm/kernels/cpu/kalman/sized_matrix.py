"""A Numba type for small matrices whose sizes are part of the type.

Matrices support `@`, entry-wise `+ - *`, `abs`, a scalar factor, and `.T` on the left of a product.
A vector is a matrix of one row. A size is passed as a tuple of that length.

A matrix is an address: each expression owns one place on the stack, which it overwrites whenever
it is evaluated. So carry a value to the next step with `put`, and never return one from a helper.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import infer_getattr, lower_builtin, lower_getattr, models, register_model

from torchssm.kernels.cpu.kalman import sized_emit as emit
from torchssm.kernels.cpu.kalman.layout import DOUBLE, INDEX, padded_size
from torchssm.kernels.cpu.kalman.sized_emit import Block
from torchssm.kernels.cpu.numba_private import (
    AbstractTemplate,
    AttributeTemplate,
    cgutils,
    infer_global,
)
from torchssm.kernels.cpu.simd import call_llvm, intrinsic

Size = tuple[int, ...]
ONE: Size = (0,)


class Matrix(types.Type):
    """The Numba type of a float64 matrix with rows padded by zeros."""

    def __init__(self, rows: int, columns: int, transposed: bool = False) -> None:
        self.shape, self.transposed = (rows, columns), transposed
        super().__init__(f"Matrix({rows}, {columns}, {transposed})")


@register_model(Matrix)
class _MatrixModel(models.PrimitiveModel):
    def __init__(self, manager: Any, matrix: Matrix) -> None:
        super().__init__(manager, matrix, DOUBLE.as_pointer())


def _operation(result: Any, build: Callable[..., Any], *kinds: Any) -> Any:
    """Type and emit `build(*operands)`. A matrix result is passed to it first, to be filled."""

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        operands = [
            Block(builder, value, *kind.shape, kind.transposed)
            if isinstance(kind, Matrix)
            else context.make_array(kind)(context, builder, value)
            if isinstance(kind, types.Array)
            else value
            for kind, value in zip(kinds, values, strict=True)
        ]
        if not isinstance(result, Matrix):
            return build(*operands)
        out = emit.allocate(builder, *result.shape)
        build(out, *operands)
        return out.data

    return result(*kinds), lower


def _common(*kinds: Any) -> Matrix:
    """Return the type of the matrices among `kinds`, which must be one, and not transposed."""
    (matrix,) = {kind for kind in kinds if isinstance(kind, Matrix)}
    if matrix.transposed:
        raise TypeError("only the left factor of a product may be transposed")
    return matrix


def _entrywise(build: Callable[..., Any], *kinds: Any) -> Any:
    return _operation(_common(*kinds), lambda out, *xs: emit.map_rows(out, build, *xs), *kinds)


def _product_type(left: Matrix, right: Matrix) -> Matrix:
    if left.shape[1] != _common(right).shape[0]:
        raise TypeError(f"cannot multiply {left} by {right}")
    return Matrix(left.shape[0], right.shape[1])


def _define(symbol: Any, typed: Callable[..., Any]) -> None:
    @infer_global(symbol)
    class Template(AbstractTemplate):
        def generic(self, kinds: Any, _: Any) -> Any:
            return typed(*kinds)[0] if isinstance(kinds[-1], Matrix) else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return typed(*signature.args)[1](context, builder, signature, values)

    for kinds in [(Matrix, Matrix), (types.float64, Matrix), (Matrix,)]:
        lower_builtin(symbol, *kinds)(lower)


_define(operator.matmul, lambda *kinds: _operation(_product_type(*kinds), emit.multiply, *kinds))
_define(operator.add, lambda *kinds: _entrywise(ir.IRBuilder.fadd, *kinds))
_define(operator.sub, lambda *kinds: _entrywise(ir.IRBuilder.fsub, *kinds))
_define(operator.mul, lambda *kinds: _entrywise(ir.IRBuilder.fmul, *kinds))
_define(abs, lambda kind: _entrywise(lambda builder, x: call_llvm(builder, "fabs", x), kind))


@infer_getattr
class _Attributes(AttributeTemplate):
    key = Matrix

    def resolve_T(self, matrix: Matrix) -> Matrix:
        return Matrix(matrix.shape[1], matrix.shape[0], not matrix.transposed)


lower_getattr(Matrix, "T")(lambda context, builder, kind, value: value)


@intrinsic
def zeros(_: Any, rows: Any, columns: Any) -> Any:
    """Return a new matrix."""

    def build(out: Block, *_: Any) -> None:
        emit.map_rows(out, lambda _: out.vector(None))

    return _operation(Matrix(len(rows), len(columns)), build, rows, columns)


@intrinsic
def slot(_: Any, array: Any, index: Any, rows: Any, columns: Any) -> Any:
    """Return the matrix number `index` of those that lie one after another in a padded array."""

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        size = INDEX(len(rows) * padded_size(len(columns)))
        return builder.gep(data, [builder.mul(values[1], size)])

    return Matrix(len(rows), len(columns))(array, types.intp, rows, columns), lower


@intrinsic
def at(_: Any, operand: Any, sequence: Any, step: Any, rows: Any, columns: Any) -> Any:
    """Return operand[sequence, step], clamping each index so that axes of size 1 broadcast."""

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        array, index = context.make_array(operand)(context, builder, values[0]), INDEX(0)
        for size, wanted in zip(
            cgutils.unpack_tuple(builder, array.shape), values[1:3], strict=False
        ):
            last = builder.sub(size, INDEX(1))
            clamped = builder.select(builder.icmp_signed("<", wanted, last), wanted, last)
            index = builder.add(builder.mul(index, size), clamped)
        size = INDEX(len(rows) * padded_size(len(columns)))
        return builder.gep(array.data, [builder.mul(index, size)])

    return Matrix(len(rows), len(columns))(operand, types.intp, types.intp, rows, columns), lower


@intrinsic
def read(_: Any, array: Any, index: Any, rows: Any, columns: Any) -> Any:
    """Return the matrix number `index` of an array that is not padded."""

    def build(out: Block, source: Any, index: Any, *_: Any) -> None:
        emit.read(out, source.data, index)

    return _operation(Matrix(len(rows), len(columns)), build, array, types.intp, rows, columns)


@intrinsic
def write(_: Any, array: Any, index: Any, matrix: Any) -> Any:
    """Write the matrix number `index` of an array that is not padded."""

    def build(target: Any, index: Any, source: Block) -> None:
        emit.write(source, target.data, index)

    return _operation(types.void, build, array, types.intp, _common(matrix))


@intrinsic
def put(_: Any, out: Any, source: Any) -> Any:
    """out = source."""
    kinds = [_common(out, source)] * 2
    return _operation(types.void, lambda out, x: emit.map_rows(out, lambda _, x: x, x), *kinds)


@intrinsic
def add(_: Any, out: Any, source: Any) -> Any:
    """out += source."""
    kinds = [_common(out, source)] * 2
    return _operation(
        types.void, lambda out, x: emit.map_rows(out, ir.IRBuilder.fadd, out, x), *kinds
    )


@intrinsic
def accumulate(_: Any, out: Any, left: Any, right: Any) -> Any:
    """out += left @ right, where `out` is neither factor."""
    kinds = _common(out, _product_type(left, right)), left, right
    return _operation(types.void, lambda out, *factors: emit.multiply(out, *factors, out), *kinds)


@intrinsic
def affine(_: Any, base: Any, left: Any, right: Any) -> Any:
    """Return base + left @ right, in one pass."""

    def build(out: Block, base: Block, left: Block, right: Block) -> None:
        emit.multiply(out, left, right, base)

    return _operation(_common(base, _product_type(left, right)), build, base, left, right)


@intrinsic
def symmetric(_: Any, matrix: Any) -> Any:
    """Return the mean of a matrix and its transpose."""

    def build(out: Block, source: Block) -> None:
        emit.transpose(out, source)
        emit.map_rows(out, lambda b, x, y, z: b.fmul(b.fadd(x, y), z), out, source, DOUBLE(0.5))

    return _operation(_common(matrix), build, matrix)


@intrinsic
def spreads(_: Any, matrix: Any) -> Any:
    """Return the square roots of the sizes of the diagonal entries."""

    def build(out: Block, source: Block) -> None:
        diagonal = out.pack([source.element(i, i) for i in range(source.rows)])
        out.store(0, call_llvm(out.builder, "sqrt", call_llvm(out.builder, "fabs", diagonal)))

    return _operation(Matrix(1, matrix.shape[0]), build, matrix)


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """Return the sum of a vector's entries."""

    def build(source: Block) -> Any:
        result = source.element(0, 0)
        for column in range(1, source.columns):
            result = source.builder.fadd(result, source.element(0, column))
        return result

    return _operation(types.float64, build, vector)


def _bits(builder: Any, mask: Any) -> Any:
    return builder.zext(builder.bitcast(mask, ir.IntType(mask.type.count)), INDEX)


@intrinsic
def bounded(_: Any, matrix: Any, bound: Any) -> Any:
    """Tell whether every entry is at most its bound. NaN is not."""

    def build(source: Block, bound: Block) -> Any:
        builder = source.builder
        beyond = cgutils.alloca_once_value(builder, INDEX(0))
        for row in source.each_row():
            mask = builder.fcmp_unordered(">", source.load(row), bound.load(row))
            builder.store(builder.or_(builder.load(beyond), _bits(builder, mask)), beyond)
        return builder.icmp_signed("==", builder.load(beyond), INDEX(0))

    return _operation(types.boolean, build, _common(matrix, bound), bound)


@intrinsic
def gaps_of(_: Any, vector: Any) -> Any:
    """Return an integer with a bit for each entry, set where that is NaN."""

    def build(source: Block) -> Any:
        return _bits(source.builder, source.builder.fcmp_unordered("uno", *[source.load(0)] * 2))

    return _operation(types.int64, build, vector)


@intrinsic
def nan_to_zero(_: Any, matrix: Any) -> Any:
    """Return a matrix with zeros in place of NaN."""
    return _entrywise(lambda b, x: b.select(b.fcmp_ordered("ord", x, x), x, x.type(None)), matrix)


@intrinsic
def eliminate(_: Any, unit: Any, scaled: Any, matrix: Any, gaps: Any) -> Any:
    """Factorise the inverse of a covariance as `unit.T @ scaled`, and return its determinant.

    The coordinates in `gaps` are left out: their rows and columns of the inverse are zero.
    """
    kinds = [_common(unit, scaled, matrix)] * 3
    return _operation(types.float64, emit.eliminate, *kinds, types.int64)
