"""Building objects from configs that are already resolved, and vetting a stored one."""

import re
from collections.abc import Callable
from functools import cache
from typing import Any
from urllib.parse import quote

from hydra.utils import instantiate
from torch import Tensor

import torchssm
from torchssm.storage.internal import importable

_PRESETS = ("torchssm.training.one_per_class", "torchssm.training.structural_model")
_PLAIN = (type(None), bool, int, float, str, Tensor)
_REFERENCE = re.compile(r"(\\*)\$\{")


def build(node: Any, **options: Any) -> Any:
    """Instantiate plain values. Hydra would resolve their text again, so it sees no `${`."""

    def opaque(text: str) -> Any:
        return {"_target_": "urllib.parse.unquote", "_args_": [quote(text)]}

    return instantiate(_with_references(node, opaque), **_with_references(options, opaque))


def escaped(node: Any) -> Any:
    """Return the config that resolves to these plain values."""
    return _with_references(node, lambda text: _REFERENCE.sub(r"\1\1\\${", text))


def check_listed(node: Any, most_values: int) -> None:
    """Refuse a stored config unless it is plain values, and targets that `_listed` names.

    A pickle can hold one list many times, or inside itself; `most_values` ends that walk.
    """
    pending = [node]
    for _ in range(most_values):
        if not pending:
            return
        value = pending.pop()
        if isinstance(value, dict):
            target = value.get("_target_", _PRESETS[0])
            if not isinstance(target, str) or target not in _listed():
                name = target if isinstance(target, str) else f"a {type(target).__name__}"
                raise ValueError(f"it names {name}")
            pending += [*value, *value.values()]
        elif isinstance(value, list | tuple):
            pending += value
        elif not isinstance(value, _PLAIN):
            raise ValueError(f"it holds a {type(value).__name__}")
        elif isinstance(value, str) and "${" in value:
            raise ValueError(f"it holds the interpolation {value}")
        if len(pending) > most_values:
            break
    raise ValueError("it repeats itself")


@cache
def _listed() -> frozenset[str]:
    """The classes that models are made of, their `from_parameters`, and the presets."""
    classes = importable()
    short = {f"torchssm.{cls.__name__}": cls for cls in classes.values()}
    classes |= {name: cls for name, cls in short.items() if cls.__name__ in torchssm.__all__}
    makers = (name for name, cls in classes.items() if hasattr(cls, "from_parameters"))
    return frozenset([*classes, *(f"{name}.from_parameters" for name in makers), *_PRESETS])


def _with_references(node: Any, change: Callable[[str], Any]) -> Any:
    """Copy a config, changing each text that OmegaConf would take for an interpolation."""
    if isinstance(node, dict):
        return {key: _with_references(value, change) for key, value in node.items()}
    if isinstance(node, list | tuple):
        return [_with_references(value, change) for value in node]
    return change(node) if isinstance(node, str) and "${" in node else node
