"""Decorators that compile kernels on first need and keep them on disk."""

import inspect
import sys
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numba

from torchssm.kernels.cpu import sources
from torchssm.kernels.cpu.numba_private import NO_C_WRAPPER, NO_PYTHON_WRAPPER, cache_on_disk

_njit: Any = numba.njit  # Its stubs leave out options that it accepts.
_OPTIONS = {"nogil": True, "error_model": "numpy", **NO_C_WRAPPER}


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a function that Python calls. It releases the GIL, and x / 0 is inf or NaN."""
    dispatcher = _njit(**_OPTIONS, **options)(function)
    folder = Path(inspect.getfile(function)).parent
    cache_on_disk(dispatcher, partial(sources.stamp, folder), _announce)
    return dispatcher


def helper(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a function that only kernels call, leaving LLVM to decide on inlining."""
    return _njit(**_OPTIONS, **options, **NO_PYTHON_WRAPPER)(function)


def inline(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a function that only kernels call, and that LLVM always inlines."""
    return _njit(**_OPTIONS, **options, **NO_PYTHON_WRAPPER, forceinline=True)(function)


@cache
def _announce() -> None:
    print("torchssm: compiling CPU kernels; later runs load them from disk.", file=sys.stderr)
