"""Run a compiled step over a batch, with a sequence in each lane, as one node of autograd."""

import contextvars
import copy
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchssm._core import gradients_are_batched
from torchssm.compiler import _trees as trees
from torchssm.compiler._program import (
    Arguments,
    FaultError,
    Program,
    as_doubles,
    as_tensor,
    shared_gradients,
)
from torchssm.kernels.cpu import threads
from torchssm.kernels.cpu.compiled import sequences as kernels
from torchssm.kernels.cpu.compiled.abi import LANES
from torchssm.kernels.cpu.memory import aligned


def run_sequences(
    program: Program, arguments: Arguments, eager: Callable[[Arguments], Any]
) -> tuple[Any, Any]:
    """Return the last belief and the records (B, T, ...). `eager` serves second derivatives."""
    sweep = _Sweep(program, arguments, eager)
    results = iter(_Loop.apply(sweep, *arguments.shared, *sweep.series, *sweep.start))
    record = trees.unflatten(sweep.last.record, results)
    return trees.unflatten(sweep.last.belief, results), record


class _Sweep:
    """One call: its buffers, and where each tensor lies in them."""

    def __init__(
        self, program: Program, arguments: Arguments, eager: Callable[[Arguments], Any]
    ) -> None:
        self.program, self.arguments, self.eager = program, arguments, eager
        self.context = contextvars.copy_context()  # It holds the model's constrained values.
        self.series, self.start = arguments.frame_tensors(), trees.flatten(arguments.belief, 1)[0]
        self.size, self.count = self.series[0].shape[:2]
        self.last = program.phases[min(self.count, len(program.phases)) - 1]
        if self.last not in program.places:  # A program's calls all have tensors of one form.
            program.places[self.last] = (
                trees.columns(trees.flatten(tuple(self.series), 2)[1]),
                trees.columns(trees.flatten(tuple(self.start), 1)[1], program.belief_at),
                trees.columns(self.last.record, 1),
                trees.columns(self.last.belief, program.belief_at),
            )
        self.in_frames, self.in_start, self.in_record, self.in_end = program.places[self.last]

    def forward(self) -> list[Tensor]:
        program, count = self.program, self.count
        self.shared = program.shared_buffer(self.arguments.shared)
        self.frames: Any = self._lanes(
            np.empty, count, sum(leaf.size for _, leaf in self.in_frames)
        )
        self.rows: Any = self._lanes(np.empty, count + 1, self._row_size())
        for tensor, (at, leaf) in zip(self.series, self.in_frames, strict=True):
            if program.reads(at, leaf.size):
                kernels.pack(as_doubles(tensor, self.size, count), self.frames, 0, at, True)
        for tensor, (at, _) in zip(self.start, self.in_start, strict=True):
            kernels.pack(as_doubles(tensor, self.size, 1), self.rows, 0, at, True)
        self._run(program.forward, False, self.rows[:, 0], self.frames, self.rows)
        if any(phase.can_fail for phase in program.phases) and self.rows[:, 1:, 0].any():
            raise FaultError
        records = [self._unpacked(self.rows, 1, *place, count) for place in self.in_record]
        return [*records, *(self._unpacked(self.rows, count, *place) for place in self.in_end)]

    def backward(self, given: Any, needs: Any) -> list[Tensor | None]:
        shared, count, split = self.arguments.shared, self.count, len(self.in_record)
        of_rows = self._lanes(np.zeros, count + 1, self._row_size())
        for index, (grad, (at, _)) in enumerate(
            zip(given, self.in_record + self.in_end, strict=True)
        ):
            if grad is not None:
                step, steps = (1, count) if index < split else (count, 1)
                kernels.pack(as_doubles(grad, self.size, steps), of_rows, step, at, False)
        of_shared, of_frames = self._lanes(np.zeros, 1, len(self.shared))[:, 0], self.frames
        if any(needs[len(shared) :][: len(self.series)]):
            of_frames = self._lanes(np.zeros, *self.frames.shape[1:3])
        self._run(self.program.backward, True, of_shared, of_frames, of_rows)
        totals = of_shared.transpose(0, 2, 1).reshape(-1, len(self.shared))[: self.size].sum(0)
        needs = iter(needs)
        return [
            *shared_gradients(totals, [trees.Leaf(x.shape, x.dtype) for x in shared], needs),
            *(
                self._unpacked(of_frames, 0, *x, count) if next(needs) else None
                for x in self.in_frames
            ),
            *(self._unpacked(of_rows, 0, *x) if next(needs) else None for x in self.in_start),
        ]

    def backward_with_graph(self, given: Any, needs: Any) -> list[Tensor | None]:
        """Run the eager loop on aliases, which keep apart inputs that derive from each other."""
        arguments = self.arguments
        shared, series, start = (
            [x.view_as(x) for x in part] for part in (arguments.shared, self.series, self.start)
        )
        again = arguments._replace(
            shared=shared,
            own=[x[:, 0] for x in series[len(series) - len(arguments.own) :]],
            series=trees.unflatten(trees.flatten(arguments.series, 2)[1], iter(series)),
            belief=trees.unflatten(trees.flatten(arguments.belief, 1)[1], iter(start)),
        )
        belief, record = self.context.copy().run(self.eager, again)
        pairs = zip(trees.flatten((record, belief), 1)[0], given, strict=True)
        used = [
            (result, grad) for result, grad in pairs if grad is not None and result.requires_grad
        ]
        wanted = [x for x, need in zip((*shared, *series, *start), needs, strict=True) if need]
        results, grads = zip(*used, strict=True)
        found = iter(
            torch.autograd.grad(results, wanted, grads, create_graph=True, allow_unused=True)
        )
        return [next(found) if need else None for need in needs]

    def _row_size(self) -> int:
        return max(self.program.row_size, *(at + leaf.size for at, leaf in self.in_start), 0)

    def _lanes(self, allocate: Any, steps: int, width: int) -> NDArray:
        return aligned(allocate, -(-self.size // LANES), steps, width, LANES)

    def _run(
        self, functions: NDArray, is_backward: bool, shared_grad: NDArray, *grads: Any
    ) -> None:
        program, seed = self.program, self.arguments.seed if self.program.draws else -1
        threads.run(
            kernels.run,
            len(self.rows),
            *(functions, self.shared, self.frames, self.rows, program.belief_at, seed, is_backward),
            shared_grad if is_backward else np.empty((len(self.rows), 1, LANES)),
            *grads,
            threads=torch.get_num_threads(),
            work=len(self.rows) * self.count * program.phases[-1].work,
        )

    def _unpacked(
        self, lanes: NDArray, step: int, column: int, leaf: trees.Leaf, *steps: int
    ) -> Tensor:
        values = np.empty((self.size, *(steps or (1,)), leaf.size))
        kernels.unpack(lanes, step, column, values)
        return as_tensor(values, (self.size, *steps, *leaf.shape), leaf.dtype)


class _Loop(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, sweep: _Sweep, *_: Tensor) -> tuple[Tensor, ...]:
        results, ctx.sweep = sweep.forward(), sweep
        flags = sweep.last.has_gradient
        if sweep.last is not sweep.program.phases[0]:  # An earlier phase wrote some records.
            early = [phase.has_gradient for phase in sweep.program.phases]
            flags = [*map(any, zip(*early, strict=False))][: len(sweep.in_record)] + flags[
                len(sweep.in_record) :
            ]
        ctx.mark_non_differentiable(*(x for x, has in zip(results, flags, strict=True) if not has))
        ctx.set_materialize_grads(False)
        # As saved tensors, the buffers are freed after the backward pass, and can be checkpointed.
        ctx.save_for_backward(torch.from_numpy(sweep.frames), torch.from_numpy(sweep.rows))
        sweep.frames = sweep.rows = None
        return tuple(results)

    @staticmethod
    def backward(ctx: Any, *given: Tensor | None) -> tuple[Tensor | None, ...]:
        sweep: _Sweep = copy.copy(ctx.sweep)
        sweep.frames, sweep.rows = (x.numpy() for x in ctx.saved_tensors)
        is_plain = not (torch.is_grad_enabled() or gradients_are_batched())
        differentiate = sweep.backward if is_plain else sweep.backward_with_graph
        with torch.enable_grad() if not is_plain else nullcontext():
            return None, *differentiate(given, ctx.needs_input_grad[1:])
