"""Checks that read tensor values, and that survive `torch.compile`, `torch.func` and fake tensors.

Where values cannot be read, a check becomes an operator that raises when the graph runs. What
depends on the check is passed through `after`, so that a compiler can neither drop nor delay it:

    lengths = after(_check_range(lengths, num_steps), lengths)
    counts = require(counts, counts >= 0, "Counts must not be negative.")
"""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec

import torch
from torch import Tensor
from torch.autograd import forward_ad

_Arguments = ParamSpec("_Arguments")
_PLAIN = (Tensor, torch.nn.Parameter)


def readable(*values: Any) -> bool:
    """Tell whether Python may branch on these tensors' values: nothing traces or batches them."""
    return hold_values(*values) and not torch._C._len_torch_dispatch_stack()


def hold_values(*values: Any) -> bool:
    """Like `readable`, but true under a dispatch mode that only watches, such as a FLOP counter."""
    if torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active():
        return False
    for value in values:
        if value.is_meta if type(value) in _PLAIN else isinstance(value, Tensor):
            return False
    return True


def under_transform() -> bool:
    """Tell whether `torch.func` or forward-mode differentiation is active.

    Callers must then use plain torch: a custom operator's forward-mode derivative is silently 0.
    """
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def value_check(check: Callable[_Arguments, None]) -> Callable[_Arguments, Tensor | None]:
    """Make a module-level function that raises on bad values return a receipt for `after`.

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


def require(value: Tensor, valid: Tensor, message: str) -> Tensor:
    """Return `value`, or raise `ValueError(message)` unless all of `valid` is true."""
    return after(_check_all(valid, message), value)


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
def _check_all(valid: Tensor, message: str) -> None:
    if not valid.all():
        raise ValueError(message)
