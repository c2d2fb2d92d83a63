"""Mixed precision for a model's networks, while its densities and recursions keep their own."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn

_LAYERS = (nn.Linear, nn.Conv1d, nn.Conv2d)


@contextmanager
def networks_autocast(model: nn.Module, device: torch.device) -> Iterator[None]:
    """Hand the caller's autocast on to dense layers: a model's verbs switch it off for all."""
    if not torch.is_autocast_enabled(device.type):
        yield
        return
    dtype, running = torch.get_autocast_dtype(device.type), ExitStack()

    def enter(layer: nn.Module, inputs: Any) -> None:
        running.enter_context(torch.autocast(device.type, dtype, cache_enabled=False))

    def leave(layer: Any, inputs: Any, output: Tensor) -> Tensor:
        running.close()
        return output.to(layer.weight.dtype)

    with ExitStack() as hooks, running:
        for layer in model.modules():
            if isinstance(layer, _LAYERS):
                hooks.enter_context(layer.register_forward_pre_hook(enter))
                hooks.enter_context(layer.register_forward_hook(leave))
        yield
