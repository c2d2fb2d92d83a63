"""Run a compiled particle filter, with a particle in each lane, as one node of autograd."""

import copy
import math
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
from torchssm.kernels.cpu.compiled import particles as kernels
from torchssm.kernels.cpu.compiled.abi import FRAME, LANES
from torchssm.kernels.cpu.compiled.ancestors import KINDS
from torchssm.kernels.cpu.memory import aligned
from torchssm.models.internal import Swarm

_WINDOW = 2**20  # values of rows that a pass with no gradient holds at a time


def run_particles(program: Program, arguments: Arguments, swarm: Swarm) -> tuple[Any, Any]:
    """Return the last belief and the records (B, T, ...), as the swarm's `assemble` forms them."""
    size, count = arguments.series.active.shape
    window = max(1, _WINDOW // (size * swarm.num_particles * program.row_size))
    if program.phases[0].backward or count <= window:
        return swarm.assemble(_Sweep(program, arguments, swarm))
    belief, parts = arguments.belief, []
    for start in range(0, count, window):
        part = arguments.cut(start, start + window)._replace(belief=belief)
        belief, record = swarm.assemble(_Sweep(program, part, swarm))
        parts.append(trees.flatten(record, 2)[0])
    joined = (torch.cat(pieces, 1) for pieces in zip(*parts, strict=True))
    return belief, trees.unflatten(trees.flatten(record, 2)[1], joined)


class _Sweep:
    """One pass. It is the `Lineage` that a filter assembles its results from."""

    def __init__(self, program: Program, arguments: Arguments, swarm: Swarm) -> None:
        self.program, self._arguments, self._swarm = program, arguments, swarm
        self._series, self._active = arguments.frame_tensors(), arguments.series.active.numpy()
        self._form = trees.leaves(program.phases[-1].belief)[0]
        self._real = trees.leaves(program.phases[-1].record)[0].dtype
        self._phases = slice(0 if arguments.belief is None else -1, None)
        count, (kinds, _, size) = swarm.num_particles, self._form.shape
        self._vectors, self._total = -(-count // LANES), kinds * count
        soft = swarm.softness if swarm.gradient == "soft" else 0.0
        self._plan = kernels.Plan(
            *(count, kinds, size, program.belief_at, program.size(FRAME)),
            *(KINDS[swarm.resampler], float(swarm.trigger), float(soft)),
            swarm.gradient == "stop" or soft > 0,
            *(swarm.truncate or 0, arguments.first_step, arguments.seed),
        )
        start = () if arguments.belief is None else swarm.pack(arguments.belief)
        self._rows, self._log_weights, self.evidence, self.ess = _Loop.apply(
            self, len(start), *arguments.shared, *self._series, *start
        )

    def particles(self, steps: int | slice) -> Tensor:
        """Return the candidates (B, [T,] K, N, n). Here and below, a view would keep all steps."""
        plan = self._plan
        values = self._columns(steps, plan.belief_at, plan.num_kinds * plan.state_size)
        return (
            values.unflatten(-1, (plan.num_kinds, -1))
            .transpose(-2, -3)
            .to(self._form.dtype, copy=True)
        )

    def log_weights(self, steps: int | slice) -> Tensor:
        """Return (B, [T,] K N)."""
        return self._log_weights[:, _after_start(steps), : self._total].to(self._real, copy=True)

    def extra(self) -> Tensor:
        """Return what the move gives beside its gains, (B, T, N)."""
        column = kernels.GAINS + self._plan.num_kinds
        return self._columns(slice(None), column, 1)[..., 0].to(self._real)

    def ancestors(self) -> Tensor:
        history = self.history
        own = np.arange(self._plan.num_particles)
        return torch.from_numpy(np.where(history.resampled[..., None], history.ancestors, own))

    def forward(self, start: Any) -> tuple[Tensor, ...]:
        (size, count), plan = self._active.shape, self._plan
        self._shared = self.program.shared_buffer(self._arguments.shared)
        self._frames = np.concatenate([as_doubles(x, size, count) for x in self._series], 2)
        width = (-(-self._total // LANES) + (plan.num_kinds > 1)) * LANES  # `store` may overrun
        history = self.history = kernels.History(
            aligned(np.empty, size, count + 1, self._vectors, self.program.row_size, LANES),
            aligned(np.empty, size, count + 1, width),
            np.empty((size, count, plan.num_particles), np.int32),
            *(np.zeros((size, count), kind) for kind in (bool, float, float)),
        )
        history.rows[:, 0], history.log_weights[:, 0] = 0.0, -np.inf
        first = history.log_weights[:, 0, : self._total]
        if start:
            each = np.arange(self._vectors * LANES).clip(max=plan.num_particles - 1)
            self._by_particle(history.rows[:, 0])[...] = self._in_lanes(
                start[0].numpy(force=True), each
            )
        first[...] = start[1].numpy(force=True) if start else -math.log(plan.num_particles)
        self._run(kernels.forward, self.program.forward)
        if np.isnan(history.evidence).any():
            raise FaultError
        whole = map(torch.from_numpy, (history.rows, history.log_weights))
        return *whole, *(as_tensor(x, x.shape, self._real) for x in (history.evidence, history.ess))

    def backward(self, given: Any, needs: Any) -> list[Tensor | None]:
        history, shared, (size, count) = self.history, self._arguments.shared, self._active.shape
        like = history.rows[:0], history.log_weights[:0], np.zeros((size, count))
        rows, log_weights, evidence = (
            absent if grad is None else np.ascontiguousarray(grad.numpy(), np.float64)
            for grad, absent in zip(given, like, strict=False)
        )
        grads = kernels.Gradients(
            *(rows, log_weights, evidence),
            aligned(np.zeros, size, len(self._shared), LANES),
            np.zeros_like(self._frames),
            aligned(np.zeros, size, *history.rows.shape[2:]),
            aligned(np.zeros, size, history.log_weights.shape[2]),
        )
        self._run(kernels.backward, self.program.backward, grads)
        needs, forms = iter(needs), [trees.Leaf(x.shape, x.dtype) for x in shared]
        found, at = shared_gradients(grads.shared.sum((0, 2)), forms, needs), 0
        for x in self._series:
            values = grads.frames[..., at : (at := at + math.prod(x.shape[2:]))]
            found.append(as_tensor(values.copy(), x.shape, x.dtype) if next(needs) else None)
        if self._arguments.belief is None:
            return found
        lanes = self._by_particle(grads.first_rows).transpose(0, 2, 1, 4, 3)
        each = lanes.reshape(size, self._plan.num_kinds, -1, self._plan.state_size)
        start = each[:, :, : self._plan.num_particles], grads.first_log_weights[:, : self._total]
        return [*found, *(torch.from_numpy(x.copy()) if next(needs) else None for x in start)]

    def _columns(self, steps: int | slice, first: int, width: int) -> Tensor:
        """Return (B, [T,] N, width)."""
        rows = self._rows[:, _after_start(steps), :, first : first + width]
        return rows.mT.flatten(-3, -2)[..., : self._plan.num_particles, :]

    def _by_particle(self, rows: NDArray) -> NDArray:
        """View one step's rows as candidates (B, V, K, n, LANES)."""
        plan = self._plan
        return rows[:, :, plan.belief_at :].reshape(*rows.shape[:2], plan.num_kinds, -1, LANES)

    def _in_lanes(self, candidates: NDArray, each: NDArray) -> NDArray:
        size, kinds, _, width = candidates.shape
        return (
            candidates[:, :, each].reshape(size, kinds, -1, LANES, width).transpose(0, 2, 1, 4, 3)
        )

    def _run(self, kernel: Any, functions: NDArray, *rest: Any) -> None:
        size, count = self._active.shape
        threads.run(
            kernel,
            size,
            *(functions[self._phases], self._shared, self._frames),
            *(np.ascontiguousarray(self._active), self._plan, self.history, *rest),
            threads=torch.get_num_threads(),
            work=size * count * self._vectors * (self.program.phases[-1].work + 100),
        )


def _after_start(steps: int | slice) -> int | slice:
    """Index the last step or all of them, in an array that begins with the start."""
    return slice(1, None) if isinstance(steps, slice) else steps


class _Loop(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, sweep: _Sweep, num_start: int, *tensors: Tensor) -> tuple[Tensor, ...]:
        results = sweep.forward(tensors[len(tensors) - num_start :])
        # As saved tensors, the large arrays are freed after the backward pass, or checkpointed.
        ctx.save_for_backward(*results[:2], torch.from_numpy(sweep.history.ancestors))
        ctx.sweep = copy.copy(sweep)  # The original comes to hold the results, and so the graph.
        ctx.sweep.history = sweep.history[3:]
        ctx.mark_non_differentiable(*results[3 if sweep.program.phases[0].backward else 0 :])
        ctx.set_materialize_grads(False)
        return results

    @staticmethod
    def backward(ctx: Any, *given: Tensor | None) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled() or gradients_are_batched():
            raise NotImplementedError(
                "A compiled particle filter has first derivatives only, one at a time. Use the "
                "filter without torchssm.compile."
            )
        sweep, saved = copy.copy(ctx.sweep), [x.detach().numpy() for x in ctx.saved_tensors]
        sweep.history = kernels.History(*saved, *sweep.history)
        return None, None, *sweep.backward(given, ctx.needs_input_grad[2:])
