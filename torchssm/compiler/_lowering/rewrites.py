"""Functions that are traced in another form, as torch's own cannot be."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchssm._core import refuse


def _determinant(matrix: Tensor) -> Tensor:
    """Torch's own gradient takes an SVD."""
    sign, log_size = torch.linalg.slogdet(matrix)
    return sign * log_size.exp()


def _one_hot(input: Tensor, num_classes: int = -1) -> Tensor:
    """Torch's own reads the values, to check their range."""
    if num_classes < 0:  # The shape depends on the values too.
        return one_hot(input)
    is_outside = (input < 0) | (input >= num_classes)
    places = refuse(input, is_outside, f"one_hot needs classes from 0 to {num_classes - 1}.")
    return (places[..., None] == torch.arange(num_classes)).long()


REWRITES: dict[Any, Callable[..., Tensor]] = {
    torch.det: _determinant,
    torch.linalg.det: _determinant,
    Tensor.det: _determinant,
    one_hot: _one_hot,
}
