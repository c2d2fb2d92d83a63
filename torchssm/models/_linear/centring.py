"""A change of states that centres regressors which lie far from 0.

A level and the coefficient of such a regressor have huge errors that cancel. The level at the
regressor's mean, `level + mean * coefficient`, has no such error, and a flat prior serves for both.
New states are `x + shift @ x`. As `shift @ shift` is 0, `-shift` changes them back.
"""

from typing import cast

import torch
from torch import Tensor

from torchssm import functional as F
from torchssm._core import Batch, apply, identity_like, push, symmetrize

_DISTANT = 1e3  # standard deviations


@torch.no_grad()
def centring_shift(system: F.LinearGaussian, mask: Tensor, batch: Batch) -> Tensor | None:
    """Return (B, n, n) for a system that is diffuse in `mask` (n,), or None if it needs none."""
    rows, size = system.observation, len(mask)
    if rows.ndim == 2:
        return None
    seen = batch.observed[..., None]
    count = seen.sum(1).clamp(min=1)
    mean = rows.where(seen, 0.0).sum(1) / count  # (B, D, n)
    spread = ((rows - mean[:, None]).where(seen, 0.0).square().sum(1) / count).sqrt()
    is_steady = mask & (mean.abs() > _DISTANT * spread)
    moves = (system.transition != identity_like(rows)).reshape(-1, size, size).any(0)
    # For each series, the steadiest term whose state moves no other stands for the level.
    is_level = is_steady & ~moves.any(0) & ((mean != 0).sum(1, keepdim=True) == 1)
    order = (spread + 1e-12 * mean.abs()).where(is_level, torch.inf)
    is_level = is_level & (order.argmin(2, keepdim=True) == torch.arange(size, device=mask.device))
    ratios = mean / mean.where(is_level, 0.0).sum(2, keepdim=True)
    # One step shows no spread.
    is_far = is_steady & ((spread > 0) | (ratios.abs() > _DISTANT)) & ratios.isfinite()
    is_far = is_far & ~moves.any(1) & ~is_level.any(1, keepdim=True)
    return is_level.to(rows).mT @ ratios.where(is_far, 0.0) if is_far.any() else None


def shifted_system(system: F.LinearGaussian, shift: Tensor) -> F.LinearGaussian:
    """Change the states of all but the start. Transition operands come out as (B, 1 or T, ...)."""
    forward, back = (identity_like(shift) + sign * shift[:, None] for sign in (1, -1))
    return system._replace(
        transition=forward @ system.transition @ back,
        transition_cov=symmetrize(push(forward, system.transition_cov)),
        transition_offset=apply(forward, cast(Tensor, system.transition_offset)),
        observation=system.observation @ back,
    )


def restored(shift: Tensor | None, mean: Tensor, *covs: Tensor) -> tuple[Tensor, ...]:
    """Change states (..., B, T, n), and covariances between them, back."""
    if shift is None:
        return mean, *covs
    back = identity_like(shift) - shift[:, None]
    return apply(back, mean), *(push(back, cov) for cov in covs)
