"""The eager loop on the random numbers of a compiled one, and the comparison of the two."""

from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from torchssm._core import Noise
from torchssm.compiler import _trees as trees
from torchssm.compiler._lowering.draws import Drawing
from torchssm.compiler._program import Arguments
from torchssm.kernels.cpu.compiled.ancestors import FIRST, POINT
from torchssm.kernels.cpu.compiled.sequences import uniforms
from torchssm.models.internal import Job


def replay(job: Job, arguments: Arguments, draws: bool) -> tuple[Any, Any]:
    """Return what the compiled loop would."""
    size, count = len(arguments.series.active), job.swarm.num_particles if job.swarm else 1
    source = _Replay(arguments.seed, size, count)

    def frames() -> Iterator[Any]:
        for frame in arguments.frames():
            source.step, source.num_drawn = frame.position, 0
            yield frame

    with source if draws else nullcontext():
        return job.run(arguments.belief, frames(), _Resampling(source) if job.swarm else Noise())


def disagreement(compiled: Any, eager: Any, inputs: list[Tensor]) -> str | None:
    """Say in what two results, or their gradients, differ by more than rounding explains."""
    pairs = list(zip(*(trees.flatten(x, 0)[0] for x in (compiled, eager)), strict=True))
    is_narrow = any(x.dtype == torch.float32 for x in (*inputs, *(pair[1] for pair in pairs)))
    tolerance = 1e-2 if is_narrow else 1e-6
    if not all(_is_close(found, expected, tolerance) for found, expected in pairs):
        return "values"
    pairs = [pair for pair in pairs if pair[1].requires_grad]
    inputs = [x for x in inputs if x.requires_grad]
    if not pairs or not inputs:
        return None
    weights = [torch.randn_like(b).where(b.isfinite(), 0.0) for _, b in pairs]
    found, expected = [_gradient(results, weights, inputs) for results in zip(*pairs, strict=True)]
    return None if _is_close(found, expected, tolerance) else "gradients"


def _gradient(results: Sequence[Tensor], weights: list[Tensor], inputs: list[Tensor]) -> Tensor:
    pairs = [pair for pair in zip(results, weights, strict=True) if pair[0].requires_grad]
    if not pairs:
        return torch.zeros(sum(x.numel() for x in inputs))
    outputs, given = zip(*pairs, strict=True)
    found = torch.autograd.grad(outputs, inputs, given, retain_graph=True, materialize_grads=True)
    return torch.cat([gradient.flatten().double() for gradient in found])


@torch.no_grad()
def _is_close(found: Tensor, expected: Tensor, tolerance: float) -> bool:
    """Compare on average, as rounding may give a particle or two another ancestor."""
    if found.shape != expected.shape:
        return False
    counts = expected.isfinite()
    error, scale = (
        (found.double() - expected.double())[counts].abs().sum(),
        expected[counts].double().abs(),
    )
    return bool(error <= tolerance * (scale + tolerance).sum())


class _Replay(Drawing):
    def __init__(self, seed: int, size: int, num_particles: int) -> None:
        super().__init__(size * num_particles)
        self.seed, self.size, self.step = seed, size, 0

    def numbers(self, first: int, count: int) -> Tensor:
        return self.table(self.num_rows // self.size, first, count).flatten(0, 1)

    def table(self, num_particles: int, first: int, count: int) -> Tensor:
        return torch.from_numpy(
            uniforms(self.seed, self.step, self.size, num_particles, first, count)
        )


class _Resampling(Noise):
    """A particle filter asks for these two only to resample."""

    def __init__(self, source: _Replay) -> None:
        self._source = source

    def uniform(self, shape: Sequence[int], dtype: torch.dtype, device: torch.device) -> Tensor:
        return self._source.table(shape[1], POINT, 1)[..., 0]

    def integers(self, bound: int, shape: Sequence[int], device: torch.device) -> Tensor:
        return (self._source.table(1, FIRST, 1) * bound).long().reshape(shape)
