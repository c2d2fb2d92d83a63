"""Write a function as LLVM IR on vectors of float64. Only numbers and our own names go into it."""

import struct
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from torchssm.compiler._elementary import WRITTEN_OUT
from torchssm.compiler._graph import CONDITIONS, Cell, Graph, Level, Value, needed
from torchssm.kernels.cpu.compiled.abi import GOLDEN, KEYS, LANES, MIXING, NUM_BUFFERS

_REAL, _MASK, _WORD = (f"<{LANES} x {kind}>" for kind in ("double", "i1", "i64"))
_ARITHMETIC = {"add", "sub", "mul", "div"}
_COMPARISONS = {"lt": "olt", "le": "ole", "eq": "oeq", "ne": "une"}
_ZEROS = f"<{LANES} x i32> zeroinitializer"
_ONE = 0x3FF << 52  # the bits of 1.0
_BLOCK = 250  # LLVM's time on a basic block grows faster than its length


class Store(NamedTuple):
    cell: Cell
    value: Value
    adds: bool = False  # to what the cell holds


class Module:
    """Functions `void(double* buffers...)`. A buffer holds vectors, unless it is among `scalar`."""

    def __init__(self, scalar: frozenset[int]) -> None:
        self.scalar = scalar
        self.definitions: dict[str, str] = {}

    def __str__(self) -> str:
        return "\n".join(self.definitions.values())

    def add(self, name: str, stores: Sequence[Store], given: Mapping[Value, Cell]) -> None:
        """Define a function, which loads the `given` values rather than compute them."""
        body, due = _Body(self, given), dict[Value, list[Store]]()
        for store in stores:
            due.setdefault(store.value, []).append(store)
        for value in body.compute(list(due)):
            for store in due.get(value, ()):
                body.store(store)
        buffers = ", ".join(f"ptr %b{index}" for index in range(NUM_BUFFERS))
        self.definitions[name] = body.function(f"void @{name}({buffers})", "void")

    def intrinsic(self, name: str, arity: int) -> str:
        name = f"llvm.{name}.v{LANES}f64"
        self.definitions[name] = f"declare {_REAL} @{name}({', '.join([_REAL] * arity)})"
        return name

    def elementary(self, name: str) -> str:
        if (own := f"lanes_{name}") not in self.definitions:
            argument = Graph().node("argument", level=Level.LANE)
            body, result = _Body(self, {}), WRITTEN_OUT[name](argument)
            list(body.compute([result]))
            head = f"internal {_REAL} @{own}({_REAL} %v{argument.number})"
            self.definitions[own] = body.function(head, f"{_REAL} {body.real(result)}")
        return own

    def libm(self, name: str, arity: int) -> str:
        own, body, result = f"lanes_{name}", _Body(self, {}), "poison"
        for lane in range(LANES):
            parts = [body.line(f"extractelement {_REAL} %a{k}, i32 {lane}") for k in range(arity)]
            one = body.line(f"call double @{name}({', '.join(f'double {x}' for x in parts)})")
            result = body.line(f"insertelement {_REAL} {result}, double {one}, i32 {lane}")
        head = f"internal {_REAL} @{own}({', '.join(f'{_REAL} %a{k}' for k in range(arity))})"
        self.definitions[name] = f"declare double @{name}({', '.join(['double'] * arity)})"
        self.definitions[own] = body.function(head, f"{_REAL} {result}")
        return own


class _Body:
    """The instructions of one function. Values are numbered as they come, so equal text recurs."""

    def __init__(self, module: Module, given: Mapping[Value, Cell]) -> None:
        self._module, self._given = module, given
        self._lines, self._label = ["start:"], "start"
        self._names: dict[Value, str] = {}
        self._results: dict[Value, list[str]] = {}  # what each loop ends with

    def function(self, head: str, result: str) -> str:
        lines = "\n".join(self._lines)
        return f'define {head} nounwind "probe-stack"="inline-asm" {{\n{lines}\nret {result}\n}}'

    def line(self, instruction: str) -> str:
        name = f"%t{len(self._lines)}"
        self._lines.append(f"{name} = {instruction}")
        return name

    def compute(self, outputs: list[Value]) -> Iterator[Value]:
        """Emit all that the outputs need, and yield each value once it can be used."""
        for count, value in enumerate(needed(outputs, self._given.__contains__), 1):
            if value.level is not Level.ITERATION:
                self._emit(value)
                yield value
            if count % _BLOCK == 0:
                self._begin_block()

    def store(self, store: Store) -> None:
        value, address = self.real(store.value), self._address(store.cell)
        if store.adds:
            value = self.line(f"fadd contract {_REAL} {self._load(store.cell)}, {value}")
        if store.cell.buffer in self._module.scalar:
            first = self.line(f"extractelement {_REAL} {value}, i32 0")
            self._lines.append(f"store double {first}, ptr {address}")
        else:
            self._lines.append(f"store {_REAL} {value}, ptr {address}, align 8")

    def real(self, value: Value) -> str:
        """Inputs are loaded at each use: keeping them would only spill them."""
        if (cell := self._cell(value)) is not None:
            return self._load(cell)
        if value.op == "constant":
            return _real(value.detail)
        if value.op in CONDITIONS:
            return self.line(f"uitofp {_MASK} {self._names[value]} to {_REAL}")
        return self._names[value]

    def _mask(self, value: Value) -> str:
        if value.op in CONDITIONS and value not in self._given:
            return self._names[value]
        return self.line(f"fcmp une {_REAL} {self.real(value)}, zeroinitializer")

    def _cell(self, value: Value) -> Cell | None:
        return value.detail if value.op == "load" else self._given.get(value)

    def _emit(self, value: Value) -> None:
        if value.op == "argument":
            self._names[value] = f"%v{value.number}"
        elif value.op == "loop":
            self._loop(value)
        elif value.op not in ("constant", "carried") and self._cell(value) is None:
            self._names[value] = self._instruction(value.op, value.args, value.detail)

    def _instruction(self, op: str, args: tuple[Value, ...], detail: Any) -> str:
        if op in ("and", "or", "not"):
            masks = [*map(self._mask, args), "splat (i1 true)"]
            return self.line(f"{'xor' if op == 'not' else op} {_MASK} {masks[0]}, {masks[1]}")
        if op == "select":
            chosen, otherwise = map(self.real, args[1:])
            return self.line(
                f"select {_MASK} {self._mask(args[0])}, {_REAL} {chosen}, {_REAL} {otherwise}"
            )
        if op == "result":
            return self._results[args[0]][detail]
        if op == "uniform":
            return self._uniform(detail)
        operands = [self.real(arg) for arg in args]
        if op in _ARITHMETIC:
            return self.line(f"f{op} contract {_REAL} {', '.join(operands)}")
        if op in _COMPARISONS:
            return self.line(f"fcmp {_COMPARISONS[op]} {_REAL} {', '.join(operands)}")
        if op == "narrow":
            single = self.line(f"fptrunc {_REAL} {operands[0]} to <{LANES} x float>")
            return self.line(f"fpext <{LANES} x float> {single} to {_REAL}")
        if op == "neg":
            return self.line(f"fneg {_REAL} {operands[0]}")
        if op in ("power_of_two", "mantissa", "exponent"):
            return getattr(self, f"_{op}")(operands[0])
        if op == "call":
            name = self._module.elementary(detail)
        elif op == "libm":
            name = self._module.libm(detail, len(args))
        else:
            name = self._module.intrinsic(op, len(args))
        return self.line(f"call {_REAL} @{name}({', '.join(f'{_REAL} {x}' for x in operands)})")

    def _loop(self, loop: Value) -> None:
        """Repeat until every lane is done. All that does not vary within has been computed."""
        carried, nexts, done, limit = loop.detail
        starts, entry = [self.real(value.args[0]) for value in carried], self._label
        self._begin_block()
        head, top = self._label, len(self._lines)
        self._lines += [""] * (len(carried) + 1)
        self._names |= {value: f"%t{top + k}" for k, value in enumerate(carried)}
        for value in needed([*nexts, done], lambda value: value.level is not Level.ITERATION):
            if value.level is Level.ITERATION:
                self._emit(value)
        ends = [self.real(value) for value in nexts]
        count = self.line(f"add i64 %t{top + len(carried)}, 1")
        for k, (kind, first, later) in enumerate(
            [*((_REAL, *pair) for pair in zip(starts, ends, strict=True)), ("i64", "0", count)]
        ):
            self._lines[top + k] = (
                f"%t{top + k} = phi {kind} [{first}, %{entry}], [{later}, %{head}]"
            )
        bits = self.line(f"bitcast {_MASK} {self._mask(done)} to i{LANES}")
        flags = (
            self.line(f"icmp eq i{LANES} {bits}, -1"),
            self.line(f"icmp sge i64 {count}, {limit}"),
        )
        stop, self._label = self.line(f"or i1 {', '.join(flags)}"), f"l{len(self._lines)}"
        self._lines += [f"br i1 {stop}, label %{self._label}, label %{head}", f"{self._label}:"]
        self._results[loop] = ends

    def _begin_block(self) -> None:
        self._label = f"l{len(self._lines)}"
        self._lines += [f"br label %{self._label}", f"{self._label}:"]

    def _address(self, cell: Cell) -> str:
        offset = cell.place * (1 if cell.buffer in self._module.scalar else LANES)
        return self.line(f"getelementptr double, ptr %b{cell.buffer}, i64 {offset}")

    def _load(self, cell: Cell) -> str:
        address = self._address(cell)
        if cell.buffer not in self._module.scalar:
            return self.line(f"load {_REAL}, ptr {address}, align 8")
        one = self.line(f"load double, ptr {address}")
        first = self.line(f"insertelement {_REAL} poison, double {one}, i32 0")
        return self.line(f"shufflevector {_REAL} {first}, {_REAL} poison, {_ZEROS}")

    def _word(self, op: str, word: str, constant: int) -> str:
        return self.line(f"{op} {_WORD} {word}, splat (i64 {(constant + 2**63) % 2**64 - 2**63})")

    def _bits(self, real: str) -> str:
        return self.line(f"bitcast {_REAL} {real} to {_WORD}")

    def _from_bits(self, word: str, less: float = 0.0) -> str:
        real = self.line(f"bitcast {_WORD} {word} to {_REAL}")
        return self.line(f"fsub {_REAL} {real}, {_real(less)}") if less else real

    def _power_of_two(self, whole: str) -> str:
        biased = self.line(f"fadd {_REAL} {whole}, {_real(2.0**52 + 1023)}")  # in the low bits
        return self._from_bits(self._word("shl", self._bits(biased), 52))

    def _mantissa(self, real: str) -> str:
        return self._from_bits(
            self._word("or", self._word("and", self._bits(real), 2**52 - 1), _ONE)
        )

    def _exponent(self, positive: str) -> str:
        biased = self._word("or", self._word("lshr", self._bits(positive), 52), 0x433 << 52)
        return self._from_bits(biased, 2.0**52 + 1023)

    def _uniform(self, draw: int) -> str:
        """The same arithmetic as `uniform` of the kernels, on each lane's key."""
        word = self._word("add", self._bits(self._load(Cell(KEYS, 0))), draw * GOLDEN)
        for shift, factor in MIXING:
            word = self.line(f"xor {_WORD} {word}, {self._word('lshr', word, shift)}")
            word = self._word("mul", word, factor)
        return self._from_bits(self._word("or", self._word("lshr", word, 12), _ONE), 1 - 2.0**-53)


def _real(number: float) -> str:
    return f"splat (double 0x{struct.pack('>d', number).hex()})"
