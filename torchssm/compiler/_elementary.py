"""Elementary functions of traced scalars, accurate to a few units in the last place of a float64.

The common ones are polynomials, which fill vector lanes. The rest call the C library lane by lane.
"""

import math
from collections.abc import Callable, Sequence
from functools import wraps

from torchssm.compiler._graph import Scalar, Value

Unary = Callable[[Value], Value]

WRITTEN_OUT: dict[str, Unary] = {}
"""The functions that machine code may have to define, by name."""

_MOST_INLINED = 150  # Beyond that, calls cost little beside the rest, and compile far faster.
_LN2 = 0.6931471805599453, 2.3190468138462996e-17  # each a float64, and what it leaves over
_HALF_PI = 1.5707963267948966, 6.123233995736766e-17, -1.4973849048591698e-33
_DIGAMMA_SERIES = 1 / 12, -1 / 120, 1 / 252, -1 / 240, 1 / 132, -691 / 32760, 1 / 12
_BERNOULLI = 1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6
_SHIFT = 10  # Those asymptotic series are exact to rounding from here on.


def _inlined_at_first(function: Unary) -> Unary:
    WRITTEN_OUT[function.__name__] = function

    @wraps(function)
    def build(x: Value) -> Value:
        graph, before = x.graph, len(x.graph.nodes)
        if graph.num_inlined >= _MOST_INLINED and x.constant is None:
            return graph.node("call", (x,), function.__name__)
        result = function(x)
        graph.num_inlined += len(graph.nodes) > before and x.constant is None
        return result

    return build


def from_libm(name: str) -> Callable[..., Value]:
    return lambda x, *rest: x.graph.node("libm", (x, *map(x.graph.lift, rest)), name)


def is_nan(x: Value) -> Value:
    return x.ne(x)


def maximum(x: Value, y: Scalar) -> Value:
    """NaN in either gives NaN."""
    y = x.graph.lift(y)
    return ((x < y) | is_nan(y)).select(y, x)


def minimum(x: Value, y: Scalar) -> Value:
    y = x.graph.lift(y)
    return ((y < x) | is_nan(y)).select(y, x)


def sqrt(x: Value) -> Value:
    return x.apply("sqrt")


def polynomial(x: Value, coefficients: Sequence[Scalar]) -> Value:
    """Sum the terms in pairs, by Estrin's scheme, which shortens the chain of dependence."""
    terms = list(coefficients)
    while len(terms) > 1:
        pairs = [terms[k] + x * terms[k + 1] for k in range(0, len(terms) - 1, 2)]
        terms, x = [*pairs, *terms[2 * len(pairs) :]], x * x
    return x.graph.lift(terms[0])


def _remainder(x: Value, count: Value, period: Sequence[float]) -> Value:
    for part in period:
        x = count.apply("fma", -part, x)
    return x


def _exponential(x: Value, least: float, most: float) -> tuple[Value, Value]:
    """Return n and p with exp(x) = 2^n (1 + p)."""
    x = minimum(maximum(x, least), most)
    count = (x * (1 / _LN2[0])).apply("roundeven")
    rest = _remainder(x, count, _LN2)
    series = polynomial(rest, [1 / math.factorial(k) for k in range(2, 14)])
    return count, rest + rest * rest * series


@_inlined_at_first
def exp(x: Value) -> Value:
    count, excess = _exponential(x, -750.0, 710.0)
    half = (count * 0.5).apply("floor")  # Two factors reach the subnormals, and infinity.
    return (1 + excess) * half.apply("power_of_two") * (count - half).apply("power_of_two")


@_inlined_at_first
def expm1(x: Value) -> Value:
    count, excess = _exponential(x, -40.0, 710.0)
    half = (count - 1).apply("power_of_two")
    return 2 * (half * excess + (half - 0.5))


@_inlined_at_first
def tanh(x: Value) -> Value:
    count, excess = _exponential(2 * x, -40.0, 40.0)
    scale = count.apply("power_of_two")
    grown = scale * excess + (scale - 1)
    return grown / (grown + 2)


@_inlined_at_first
def log(x: Value) -> Value:
    is_tiny = x < 2.0**-1000
    scaled = is_tiny.select(x * 2.0**100, x)
    mantissa = scaled.apply("mantissa")
    is_high = mantissa > math.sqrt(2)
    count = scaled.apply("exponent") + is_high.select(1.0, 0.0) - is_tiny.select(100.0, 0.0)
    mantissa = is_high.select(mantissa * 0.5, mantissa)
    ratio = (mantissa - 1) / (mantissa + 1)
    series = ratio * polynomial(ratio * ratio, [2 / (2 * k + 1) for k in range(11)])
    special = x.eq(0.0).select(-math.inf, (x < 0.0).select(math.nan, x))
    return ((x > 0.0) & (x < math.inf)).select(count * _LN2[0] + series, special)


def log1p(x: Value) -> Value:
    rounded = 1 + x
    is_plain = rounded.eq(1.0) | x.eq(math.inf)
    return is_plain.select(x, log(rounded) * (x / (rounded - 1)))


def _wave(x: Value, quarters: int) -> Value:
    """Return the sine of x plus so many quarter turns. The sine and cosine share their nodes."""
    count = (x * (1 / _HALF_PI[0])).apply("roundeven")
    rest = _remainder(x, count, _HALF_PI)
    square = rest * rest
    odd, even = (
        polynomial(square, [(-1) ** (k + 1) / math.factorial(2 * k + first) for k in range(8)])
        for first in (3, 2)
    )
    turn = (count + quarters) * 0.25
    turn = turn - turn.apply("floor")
    value = (turn.eq(0.25) | turn.eq(0.75)).select(1 + square * even, rest + rest * square * odd)
    return (turn >= 0.5).select(-value, value)


@_inlined_at_first
def sine(x: Value) -> Value:
    return _wave(x, 0)


@_inlined_at_first
def cosine(x: Value) -> Value:
    return _wave(x, 1)


def sin(x: Value) -> Value:
    return sine(_reducible(x))


def cos(x: Value) -> Value:
    return cosine(_reducible(x))


def _reducible(angle: Value) -> Value:
    """Leave to the eager loop an angle whose quarter turns a float64 cannot count."""
    angle.graph.faults.append((abs(angle) > 2.0**48) & (abs(angle) < math.inf))
    return angle


def sigmoid(x: Value) -> Value:
    return 1 / (1 + exp(-x))


def sinh(x: Value) -> Value:
    grown = expm1(abs(x))
    return (0.5 * (grown + 1 / (1 + 1 / grown))).apply("copysign", x)


def power(x: Value, y: Value) -> Value:
    exponent = y.constant
    if exponent is None or abs(exponent) > 32 or 2 * exponent != round(2 * exponent):
        return from_libm("pow")(x, y)
    result = sqrt(x) if exponent % 1 else x.graph.lift(1.0)
    for _ in range(int(abs(exponent))):
        result = result * x
    return 1 / result if exponent < 0 else result


def digamma(x: Value) -> Value:
    positive = (x < 0.0).select(1 - x, x)
    far = positive + _SHIFT
    inverse = 1 / (far * far)
    value = log(far) - 0.5 / far - inverse * polynomial(inverse, _DIGAMMA_SERIES)
    value = value - sum(1 / (positive + k) for k in range(_SHIFT))
    return (x < 0.0).select(value - math.pi * cos(math.pi * x) / sin(math.pi * x), value)


def trigamma(x: Value) -> Value:
    positive = (x < 0.0).select(1 - x, x)
    far = positive + _SHIFT
    inverse = 1 / (far * far)
    value = (1 + 0.5 / far + inverse * polynomial(inverse, _BERNOULLI)) / far
    value = value + sum(1 / ((positive + k) * (positive + k)) for k in range(_SHIFT))
    wave = sin(math.pi * x)
    return (x < 0.0).select(math.pi**2 / (wave * wave) - value, value)
