"""What `auto` is on an accelerator: Triton once it has proved itself, else the scan or the loop."""

import warnings
from functools import cache
from importlib.util import find_spec

import torch
from torch import Tensor

from torchssm._core import readable
from torchssm.functional._hmm import reference, triton
from torchssm.functional._hmm.operands import Backend, Pairs, Potentials
from torchssm.functional._hmm.portable import portable, scan_work

# A fused kernel still takes its steps in turn, so a few long sequences go to the scan. Not timed.
_LONG = 4096
_NARROW = 2**12


def log_likelihood(potentials: Potentials) -> Tensor:
    return choose(potentials).log_likelihood(potentials)


def filter(potentials: Potentials) -> tuple[Tensor, Tensor]:
    return choose(potentials).filter(potentials)


def smooth(potentials: Potentials, pairs: Pairs) -> tuple[Tensor, Tensor | None, Tensor]:
    return choose(potentials).smooth(potentials, pairs)


viterbi, sample = triton.viterbi, triton.sample  # these have no kernel to prove


def choose(potentials: Potentials) -> Backend:
    emission, varying = potentials.log_emission, potentials.log_transition.shape[1] > 1
    _, num_steps, size = emission.shape
    if (
        readable(*potentials)
        and size <= triton.MOST_STATES
        and (num_steps <= _LONG or scan_work(potentials) > _NARROW)
        and _has_triton(emission.device)
        and _triton_agrees(emission.device, emission.dtype, size, varying)
    ):
        return triton
    return portable(potentials)


@cache
def _has_triton(device: torch.device) -> bool:
    return device.type == "cuda" and find_spec("triton") is not None


@cache
def _triton_agrees(device: torch.device, dtype: torch.dtype, size: int, varying: bool) -> bool:
    """Compare with `torch`, once for each set of arguments that changes the compiled code."""
    # The caller's modes must not stop this graph, and a caller's checkpoint must not record it.
    unhooked = torch.autograd.graph.saved_tensors_hooks(Tensor.detach, Tensor.detach)
    tolerance = torch.finfo(dtype).eps ** 0.5
    try:
        with torch.inference_mode(False), torch.enable_grad(), unhooked:
            trial = _trial(device, dtype, size, varying)
            found, expected = _answers(triton, trial), _answers(reference, trial)
        torch.testing.assert_close(found, expected, atol=tolerance, rtol=tolerance)
    except Exception as error:  # A compiler or a driver can fail in any way.
        warnings.warn(
            f"The Triton HMM kernels failed their comparison with backend='torch' on {device} "
            f"({dtype}, {size} states), so backend='auto' will not use them. Results are not "
            f"affected; backend='scan' skips this check. {type(error).__name__}: {error}",
            RuntimeWarning,
            stacklevel=2,
        )
        return False
    return True


def _trial(device: torch.device, dtype: torch.dtype, size: int, varying: bool) -> Potentials:
    """Return a small ragged problem with forbidden moves and padding of NaN."""
    generator = torch.Generator().manual_seed(0)
    shapes = (1, size), (1, 4 if varying else 1, size, size), (2, 5, size)
    initial, moves, emitted = (torch.randn(x, generator=generator, device="cpu") for x in shapes)
    moves[..., 1:, 0], emitted[1, 3:] = -torch.inf, torch.nan
    leaves = [x.to(device, dtype).requires_grad_() for x in (initial, moves, 3 * emitted)]
    return Potentials(leaves[0], leaves[1], leaves[2], torch.tensor([5, 3], device=device))


def _answers(backend: Backend, trial: Potentials) -> list[object]:
    probs, total = backend.filter(trial)
    losses = backend.log_likelihood(trial).sum(), probs.square().sum() + total.sum()
    grads = [torch.autograd.grad(loss, trial[:3]) for loss in losses]
    with torch.no_grad():
        forward_only = backend.log_likelihood(trial)
        smoothed = backend.smooth(trial, "sum"), backend.smooth(trial, "steps")
    return [probs, total, grads, forward_only, smoothed]
