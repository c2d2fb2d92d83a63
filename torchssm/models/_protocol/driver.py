"""The one loop over time, for every filter that has no kernel: whole sequences, streams and INLA.

A step is pure: `(belief, frame, noise) -> (belief, record)`. It keeps no state, draws only from
`noise`, and reads a value in Python only to skip work, where `may_peek` allows that. At the start
of the sequences its belief is None.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, Protocol, TypeVar

import torch
from torch import Tensor

from torchssm._core import Noise, keep, widen

Record = TypeVar("Record", bound=tuple)


class Moving(Protocol):
    """What the loop needs to know of a frame, which is all that a step is told of its time."""

    @property
    def position(self) -> int: ...
    @property
    def active(self) -> Tensor | None: ...


def either(chosen: Tensor, first: Record, second: Record) -> Record:
    """Take the sequences that `chosen` (B,) marks from one named tuple, the others from another."""
    pairs = zip(first, second, strict=True)
    return type(first)(*(keep(chosen, a, b) if torch.is_tensor(a) else a for a, b in pairs))


def sweep(
    step: Callable[[Any, Any, Noise], tuple[Any, Any]],
    belief: Any,
    frames: Iterable[Moving],
    noise: Noise,
    *,
    summarize: Callable[[Any, Any], Any] | None = None,
    hold: Callable[[Tensor, Any, Any], Any] | None = either,
    truncate: int | None = None,
    steps_before: Tensor | None = None,
) -> tuple[Any, list[Any]]:
    """Return each sequence's last belief, and every step's record.

    Args:
        summarize: from a step's belief and record to what is returned in the record's place.
        hold: gives the sequences that have ended their old belief back; None if the step does.
        truncate: cut the belief from the graph every so many steps.
        steps_before: (B,), from which errors count the steps of a stream.
    """
    records = []
    for frame in frames:
        if truncate and frame.position and frame.position % truncate == 0:
            belief = type(belief)(*(x.detach() if torch.is_tensor(x) else x for x in belief))
        try:
            new, record = step(belief, frame, noise)
        except torch.linalg.LinAlgError as error:
            where = frame.position + (0 if steps_before is None else int(steps_before[0]))
            raise ValueError(
                f"The model could not factor a covariance at step {where}. Check that it is "
                "positive definite for every state, and that the dynamics do not overflow."
            ) from error
        if hold is not None and belief is not None and frame.active is not None:
            new = hold(frame.active, new, belief)
        belief = new
        records.append(record if summarize is None else summarize(belief, record))
    return belief, records


def stacked(records: Sequence[Any]) -> Any:
    """Join the steps' tuples of tensors (B, ...), nested or not, into one of (B, T, ...)."""
    first = records[0]
    if not isinstance(first, tuple):
        return torch.stack(list(records), 1) if torch.is_tensor(first) else first
    return getattr(first, "_make", tuple)(map(stacked, zip(*records, strict=True)))


def total_evidence(terms: Tensor) -> Tensor:
    """Add up log-evidence (B, T) in the widest dtype."""
    return widen(terms).sum(1).to(terms.dtype)
