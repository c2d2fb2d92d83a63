"""The `cpu` back end: compiled Kalman recursions behind two custom operators."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchssm.functional._autograd import Gradients, define_op, editable, register_backward
from torchssm.functional._kalman import reference
from torchssm.functional._kalman.operands import Operands

_LENGTHS = Operands._fields.index("lengths")


def log_likelihood(operands: Operands) -> Tensor:
    """Return (B,)."""
    return editable(_infer(*operands, "log_likelihood")[-1])


def filter(operands: Operands) -> tuple[Tensor, Tensor, Tensor]:
    """Return means (B, T, n), covariances (B, T, n, n) and the log-likelihood (B,)."""
    mean, cov, _, total = _infer(*operands, "filter")
    return mean, cov, total


def smooth(operands: Operands) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return means, covariances, Cov(x[t], x[t+1]) as (B, T-1, n, n), and the log-likelihood."""
    return _infer(*operands, "smooth")


def _compute(
    y: Tensor,
    lengths: Tensor,
    initial_mean: Tensor,
    initial_cov: Tensor,
    transition: Tensor,
    transition_cov: Tensor,
    observation: Tensor,
    observation_cov: Tensor,
    transition_offset: Tensor,
    observation_offset: Tensor,
    kind: str,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return what `smooth` does, with an empty batch where `kind` has no such result."""
    from torchssm.kernels.cpu.kalman import driver

    system = initial_mean, initial_cov, transition, transition_cov, observation, observation_cov
    problem = _problem([y, lengths, *system, transition_offset, observation_offset])
    total, (mean, cov, cross_cov) = driver.infer(problem, kind, torch.get_num_threads())
    return _like(y, mean), _like(y, cov), _like(y, cross_cov), _like(y, total)


def _fake(y: Tensor, lengths: Tensor, initial_mean: Tensor, *others: Any) -> tuple[Tensor, ...]:
    (batch, steps, _), n, kind = y.shape, initial_mean.shape[-1], others[-1]
    kept = 0 if kind == "log_likelihood" else batch
    cross_cov = y.new_empty(batch if kind == "smooth" else 0, steps - 1, n, n)
    return (
        y.new_empty(kept, steps, n),
        y.new_empty(kept, steps, n, n),
        cross_cov,
        y.new_empty(batch),
    )


def _compute_gradients(
    operands: Sequence[Tensor],
    total: Tensor,
    mean_grad: Tensor | None,
    cov_grad: Tensor | None,
    cross_cov_grad: Tensor | None,
    total_grad: Tensor | None,
    needed: Sequence[bool],
    kind: str,
) -> list[Tensor]:
    """Return the gradients of the `needed` operands. Running the filter again saves its memory."""
    from torchssm.kernels.cpu.kalman import driver

    possible = _array(total) != -np.inf
    weights = None if total_grad is None else np.where(possible, _array(total_grad), 0)
    seeds = [_seed(grad) for grad in (mean_grad, cov_grad, cross_cov_grad)]
    wanted = [need for index, need in enumerate(needed) if index != _LENGTHS]
    threads = torch.get_num_threads()
    grads = driver.gradients(_problem(operands), wanted, weights, seeds, kind == "smooth", threads)
    used = [item for item in zip(Operands._fields, operands, needed, strict=True) if item[-1]]
    results = []
    for (name, operand, _), grad in zip(used, grads, strict=True):
        grad = grad[..., : operand.shape[-1]].reshape(operand.shape)
        if name.endswith("_cov"):
            grad = 0.5 * (grad + grad.swapaxes(-1, -2))
        results.append(_like(operand, grad))
    return results


def _fake_gradients(operands: Sequence[Tensor], *others: Any) -> list[Tensor]:
    return [x.new_empty(x.shape) for x, need in zip(operands, others[-2], strict=True) if need]


def _backward(
    inputs: Sequence[Any], outputs: Sequence[Tensor], grads: Gradients, needed: Sequence[bool]
) -> Gradients:
    *operands, kind = inputs
    found = iter(_gradients(operands, outputs[-1], *grads, needed[: len(operands)], kind))
    return [next(found) if need else None for need in needed]


def _reference(*inputs: Any) -> Gradients:
    operands, kind = Operands(*inputs[:-1]), inputs[-1]
    if kind == "smooth":
        return reference.smooth(operands, audit=False)
    mean, cov, total = reference.filter(operands, audit=False)
    return (mean, cov, None, total) if kind == "filter" else (None, None, None, total)


def _problem(operands: Sequence[Tensor]) -> Any:
    from torchssm.kernels.cpu.kalman import driver

    y, lengths, *system = map(_array, operands)
    return driver.prepare(y, lengths, system)


def _seed(grad: Tensor | None) -> np.ndarray | None:
    return None if grad is None or grad.numel() == 0 else _array(grad)


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.numpy(force=True)


def _like(template: Tensor, array: np.ndarray) -> Tensor:
    if array.size == 0:  # NumPy and torch disagree on the strides of empty arrays.
        return template.new_empty(array.shape)
    dtype = np.float32 if template.dtype == torch.float32 else np.float64
    return torch.from_numpy(np.ascontiguousarray(array, dtype))


_infer = define_op("kalman", _compute, _fake)
_gradients = define_op("kalman_backward", _compute_gradients, _fake_gradients)
register_backward(_infer, _backward, _reference, num_results=4)
