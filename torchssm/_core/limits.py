"""Refusing work that cannot fit in memory, before any of it is allocated.

Estimates are lower bounds, and the limit is all the memory that the process could ever have, so
work that fits is not refused. What other processes use at the moment plays no part.
"""

import math
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from decimal import Decimal
from numbers import Integral
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_VARIABLE = "TORCHSSM_MAX_GIGABYTES"
_ALWAYS_FITS = 2**22  # bytes
_SMALL_SIZE = 64  # no constructor gets far on a product of such sizes
_COPIES = 4  # of a starting value: itself, the parameter's raw form, its default and a temporary
_PROC, _CGROUPS = Path("/proc"), Path("/sys/fs/cgroup")

_stored: ContextVar[list[torch.Size] | None] = ContextVar("stored", default=None)


class TooLargeError(ValueError):
    """Work needs more memory than there is."""


def is_negligible(num_bytes: int) -> bool:
    """Tell whether a size needs no check: it is small, or traced, and comparing would fix it."""
    return torch.compiler.is_compiling() or type(num_bytes) is not int or num_bytes < _ALWAYS_FITS


def check_memory(what: str, num_bytes: int, like: Tensor | None = None, **sizes: Any) -> None:
    """Refuse work that holds at least `num_bytes` at once, on the device of `like` or the host.

    `sizes` are what the caller could lower, for the message.
    """
    if is_negligible(num_bytes):
        return
    limit, source = _limit(like)
    if num_bytes > limit:
        named = ", ".join(f"{name}={size}" for name, size in sizes.items())
        raise TooLargeError(
            f"{what}{named and f' with {named}'} needs at least {_gigabytes(num_bytes)}, and "
            f"{source} is {_gigabytes(limit)}. Use smaller sizes, or set the environment variable "
            f"{_VARIABLE} to another limit; inf lifts it."
        )


def building(name: str, arguments: Iterable[Any]) -> AbstractContextManager[Any]:
    """Check each tensor that a constructor asks torch for, if any of its arguments is large."""
    return _Allocations(name) if any(map(_is_large, arguments)) else nullcontext()


@contextmanager
def building_for(tensors: Iterable[Tensor]) -> Iterator[None]:
    """Hold this thread's constructors to the sizes that a file's tensors bear out."""
    token = _stored.set([tensor.shape for tensor in tensors])
    try:
        yield
    finally:
        _stored.reset(token)


def check_stored(what: str, shape: tuple[int, ...]) -> None:
    """Under `building_for`, refuse a shape with an axis that none of the file's tensors has.

    The shape itself need not be there: a saved part may have replaced one of another form.
    """
    stored = _stored.get()
    if stored is not None and not set(shape) <= {1}.union(*stored):
        raise ValueError(f"the sizes of {what} ask for shape {shape}, but no such tensor is stored")


class _Allocations(TorchFunctionMode):
    """Sees the calls of its own thread alone."""

    def __init__(self, name: str) -> None:
        super().__init__()
        self._name = name

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        shape = _SHAPES[func](*args) if func in _SHAPES and args else ()
        if shape and all(isinstance(size, Integral) for size in shape):
            self._check(tuple(map(int, shape)), 1 if func is torch.empty else _COPIES)
        return func(*args, **kwargs)

    def _check(self, shape: tuple[int, ...], copies: int) -> None:
        count = math.prod(shape)
        num_bytes = count * torch.get_default_dtype().itemsize
        if num_bytes >= _ALWAYS_FITS and count > sum(map(math.prod, _stored.get() or ())):
            check_stored(self._name, shape)
        check_memory(f"Building {self._name}", copies * num_bytes, shape=shape)


def _sizes(first: Any, *others: Any) -> tuple[Any, ...]:
    return tuple(first) if isinstance(first, tuple | list) else (first, *others)


_SHAPES: dict[Any, Callable[..., tuple[Any, ...]]] = {
    **dict.fromkeys((torch.empty, torch.zeros, torch.ones, torch.rand, torch.randn), _sizes),
    torch.full: _sizes,
    torch.eye: lambda rows, columns=None: (rows, rows if columns is None else columns),
    torch.diag_embed: lambda values, *_: (*values.shape, *values.shape[-1:]),
}


def _is_large(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_is_large, value))
    return isinstance(value, Integral) and int(value) > _SMALL_SIZE


def _gigabytes(num_bytes: float) -> str:
    return f"{Decimal(num_bytes) / 10**9:.3g} GB"  # a float could overflow


def _limit(like: Tensor | None) -> tuple[float, str]:
    """Return the least of the limits in force, in bytes, and its name."""
    if text := os.environ.get(_VARIABLE):
        with suppress(ValueError):
            if float(text) > 0:
                return float(text) * 1e9, _VARIABLE
        raise ValueError(f"{_VARIABLE} must be a number above 0, or inf; got {text!r}.")
    if like is not None and like.is_cuda:
        return torch.cuda.get_device_properties(like.device).total_memory, "the GPU's memory"
    if like is not None and not like.is_cpu:
        return math.inf, ""
    return min(_host_limits(), default=(math.inf, ""))


def _host_limits() -> Iterator[tuple[float, str]]:
    swap = _swap()
    with suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        yield memory + swap, "this machine's memory"
    with suppress(ImportError):
        import resource

        cap = resource.getrlimit(resource.RLIMIT_AS)[0]
        if cap != resource.RLIM_INFINITY:
            yield cap, "this process's limit (ulimit -v)"
    for path in _cgroup_files():
        with suppress(OSError, ValueError):  # absent, or "max"
            yield int(path.read_text()) + swap, "the limit of this container or job"


def _swap() -> int:
    with suppress(OSError, ValueError, IndexError):
        return 1024 * int((_PROC / "meminfo").read_text().split("SwapTotal:")[1].split()[0])
    return 0


def _cgroup_files() -> Iterator[Path]:
    """Yield where this process's control group and those above it keep a limit, in v2 and v1."""
    with suppress(OSError, ValueError):
        for line in (_PROC / "self" / "cgroup").read_text().splitlines():
            _, controllers, place = line.split(":", 2)
            group = Path(place.lstrip("/"))
            for each in (group, *group.parents):
                if not controllers:
                    yield _CGROUPS / each / "memory.max"
                elif "memory" in controllers.split(","):
                    yield _CGROUPS / "memory" / each / "memory.limit_in_bytes"
