"""The checks that read tensor values. One call serves wherever the tensor lives:

    counts = refuse(counts, counts < 0, "Got {value} in sequence {sequence}; counts start at 0.")

Under `torch.compile`, `torch.func` and fake tensors, a check becomes an operator that raises when
the graph runs. Use the tensor that comes back, so that a compiler can neither drop nor delay it.
On an accelerator, the checks of a `deferring` block are read together when it ends.
"""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, ParamSpec

import torch
from torch import Tensor

from torchssm._core.torch_private import in_functorch, num_dispatch_modes

_Arguments = ParamSpec("_Arguments")
_PLAIN = (Tensor, torch.nn.Parameter)
_pending: ContextVar[list[tuple[Tensor, str, Tensor | None]] | None]
_pending = ContextVar("pending", default=None)


def refuse(value: Tensor, wrong: Tensor, message: str, shown: Tensor | None = None) -> Tensor:
    """Return `value`, or raise a ValueError if any of `wrong` is set.

    In the message, {sequence}, {step} and {column} stand for the first three indices of the first
    wrong entry, and {value} for what `shown` holds there. By default that is `value`.
    """
    if shown is None and "{value}" in message:
        shown = value
    can_wait = not (wrong.is_cpu or torch.compiler.is_compiling() or in_functorch())
    if can_wait and (pending := _pending.get()) is not None:
        pending.append((wrong, message, shown))
        return value
    return after(_raise_if_any(wrong, message, shown), value)


@contextmanager
def deferring() -> Iterator[None]:
    """Read all of a block's checks back at once, and raise the first that failed."""
    if _pending.get() is not None:
        yield
        return
    pending: list[tuple[Tensor, str, Tensor | None]] = []
    token = _pending.set(pending)
    try:
        yield
    finally:  # If the block raised, a failed check is the likely cause.
        _pending.reset(token)
        if pending and torch.stack([wrong.any() for wrong, *_ in pending]).any():
            for check in pending:
                _raise_if_any.__wrapped__(*check)  # type: ignore[attr-defined]


def readable(*values: Any) -> bool:
    """Tell whether Python may branch on these tensors' values: nothing traces or batches them."""
    return hold_values(*values) and not num_dispatch_modes()


def may_peek(values: Tensor) -> bool:
    """Tell whether a step may look at values to skip work: no device waits, and nothing traces."""
    return values.is_cpu and not torch.compiler.is_compiling() and not num_dispatch_modes()


def untraced(function: Callable[_Arguments, Any]) -> Callable[_Arguments, Any]:
    """Keep `torch.compile` out of a function, without importing that compiler to do so."""

    @wraps(function)
    def run(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> Any:
        is_loaded = "torch._dynamo" in sys.modules
        return (torch.compiler.disable(function) if is_loaded else function)(*args, **kwargs)

    return run


def hold_values(*values: Any) -> bool:
    """Like `readable`, but true under a dispatch mode that only watches, such as a FLOP counter."""
    if torch.compiler.is_compiling() or in_functorch():
        return False
    for value in values:
        if value.is_meta if type(value) in _PLAIN else isinstance(value, Tensor):
            return False
    return True


def value_check(check: Callable[_Arguments, None]) -> Callable[_Arguments, Tensor | None]:
    """Make a module-level function that raises on bad values return a receipt for `after`.

    `refuse` is built on it. Use it directly where marking the wrong entries is itself costly, or
    where a kernel follows, as such a check is never deferred.

    Its arguments are positional and annotated: a tensor, then tensors, numbers, strings or
    sequences of integers. Under `vmap` it sees one member at a time. Meta and fake tensors pass.
    """
    op = _as_operator(check)

    @wraps(check)
    def run(*args: Any) -> Tensor | None:
        if readable(*args):
            check(*args)  # type: ignore[call-arg]
            return None
        return op(*[arg.detach() if isinstance(arg, Tensor) else arg for arg in args])

    return run  # type: ignore[return-value]


def after(receipt: Tensor | None, value: Tensor) -> Tensor:
    """Return `value`, which can be used only once the check that gave `receipt` has passed."""
    if receipt is None:
        return value
    return torch.where(receipt.to(value.device), value, value.new_zeros(()))


def _as_operator(check: Callable[..., None]) -> Any:
    name = f"{check.__module__}.{check.__name__}".removeprefix("torchssm.").replace(".", "_")
    qualified = f"torchssm::{name}"

    def receipt(first: Tensor, *_: Any) -> Tensor:
        return first.new_ones((), dtype=torch.bool)

    def compute(*args: Any) -> Tensor:
        check(*args)
        return receipt(*args)

    def each_member(info: Any, axes: Any, *args: Any) -> tuple[Tensor, None]:
        pairs = list(zip(args, axes, strict=True))
        receipts = [
            op(*[arg.select(axis, index) if isinstance(axis, int) else arg for arg, axis in pairs])
            for index in range(info.batch_size)
        ]
        return torch.stack(receipts).all(), None

    arguments = torch.library.infer_schema(check, mutates_args=()).rpartition(" -> ")[0]
    torch.library.define(qualified, f"{arguments} -> Tensor", tags=(torch.Tag.pt2_compliant_tag,))
    torch.library.impl(qualified, "default", compute)
    torch.library.register_fake(qualified, receipt)
    torch.library.register_vmap(qualified, each_member)
    op = getattr(torch.ops.torchssm, name).default
    return op


@value_check
def _raise_if_any(wrong: Tensor, message: str, shown: Tensor | None) -> None:
    if wrong.any():
        index = wrong.nonzero()[0].tolist()
        for name, place in zip(("sequence", "step", "column"), index, strict=False):
            message = message.replace(f"{{{name}}}", str(place))
        if shown is not None:
            message = message.replace("{value}", f"{shown[tuple(index)].item():g}")
        raise ValueError(message)
