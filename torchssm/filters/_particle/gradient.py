"""A gradient that reaches chosen parameters alone."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable


def gradient_only(objective: Tensor, parameters: list[Tensor]) -> Tensor:
    """Return zeros whose gradient is that of `objective` for `parameters`, and 0 for all else.

    A proposal reads the model, so its own objective would otherwise pull on the model too.
    """
    if not objective.requires_grad:
        return torch.zeros_like(objective)
    return _GradientOnly.apply([objective], *parameters)  # A list hides it from autograd.


class _GradientOnly(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, hidden: list[Tensor], *parameters: Tensor) -> Tensor:
        ctx.objective, ctx.parameters = hidden[0], parameters
        return torch.zeros_like(hidden[0])

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        return None, *torch.autograd.grad(
            ctx.objective, ctx.parameters, grad, retain_graph=True, allow_unused=True
        )
