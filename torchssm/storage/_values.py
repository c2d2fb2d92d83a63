"""Arguments and options as JSON. What JSON lacks becomes an object with one key, such as $tuple."""

import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchssm.storage._classes import DISTRIBUTIONS

Refer = Callable[[Tensor | nn.Module, str], str]
"""Stores a tensor or a module, given a name to use if it has none yet, and returns its name."""

# A distribution takes one of each group. The first needs no further factoring or normalising.
_ALTERNATIVES = (("scale_tril", "covariance_matrix", "precision_matrix"), ("logits", "probs"))
_ATTRIBUTES = {"base_distribution": "base_dist", "validate_args": "_validate_args"}


class NotDataError(TypeError):
    """A value is code, or an object that only code could make."""


def encode(value: Any, name: str, refer: Refer) -> Any:
    """Turn a value into JSON. Tensors and modules in it go to `refer`."""
    if isinstance(value, np.generic):
        value = value.item()
    kind = type(value)
    if kind is float and not math.isfinite(value):
        return {"$float": str(value)}
    if value is None or kind in (bool, int, float, str):
        return value
    if kind in (list, tuple, torch.Size):
        items = [encode(item, f"{name}.{index}", refer) for index, item in enumerate(value)]
        return items if kind is list else {"$tuple" if kind is tuple else "$size": items}
    if isinstance(value, dict):
        if all(type(key) is str and not key.startswith("$") for key in value):
            return {key: encode(item, f"{name}.{key}", refer) for key, item in value.items()}
        return {"$dict": encode([list(pair) for pair in value.items()], name, refer)}
    if isinstance(value, Tensor | nn.Module):
        return {"$tensor" if isinstance(value, Tensor) else "$module": refer(value, name)}
    if kind is np.ndarray and value.dtype.kind in "biuf":
        return {"$array": refer(torch.from_numpy(value.copy()), name)}
    if DISTRIBUTIONS.get(kind.__name__) is kind:
        return {"$distribution": [kind.__name__, encode(_arguments(value), name, refer)]}
    raise NotDataError(kind.__name__)


def decode(value: Any, readers: dict[str, Callable[[Any], Any]]) -> Any:
    """Undo `encode`. `readers` serve the tags that point elsewhere in the file."""
    if isinstance(value, list):
        return [decode(item, readers) for item in value]
    if not isinstance(value, dict):
        return value
    fields = {key: decode(item, readers) for key, item in value.items()}
    tag = next(iter(fields), "")
    return (_READERS | readers)[tag](fields[tag]) if tag.startswith("$") else fields


def _arguments(distribution: Any) -> dict[str, Any]:
    """Read the constructor's arguments back from a distribution or a transform."""
    names = [n for n in inspect.signature(type(distribution)).parameters if n != "cache_size"]
    for group in _ALTERNATIVES:
        offered = [name for name in group if name in names]
        names = [name for name in names if name not in offered[1:]]
    try:
        return {name: getattr(distribution, _ATTRIBUTES.get(name, name)) for name in names}
    except AttributeError:
        raise NotDataError(type(distribution).__name__) from None


_READERS: dict[str, Callable[[Any], Any]] = {
    "$float": float,
    "$tuple": tuple,
    "$size": torch.Size,
    "$dict": dict,
    "$distribution": lambda pair: DISTRIBUTIONS[pair[0]](**pair[1]),
}
