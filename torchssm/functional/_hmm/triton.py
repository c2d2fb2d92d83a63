"""The `triton` back end: one launch for the forward recursion and one for the backward.

What has no kernel goes to `portable`: paths, the smoother's derivatives and `torch.func`.
"""

from collections.abc import Sequence
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from torchssm._core import keep, under_transform
from torchssm.functional._autograd import Gradients, define_op, needs_gradient, register_backward
from torchssm.functional._hmm.operands import Pairs, Potentials
from torchssm.functional._hmm.portable import portable

MOST_STATES = 64  # the transition matrix must fit in one program's registers


def log_likelihood(potentials: Potentials) -> Tensor:
    if under_transform():
        return portable(potentials).log_likelihood(potentials)
    return _filter_op(*potentials, needs_gradient(potentials), False)[0]


def filter(potentials: Potentials) -> tuple[Tensor, Tensor]:
    if under_transform():
        return portable(potentials).filter(potentials)
    total, probs, _ = _filter_op(*potentials, True, True)
    return probs, total


def smooth(potentials: Potentials, pairs: Pairs) -> tuple[Tensor, Tensor | None, Tensor]:
    if under_transform() or needs_gradient(potentials):
        return portable(potentials).smooth(potentials, pairs)
    total, _, log_filtered = _filter_op(*potentials, True, False)
    possible = (~total.isneginf()).to(total.dtype)
    moves, lengths = potentials.log_transition, potentials.lengths
    probs, joint = _backward_op(moves, log_filtered, lengths, possible, None, pairs == "steps")
    return probs, None if pairs == "none" else joint[:, 0] if pairs == "sum" else joint, total


def viterbi(potentials: Potentials) -> tuple[Tensor, Tensor]:
    return portable(potentials).viterbi(potentials)


def sample(potentials: Potentials, uniforms: Tensor) -> tuple[Tensor, Tensor]:
    return portable(potentials).sample(potentials, uniforms)


def _filter(
    log_initial: Tensor,
    log_transition: Tensor,
    log_emission: Tensor,
    lengths: Tensor,
    keep_logs: bool,
    keep_probs: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    """Return log-likelihoods (B,), then filtered probabilities and their logs, where kept."""
    inputs = [x.contiguous() for x in (log_initial, log_transition, log_emission, lengths)]
    totals = log_emission.new_empty(lengths.shape)
    log_filtered = log_emission.new_full(log_emission.shape if keep_logs else (1,), -torch.inf)
    with torch.cuda.device_of(log_emission):
        _kernels(log_emission).forward[(len(lengths),)](
            *inputs,
            log_filtered,
            totals,
            *log_emission.shape[1:],
            _stride(log_initial),
            _stride(log_transition),
            KEEP=keep_logs,
            **_options(log_transition),
        )
    return totals, log_filtered.exp() if keep_probs else totals.new_zeros(1), log_filtered


def _filter_outputs(*inputs: Any) -> tuple[Tensor, ...]:
    *_, log_emission, lengths, keep_logs, keep_probs = inputs
    shapes = [log_emission.shape if kept else (1,) for kept in (keep_probs, keep_logs)]
    return tuple(log_emission.new_empty(shape) for shape in (lengths.shape, *shapes))


def _backward(
    log_transition: Tensor,
    log_filtered: Tensor,
    lengths: Tensor,
    grad_totals: Tensor,
    grad_probs: Tensor | None,
    steps: bool,
) -> tuple[Tensor, Tensor]:
    """Return the gradients of emissions (B, T, K) and of transitions (B, 1|T-1, K, K)."""
    outputs = _backward_outputs(log_transition, log_filtered, steps)
    seeds = log_filtered if grad_probs is None else grad_probs  # unread if there are none
    inputs = [x.contiguous() for x in (log_transition, log_filtered, lengths, grad_totals, seeds)]
    with torch.cuda.device_of(log_filtered):
        _kernels(log_filtered).backward[(len(lengths),)](
            *inputs,
            *outputs,
            *log_filtered.shape[1:],
            _stride(log_transition),
            FILTERED=grad_probs is not None,
            STEPS=steps,
            **_options(log_transition),
        )
    return outputs


def _backward_outputs(*inputs: Any) -> tuple[Tensor, Tensor]:
    _, log_filtered, *_, steps = inputs
    batch_size, num_steps, size = log_filtered.shape
    pairs = log_filtered.new_zeros(batch_size, num_steps - 1 if steps else 1, size, size)
    return log_filtered.new_zeros(log_filtered.shape), pairs


def _kernels(steps: Tensor) -> ModuleType:
    """Return the kernels, if they can run on this (B, T, K) tensor."""
    if steps.shape[2] > MOST_STATES:
        raise ValueError(
            f"backend='triton' takes at most {MOST_STATES} states, got {steps.shape[2]}. "
            "Use backend='auto'."
        )
    try:
        from torchssm.kernels.triton import hmm
    except ImportError as error:
        raise ImportError(
            "backend='triton' needs Triton: pip install 'torchssm[triton]'."
        ) from error
    if not (steps.is_cuda or (steps.is_cpu and hmm.INTERPRETED)):
        raise ValueError(
            f"backend='triton' needs CUDA tensors, got {steps.device}. Use backend='auto'."
        )
    return hmm


def _stride(operand: Tensor) -> int:
    return operand.shape[1:].numel() if operand.shape[0] > 1 else 0


def _options(log_transition: Tensor) -> dict[str, Any]:
    block = max(2, 1 << (log_transition.shape[-1] - 1).bit_length())
    # A single warp reduces without any barrier.
    warps = max(1, block * block // 512)
    return {"BLOCK": block, "VARYING": log_transition.shape[1] > 1, "num_warps": warps}


def _filter_backward(
    inputs: Sequence[Any], outputs: Sequence[Tensor], grads: Gradients, needed: Sequence[bool]
) -> Gradients:
    *potentials, keep_logs, keep_probs = inputs
    log_initial, log_transition, _, lengths = potentials
    # A traced graph can be differentiated later.
    total, _, log_filtered = outputs if keep_logs else _filter_op(*potentials, True, False)
    scale = torch.zeros_like(total) if grads[0] is None else keep(~total.isneginf(), grads[0])
    steps, seeds = needed[1] and log_transition.shape[1] > 1, grads[1] if keep_probs else None
    emission, transition = _backward_op(log_transition, log_filtered, lengths, scale, seeds, steps)
    return (
        emission[:, 0].clone().sum_to_size(log_initial.shape) if needed[0] else None,
        transition.sum_to_size(log_transition.shape) if needed[1] else None,
        emission if needed[2] else None,
        *(None, None, None),
    )


def _filter_reference(*inputs: Any) -> Gradients:
    potentials = Potentials(*inputs[:-2])
    probs, total = portable(potentials).filter(potentials)
    return total, probs if inputs[-1] else None


_filter_op = define_op("hmm_triton_filter", _filter, _filter_outputs)
_backward_op = define_op("hmm_triton_backward", _backward, _backward_outputs)
torch.library.impl("torchssm::hmm_triton_filter", "cuda", _filter)
torch.library.impl("torchssm::hmm_triton_backward", "cuda", _backward)
register_backward(_filter_op, _filter_backward, _filter_reference, num_results=2)
