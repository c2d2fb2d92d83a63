"""Vector operations that move data between sequences and lanes, and keep long sums accurate."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from torchssm.kernels.cpu import simd
from torchssm.kernels.cpu.numba_private import cgutils, emit_intrinsic
from torchssm.kernels.cpu.simd import INT32, Vector, intrinsic, lanewise, shuffle

MAX_STATES = 16
_INT64 = ir.IntType(64)


def _transposed(builder: Any, rows: list[Any]) -> list[Any]:
    """Emit the transpose of a square of vectors, by swapping ever larger off-diagonal blocks."""
    count, rows = len(rows), list(rows)
    for block in (1 << power for power in range(count.bit_length() - 1)):
        upper = [count + k - block if k & block else k for k in range(count)]
        lower = [count + k if k & block else k + block for k in range(count)]
        for i in (i for i in range(count) if not i & block):
            pair = rows[i], rows[i + block]
            rows[i], rows[i + block] = (shuffle(builder, *pair, order) for order in (upper, lower))
    return rows


def _entry(builder: Any, table: Any, index: int) -> Any:
    return builder.load(builder.gep(table, [_INT64(index)]))


def _fills(builder: Any, left: Any, count: int) -> Any:
    return builder.icmp_signed(">=", left, _INT64(count))


@intrinsic
def read_square(_: Any, source: Any, starts: Any, stops: Any, at: Any, out: Any) -> Any:
    """Write `lanes` vectors to `out`: lane i of vector n is `source[starts[i] + at + n]`.

    Where `at + n` reaches `stops[i]`, nothing is read and the lane is 0.
    """
    count = Vector(source.dtype).count

    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        data, first, last, position, target = values
        kinds, zero = (source, types.intp, types.intp, types.intp), _INT64(0)
        rows = []
        for i in range(count):
            index = builder.add(_entry(builder, first, i), position)
            left = builder.sub(_entry(builder, last, i), position)
            rows.append(cgutils.alloca_once(builder, context.get_value_type(Vector(source.dtype))))
            with builder.if_else(_fills(builder, left, count), likely=True) as (full, partial):
                with full:
                    row = emit_intrinsic(context, builder, simd.load, kinds[:2], data, index)
                    builder.store(row, rows[-1])
                with partial:
                    row = emit_intrinsic(
                        context, builder, simd.load_first, kinds, data, index, left, zero
                    )
                    builder.store(row, rows[-1])
            emit_intrinsic(
                context,
                builder,
                simd.prefetch,
                kinds[:2],
                data,
                builder.add(index, _INT64(4 * count)),
            )
        for n, row in enumerate(_transposed(builder, [builder.load(slot) for slot in rows])):
            kinds_out = out, types.intp, Vector(source.dtype)
            emit_intrinsic(context, builder, simd.store, kinds_out, target, _INT64(n * count), row)

    return types.void(source, starts, stops, types.intp, out), emit


@intrinsic
def write_square(
    _: Any, target: Any, starts: Any, stops: Any, at: Any, square: Any, ahead: Any
) -> Any:
    """Undo `read_square`, short of `stops`, and prefetch what lies `ahead` entries further on."""
    vector = Vector(target.dtype)
    count = vector.count

    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        data, first, last, position, source, distance = values
        rows = [
            emit_intrinsic(
                context, builder, simd.load, (square, types.intp), source, _INT64(n * count)
            )
            for n in range(count)
        ]
        for i, row in enumerate(_transposed(builder, rows)):
            index = builder.add(_entry(builder, first, i), position)
            left = builder.sub(_entry(builder, last, i), position)
            with builder.if_else(_fills(builder, left, count), likely=True) as (full, partial):
                with full:
                    kinds: Any = target, types.intp, vector
                    emit_intrinsic(context, builder, simd.store, kinds, data, index, row)
                with partial, builder.if_then(builder.icmp_signed(">", left, _INT64(0))):
                    kinds = target, types.intp, types.intp, vector
                    emit_intrinsic(
                        context, builder, simd.store_first, kinds, data, index, left, row
                    )
            emit_intrinsic(
                context, builder, simd.prefetch, kinds[:2], data, builder.add(index, distance)
            )

    return types.void(target, starts, stops, types.intp, square, types.intp), emit


@intrinsic
def combine_rows(_: Any, x: Any, step: Any, rows: Any, terms: Any, size: Any, out: Any) -> Any:
    """Set vector j of `out` to the sum over n of `x[n * step]` times vector j of row n.

    Each `size` up to `MAX_STATES` gets a loop of its own, which keeps all its sums in registers.
    """
    vector = Vector(x.dtype)

    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        factors, stride, entries, count, chosen, target = values

        def load(source: Any, index: Any) -> Any:
            return emit_intrinsic(context, builder, simd.load, (x, types.intp), source, index)

        zero = context.get_value_type(vector)(None)
        sums = [cgutils.alloca_once_value(builder, zero) for _ in range(MAX_STATES)]
        done = builder.append_basic_block()
        switch = builder.switch(chosen, done)
        for columns in range(1, MAX_STATES + 1):
            offsets = [_INT64(j * vector.count) for j in range(columns)]
            switch.add_case(_INT64(columns), case := builder.append_basic_block())
            builder.position_at_end(case)
            with cgutils.for_range(builder, count) as loop:
                factor = load(factors, builder.mul(loop.index, stride))
                row = builder.gep(
                    entries, [builder.mul(loop.index, _INT64(columns * vector.count))]
                )
                for total, at in zip(sums, offsets, strict=False):
                    operands = factor, load(row, at), builder.load(total)
                    builder.store(simd.call_llvm(builder, "fmuladd", *operands), total)
            for total, at in zip(sums, offsets, strict=False):
                kinds = out, types.intp, vector
                emit_intrinsic(context, builder, simd.store, kinds, target, at, builder.load(total))
            builder.branch(done)
        builder.position_at_end(done)

    return types.void(x, types.intp, rows, types.intp, types.intp, out), emit


@intrinsic
def accumulate(_: Any, sums: Any, vector: Any) -> Any:
    """Add each lane to its own float64 sum."""
    wide = ir.VectorType(ir.DoubleType(), vector.count)

    def emit(_: Any, builder: Any, __: Any, values: Any) -> None:
        address = builder.bitcast(values[0], wide.as_pointer())
        addend = values[1] if values[1].type == wide else builder.fpext(values[1], wide)
        total = builder.fadd(builder.load(address, align=1, typ=wide), addend)
        builder.store(total, address, align=1)

    return types.void(sums, vector), emit


def _bits(builder: Any, value: Any, info: np.finfo) -> tuple[Any, Any]:
    """Emit a vector's bits, and return them with a maker of constants of their type."""
    kind = ir.VectorType(ir.IntType(info.bits), value.type.count)
    return builder.bitcast(value, kind), lambda constant: kind([constant] * kind.count)


@intrinsic
def mantissa(_: Any, vector: Any) -> Any:
    """Return m in [1, 2) such that a positive normal number is m * 2**exponent."""
    info = np.finfo(vector.dtype.name)

    def build(builder: Any, value: Any) -> Any:
        bits, repeat = _bits(builder, value, info)
        fraction = builder.and_(bits, repeat((1 << info.nmant) - 1))
        unit = repeat((info.maxexp - 1) << info.nmant)
        return builder.bitcast(builder.or_(fraction, unit), value.type)

    return lanewise(build, vector)


@intrinsic
def exponent(_: Any, vector: Any) -> Any:
    """Return the exponent that goes with `mantissa`."""
    info = np.finfo(vector.dtype.name)

    def build(builder: Any, value: Any) -> Any:
        bits, repeat = _bits(builder, value, info)
        power = builder.sub(builder.lshr(bits, repeat(info.nmant)), repeat(info.maxexp - 1))
        # Only AVX-512 converts 64-bit integers.
        return builder.sitofp(builder.trunc(power, ir.VectorType(INT32, vector.count)), value.type)

    return lanewise(build, vector)
