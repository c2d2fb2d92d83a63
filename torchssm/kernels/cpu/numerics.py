"""The limits of scaled arithmetic, and an exponential that keeps to them."""

import math
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types

from torchssm.kernels.cpu.compact import inline
from torchssm.kernels.cpu.numba_private import cgutils
from torchssm.kernels.cpu.simd import INT32, call_llvm, intrinsic, lanewise

# ln 2 in two parts, the first short enough that its product with an exponent is exact.
_LN2_HIGH, _LN2_LOW = 355 / 512, -2.1219444005469057e-4
_SERIES_TERMS = {32: 7, 64: 13}
_X86 = binding.get_process_triple().startswith("x86_64")
_FLUSH_TO_ZERO = 0x8000  # in x86's MXCSR register


def _negligible(info: np.finfo) -> float:
    return 1024 * float(info.smallest_normal)


def _constant(value_of: Any) -> Any:
    def define(_: Any, like: Any) -> Any:
        value = float(value_of(np.finfo(like.dtype.name)))
        return like.dtype(like), lambda context, *_: context.get_constant(like.dtype, value)

    return intrinsic(define)


# Each takes a pointer or vector, and returns a scalar of its dtype.
negligible = _constant(_negligible)  # Scaled values below this are dropped.
rounding = _constant(lambda info: info.eps)
one = _constant(lambda _: 1)


@inline
def least_safe(like: Any, size: int) -> float:
    """Return the least value beside which all that `size` states dropped is below rounding."""
    return 4 * size * negligible(like) / rounding(like)


@intrinsic
def flush_subnormals(_: Any, enabled: Any) -> Any:
    """Set whether this thread rounds subnormal results to 0, and return the setting to restore.

    Intel CPUs are very slow to produce such results. Outside x86 this does nothing.
    """

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        if not _X86:
            return cgutils.false_bit
        slot = cgutils.alloca_once(builder, INT32)
        signature = ir.FunctionType(ir.VoidType(), [slot.type])
        read, write = (
            cgutils.get_or_insert_function(builder.module, signature, f"llvm.x86.sse.{name}")
            for name in ("stmxcsr", "ldmxcsr")
        )
        builder.call(read, [slot])
        before = builder.load(slot)
        on = builder.or_(before, INT32(_FLUSH_TO_ZERO))
        builder.store(builder.select(values[0], on, builder.xor(on, INT32(_FLUSH_TO_ZERO))), slot)
        builder.call(write, [slot])
        return builder.icmp_unsigned("==", before, on)

    return types.boolean(types.boolean), emit


@intrinsic
def exp(_: Any, vector: Any) -> Any:
    """Return exp(x) for x <= 0 to rounding, 0 where that is negligible, and NaN for NaN."""
    info = np.finfo(vector.dtype.name)

    def build(builder: Any, x: Any) -> Any:
        integers = ir.VectorType(ir.IntType(info.bits), x.type.count)

        def repeat(value: float, kind: Any = x.type) -> Any:
            return kind([kind.element(value)] * kind.count)

        def fma(*values: Any) -> Any:
            return call_llvm(builder, "fmuladd", *values)

        # Adding this rounds x / ln 2 to an integer, and leaves it, biased, in the low bits.
        magic = repeat(1.5 * 2.0**info.nmant + info.maxexp - 1)
        biased = fma(x, repeat(1 / math.log(2)), magic)
        exponent = builder.fsub(biased, magic)
        rest = fma(exponent, repeat(-_LN2_LOW), fma(exponent, repeat(-_LN2_HIGH), x))
        # The Taylor series is summed in pairs (Estrin), which shortens the dependency chain.
        terms = [repeat(1 / math.factorial(n + 1)) for n in range(_SERIES_TERMS[info.bits])]
        power = rest
        while len(terms) > 1:
            paired = [fma(terms[n + 1], power, terms[n]) for n in range(0, len(terms) - 1, 2)]
            terms, power = paired + terms[2 * len(paired) :], builder.fmul(power, power)
        bits = builder.shl(builder.bitcast(biased, integers), repeat(info.nmant, integers))
        value = builder.fmul(fma(terms[0], rest, repeat(1.0)), builder.bitcast(bits, x.type))
        dropped = builder.fcmp_ordered("<", x, repeat(math.log(_negligible(info))))
        return builder.select(dropped, repeat(0.0), value)

    return lanewise(build, vector)
