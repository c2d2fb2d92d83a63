"""An explicit vector type for Numba kernels, in portable LLVM IR.

A vector holds `lanes(array)` numbers of the array's dtype. It supports `+ - * /`, unary minus,
`abs` and comparisons, with scalars on either side. Comparisons give masks, which support `& | ~`.
These functions exist only inside kernels, and none checks bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.extending import lower_builtin, models, register_model

from torchssm.kernels.cpu.numba_private import AbstractTemplate, cgutils, cpu_features, infer_global

intrinsic: Any = extending.intrinsic  # Its stubs count the typing context among the arguments.

# LLVM splits a vector over several registers where they are narrower than this.
VECTOR_BYTES = 64 if "+avx512f" in cpu_features() else 32
INT32 = ir.IntType(32)


def lane_count(dtype: Any) -> int:
    """Return what `lanes` gives for a NumPy dtype, for use outside kernels."""
    return VECTOR_BYTES // np.dtype(dtype).itemsize


class Vector(types.Type):
    """The Numba type of a vector, or of a mask when `dtype` is boolean."""

    def __init__(self, dtype: Any, count: int | None = None) -> None:
        self.dtype = dtype
        self.count = count or 8 * VECTOR_BYTES // dtype.bitwidth
        super().__init__(f"Vector({dtype}, {self.count})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.count))


def call_llvm(builder: Any, name: str, *values: Any) -> Any:
    """Emit a call to the LLVM intrinsic that is overloaded on the last value's vector type."""
    vector = values[-1].type
    signature = ir.FunctionType(vector, [value.type for value in values])
    full_name = f"llvm.{name}.v{vector.count}{vector.element.intrinsic_name}"
    return builder.call(
        cgutils.get_or_insert_function(builder.module, signature, full_name), values
    )


def shuffle(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    """Emit a vector of the given lanes of `first` followed by `second`."""
    return builder.shuffle_vector(first, second, ir.VectorType(INT32, len(order))(order))


def broadcast(context: Any, builder: Any, value: Any, source: Any, vector: Vector) -> Any:
    """Emit `value` as a vector, repeating it if it is a scalar."""
    if isinstance(source, Vector):
        return value
    empty = context.get_value_type(vector)(ir.Undefined)
    scalar = context.cast(builder, value, source, vector.dtype)
    return shuffle(
        builder, builder.insert_element(empty, scalar, INT32(0)), empty, [0] * vector.count
    )


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    (source, index_type), (data, index) = signature.args[:2], values[:2]
    if isinstance(index_type, types.BaseTuple):
        parts = zip(cgutils.unpack_tuple(builder, index), signature.args[1], strict=True)
        indices = [context.cast(builder, part, kind, types.intp) for part, kind in parts]
        array = context.make_array(source)(context, builder, data)
        element = cgutils.get_item_pointer(context, builder, source, array, indices)
    else:
        if isinstance(source, types.Array):
            data = context.make_array(source)(context, builder, data).data
        element = builder.gep(data, [context.cast(builder, index, index_type, types.intp)])
    return builder.bitcast(element, context.get_value_type(Vector(source.dtype)).as_pointer())


@intrinsic
def lanes(_: Any, like: Any) -> Any:
    """Return the compile-time number of lanes for an array, pointer or vector."""
    count = Vector(like.dtype).count
    return types.intp(like), lambda context, *_: context.get_constant(types.intp, count)


@intrinsic
def load(_: Any, source: Any, index: Any) -> Any:
    """Read consecutive elements from `index`: a flat offset, or a tuple with one entry an axis."""
    vector = Vector(source.dtype)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, signature, values)
        return builder.load(address, align=1, typ=context.get_value_type(vector))

    return vector(source, index), emit


@intrinsic
def store(_: Any, target: Any, index: Any, value: Any) -> Any:
    """Write a vector, or a scalar repeated, where `load` would read."""
    vector = Vector(target.dtype)
    if isinstance(value, Vector) and value != vector:
        return None

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        filled = broadcast(context, builder, values[2], value, vector)
        builder.store(filled, _address(context, builder, signature, values), align=1)

    return types.void(target, index, value), emit


def first_lanes(context: Any, builder: Any, count: Any, source: Any, vector: Vector) -> Any:
    """Emit a mask that holds in the first `count` lanes."""
    indices = Vector(types.int32, vector.count)
    limit = broadcast(context, builder, count, source, indices)
    return builder.icmp_signed("<", limit.type(list(range(vector.count))), limit)


def call_masked(builder: Any, name: str, vector: Any, result: Any, *values: Any) -> Any:
    """Emit LLVM's masked "load" or "store" of the given vector type."""
    # LLVM 22 moved the alignment out of the arguments, and upgrades this older form as it parses.
    full_name = f"llvm.masked.{name}.v{vector.count}{vector.element.intrinsic_name}.p0"
    signature = ir.FunctionType(result, [value.type for value in values])
    function = cgutils.get_or_insert_function(builder.module, signature, full_name)
    return builder.call(function, values)


@intrinsic
def load_first(_: Any, source: Any, index: Any, count: Any, fill: Any) -> Any:
    """Like `load`, but touch at most `count` elements and put `fill` in the other lanes."""
    vector = Vector(source.dtype)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, signature, values)
        mask = first_lanes(context, builder, values[2], count, vector)
        rest = broadcast(context, builder, values[3], fill, vector)
        return call_masked(builder, "load", rest.type, rest.type, address, INT32(1), mask, rest)

    return vector(source, index, count, fill), emit


@intrinsic
def store_first(_: Any, target: Any, index: Any, count: Any, vector: Any) -> Any:
    """Like `store`, but touch at most `count` elements. Slow on some processors."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address, value = _address(context, builder, signature, values), values[3]
        mask = first_lanes(context, builder, values[2], count, vector)
        call_masked(builder, "store", value.type, ir.VoidType(), value, address, INT32(1), mask)

    return types.void(target, index, count, Vector(target.dtype)), emit


@intrinsic
def pointer(_: Any, source: Any, index: Any) -> Any:
    """Return the address where `load` would read. It does not keep an array alive."""
    result = types.CPointer(source.dtype)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, signature, values)
        return builder.bitcast(address, context.get_value_type(result))

    return result(source, index), emit


@intrinsic
def prefetch(_: Any, source: Any, index: Any) -> Any:
    """Start bringing what `load` would read into the cache. Any address is harmless."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = builder.bitcast(_address(context, builder, signature, values), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, INT32, INT32, INT32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, INT32(0), INT32(3), INT32(1)])  # read, keep close, data

    return types.void(source, index), emit


@intrinsic
def splat(_: Any, like: Any, value: Any) -> Any:
    """Repeat a scalar, in the dtype of the array, pointer or vector `like`."""
    vector = Vector(like.dtype)

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return broadcast(context, builder, values[1], value, vector)

    return vector(like, value), emit


@intrinsic
def lane(_: Any, vector: Any, index: Any) -> Any:
    """Return one lane of a vector or mask."""
    return vector.dtype(vector, index), lambda _, builder, __, args: builder.extract_element(*args)


def lanewise(build: Callable[..., Any], *operands: Any, mask: bool = False) -> Any:
    """Type and emit `build(builder, *vectors)`, where scalars follow the last vector's dtype."""
    vectors = [operand for operand in operands if isinstance(operand, Vector)]
    if not vectors:
        return None
    vector = vectors[-1]

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        pairs = zip(values, operands, strict=True)
        return build(builder, *(broadcast(context, builder, *pair, vector) for pair in pairs))

    return (Vector(types.boolean, vector.count) if mask else vector)(*operands), emit


@intrinsic
def fma(_: Any, left: Any, right: Any, addend: Any) -> Any:
    """Return left * right + addend, fused where the processor can."""
    return lanewise(
        lambda builder, *args: call_llvm(builder, "fmuladd", *args), left, right, addend
    )


@intrinsic
def select(_: Any, mask: Any, chosen: Any, otherwise: Any) -> Any:
    """Return `chosen` where `mask` holds. One of the two choices must be a vector."""
    return lanewise(lambda builder, *args: builder.select(*args), mask, chosen, otherwise)


def _unary(build: Callable[..., Any]) -> Any:
    return intrinsic(lambda _, value: lanewise(build, value))


def _binary(build: Callable[..., Any], mask: bool = False) -> Any:
    return intrinsic(lambda _, left, right: lanewise(build, left, right, mask=mask))


def _larger(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", left, right), left, right)


def _smaller(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", left, right), left, right)


def _reduction(combine: Callable[..., Any]) -> Any:
    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        value = values[0]
        while half := value.type.count // 2:
            low = shuffle(builder, value, value, list(range(half)))
            high = shuffle(builder, value, value, list(range(half, 2 * half)))
            value = combine(builder, low, high)
        return builder.extract_element(value, INT32(0))

    return intrinsic(lambda _, vector: (vector.dtype(vector), emit))


sqrt = _unary(lambda builder, value: call_llvm(builder, "sqrt", value))
# As in the processor's own instruction, these return the second operand if either is NaN.
maximum = _binary(_larger)
minimum = _binary(_smaller)
sum_lanes = _reduction(ir.IRBuilder.fadd)
max_lanes = _reduction(_larger)
min_lanes = _reduction(_smaller)
any_lane = _reduction(ir.IRBuilder.or_)
all_lanes = _reduction(ir.IRBuilder.and_)


def _define(symbol: Any, build: Callable[..., Any], mask: bool = False) -> None:
    # Typed and lowered directly: `overload` would compile a function for each operator.
    @infer_global(symbol)
    class Template(AbstractTemplate):
        def generic(self, operands: Any, _: Any) -> Any:
            typed = lanewise(build, *operands, mask=mask)
            return typed and typed[0]

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return lanewise(build, *signature.args)[1](context, builder, signature, values)

    for operands in [(Vector, Vector), (Vector, types.Number), (types.Number, Vector), (Vector,)]:
        lower_builtin(symbol, *operands)(emit)


def _comparison(symbol: str) -> Callable[..., Any]:
    compare = ir.IRBuilder.fcmp_unordered if symbol == "!=" else ir.IRBuilder.fcmp_ordered
    return lambda builder, left, right: compare(builder, symbol, left, right)


for _name, _build in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), getattr(ir.IRBuilder, _build))
    _define(getattr(operator, f"i{_name}"), getattr(ir.IRBuilder, _build))
for _name, _build in {"and": "and_", "or": "or_"}.items():
    _define(getattr(operator, _build), getattr(ir.IRBuilder, _build))
    _define(getattr(operator, f"i{_name}"), getattr(ir.IRBuilder, _build))
for _name, _symbol in {
    "lt": "<",
    "le": "<=",
    "gt": ">",
    "ge": ">=",
    "eq": "==",
    "ne": "!=",
}.items():
    _define(getattr(operator, _name), _comparison(_symbol), mask=True)
_define(operator.neg, ir.IRBuilder.fneg)
_define(operator.invert, ir.IRBuilder.not_)
_define(abs, lambda builder, value: call_llvm(builder, "fabs", value))
