"""The least memory that a pass of a particle filter holds."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from torchssm._core import Batch, check_memory, is_negligible

_INDEX = 8  # bytes of an ancestor's index


def check_pass(
    batch: Batch, count: int, graph_steps: int | None, parameters: Callable[[], Iterable[Tensor]]
) -> None:
    """Count one step's work, and the graph of `graph_steps` steps; of all, if that is None."""
    size, steps, dim = batch.y.shape
    numbers = 5 + dim
    is_long = not is_negligible(size * steps * count * batch.y.itemsize)  # a look takes time
    if is_long and torch.is_grad_enabled() and any(p.requires_grad for p in parameters()):
        numbers += 2 * min(steps, graph_steps or steps)
    num_bytes = size * count * (numbers * batch.y.itemsize + _INDEX)
    what = "Filtering, with its graph for gradients," if numbers > 5 + dim else "Filtering"
    check_memory(what, num_bytes, batch.y, num_particles=count, sequences=size, steps=steps)


def check_history(batch: Batch, count: int) -> None:
    """Count the ancestors, and the particles and weights twice: by step, and stacked."""
    size, steps, _ = batch.y.shape
    num_bytes = size * steps * count * (4 * batch.y.itemsize + _INDEX)
    check_memory("Smoothing", num_bytes, batch.y, num_particles=count, sequences=size, steps=steps)
