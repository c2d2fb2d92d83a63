"""What contenders share."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch

# Does the timed work, and returns the number that contenders must agree on, or an array of it and
# its gradient. If finding that is no part of the work, it returns a function that finds it.
Run = Callable[[], Any]


class Contender(NamedTuple):
    package: str
    ways: list[Callable[[Any], Run | None]]  # None for a problem that this way cannot do


class Cost(NamedTuple):
    operations: float  # a multiply-add counts as two
    bytes: float  # read or written once: the operands and the results, but no workspace


class Target:
    """Where contenders put their arrays. The benchmark sets it once, from --device."""

    device = torch.device("cpu")


def tensor(array: np.ndarray) -> torch.Tensor:
    return torch.tensor(array, device=Target.device)


def optional_tensor(array: np.ndarray | None) -> torch.Tensor | None:
    return None if array is None else tensor(array)


def ragged_lengths(rng: np.random.Generator, batch: int, steps: int) -> np.ndarray:
    return rng.integers(steps // 2, steps, batch, endpoint=True)


def sequences(padded: np.ndarray, lengths: np.ndarray | None) -> list[np.ndarray]:
    if lengths is None:
        return list(padded)
    return [sequence[:length] for sequence, length in zip(padded, lengths, strict=True)]


def with_gradient(function: Callable[..., torch.Tensor], arrays: tuple[np.ndarray, ...]) -> Run:
    parameters = [tensor(array).requires_grad_() for array in arrays]

    def run() -> torch.Tensor:
        total = function(*parameters).sum()
        torch.autograd.grad(total, parameters)
        return total.detach()

    return run


def jitted(function: Callable[..., Any], *arrays: Any) -> Run:
    import jax

    jax.config.update("jax_enable_x64", bool(arrays[-1].dtype == np.float64))
    jax.config.update("jax_default_matmul_precision", "highest")  # as torch does on a GPU
    compiled, arguments = jax.jit(function), jax.device_put(arrays)
    return lambda: jax.block_until_ready(compiled(*arguments))[0]
