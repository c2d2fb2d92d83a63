"""Values worked out from a module's tensors, and kept for as long as those stay the same."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from torchssm._core import (
    buffer_table,
    full_precision,
    module_table,
    parameter_table,
)

_Module = TypeVar("_Module", bound=nn.Module)
_Value = TypeVar("_Value")
_FLOATS = (torch.float32, torch.float64)


class _Snapshot(NamedTuple):
    addresses: list[int]
    memory: list[memoryview]  # These keep the addresses from being reused.
    content: bytes
    value: Any


# Outside the modules, so that a snapshot is never copied or saved with one.
_snapshots: WeakKeyDictionary[nn.Module, _Snapshot] = WeakKeyDictionary()


def snapshot(module: _Module, compute: Callable[[_Module], _Value]) -> _Value | None:
    """Return `compute(module)`, or None if its tensors need gradients or are not plain CPU ones.

    It compares their bytes at every call: version counters miss writes through `.data`.
    """
    tensors = [tensor for tensor in _tensors(module, []) if tensor is not None]
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors):
        return None
    if not all(map(Tensor.is_contiguous, tensors)):
        return None
    addresses, known = list(map(Tensor.data_ptr, tensors)), _snapshots.get(module)
    if known and known.addresses == addresses and b"".join(known.memory) == known.content:
        return known.value
    if not all(t.is_cpu and (t.dtype in _FLOATS or not t.is_floating_point()) for t in tensors):
        return None
    memory = [tensor.detach().numpy().data for tensor in tensors]
    with torch.no_grad(), full_precision(torch.device("cpu")):
        value = compute(module)
    _snapshots[module] = _Snapshot(addresses, memory, b"".join(memory), value)
    return value


def _tensors(module: Any, found: list[Tensor | None]) -> list[Tensor | None]:
    """Several times faster than `parameters()` and `buffers()`."""
    found += parameter_table(module).values()
    found += buffer_table(module).values()
    for child in module_table(module).values():
        if child is not None:
            _tensors(child, found)
    return found
