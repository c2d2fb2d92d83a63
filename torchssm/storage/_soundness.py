"""What a description must satisfy, so that a damaged file gives an error and not a wrong model."""

from typing import Any

from torch import nn

from torchssm._core import (
    module_table,
)
from torchssm.parameters import Constrained, Part
from torchssm.storage import _classes as classes
from torchssm.storage import _names as names
from torchssm.storage._file import Tensors

Node = dict[str, Any]

_SIZES = {"num_states", "num_symbols", "dim", "state_dim", "obs_dim"}
_SPARE_FACTOR, _SPARE_VALUES = 100, 2**13
_FIELDS = {
    "class",
    "training",
    "options",
    "arguments",
    "added",
    "parts",
    "parameters",
    "buffers",
    "frozen",
    "extra_state",
}


def nan_parameter(nodes: dict[str, Node], tensors: Tensors) -> str | None:
    """Name a tensor that makes a parameter NaN. Other buffers may hold data, gaps included."""
    constrained = {name for name, cls in classes.registry().items() if issubclass(cls, Constrained)}
    for node in nodes.values():
        buffers = node.get("buffers", {}) if node["class"] in constrained else {}
        for key in (node.get("parameters", {}) | buffers).values():
            if tensors[key].isnan().any():
                return key
    return None


def check_contents(nodes: dict[str, Node], tensors: Tensors) -> None:
    for path, node in nodes.items():
        if unknown := node.keys() - _FIELDS:
            raise ValueError(f"{path} has no field {min(unknown)!r}")
    if broken := nan_parameter(nodes, tensors):
        raise ValueError(f"{broken} holds NaN")


def allowance(tensors: Tensors) -> int:
    """Return how many values a constructor may ask for in a shape that the file does not bear out.

    A saved parameter may have replaced one of other sizes, which is built all the same.
    """
    return max(_SPARE_VALUES, _SPARE_FACTOR * sum(x.numel() for x in tensors.values()))


def check_whole(path: str, node: Node, built: Part) -> None:
    """Refuse a description that leaves out a part, or contradicts its own arguments on a size."""
    options = node["options"]
    if lacking := names.parts_of(built).keys() - node.get("parts", {}).keys() - options.keys():
        raise ValueError(f"{path} lacks {', '.join(sorted(lacking))}")
    for name in _SIZES & options.keys() & node.get("arguments", {}).keys():
        if node["arguments"][name] is not None and options[name] != getattr(built, name):
            raise ValueError(f"{path}.{name} is both {getattr(built, name)} and {options[name]}")


def check_options(path: str, node: Node, module: nn.Module) -> None:
    """Refuse an option that neither the constructor sets nor the user added: none would read it."""
    if "arguments" in node:
        known = {*names.options_of(module), *module_table(module), *node.get("added", ())}
        if unknown := node["options"].keys() - known:
            raise ValueError(f"{path} has no option {min(unknown)!r}")
