"""Remember what a part was built from, so that `torchssm.load` can build it again."""

import functools
import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence, Set
from typing import Any

import numpy as np
from torch import Tensor, nn

from torchssm._core import building


def recording(init: Callable[..., None]) -> Callable[..., None]:
    """Wrap a constructor to keep its arguments, when it is the one that a library class runs.

    It also refuses sizes that cannot fit in memory.
    """

    @functools.wraps(init)
    def wrapper(self: nn.Module, /, *args: Any, **kwargs: Any) -> None:
        cls = type(self)
        if cls.__init__ is not wrapper or not is_library(cls):
            return init(self, *args, **kwargs)
        args = tuple(map(_reusable, args))
        kwargs = {name: _reusable(value) for name, value in kwargs.items()}
        with building(cls.__name__, (*args, *kwargs.values())):
            init(self, *args, **kwargs)
        vars(self)["_arguments"] = _snapshot(args), _snapshot(kwargs)
        vars(self)["_built_with"] = tuple(vars(self))
        return None

    return wrapper


def recorded_arguments(module: nn.Module) -> dict[str, Any] | None:
    """Return a part's constructor arguments by name. Defaults count, as a release may move them."""
    if "_arguments" not in vars(module):
        return None
    args, kwargs = vars(module)["_arguments"]
    bound = inspect.signature(type(module).__init__).bind(module, *args, **kwargs)
    bound.apply_defaults()
    return dict(list(bound.arguments.items())[1:])


def added_attributes(module: nn.Module) -> set[str]:
    """Name the attributes that a part has gained since its constructor ran."""
    return vars(module).keys() - vars(module).get("_built_with", vars(module))


def is_library(cls: type) -> bool:
    return cls.__module__.startswith("torchssm.")


def _reusable(value: Any) -> Any:
    return list(value) if isinstance(value, Iterator) else value


def _snapshot(value: Any) -> Any:
    """Copy data and containers, which the caller may change later. Modules stay themselves."""
    if isinstance(value, Tensor):
        return value.detach().cpu().clone()
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, str | bytes) or hasattr(type(value), "_fields"):
        return value
    if isinstance(value, Mapping):
        return {key: _snapshot(item) for key, item in value.items()}
    if isinstance(value, Sequence | Set | nn.ModuleList):
        items = [_snapshot(item) for item in value]
        return tuple(items) if isinstance(value, tuple) else items
    return np.array(value) if hasattr(type(value), "__array__") else value
