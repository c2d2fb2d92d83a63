"""Padded arrays, and views of them that own no memory.

They are C-contiguous float64, with rows padded by zeros to a multiple of `WIDTH`.
"""

from typing import Any

from llvmlite import ir
from numba import types

from torchssm.kernels.cpu.numba_private import cgutils, struct_value
from torchssm.kernels.cpu.simd import intrinsic

WIDTH = 4
INDEX = ir.IntType(64)
DOUBLE = ir.DoubleType()


def padded_size(size: int) -> int:
    """Round up to whole vectors."""
    return -(-size // WIDTH) * WIDTH


def unpack(context: Any, builder: Any, kind: Any, value: Any) -> tuple[Any, list[Any]]:
    """Emit an array's address and shape."""
    array = context.make_array(kind)(context, builder, value)
    return array.data, cgutils.unpack_tuple(builder, array.shape)


def _view(context: Any, builder: Any, data: Any, shape: list[Any]) -> tuple[Any, Any]:
    """Return a contiguous array at `data` that owns nothing, and its number of entries."""
    view = context.make_array(types.Array(types.float64, len(shape), "C"))
    array = view(context, builder)
    strides = [INDEX(8)]
    for size in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], size))
    context.populate_array(array, data=data, shape=shape, strides=strides, itemsize=8, meminfo=None)
    return struct_value(array), array.nitems


@intrinsic
def take(typing: Any, free: Any, shape: Any) -> Any:
    """Cut an uninitialised, padded array from the memory `free`; return it and what remains."""
    result = types.Tuple([types.Array(types.float64, len(shape), "C"), free])

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data, (available,) = unpack(context, builder, free, values[0])
        *sizes, last = cgutils.unpack_tuple(builder, values[1])
        padded = builder.and_(builder.add(last, INDEX(WIDTH - 1)), INDEX(-WIDTH))
        array, used = _view(context, builder, data, [*sizes, padded])
        rest, _ = _view(context, builder, builder.gep(data, [used]), [builder.sub(available, used)])
        return context.make_tuple(builder, result, [array, rest])

    return result(free, types.UniTuple(types.intp, len(shape))), emit


@intrinsic
def entry(typing: Any, operand: Any, sequence: Any, step: Any) -> Any:
    """Return operand[sequence, step], clamping each index so that axes of size 1 broadcast."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data, shape = unpack(context, builder, operand, values[0])
        offset = INDEX(0)
        for size, index in zip(shape[:2], values[1:], strict=True):
            inside = builder.icmp_signed("<", index, size)
            index = builder.select(inside, index, builder.sub(size, INDEX(1)))
            offset = builder.add(builder.mul(offset, size), index)
        for size in shape[2:]:
            offset = builder.mul(offset, size)
        return _view(context, builder, builder.gep(data, [offset]), shape[2:])[0]

    return operand.copy(ndim=operand.ndim - 2)(operand, types.intp, types.intp), emit
