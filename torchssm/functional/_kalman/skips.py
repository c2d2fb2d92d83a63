"""Proof that a filter skipped a value that was not certain.

A filter skips a value whose variance is within its rounding error. A vague start or singular noise
can raise that error above a real variance. But whatever came before, a value has at least the
variance that its own step's noise gives it, and no recursion rounds that.
"""

import torch
from torch import Tensor

from torchssm._core import apply, deviations, eliminate, keep, push, readable, widen
from torchssm.functional._kalman.operands import Operands

_MARGIN = 64  # rounding errors of the operands that a variance must exceed to count as real


def mistaken(kept: Tensor, operands: Operands) -> Tensor:
    """Tell for each sequence (B,) whether a value not `kept` (B, T, m) has noise of its own."""
    y, steps = operands.y, operands.y.shape[1]
    present = operands.present()
    skipped = present & ~kept
    found = skipped.flatten(1).any(1)
    if readable(found) and not found.any():
        return found
    matrix = keep(present, widen(operands.observation.detach()))
    pairs = present[..., None] & present[..., None, :]
    noise_cov = keep(pairs, widen(operands.observation_cov.detach()))
    kicks = widen(operands.transition_cov.detach()).expand(-1, steps - 1, -1, -1)
    kicks = torch.nn.functional.pad(kicks, (0, 0, 0, 0, 1, 0))
    scale, eps = deviations(noise_cov), torch.finfo(y.dtype).eps
    # The sensors' noise is also tried alone, as the sum can round it away.
    noisy = _has_variance(noise_cov, scale, eps) | _has_variance(
        push(matrix, kicks) + noise_cov, scale + apply(matrix.abs(), deviations(kicks)), eps
    )
    return (skipped & noisy).flatten(1).any(1)


def _has_variance(cov: Tensor, scale: Tensor, eps: float) -> Tensor:
    """Tell which coordinates clearly vary given those before them. `scale` bounds their terms."""
    _, inverse, pivots, kept = eliminate(cov, (4 * torch.finfo(cov.dtype).eps) ** 0.5 * scale)
    return kept & (pivots > _MARGIN * eps * apply(inverse.abs(), scale).square())
