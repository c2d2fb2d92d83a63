"""Arrays that start on a cache line, so that no vector in a row of whole ones straddles two."""

import math
from collections.abc import Callable
from ctypes import addressof, c_char
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

_CACHE_LINE = 64  # bytes


def aligned(allocate: Callable[..., Any], *shape: int, dtype: DTypeLike = np.float64) -> NDArray:
    """Return a C-contiguous array from `np.empty` or `np.zeros`."""
    count = math.prod(shape)
    flat = allocate(count + _CACHE_LINE, dtype)
    skip = -addressof(c_char.from_buffer(flat.data)) % _CACHE_LINE // flat.itemsize
    return flat[skip : skip + count].reshape(shape)
