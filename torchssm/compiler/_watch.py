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

from torchssm.compiler._errors import refusal
from torchssm.compiler._lowering.matrices import REWRITES
from torchssm.models import Deterministic

_PLAIN = frozenset(
    {int, bool, str, slice, type(None), type(...), torch.dtype, torch.device, torch.Size}
)
_SEQUENCES = (tuple, list)
_ESCAPES = frozenset({Tensor.numpy, Tensor.tolist, Tensor.__array__})


class Substituting(TorchFunctionMode):
    """Passes other tensors to torch in the place of some."""

    def __init__(self, replace: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self._replace = replace

    @classmethod
    def of(cls, old: list[Tensor], new: list[Tensor]) -> "Substituting":
        table = dict(zip(map(id, old), new, strict=True))
        return cls(lambda tensor: table.get(id(tensor), tensor))

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        options = {name: self._swapped(value) for name, value in (kwargs or {}).items()}
        return REWRITES.get(func, func)(*self._swapped(args), **options)

    def _swapped(self, item: Any) -> Any:
        if type(item) in (list, tuple):
            return type(item)(map(self._swapped, item))
        return self._replace(item) if isinstance(item, Tensor) else item


class Watch(TorchFunctionMode):
    """Notes the torch calls of a block.

    Attributes:
        notes: What ran, with each tensor named by where it came from.
        outside: The tensors that the block read and did not make, nor was given.
        is_opaque: Whether a noted distribution has methods of a user's own.
    """

    def __init__(self, given: list[Tensor]) -> None:
        super().__init__()
        self.notes: list[Any] = []
        self.outside: list[Tensor] = []
        self.is_opaque = False
        self._seen = list(given)  # so that no id is used twice
        self._names: dict[int, Any] = {id(tensor): (index,) for index, tensor in enumerate(given)}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in _ESCAPES:
            raise refusal(
                "A compiled step cannot hand a tensor to Python or NumPy", "Stay in torch"
            )
        result = func(*args, **kwargs) if kwargs else func(*args)
        if type(result) in _PLAIN and func.__name__ in ("__get__", "dim", "size"):
            return result
        self.notes.append((func, self._all_named(args), kwargs and self._all_named(kwargs.items())))
        for tensor in result if isinstance(result, _SEQUENCES) else (result,):
            if isinstance(tensor, Tensor) and id(tensor) not in self._names:
                self._names[id(tensor)] = (len(self._seen),)
                self._seen.append(tensor)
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
            name = self._names[id(item)] = (len(self._seen),)
            self._seen.append(item)
            self.outside.append(item)
            return name
        if isinstance(item, _SEQUENCES):
            return self._all_named(item)
        if isinstance(item, float | complex):
            return item if item == item else "nan"
        if isinstance(item, Distribution | Transform):
            self.is_opaque |= kind is not Deterministic and not kind.__module__.startswith("torch.")
            return kind, self._all_named(vars(item).values())
        if isinstance(item, dict):
            return self._all_named(item.items())
        return (item.shape, item.tobytes()) if isinstance(item, np.ndarray | np.generic) else kind


def varies_by_sequence(tensor: Tensor, size: int) -> bool:
    """Guess whether a tensor that a model closes over has a row for each of `size` sequences."""
    return tensor.ndim > 1 and len(tensor) == size and not isinstance(tensor, nn.Parameter)
