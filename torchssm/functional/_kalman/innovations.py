"""One-step prediction errors, recovered for all steps at once from a filter's output."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchssm._core import apply, deviations, eliminate, keep, push, valid_steps
from torchssm.functional._kalman.operands import Operands
from torchssm.functional._recursion import linear_recursion


class Innovations(NamedTuple):
    """Each coordinate of y given the past and the coordinates before it."""

    values: Tensor  # (B, T, m), standardised; 0 where not kept
    variances: Tensor  # (B, T, m)
    present: Tensor  # (B, T, m), False where missing or past a length
    kept: Tensor  # (B, T, m), False there and where certain
    sensor: Tensor  # (B, T, m, n), the observation matrix, standardised likewise
    cov: Tensor  # (B, T, n, n), of the predicted state

    @property
    def gain(self) -> Tensor:
        """(B, T, n, m): from standardised values to the state."""
        return self.cov @ self.sensor.mT


def innovate(
    operands: Operands, mean: Tensor, cov: Tensor, rounding: Tensor | None = None
) -> Innovations:
    """Take filtered states. A deviation of at most `rounding` (B, T, m) counts as 0.

    Operands need only broadcast against (B, T), or (B, T-1).
    """
    y, _, first_mean, first_cov, move, kick, sensor, noise, push_, offset = operands
    means = apply(move, mean[:, :-1]) + push_
    covs = push(move, cov[:, :-1]) + kick
    mean = torch.cat([first_mean.expand_as(mean[:, 0])[:, None], means], 1)
    cov = torch.cat([first_cov.expand_as(cov[:, 0])[:, None], covs], 1)

    seen = operands.present()
    sensor = sensor.where(seen[..., None], 0.0)
    errors = y.where(seen, 0.0) - apply(sensor, mean) - offset.where(seen, 0.0)
    spread = push(sensor, cov) + noise.where(seen[..., None] & seen[..., None, :], 0.0)
    if rounding is not None:
        rounding = rounding + (4 * torch.finfo(y.dtype).eps) ** 0.5 * deviations(spread)
    factor = eliminate(spread, rounding)
    whiten = factor.inverse * (factor.kept * factor.pivots.rsqrt())[..., None]
    return Innovations(
        apply(whiten, errors), factor.pivots, seen, factor.kept, whiten @ sensor, cov
    )


def responses(operands: Operands, steps: Innovations, directions: Tensor) -> Tensor:
    """Return (B, T, n, d): how predicted means move with the first, along (1|B, n, d)."""
    size, count = steps.values.shape[:2]
    first = directions.expand(size, -1, -1).movedim(-1, 0)[:, :, None]
    drive = torch.nn.functional.pad(first, (0, 0, 0, count - 1))
    return linear_recursion(_closed_loop(operands, steps), drive).movedim(0, -1)


def smoothed_responses(operands: Operands, steps: Innovations, predicted: Tensor) -> Tensor:
    """Turn what `responses` returned into the same for smoothed means."""
    pulls = (steps.sensor.mT @ (steps.sensor @ predicted)).movedim(-1, 0)
    scores = linear_recursion(_closed_loop(operands, steps).mT.flip(1), pulls.flip(2)).flip(2)
    return predicted - steps.cov @ scores.movedim(0, -1)


def _closed_loop(operands: Operands, steps: Innovations) -> Tensor:
    """Return (B, T-1, n, n), from one predicted mean to the next; 0 past a length."""
    move, sensor = operands.transition, steps.sensor[:, :-1]
    loop = move - move @ steps.gain[:, :-1] @ sensor
    return keep(valid_steps(operands.lengths - 1, sensor.shape[1]), loop)
