"""Transition matrices with a preference or a pattern."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import Dirichlet

from torchssm._core import as_tensor, check_count, check_memory, check_nonnegative
from torchssm.parameters import Simplex
from torchssm.transitions._dense import Dense


class Sticky(Dense):
    """A free matrix under a Dirichlet prior that favours staying put.

    Args:
        stickiness: Imagined extra stays in each state.
        concentration: The Dirichlet concentration of every move; 1 adds nothing.

    Attributes:
        initial, matrix: (K,) and (K, K), as for `Dense`.
    """

    def __init__(
        self, num_states: int, stickiness: float = 10.0, concentration: float = 1.0
    ) -> None:
        super().__init__(num_states)
        if not check_nonnegative("concentration", concentration):
            raise ValueError("concentration must be above 0, got 0. Use 1 for a flat prior.")
        stays = check_nonnegative("stickiness", stickiness) * torch.eye(num_states)
        self.set_prior("matrix", Dirichlet(concentration + stays))


class Masked(Dense):
    """A matrix in which only some moves are possible.

    Args:
        mask: (K, K), true where `[from, to]` is allowed.
        initial_mask: (K,), true where a sequence may start; by default anywhere.

    Attributes:
        initial, matrix: (K,) and (K, K), as for `Dense`.
    """

    def __init__(self, mask: Any, initial_mask: Any = None) -> None:
        mask = as_tensor("mask", mask)
        size = len(mask) if mask.ndim else 1
        super().__init__(size)
        self._matrix = _uniform_over("mask", mask, (size, size))
        if initial_mask is not None:
            self._initial = _uniform_over("initial_mask", initial_mask, (size,))


class LeftToRight(Masked):
    """Starts in state 0, and at each step stays or advances by at most `max_jump` states.

    Attributes:
        initial, matrix: (K,) and (K, K), as for `Dense`.
    """

    def __init__(self, num_states: int, max_jump: int = 1) -> None:
        size = check_count("num_states", num_states)
        check_memory("Building LeftToRight", 24 * size**2, num_states=size)
        states = torch.arange(size)
        jumps = states - states[:, None]
        super().__init__((jumps >= 0) & (jumps <= check_count("max_jump", max_jump)), states == 0)


def check_mask(name: str, mask: Any, shape: tuple[int, ...]) -> Tensor:
    mask = as_tensor(name, mask)
    if mask.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, got {tuple(mask.shape)}.")
    if ((mask != 0) & (mask != 1)).any():
        raise ValueError(f"{name} must hold true or false. Assign values to the model afterwards.")
    return mask.bool()


def _uniform_over(name: str, mask: Any, shape: tuple[int, ...]) -> Simplex:
    mask = check_mask(name, mask, shape)
    if not mask.any(-1).all():
        raise ValueError(f"{name} has a row that allows nothing. A final state may stay put.")
    return Simplex(mask / mask.sum(-1, keepdim=True), masked=True)
