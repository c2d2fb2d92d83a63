"""A loop within a step, which a tracer can keep as a loop rather than unroll."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from torch import Tensor

from torchssm._core.guards import readable

Iteration = Callable[[Tensor], tuple[Tensor, Tensor]]
_tracing: ContextVar[Callable[[Iteration, Tensor, int], Tensor] | None]
_tracing = ContextVar("tracing", default=None)


def iterate(step: Iteration, start: Tensor, limit: int) -> Tensor:
    """Apply a step, with no gradient, until all of its second result is set, or `limit` times."""
    if not readable() and (trace := _tracing.get()) is not None:
        return trace(step, start, limit)
    for _ in range(limit):
        start, is_done = step(start)
        # An accelerator would have to be waited for, and vmap cannot branch.
        if is_done.is_cpu and readable(is_done) and is_done.all():
            break
    return start


@contextmanager
def iterating(trace: Callable[[Iteration, Tensor, int], Tensor]) -> Iterator[None]:
    """Hand a block's calls of `iterate` to a tracer."""
    token = _tracing.set(trace)
    try:
        yield
    finally:
        _tracing.reset(token)
