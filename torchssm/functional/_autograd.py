"""Custom operators whose first derivative is a kernel and whose higher ones are plain torch."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd import Function

from torchssm._core import gradients_are_batched, is_jit_tracing, readable

Gradients = Sequence[Tensor | None]
Backward = Callable[[Sequence[Any], Sequence[Tensor], Gradients, Sequence[bool]], Gradients]


class Operator:
    """A kernel, called directly in eager mode and as `overload` by whatever traces or batches.

    Going through the dispatcher would cost more than a small problem does.
    """

    def __init__(self, compute: Callable[..., Any], overload: Any) -> None:
        self.compute, self.overload = compute, overload
        self.differentiable: Callable[..., Any] = overload

    def __call__(self, *args: Any) -> Any:
        if not readable(*args) or is_jit_tracing():
            return self.overload(*args)
        if torch.is_grad_enabled() and any(getattr(arg, "requires_grad", False) for arg in args):
            return self.differentiable(*args)
        return self.compute(*args)


def define_op(name: str, compute: Callable[..., Any], fake: Callable[..., Any]) -> Operator:
    """Register `torch.ops.torchssm.<name>`, typed by the annotations of `compute`.

    `torch.library.custom_op` would do the same, but imports the compiler on its first call.
    """
    qualified = f"torchssm::{name}"
    schema = torch.library.infer_schema(compute, mutates_args=())
    torch.library.define(qualified, schema, tags=(torch.Tag.pt2_compliant_tag,))
    torch.library.impl(qualified, "cpu", compute)
    torch.library.register_fake(qualified, fake)
    return Operator(compute, getattr(torch.ops.torchssm, name).default)


def editable(result: Tensor) -> Tensor:
    """Copy a small result that the backward pass has saved, so that `result /= n` is allowed."""
    return result.clone() if result.requires_grad else result


def needs_gradient(operands: Iterable[Tensor]) -> bool:
    return torch.is_grad_enabled() and any(operand.requires_grad for operand in operands)


def as_array(tensor: Tensor) -> Any:
    """Return the contiguous NumPy array that a kernel takes, sharing memory where it can."""
    return tensor.contiguous().numpy(force=True)


def register_backward(
    op: Operator, backward: Backward, reference: Callable[..., Gradients], num_results: int
) -> None:
    """Differentiate `op` by `backward`, or through `reference` under `create_graph=True`.

    Args:
        op: Returns a tuple: `num_results` results, then any tensors kept only for `backward`.
        backward: Maps (inputs, outputs, gradients of the results, which inputs need a gradient) to
            one gradient or None for each input. An unused result's gradient is None.
        reference: Maps the op's inputs to its results in plain torch.
        num_results: How many of the outputs are differentiable.
    """

    def setup_context(ctx: Any, inputs: Sequence[Any], output: Sequence[Tensor]) -> None:
        ctx.set_materialize_grads(False)
        ctx.mark_non_differentiable(*output[num_results:])
        ctx.options = {i: value for i, value in enumerate(inputs) if not isinstance(value, Tensor)}
        tensors = list(inputs)
        for index in ctx.options:
            tensors[index] = None
        ctx.save_for_backward(*tensors, *output)

    def forward(ctx: Any, *inputs: Any) -> Any:
        output = op.compute(*inputs)
        setup_context(ctx, inputs, output)
        return output

    def differentiate(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        saved, grads, needed = ctx.saved_tensors, grads[:num_results], ctx.needs_input_grad
        inputs = list(saved[: len(needed)])
        for index, option in ctx.options.items():
            inputs[index] = option
        if all(grad is None for grad in grads):
            return (None,) * len(inputs)
        if torch.is_grad_enabled() or gradients_are_batched():
            return recompute(reference, inputs, grads, needed)
        return tuple(backward(inputs, saved[len(inputs) :], grads, needed))

    torch.library.register_autograd(op.overload, differentiate, setup_context=setup_context)
    methods = {"forward": staticmethod(forward), "backward": staticmethod(differentiate)}
    function: Any = type(op.overload.__name__.partition(".")[0], (Function,), methods)
    op.differentiable = function.apply


def recompute(
    reference: Callable[..., Gradients],
    inputs: Sequence[Any],
    grads: Gradients,
    needed: Sequence[bool],
) -> tuple[Tensor | None, ...]:
    """Return input gradients that, where gradients are enabled, can be differentiated again."""
    create_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        # Aliases keep the derivatives partial when one input was computed from another.
        aliases = [x.view_as(x) if need else x for x, need in zip(inputs, needed, strict=True)]
        outputs = reference(*aliases)
    used = [
        (result, grad)
        for result, grad in zip(outputs, grads, strict=True)
        if grad is not None and result is not None and result.requires_grad
    ]
    if not used:
        return (None,) * len(inputs)
    results, weights = zip(*used, strict=True)
    wanted = [alias for alias, need in zip(aliases, needed, strict=True) if need]
    found = iter(
        torch.autograd.grad(results, wanted, weights, create_graph=create_graph, allow_unused=True)
    )
    return tuple(next(found) if need else None for need in needed)
