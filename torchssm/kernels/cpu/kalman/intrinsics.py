"""Vectorised arithmetic on small matrices whose sizes are known only at run time.

Arrays are padded as `layout` describes. Only the left factor of a product may be a transposed view.
The code is emitted as LLVM IR, which costs a fraction of what Numba takes to compile the same
loops, and passes pointers instead of whole arrays.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types

from torchssm.kernels.cpu.kalman.layout import DOUBLE, INDEX, WIDTH, unpack
from torchssm.kernels.cpu.numba_private import cgutils
from torchssm.kernels.cpu.simd import intrinsic

_VECTOR = ir.VectorType(DOUBLE, WIDTH)
_FUSED = ("contract",)
# Eight accumulators hide the latency of a multiply-add and fit in sixteen registers.
_TILE_ROWS = (4, 2, 1)
_TILE_VECTORS = (2, 1)


def _vector_at(builder: Any, data: Any, offset: Any) -> Any:
    return builder.bitcast(builder.gep(data, [offset]), _VECTOR.as_pointer())


def _load(builder: Any, data: Any, offset: Any) -> Any:
    return builder.load(_vector_at(builder, data, offset), align=8)


def _splat(builder: Any, scalar: Any) -> Any:
    first = builder.insert_element(_VECTOR(None), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _multiply_add(builder: Any, left: Any, right: Any, base: Any) -> Any:
    return builder.fadd(builder.fmul(left, right, flags=_FUSED), base, flags=_FUSED)


@contextmanager
def _blocks(builder: Any, cursor: Any, stop: Any, size: int) -> Iterator[Any]:
    """Loop while a whole block fits before `stop`, leaving `cursor` at the remainder."""
    last = builder.sub(stop, INDEX(size - 1))
    with cgutils.for_range_slice(builder, builder.load(cursor), last, INDEX(size)) as (start, _):
        yield start
        builder.store(builder.add(start, INDEX(size)), cursor)


class _Product(NamedTuple):
    """IR values for `out = left @ right` or, given a scale, `out = base + scale * left @ right`."""

    out: Any
    left: Any
    right: Any
    num_rows: Any
    row_stride: Any
    inner_stride: Any
    inner: Any
    width: Any
    base: Any = None
    scale: Any = None

    def factor(self, builder: Any, row: Any, index: Any) -> Any:
        column = builder.gep(self.left, [builder.mul(index, self.inner_stride)])
        return _splat(
            builder, builder.load(builder.gep(column, [builder.mul(row, self.row_stride)]))
        )

    def store(self, builder: Any, value: Any, offset: Any) -> None:
        if self.scale is not None:
            addend = _load(builder, self.base, offset)
            value = _multiply_add(builder, _splat(builder, self.scale), value, addend)
        builder.store(value, _vector_at(builder, self.out, offset), align=8)


def _emit_tile(builder: Any, product: _Product, rows: list[Any], columns: list[Any]) -> None:
    totals = [[cgutils.alloca_once_value(builder, _VECTOR(None)) for _ in columns] for _ in rows]
    with cgutils.for_range(builder, product.inner) as loop:
        right_row = builder.gep(product.right, [builder.mul(loop.index, product.width)])
        vectors = [_load(builder, right_row, column) for column in columns]
        for row, row_totals in zip(rows, totals, strict=True):
            factor = product.factor(builder, row, loop.index)
            for vector, total in zip(vectors, row_totals, strict=True):
                builder.store(_multiply_add(builder, factor, vector, builder.load(total)), total)
    for row, row_totals in zip(rows, totals, strict=True):
        for column, total in zip(columns, row_totals, strict=True):
            offset = builder.add(builder.mul(row, product.width), column)
            product.store(builder, builder.load(total), offset)


def _emit_tiled(builder: Any, product: _Product) -> None:
    row_cursor = cgutils.alloca_once_value(builder, INDEX(0))
    for height in _TILE_ROWS:
        with _blocks(builder, row_cursor, product.num_rows, height) as top:
            rows = [builder.add(top, INDEX(i)) for i in range(height)]
            column_cursor = cgutils.alloca_once_value(builder, INDEX(0))
            for breadth in _TILE_VECTORS:
                with _blocks(builder, column_cursor, product.width, breadth * WIDTH) as first:
                    columns = [builder.add(first, INDEX(i * WIDTH)) for i in range(breadth)]
                    _emit_tile(builder, product, rows, columns)


def _emit_any_size(builder: Any, product: _Product) -> None:
    """Keep a right factor of a few single vectors in registers; tile any other."""
    with builder.if_then(builder.icmp_signed("==", product.width, INDEX(WIDTH))):
        for inner in range(1, WIDTH + 1):
            with builder.if_then(builder.icmp_signed("==", product.inner, INDEX(inner))):
                vectors = [_load(builder, product.right, INDEX(i * WIDTH)) for i in range(inner)]
                with cgutils.for_range(builder, product.num_rows) as loop:
                    total = _VECTOR([-0.0] * WIDTH)
                    for i, vector in enumerate(vectors):
                        factor = product.factor(builder, loop.index, INDEX(i))
                        total = _multiply_add(builder, factor, vector, total)
                    product.store(builder, total, builder.mul(loop.index, INDEX(WIDTH)))
                builder.ret_void()
    _call(builder, _emit_tiled, product)


def _call(builder: Any, emit: Callable[[Any, _Product], None], product: _Product) -> None:
    """Call the function whose body `emit` writes, defining it once for each module."""
    arguments = [value for value in product if value is not None]
    kind = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
    name = f"torchssm{emit.__name__}_{len(arguments)}"
    function = cgutils.get_or_insert_function(builder.module, kind, name)
    if function.is_declaration:
        function.linkage = "linkonce_odr"
        function.attributes.add("noinline")
        function.attributes.add("optsize")
        body = ir.IRBuilder(function.append_basic_block())
        emit(body, _Product(*function.args))
        body.ret_void()
    builder.call(function, arguments, tail=True)


def _product(context: Any, builder: Any, kinds: Any, values: Any, addend: Any = ()) -> None:
    """Emit a product of (out, left, right). Two vectors give their outer product."""
    (out, out_shape), (left, left_shape), (right, right_shape) = (
        unpack(context, builder, kind, value) for kind, value in zip(kinds, values, strict=True)
    )
    one = INDEX(1)
    rows = out_shape[0] if len(out_shape) == 2 else one
    inner = right_shape[0] if len(right_shape) == 2 else one
    layouts = {"C": (left_shape[-1], one), "F": (one, left_shape[0])}
    row_stride, stride = layouts[kinds[1].layout] if len(left_shape) == 2 else (one, one)
    product = _Product(out, left, right, rows, row_stride, stride, inner, out_shape[-1], *addend)
    _call(builder, _emit_any_size, product)


@intrinsic
def multiply(typing: Any, out: Any, left: Any, right: Any) -> Any:
    """out = left @ right, where `out` overlaps neither factor."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        _product(context, builder, signature.args, values)

    return types.void(out, left, right), emit


@intrinsic
def accumulate(typing: Any, out: Any, scale: Any, left: Any, right: Any) -> Any:
    """out += scale * left @ right."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        base, _ = unpack(context, builder, out, values[0])
        _product(context, builder, (out, left, right), (values[0], *values[2:]), [base, values[1]])

    return types.void(out, types.float64, left, right), emit


@intrinsic
def add_product(typing: Any, out: Any, base: Any, scale: Any, left: Any, right: Any) -> Any:
    """out = base + scale * left @ right."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        data, _ = unpack(context, builder, base, values[1])
        _product(context, builder, (out, left, right), (values[0], *values[3:]), [data, values[2]])

    return types.void(out, base, types.float64, left, right), emit


@contextmanager
def _each_vector(context: Any, builder: Any, kind: Any, value: Any) -> Iterator[tuple[Any, Any]]:
    array = context.make_array(kind)(context, builder, value)
    with cgutils.for_range_slice(builder, INDEX(0), array.nitems, INDEX(WIDTH)) as (offset, _):
        yield _vector_at(builder, array.data, offset), offset


@intrinsic
def clear(typing: Any, out: Any) -> Any:
    """out = 0."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        with _each_vector(context, builder, out, values[0]) as (target, _):
            builder.store(_VECTOR(None), target, align=8)

    return types.void(out), emit


@intrinsic
def assign(typing: Any, out: Any, scale: Any, source: Any) -> Any:
    """out = scale * source."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        data, _ = unpack(context, builder, source, values[2])
        with _each_vector(context, builder, out, values[0]) as (target, offset):
            value = builder.fmul(_splat(builder, values[1]), _load(builder, data, offset))
            builder.store(value, target, align=8)

    return types.void(out, types.float64, source), emit


@intrinsic
def add(typing: Any, out: Any, scale: Any, source: Any) -> Any:
    """out += scale * source."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        data, _ = unpack(context, builder, source, values[2])
        with _each_vector(context, builder, out, values[0]) as (target, offset):
            term, base = _load(builder, data, offset), builder.load(target, align=8)
            value = _multiply_add(builder, _splat(builder, values[1]), term, base)
            builder.store(value, target, align=8)

    return types.void(out, types.float64, source), emit


@intrinsic
def dot(typing: Any, left: Any, right: Any) -> Any:
    """Return the inner product of two vectors."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data, _ = unpack(context, builder, right, values[1])
        total = cgutils.alloca_once_value(builder, _VECTOR(None))
        with _each_vector(context, builder, left, values[0]) as (source, offset):
            factors = builder.load(source, align=8), _load(builder, data, offset)
            builder.store(_multiply_add(builder, *factors, builder.load(total)), total)
        terms = [builder.extract_element(builder.load(total), INDEX(i)) for i in range(WIDTH)]
        while len(terms) > 1:
            terms = [builder.fadd(*pair) for pair in zip(terms[::2], terms[1::2], strict=True)]
        return terms[0]

    return types.float64(left, right), emit
