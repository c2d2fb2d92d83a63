"""Trace one step and its gradient, and compile both."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchssm._core import iterating
from torchssm.compiler import _trees as trees
from torchssm.compiler._errors import CompileError, refusal
from torchssm.compiler._graph import Cell, Level, Value, needed
from torchssm.compiler._lowering.arrays import folded
from torchssm.compiler._lowering.tracer import Tracer
from torchssm.compiler._native.emit import Module, Store
from torchssm.compiler._native.machine import addresses
from torchssm.compiler._watch import Substituting
from torchssm.kernels.cpu.compiled import abi

Step = Callable[[Any, Any], tuple[Any, Any]]
"""From a belief and a frame to the next belief and a record."""

_FAULT = 0  # the column of a row that holds its flag
_GRADIENTS = {abi.SHARED: abi.SHARED_GRAD, abi.FRAME: abi.FRAME_GRAD, abi.BELIEF: abi.BELIEF_GRAD}


@dataclass(frozen=True, eq=False)
class Phase:
    """A step for beliefs of one form."""

    forward: list[int]  # addresses, in the order of `abi.ONCE`, `PER_FRAME` and `BODY`
    backward: list[int]  # none if no gradient is needed
    record: Any  # the forms of the results
    belief: Any
    example: Any  # of the new belief
    has_gradient: list[bool]  # for each tensor of the record, and then of the belief
    sizes: dict[int, int]  # of the shared and the frame's buffer, with what is derived from them
    frame_columns: frozenset[int]  # those that it reads
    draws: bool
    can_fail: bool
    work: int  # its number of operations


@np.errstate(all="ignore")  # NumPy reports the flags that folding NaN or infinity leaves
def compile_phase(
    step: Step,
    shared: list[Tensor],
    own: list[Tensor],
    belief: Any,
    frame: Any,
    *,
    needs_gradient: bool,
    by_particle: bool,
) -> Phase:
    """Compile a step from an example of one sequence.

    Args:
        shared: what the step reads beside its arguments.
        own: likewise, with a row for each sequence. These follow the frame in its buffer.
        by_particle: the lanes hold one sequence's particles, and so share a frame.
    """
    tracer, inputs = Tracer(), list[tuple[Tensor, Cell]]()
    sizes = dict.fromkeys(_GRADIENTS, 0)

    def declare(example: Tensor, buffer: int, level: Level, varies: bool = False) -> Tensor:
        cell = Cell(buffer, sizes[buffer])
        tensor = tracer.input(example, cell, level)
        sizes[buffer] += example.numel()
        if needs_gradient and example.is_floating_point() and (varies or example.requires_grad):
            inputs.append((tensor.requires_grad_(), cell))
        return tensor

    level = Level.FRAME if by_particle else Level.LANE
    stand_ins = [declare(x, abi.SHARED, Level.CALL) for x in shared]
    frame = trees.mapped(lambda x: declare(x, abi.FRAME, level), frame)
    stand_ins += [declare(x[:1], abi.FRAME, level) for x in own]
    belief = trees.mapped(lambda x: declare(x, abi.BELIEF, Level.LANE, varies=True), belief)
    with torch.set_grad_enabled(needs_gradient), tracing(tracer, [*shared, *own], stand_ins):
        belief, record = step(belief, frame)
    results = trees.flatten((record, belief), 1)[0]
    values = [value for tensor in results for value in tracer.values(tensor).flat]
    fault = tracer.graph.lift(folded(Value.__or__, tracer.graph.faults))
    forward = [Store(Cell(abi.ROW, k), value) for k, value in enumerate([fault, *values], _FAULT)]
    passes = {"forward": forward}
    if needs_gradient:
        passes["backward"] = _pulled_back(tracer, results, inputs)
    module = Module(frozenset({abi.SHARED, abi.FRAME} if by_particle else {abi.SHARED}))
    grown = [_define(module, name, stores, sizes) for name, stores in passes.items()]
    found = addresses(str(module), [f"{name}{part}" for name in passes for part in range(3)])
    used = needed((store.value for stores in passes.values() for store in stores), lambda _: False)
    if any(value.op == "unknown" for value in used):
        raise CompileError("A compiled step cannot read an LU factor. Use torch.linalg.solve.")
    cells = [value.detail for value in used if value.op == "load"]
    return Phase(
        found[:3],
        found[3:],
        trees.flatten(record, 1)[1],
        trees.flatten(belief, 1)[1],
        trees.mapped(lambda x: x.detach().clone(), belief),
        [tensor.requires_grad for tensor in results],
        {buffer: max(one[buffer] for one in grown) for buffer in sizes},
        frozenset(cell.place for cell in cells if cell.buffer == abi.FRAME),
        draws=tracer.num_drawn > 0,
        can_fail=fault.constant != 0,
        work=len(used),
    )


@contextmanager
def tracing(tracer: Tracer, outside: list[Tensor], stand_ins: list[Tensor]) -> Iterator[None]:
    """Trace a block that reads `stand_ins` in the place of the tensors from `outside`."""

    def check_read(tensor: Tensor) -> None:
        if any(value.level for value in tracer.values(torch.func.debug_unwrap(tensor)).flat):
            raise refusal(
                "A compiled step cannot turn a tensor into a Python number",
                "Keep it a tensor, with torch.where for a branch and torch.stack for a matrix",
            )

    try:
        with tracer, iterating(tracer.iterate), Substituting.of(outside, stand_ins, check_read):
            yield
    except RuntimeError as error:
        if "TorchScript interpreter" not in str(error):  # which drops the text of a refusal
            raise
        raise refusal("A compiled step cannot run this TorchScript", "Use plain Python") from error


def _pulled_back(
    tracer: Tracer, results: list[Tensor], inputs: list[tuple[Tensor, Cell]]
) -> list[Store]:
    """Let autograd run under the tracer, so that the gradient is the eager step's own."""
    outputs, given, column = [], [], _FAULT + 1
    for result in results:
        if result.requires_grad:
            outputs.append(result)
            given.append(tracer.input(torch.ones_like(result), Cell(abi.ROW, column), Level.LANE))
        column += result.numel()
    if not outputs or not inputs:
        return []
    with torch.enable_grad(), tracer:
        # With a graph, solves and determinants are differentiated without their LU factors.
        gradients = torch.autograd.grad(
            outputs, [tensor for tensor, _ in inputs], given, allow_unused=True, create_graph=True
        )
    return [
        Store(Cell(_GRADIENTS[cell.buffer], place), value, adds=True)
        for gradient, (_, cell) in zip(gradients, inputs, strict=True)
        if gradient is not None
        for place, value in zip(count(cell.place), tracer.values(gradient).flat, strict=False)
        if value.constant != 0
    ]


def _define(
    module: Module, name: str, stores: Sequence[Store], sizes: dict[int, int]
) -> dict[int, int]:
    """Add a pass's three functions, and return the sizes that its buffers grow to."""
    outputs, sizes, given = [store.value for store in stores], dict(sizes), dict[Value, Cell]()
    used = needed(outputs, lambda _: False)
    for part, level, buffer in (
        (abi.ONCE, Level.CALL, abi.SHARED),
        (abi.PER_FRAME, Level.FRAME, abi.FRAME),
    ):
        read_later = (arg for value in used if value.level > level for arg in value.args)
        early = [x for x in dict.fromkeys([*read_later, *outputs]) if x.level is level and x.args]
        cells = {value: Cell(buffer, place) for place, value in enumerate(early, sizes[buffer])}
        module.add(f"{name}{part}", [Store(cell, value) for value, cell in cells.items()], given)
        given |= cells
        sizes[buffer] += len(cells)
    module.add(f"{name}{abi.BODY}", stores, given)
    return sizes
