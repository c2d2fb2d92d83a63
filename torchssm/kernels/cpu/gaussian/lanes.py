"""Float64 vectors over the states of one row, read from and written to either precision."""

from typing import Any

from llvmlite import ir
from numba import types

from torchssm.kernels.cpu.numba_private import cgutils
from torchssm.kernels.cpu.simd import INT32, Vector, call_masked, first_lanes, intrinsic

WIDEST = 32  # coordinates under a full covariance
_WIDE = Vector(types.float64)


def _place(context: Any, builder: Any, signature: Any, values: Any) -> tuple[Any, Any, Any]:
    """Emit the stored vector's type, its address, and the mask of the lanes in use."""
    stored = ir.VectorType(context.get_value_type(signature.args[0].dtype), _WIDE.count)
    address = builder.bitcast(builder.gep(values[0], [values[1]]), stored.as_pointer())
    return stored, address, first_lanes(context, builder, values[2], types.intp, _WIDE)


@intrinsic
def load_wide(_: Any, source: Any, offset: Any, count: Any) -> Any:
    """Read at most `count` elements at a pointer's offset. The other lanes are 0."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        stored, address, mask = _place(context, builder, signature, values)
        value = call_masked(builder, "load", stored, stored, address, INT32(1), mask, stored(None))
        return builder.fpext(value, context.get_value_type(_WIDE))

    return _WIDE(source, types.intp, types.intp), emit


@intrinsic
def store_narrow(_: Any, target: Any, offset: Any, count: Any, vector: Any) -> Any:
    """Write at most `count` elements at a pointer's offset, rounded to its dtype."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        stored, address, mask = _place(context, builder, signature, values)
        value = builder.fptrunc(values[3], stored)
        whole = builder.icmp_signed(">=", values[2], values[2].type(_WIDE.count))
        with builder.if_else(whole, likely=True) as (all_lanes, some_lanes):
            with all_lanes:
                builder.store(value, address, align=1)
            with some_lanes:  # slow on some processors
                call_masked(builder, "store", stored, ir.VoidType(), value, address, INT32(1), mask)

    return types.void(target, types.intp, types.intp, _WIDE), emit


@intrinsic
def scratch(_: Any) -> Any:
    """Return a pointer to 2 * WIDEST vectors on the stack, which LLVM can keep in registers."""
    result = types.CPointer(types.float64)

    def emit(context: Any, builder: Any, *_: Any) -> Any:
        vectors = ir.ArrayType(context.get_value_type(_WIDE), 2 * WIDEST)
        return builder.bitcast(
            cgutils.alloca_once(builder, vectors), context.get_value_type(result)
        )

    return result(), emit
