"""Functions that are traced in another form, as torch's own cannot be."""

from collections.abc import Callable
from functools import partial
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


def _gradient(*args: Any, create_graph: bool = False, **options: Any) -> Any:
    """Without a graph, torch differentiates a solve through its LU factors."""
    found = partial(torch.autograd.grad, create_graph=True)(*args, **options)
    return found if create_graph else tuple(x if x is None else x.detach() for x in found)


REWRITES: dict[Any, Callable[..., Any]] = {
    torch.autograd.grad: _gradient,
    torch.det: _determinant,
    torch.linalg.det: _determinant,
    Tensor.det: _determinant,
    one_hot: _one_hot,
}
