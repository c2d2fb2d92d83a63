"""One-step prediction errors, recovered for all steps at once from a filter's output."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchssm import functional as F
from torchssm._core import Batch, apply, eliminate, push


class Innovations(NamedTuple):
    """Each coordinate of y given the past and the coordinates before it."""

    values: Tensor  # (B, T, D), standardised; 0 where not kept
    variances: Tensor  # (B, T, D)
    kept: Tensor  # (B, T, D), False where missing or certain
    sensor: Tensor  # (B, T, D, n), the observation matrix, standardised likewise
    cov: Tensor  # (B, T, n, n), of the predicted state


def innovate(batch: Batch, system: F.LinearGaussian, filtered: F.KalmanFiltered) -> Innovations:
    """Take a system with T-1 transitions, and its filtered states."""
    mean = apply(system.transition, filtered.mean[:, :-1])
    if system.transition_offset is not None:
        mean = mean + system.transition_offset
    cov = push(system.transition, filtered.cov[:, :-1]) + system.transition_cov
    mean = torch.cat([system.initial_mean.expand_as(filtered.mean[:, 0])[:, None], mean], 1)
    cov = torch.cat([system.initial_cov.expand_as(filtered.cov[:, 0])[:, None], cov], 1)

    seen, noise = batch.observed, system.observation_cov
    noise = noise.dense() if isinstance(noise, F.Diagonal) else noise
    sensor = system.observation.where(seen[..., None], 0.0)
    errors = batch.y.where(seen, 0.0) - apply(sensor, mean)
    if system.observation_offset is not None:
        errors = errors - system.observation_offset.where(seen, 0.0)
    factor = eliminate(push(sensor, cov) + noise.where(seen[..., None] & seen[..., None, :], 0.0))
    whiten = factor.inverse * (factor.kept * factor.pivots.rsqrt())[..., None]
    return Innovations(apply(whiten, errors), factor.pivots, factor.kept, whiten @ sensor, cov)
