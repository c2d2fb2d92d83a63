"""Straight-line programs on scalars. Equal expressions are one node, and constants fold.

Every value is a real number. Integers are whole ones, and a condition is true if it is not 0.
"""

import math
import operator
from collections.abc import Callable, Iterable
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from torchssm.compiler._errors import EagerOnlyError

MOST_NODES = 400_000


class Level(IntEnum):
    """How often a value changes."""

    CONSTANT = 0
    CALL = 1
    FRAME = 2
    LANE = 3
    ITERATION = 4  # of a loop within the step


class Cell(NamedTuple):
    """A place in one of the buffers that a compiled function is passed."""

    buffer: int
    place: int


_FOLDS: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "lt": operator.lt,
    "le": operator.le,
    "eq": operator.eq,
    "ne": operator.ne,
    "not": np.logical_not,
    "fabs": np.abs,
    "sqrt": np.sqrt,
    "floor": np.floor,
    "trunc": np.trunc,
    "roundeven": np.rint,
    "copysign": np.copysign,
}
_SYMMETRIC = {"add", "mul", "eq", "ne", "and", "or"}
CONDITIONS = {"lt", "le", "eq", "ne", "and", "or", "not"}


class Value:
    """One scalar. Arithmetic on it adds nodes to its graph; `==` is identity, and `eq` the node."""

    __slots__ = ("args", "detail", "graph", "level", "number", "op")

    def __init__(
        self, graph: "Graph", op: str, args: tuple["Value", ...], detail: Any, level: Level
    ) -> None:
        self.graph, self.op, self.args, self.detail, self.level = graph, op, args, detail, level
        self.number = len(graph.nodes)

    @property
    def constant(self) -> float | None:
        return self.detail if self.op == "constant" else None

    def apply(self, op: str, *others: "Scalar") -> "Value":
        return self.graph.apply(op, self, *others)

    def select(self, chosen: "Scalar", otherwise: "Scalar") -> "Value":
        return self.graph.apply("select", self, chosen, otherwise)

    def eq(self, other: "Scalar") -> "Value":
        return self.graph.apply("eq", self, other)

    def ne(self, other: "Scalar") -> "Value":
        return self.graph.apply("ne", self, other)

    def __add__(self, other: "Scalar") -> "Value":
        return self.graph.apply("add", self, other)

    def __sub__(self, other: "Scalar") -> "Value":
        return self.graph.apply("sub", self, other)

    def __rsub__(self, other: "Scalar") -> "Value":
        return self.graph.apply("sub", other, self)

    def __mul__(self, other: "Scalar") -> "Value":
        return self.graph.apply("mul", self, other)

    def __truediv__(self, other: "Scalar") -> "Value":
        return self.graph.apply("div", self, other)

    def __rtruediv__(self, other: "Scalar") -> "Value":
        return self.graph.apply("div", other, self)

    def __neg__(self) -> "Value":
        return self.graph.apply("neg", self)

    def __abs__(self) -> "Value":
        return self.graph.apply("fabs", self)

    def __lt__(self, other: "Scalar") -> "Value":
        return self.graph.apply("lt", self, other)

    def __le__(self, other: "Scalar") -> "Value":
        return self.graph.apply("le", self, other)

    def __gt__(self, other: "Scalar") -> "Value":
        return self.graph.apply("lt", other, self)

    def __ge__(self, other: "Scalar") -> "Value":
        return self.graph.apply("le", other, self)

    def __and__(self, other: "Scalar") -> "Value":
        return self.graph.apply("and", self, other)

    def __or__(self, other: "Scalar") -> "Value":
        return self.graph.apply("or", self, other)

    def __invert__(self) -> "Value":
        return self.graph.apply("not", self)

    def __bool__(self) -> bool:
        raise TypeError("A traced value has no truth; use `select`.")

    __radd__, __rmul__ = __add__, __mul__


Scalar = Value | float


class Graph:
    """Nodes in an order in which they can be computed."""

    def __init__(self) -> None:
        self.nodes: list[Value] = []
        self.faults: list[Value] = []  # conditions under which the eager step would raise
        self.num_inlined = 0  # elementary functions written out in place
        self._known: dict[Any, Value] = {}

    def reserve(self, count: int) -> None:
        """Give up, before the work is done, on a step that would need `count` more nodes."""
        if len(self.nodes) + count > MOST_NODES:
            raise EagerOnlyError(
                f"a step takes over {MOST_NODES} scalar operations, which suits torch's own "
                "matrix products better"
            )

    def node(
        self, op: str, args: tuple[Value, ...] = (), detail: Any = None, level: Level | None = None
    ) -> Value:
        key = (op, args, detail)
        if (value := self._known.get(key)) is None:
            level = max(Level.CALL, *(arg.level for arg in args)) if level is None else level
            value = self._known[key] = Value(self, op, args, detail, level)
            self.nodes.append(value)
        return value

    def lift(self, value: Scalar) -> Value:
        if type(value) is Value:
            return value
        # Adding 0 makes one zero of two, and NaN is found again only as the same object.
        number = math.nan if value != value else float(value) + 0.0  # type: ignore[arg-type]
        return self.node("constant", (), number, Level.CONSTANT)

    def load(self, cell: Cell, level: Level) -> Value:
        return self.node("load", (), cell, level)

    def apply(self, op: str, *operands: Scalar) -> Value:
        args = tuple([x if type(x) is Value else self.lift(x) for x in operands])
        if op in _FOLDS and not any(arg.level for arg in args):
            return self.lift(_FOLDS[op](*(np.float64(arg.detail) for arg in args)))
        if op in _SYMMETRIC and (args[0].level, args[0].number) < (args[1].level, args[1].number):
            args = args[::-1]  # A constant comes second.
        simpler = _simplified(op, *args)
        return self.node(op, args) if simpler is None else self.lift(simpler)


def _simplified(op: str, first: Value, *rest: Value) -> Scalar | None:
    """Only `0 * x` and `0 / x` can change a result: they drop a NaN that no value stood behind."""
    second = rest[0].constant if rest else None
    match op:
        case "add" | "sub" if second == 0:
            return first
        case "sub" if first.constant == 0:
            return -rest[0]
        case "mul" if second in (0, 1, -1):
            return 0.0 if second == 0 else first if second == 1 else -first
        case "div" if first.constant == 0:
            return 0.0
        case "div" if second and abs(math.frexp(second)[0]) == 0.5:
            return first * (1 / second)
        case "neg" if first.op == "neg":
            return first.args[0]
        case "select" if first.constant is not None:
            return rest[0] if first.constant else rest[1]
        case "select" if rest[0] is rest[1]:
            return rest[0]
        case "select" if rest[0].op == "select" and rest[0].args[0] is first:
            return first.select(rest[0].args[1], rest[1])
        case "and" if second is not None:
            return first.ne(0.0) if second else 0.0
        case "or" if second is not None:
            return 1.0 if second else first.ne(0.0)
        case "ne" if first.op in CONDITIONS and second == 0:
            return first
    return None


def needed(outputs: Iterable[Value], is_given: Callable[[Value], bool]) -> list[Value]:
    """Return what the outputs depend on, in order, without looking behind the given values."""
    found, pending = set(), list(outputs)
    while pending:
        if (value := pending.pop()) not in found:
            found.add(value)
            if not is_given(value):
                pending += value.args
    return sorted(found, key=operator.attrgetter("number"))
