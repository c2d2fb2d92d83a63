"""Resamplers: each maps weights (B, N) to ancestors (B, N), with N w offspring on average.

All of them place points in [0, 1) and look up the particle whose share of the cumulative weight
holds each point. That sum is in float64, so a zero weight is never picked however many there are.
"""

from collections.abc import Callable
from functools import cache
from types import ModuleType

import torch
from torch import Tensor

from torchssm._core import Noise, check_choice, in_functorch, may_peek, refuse, widest_dtype

Resampler = Callable[[Tensor, Noise], Tensor]

_DEFAULT = Noise()


def multinomial(weights: Tensor, noise: Noise = _DEFAULT, num_draws: int | None = None) -> Tensor:
    """Draw independently: N times, or `num_draws` times for a result of shape (B, num_draws)."""
    return _invert(weights, _uniform(weights, num_draws or weights.shape[1], noise))


def stratified(weights: Tensor, noise: Noise = _DEFAULT) -> Tensor:
    """Draw once from each of N equal strata of the cumulative weight."""
    return _invert_strata(weights, _uniform(weights, weights.shape[1], noise))


def systematic(weights: Tensor, noise: Noise = _DEFAULT) -> Tensor:
    """Draw at the same place in every stratum, so offspring number N w rounded up or down."""
    return _invert_strata(weights, _uniform(weights, 1, noise))


def residual(weights: Tensor, noise: Noise = _DEFAULT) -> Tensor:
    """Keep N w copies rounded down, and fill the other slots independently from what is left."""
    weights = weights.detach().to(widest_dtype(weights.device))
    expected = weights * weights.shape[1] / weights.sum(1, keepdim=True)
    copies = (expected + 1e-9).floor()  # Rounding must not take equal weights' one copy away.
    num_kept = copies.sum(1, keepdim=True)
    slots = torch.arange(weights.shape[1], dtype=weights.dtype, device=weights.device)
    is_kept = slots < num_kept
    kept = _invert(copies, torch.where(is_kept, (slots + 0.5) / num_kept, 0))
    return torch.where(is_kept, kept, multinomial((expected - copies).clamp(min=0), noise))


RESAMPLERS: dict[str, Resampler] = {
    "multinomial": multinomial,
    "stratified": stratified,
    "systematic": systematic,
    "residual": residual,
}


def check_resampler(resampler: str | Resampler) -> str | Resampler:
    return resampler if callable(resampler) else check_choice("resampler", resampler, RESAMPLERS)


def as_resampler(resampler: str | Resampler) -> Resampler:
    """Look up a name, or make a user's function answer for what it returns."""
    if not callable(resampler):
        return RESAMPLERS[check_choice("resampler", resampler, RESAMPLERS)]

    def checked(weights: Tensor, noise: Noise) -> Tensor:
        picks, count = resampler(weights.detach(), noise), weights.shape[1]
        if not torch.is_tensor(picks) or (picks.shape, picks.dtype) != (weights.shape, torch.int64):
            got = f"{picks.dtype} {tuple(picks.shape)}" if torch.is_tensor(picks) else type(picks)
            raise ValueError(
                f"resampler must return int64 ancestors of shape {tuple(weights.shape)}, as the "
                f"weights have; got {got}."
            )
        inside = picks.clamp(0, count - 1)
        problem = f"resampler must return indices from 0 to {count - 1}, got {{value}}."
        return refuse(inside, picks != inside, problem, picks)

    return checked


def everyone(like: Tensor) -> Tensor:
    """Return the ancestors (..., N) of particles that do not resample: 0, ..., N - 1."""
    return torch.arange(like.shape[-1], device=like.device).expand(like.shape)


def effective_sample_size(weights: Tensor) -> Tensor:
    """Return 1 / sum(w²) of normalised weights (..., N): from 1 to N."""
    return torch.linalg.vecdot(weights, weights).reciprocal()


def _uniform(weights: Tensor, count: int, noise: Noise) -> Tensor:
    return noise.uniform((len(weights), count), widest_dtype(weights.device), weights.device)


def _invert_strata(weights: Tensor, offsets: Tensor) -> Tensor:
    """Find the particle under each point (i + offsets[:, i]) / N."""
    if is_compiled(weights):
        return _run(_kernels().invert_strata, weights, offsets)
    count = weights.shape[1]
    return _search(weights, (torch.arange(count, device=weights.device) + offsets) / count)


def _invert(weights: Tensor, points: Tensor) -> Tensor:
    """Find the particle under each of `points` (B, M)."""
    if is_compiled(weights):
        return _run(_kernels().invert, weights, points)
    return _search(weights, points)


def _search(weights: Tensor, points: Tensor) -> Tensor:
    """Invert by bisection, on any device."""
    weights = weights.detach().to(points.dtype)
    # A parallel sum can rise or fall by rounding where a weight is zero.
    edges = torch.where(weights > 0, weights.cumsum(1), 0).cummax(1).values
    total = edges[:, -1:].contiguous()
    last_positive = torch.searchsorted(edges, total)
    return torch.searchsorted(edges, points * total, right=True).minimum(last_positive)


def is_compiled(weights: Tensor) -> bool:
    """Whether the kernels can read this tensor's memory; traced tensors have none."""
    is_real = weights.dtype in (torch.float32, torch.float64)
    return is_real and may_peek(weights) and not in_functorch()


def _run(kernel: Callable, weights: Tensor, points: Tensor) -> Tensor:
    return torch.from_numpy(kernel(weights.contiguous().numpy(force=True), points.numpy()))


@cache
def _kernels() -> ModuleType:
    from torchssm.kernels.cpu.particle import resampling  # Numba loads on first need.

    return resampling
