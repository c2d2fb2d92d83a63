"""Checks inside a loop over time, which must not make the host wait for an accelerator."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor

Message = str | Callable[[int], str]
"""An error's text, or a function from the first sequence at fault to that text."""

_pending: ContextVar[list[tuple[Tensor, Message]] | None] = ContextVar("pending", default=None)


def refuse(wrong: Tensor, message: Message) -> None:
    """Raise a ValueError if any of `wrong` (B, ...) is set.

    On an accelerator and within `deferring`, that happens when the block ends.
    """
    if not wrong.is_cpu and (pending := _pending.get()) is not None:
        pending.append((wrong.reshape(len(wrong), -1).any(1), message))
    elif wrong.any():
        sequence = int(wrong.nonzero()[0, 0])
        raise ValueError(message if isinstance(message, str) else message(sequence))


@contextmanager
def deferring() -> Iterator[None]:
    """Read all of a block's checks back at once, and raise the first that failed."""
    if _pending.get() is not None:
        yield
        return
    pending: list[tuple[Tensor, Message]] = []
    token = _pending.set(pending)
    try:
        yield
    finally:  # If the block raised, a failed check is the likely cause.
        _pending.reset(token)
        if pending and torch.cat([wrong for wrong, _ in pending]).any():
            for wrong, message in pending:
                refuse(wrong, message)


def cholesky(cov: Tensor, name: str) -> Tensor:
    """Factor (B, ..., D, D). `torch.linalg.cholesky` would wait to hear whether it succeeded."""
    factor, status = torch.linalg.cholesky_ex(cov)
    refuse(status != 0, f"{name} must have a positive definite covariance. Check its scales.")
    return factor
