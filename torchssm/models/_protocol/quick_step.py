"""Tools for `step` on small CPU models, where each torch operator would cost more than the maths.

A quick step returns None for whatever is not plainly valid, or needs a gradient. The general
path then answers, or names the fault.
"""

import math
from functools import cache
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchssm.models._protocol.prepare import Data

MOST_WORK = 300_000  # multiplications; beyond them, the vectorised kernels are worth their calls


class Values(NamedTuple):
    dtype: np.dtype
    largest: float
    arrays: tuple[NDArray, ...]  # float64


def values_of(like: Tensor, *parts: Tensor) -> Values:
    arrays = tuple(np.array(part.numpy(), np.float64, order="C") for part in parts)
    return Values(like.numpy().dtype, torch.finfo(like.dtype).max, arrays)


def observation(y: Data, count: int, dim: int, dtype: np.dtype) -> NDArray | None:
    """Return y as (*batch, dim), if it holds `count` observations."""
    array = as_array(y, dtype)
    if array is None or array.shape[-1] != dim or math.prod(array.shape[:-1]) != count:
        return None
    return array


def as_array(value: Any, dtype: np.dtype) -> NDArray | None:
    """Round a number, an array or a tensor to the model's dtype, with one axis at least."""
    if type(value) is Tensor and _is_plain(value):
        value = value.numpy()
    elif type(value) in (float, int):
        value = np.array(value)
    if (
        not (type(value) is np.ndarray or isinstance(value, np.generic))
        or value.dtype.kind not in "fiub"
    ):
        return None
    return np.array(value, dtype, ndmin=1)


def copy_of(tensor: Tensor, shape: tuple[int, ...]) -> NDArray | None:
    if type(tensor) is not Tensor or not _is_plain(tensor) or tensor.shape != shape:
        return None
    return tensor.numpy().astype(np.float64, order="C")


def _is_plain(tensor: Tensor) -> bool:
    return tensor.is_cpu and not tensor.requires_grad and tensor.dtype is not torch.bfloat16


def rows(array: NDArray, count: int) -> NDArray:
    return array.astype(np.float64, order="C").reshape(count, array.shape[-1])


def as_tensor(array: NDArray, dtype: np.dtype) -> Tensor:
    return torch.from_numpy(array.astype(dtype))


@cache
def kernels() -> ModuleType:
    from torchssm.kernels.cpu.stream import steps  # Numba loads on first need.

    return steps
