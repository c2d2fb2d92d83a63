"""The names that a module's parts, tensors and options go by in a file."""

from typing import Any

from torch import Tensor, nn

from torchssm._core import (
    buffer_table,
    module_table,
    parameter_table,
    unsaved_buffers,
)
from torchssm.parameters import Constrained, Part
from torchssm.parameters.internal import is_library

ROOT = "model"

_TORCH_STATE = frozenset(vars(nn.Module()))


def parts_of(module: nn.Module) -> dict[str, nn.Module]:
    """Return the submodules, with each constrained parameter under the name of its value."""
    return {
        key.removeprefix("_") if _is_value(module, part) else key: part
        for key, part in module_table(module).items()
        if part is not None
    }


def set_parts(module: nn.Module, parts: dict[str, nn.Module]) -> None:
    """Make these the submodules, in this order."""
    module_table(module).clear()
    for name, part in parts.items():
        vars(module).pop(name, None)
        module_table(module)[f"_{name}" if _is_value(module, part) else name] = part


def tensors_of(module: nn.Module) -> dict[str, Tensor]:
    """Return a module's own parameters and persistent buffers."""
    return {
        name: tensor
        for name, tensor in (parameter_table(module) | buffer_table(module)).items()
        if tensor is not None and name not in unsaved_buffers(module)
    }


def options_of(module: nn.Module) -> dict[str, Any]:
    """Return the other public attributes. Private ones are the constructor's to derive."""
    cls = type(module)
    options = {name: None for name, part in module_table(module).items() if part is None}
    options |= vars(module)
    for name in (key[1:] for key in vars(module) if key.startswith("_") and is_library(cls)):
        if isinstance(checked := getattr(cls, name, None), property) and checked.fset:
            options[name] = getattr(module, name)
    return {name: value for name, value in options.items() if is_option(name)}


def is_option(name: str) -> bool:
    return not name.startswith("_") and name not in _TORCH_STATE


def _is_value(module: nn.Module, part: nn.Module) -> bool:
    return isinstance(module, Part) and isinstance(part, Constrained)
