"""Find, at every call, all that a model's code reads: its tensors, its numbers and its branches.

The code runs once on one sequence, and each torch call is noted. Notes equal to those of a traced
step mean that the step still holds, and the tensors that came from outside are its arguments.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Transform
from torch.overrides import TorchFunctionMode

from torchssm.compiler._errors import UnexpectedlyEagerError, refusal
from torchssm.compiler._lowering.rewrites import REWRITES
from torchssm.models import Deterministic

OWN_BACKWARD = (
    "its gradient passes through a hook or an autograd.Function, whose changes no call would show"
)
_PLAIN = frozenset(
    {int, bool, str, slice, type(None), type(...), torch.dtype, torch.device, torch.Size}
)
_SEQUENCES = (tuple, list)
# Torch fills a new tensor from a list where no dispatch mode sees it.
_CONSTRUCTORS = frozenset({torch.tensor, torch.as_tensor, torch.asarray, Tensor.new_tensor})
_READS = frozenset({Tensor.__float__, Tensor.__int__, Tensor.__index__})
_ESCAPES = frozenset({Tensor.numpy, Tensor.tolist, Tensor.__array__})


class Substituting(TorchFunctionMode):
    """Passes other tensors to torch in the place of some. `on_read` sees any that is a `float`."""

    def __init__(self, replace: Callable[[Tensor], Tensor], on_read: Any = None) -> None:
        super().__init__()
        self._replace, self._on_read = replace, on_read

    @classmethod
    def of(cls, old: list[Tensor], new: list[Tensor], on_read: Any = None) -> "Substituting":
        table = dict(zip(map(id, old), new, strict=True))
        return cls(lambda tensor: table.get(id(tensor), tensor), on_read)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        options = {name: self._swapped(value) for name, value in (kwargs or {}).items()}
        args = self._swapped(args)
        if func in _READS and self._on_read:
            self._on_read(args[0])
        result = REWRITES.get(func, func)(*args, **options)
        if func in _CONSTRUCTORS:
            given = args[func is Tensor.new_tensor :] or [options.get("data", options.get("obj"))]
            return _stacked(given[0], result)
        return result

    def _swapped(self, item: Any) -> Any:
        if type(item) in (list, tuple):
            return type(item)(map(self._swapped, item))
        return self._replace(item) if isinstance(item, Tensor) else item


def _stacked(data: Any, like: Tensor) -> Tensor:
    """Build again, by operators, a tensor that was made from a list with tensors in it."""

    def entries(item: Any) -> list[Any]:
        is_nested = isinstance(item, _SEQUENCES) or (isinstance(item, np.ndarray) and item.ndim)
        return [x for part in item for x in entries(part)] if is_nested else [item]

    if not isinstance(data, _SEQUENCES) or not any(map(torch.is_tensor, flat := entries(data))):
        return like
    scalars = [torch.as_tensor(x, dtype=like.dtype).detach().reshape(()) for x in flat]
    return torch.stack(scalars).reshape(like.shape)


class Watch(TorchFunctionMode):
    """Notes the torch calls of a block.

    Attributes:
        notes: What ran, with each tensor named by where it came from.
        outside: The tensors that the block read and did not make, nor was given.
        seen: All its tensors, in order, so that no id is used twice.
        is_opaque: Whether a noted distribution has methods of a user's own.
    """

    def __init__(self, given: list[Tensor]) -> None:
        super().__init__()
        self.notes: list[Any] = []
        self.outside: list[Tensor] = []
        self.is_opaque = False
        self.seen = list(given)
        self._names: dict[int, Any] = {id(tensor): (index,) for index, tensor in enumerate(given)}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in _ESCAPES:
            raise refusal(
                "A compiled step cannot hand a tensor to Python or NumPy", "Stay in torch"
            )
        if func is Tensor.register_hook:
            raise UnexpectedlyEagerError(OWN_BACKWARD)
        if torch.is_autocast_enabled("cpu"):
            raise UnexpectedlyEagerError("a law runs under autocast, and compiled code is float64")
        result = func(*args, **kwargs) if kwargs else func(*args)
        if type(result) in _PLAIN and func.__name__ in ("__get__", "dim", "size"):
            return result
        self.notes.append((func, self._all_named(args), kwargs and self._all_named(kwargs.items())))
        for tensor in result if isinstance(result, _SEQUENCES) else (result,):
            if isinstance(tensor, Tensor) and id(tensor) not in self._names:
                self._names[id(tensor)] = (len(self.seen),)
                self.seen.append(tensor)
        return result

    def note(self, item: Any) -> None:
        """Note what a value holds, such as a distribution whose methods will be called."""
        self.notes += self._all_named([item])

    def _all_named(self, items: Iterable[Any]) -> list[Any]:
        known = self._names.get
        return [x if type(x) in _PLAIN else known(id(x)) or self._named(x) for x in items]

    def _named(self, item: Any) -> Any:
        kind = type(item)
        if isinstance(item, Tensor):
            name = self._names[id(item)] = (len(self.seen),)
            self.seen.append(item)
            self.outside.append(item)
            return name
        if isinstance(item, _SEQUENCES):
            return self._all_named(item)
        if isinstance(item, float | complex):
            return item if item == item else "nan"
        if isinstance(item, Distribution | Transform):
            self.is_opaque |= kind is not Deterministic and not kind.__module__.startswith("torch.")
            # A transform's `_inv` leads back to it; in an inverse, it is the transform inverted.
            skip = "" if kind.__name__ == "_InverseTransform" else "_inv"
            return kind, self._all_named(x for name, x in vars(item).items() if name != skip)
        if isinstance(item, dict):
            return self._all_named(item.items())
        return (item.shape, item.tobytes()) if isinstance(item, np.ndarray | np.generic) else kind


def varies_by_sequence(tensor: Tensor, size: int) -> bool:
    """Guess whether a tensor that a model closes over has a row for each of `size` sequences."""
    return tensor.ndim > 1 and len(tensor) == size and not isinstance(tensor, nn.Parameter)
