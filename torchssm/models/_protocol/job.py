"""A pass over time as a value, so that either the eager loop or a compiled one can run it."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from torchssm._core import Noise, readable
from torchssm.models._protocol.driver import either, stacked, sweep


class Frames(Protocol):
    def frames(self, start: int = 0, stop: int | None = None) -> Iterator[Any]:
        """Yield the steps one by one."""

    def series(self) -> Any:
        """Return them as one frame whose tensors are (B, T, ...), with no flag that skips work."""


class Series:
    """The `Frames` of a named tuple of tensors (B, T, ...), with `position` and `active`."""

    def __init__(self, series: Any) -> None:
        self._series = series

    def series(self) -> Any:
        return self._series

    def frames(self, start: int = 0, stop: int | None = None) -> Iterator[Any]:
        active = self._series.active
        may_look = active.is_cpu and readable(active)
        is_whole = active.all(0).tolist() if may_look else [False] * active.shape[1]
        steps = [x.unbind(1) if torch.is_tensor(x) else [x] * len(is_whole) for x in self._series]
        for t, row in list(enumerate(zip(*steps, strict=True)))[start:stop]:
            frame = self._series._make(row)
            yield frame._replace(position=t, active=None if is_whole[t] else frame.active)


class Lineage(Protocol):
    """What a compiled particle filter leaves. `steps` is -1 for the last, or a slice of all."""

    evidence: Tensor  # (B, T)
    ess: Tensor  # (B, T)

    def particles(self, steps: int | slice) -> Tensor: ...  # (B, [T,] K, N, n)
    def log_weights(self, steps: int | slice) -> Tensor: ...  # (B, [T,] K N)
    def extra(self) -> Tensor: ...  # (B, T, N)
    def ancestors(self) -> Tensor: ...  # (B, T, N)


class Swarm(NamedTuple):
    """A particle filter's step in parts, as a compiled loop has a kernel for the resampling.

    Attributes:
        move: from particles (B, N, n) or None, a frame and noise to K candidates (B, K, N, n) for
            each, their gains in log-weight (B, K, N), and `Lineage.extra` (B, N) or None. It is
            traced with N = 1.
        pack: from a belief to its candidates, and their log-weights (B, K N).
        assemble: from a `Lineage` to what the job returns.
    """

    move: Callable[[Tensor | None, Any, Noise], tuple[Tensor, Tensor, Tensor | None]]
    pack: Callable[[Any], tuple[Tensor, Tensor]]
    assemble: Callable[[Lineage], tuple[Any, Any]]
    num_particles: int
    resampler: str
    trigger: float = torch.inf
    gradient: str = "stop"
    softness: float = 0.0
    truncate: int | None = None


class Job(NamedTuple):
    """All that `sweep` needs, and what a compiler must know besides.

    Attributes:
        name: tells apart the jobs of one owner. With the owner's options and what `parameters`
            hold, it must settle all that the functions here do.
        step: takes `parameters`, and then the arguments of a step.
        parameters: a `StateSpaceModel`, or a tuple of the tensors that all sequences share.
        finish: from the stacked records to the result. It treats each step by itself.
        steps: the first step and the end, if not all are meant.
        lacks: names the option for which there is no compiled loop, if one is in use.
        is_custom: whether the step runs a user's code beside the model's three laws.
    """

    name: str
    owner: Any
    step: Callable[..., tuple[Any, Any]]
    parameters: Any
    belief: Any
    timeline: Frames
    summarize: Callable[[Any, Any], Any] | None = None
    finish: Callable[[Any], Any] | None = None
    hold: Callable[[Tensor, Any, Any], Any] | None = either
    steps: tuple[int, int] | None = None
    steps_before: Tensor | None = None
    truncate: int | None = None
    swarm: Swarm | None = None
    lacks: str = ""
    is_custom: bool = False

    def sweep(self, belief: Any, frames: Iterable[Any], noise: Noise) -> tuple[Any, list[Any]]:
        return sweep(
            partial(self.step, self.parameters),
            *(belief, frames, noise),
            summarize=self.summarize,
            hold=self.hold,
            truncate=self.truncate,
            steps_before=self.steps_before,
        )

    def run(self, belief: Any, frames: Iterable[Any], noise: Noise) -> tuple[Any, Any]:
        belief, rows = self.sweep(belief, frames, noise)
        return belief, stacked(rows) if self.finish is None else self.finish(stacked(rows))


class Driver:
    """Runs jobs in the eager loop. `torchssm.compile` gives a model another."""

    path = "eager: the model is not compiled"

    def scan(self, job: Job) -> tuple[Any, Any]:
        """Return the last belief, and the finished records (B, T, ...)."""
        return job.run(job.belief, job.timeline.frames(*job.steps or ()), Noise())

    def sweep(self, job: Job) -> tuple[Any, list[Any]]:
        """Return the last belief and a list of records, whose shapes may vary. Always eager."""
        return job.sweep(job.belief, job.timeline.frames(), Noise())

    def remember(self, key: Any, compute: Callable[[], Any], afresh: bool = False) -> Any:
        """Return what `compute` does. A driver that watches the model may keep it."""
        return compute()
