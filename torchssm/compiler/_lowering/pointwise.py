"""Operators that act entry by entry. A row is a function of scalars, with torch's arguments."""

import math
import operator
from collections.abc import Callable
from typing import Any

from torchssm.compiler import _elementary as fn
from torchssm.compiler._graph import Value

_erf = fn.from_libm("erf")


def _divide(x: Value, y: Value, rounding_mode: str | None = None) -> Value:
    return x / y if rounding_mode is None else (x / y).apply(rounding_mode)


def _clamp(x: Value, low: Value | None = None, high: Value | None = None) -> Value:
    x = x if low is None else fn.maximum(x, low)
    return x if high is None else fn.minimum(x, high)


def _nan_to_num(x: Value, nan: Value, high: Value, low: Value) -> Value:
    return fn.is_nan(x).select(nan, x.eq(math.inf).select(high, x.eq(-math.inf).select(low, x)))


def _softplus(x: Value, beta: Any = 1.0, threshold: Any = 20.0) -> Value:
    return (x * beta > threshold).select(x, fn.log1p(fn.exp(x * beta)) / beta)


def logaddexp(x: Value, y: Value) -> Value:
    return (x.eq(y) & abs(x).eq(math.inf)).select(
        x, fn.maximum(x, y) + fn.log1p(fn.exp(-abs(x - y)))
    )


def _skipping_nan(pick: Callable[[Value, Value], Value]) -> Callable[[Value, Value], Value]:
    return lambda x, y: fn.is_nan(x).select(y, fn.is_nan(y).select(x, pick(x, y)))


def _times_log(log: fn.Unary) -> Callable[[Value, Value], Value]:
    return lambda x, y: (x.eq(0.0) & ~fn.is_nan(y)).select(0.0, x * log(y))


def _polygamma(order: Value, x: Value) -> Value:
    if order.constant not in (0, 1):
        raise NotImplementedError
    return fn.trigamma(x) if order.constant else fn.digamma(x)


POINTWISE: dict[str, Callable[..., Any]] = {
    "add": lambda x, y, alpha=1.0: x + y * alpha,
    "sub": lambda x, y, alpha=1.0: x - y * alpha,
    "rsub": lambda x, y, alpha=1.0: y - x * alpha,
    "mul": operator.mul,
    "div": _divide,
    "floor_divide": lambda x, y: _divide(x, y, "floor"),
    "remainder": lambda x, y: x - y * _divide(x, y, "floor"),
    "fmod": lambda x, y: x - y * _divide(x, y, "trunc"),
    "addcmul": lambda x, y, z, value=1.0: x + y * z * value,
    "addcdiv": lambda x, y, z, value=1.0: x + y / z * value,
    "lerp": lambda x, y, weight: x + weight * (y - x),
    "neg": operator.neg,
    "abs": abs,
    "sign": lambda x: (x > 0.0) - (x < 0.0),
    "sgn": lambda x: (x > 0.0) - (x < 0.0),
    "copysign": lambda x, y: x.apply("copysign", y),
    "reciprocal": lambda x: 1 / x,
    "floor": lambda x: x.apply("floor"),
    "ceil": lambda x: -(-x).apply("floor"),
    "trunc": lambda x: x.apply("trunc"),
    "round": lambda x, decimals=0: (x * 10**decimals).apply("roundeven") / 10**decimals,
    "pow": fn.power,
    "sqrt": fn.sqrt,
    "rsqrt": lambda x: 1 / fn.sqrt(x),
    "hypot": fn.from_libm("hypot"),
    "exp": fn.exp,
    "exp2": lambda x: fn.exp(x * math.log(2)),
    "expm1": fn.expm1,
    "log": fn.log,
    "log2": lambda x: fn.log(x) / math.log(2),
    "log10": lambda x: fn.log(x) / math.log(10),
    "log1p": fn.log1p,
    "logaddexp": logaddexp,
    "xlogy": _times_log(fn.log),
    "special_xlog1py": _times_log(fn.log1p),
    "sin": fn.sin,
    "cos": fn.cos,
    "tan": lambda x: fn.sin(x) / fn.cos(x),
    "sinh": fn.sinh,
    "cosh": lambda x: 0.5 * (fn.exp(abs(x)) + 1 / fn.exp(abs(x))),
    "tanh": fn.tanh,
    **{
        name: fn.from_libm(name)
        for name in ("asin", "acos", "atan", "atan2", "asinh", "acosh", "atanh", "erfc", "lgamma")
    },
    "erf": _erf,
    "digamma": fn.digamma,
    "polygamma": _polygamma,
    "sigmoid": fn.sigmoid,
    "relu": lambda x: fn.maximum(x, 0.0),
    "softplus": _softplus,
    "sigmoid_backward": lambda grad, y: grad * (y * (1 - y)),
    "tanh_backward": lambda grad, y: grad * (1 - y * y),
    "threshold_backward": lambda grad, x, threshold: (x <= threshold).select(0.0, grad),
    "softshrink_backward": lambda grad, x, width: (abs(x) <= width).select(0.0, grad),
    "fmax": _skipping_nan(fn.maximum),
    "fmin": _skipping_nan(fn.minimum),
    "maximum": fn.maximum,
    "minimum": fn.minimum,
    "clamp": _clamp,
    "clamp_min": fn.maximum,
    "clamp_max": fn.minimum,
    "nan_to_num": _nan_to_num,
    "where": Value.select,
    "masked_fill": lambda x, mask, value: mask.select(value, x),
    "eq": Value.eq,
    "ne": Value.ne,
    "lt": operator.lt,
    "le": operator.le,
    "gt": operator.gt,
    "ge": operator.ge,
    "isnan": fn.is_nan,
    "isinf": lambda x: abs(x).eq(math.inf),
    "isposinf": lambda x: x.eq(math.inf),
    "isneginf": lambda x: x.eq(-math.inf),
    "logical_and": operator.and_,
    "logical_or": operator.or_,
    "logical_not": operator.invert,
    "logical_xor": lambda x, y: x.ne(0.0).ne(y.ne(0.0)),
    "fill": lambda _, value: value,
    "copy": lambda _, source, non_blocking=False: source,
    "_to_copy": lambda x, **_: x,
    "clone": lambda x, **_: x,
}
