"""Weighted particles, and the update of their weights."""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from torchssm._core import may_peek, refuse, under_transform
from torchssm.filters._particle.resampling import effective_sample_size, is_compiled


class Cloud(NamedTuple):
    """Weighted particles."""

    particles: Tensor  # (B, N, n)
    log_weights: Tensor  # (B, N), normalised
    ess: Tensor  # (B,), without gradient
    least_ess: float  # lets a step skip work; NaN where it may not read values

    @classmethod
    def of(cls, particles: Tensor, log_weights: Tensor) -> "Cloud":
        ess = effective_sample_size(log_weights.detach().exp())
        return cls(particles, log_weights, ess, ess.min().item() if may_peek(ess) else math.nan)

    @property
    def weights(self) -> Tensor:
        return self.log_weights.exp()


def reweight(particles: Tensor, log_weights: Tensor, gains: Tensor, t: int) -> tuple[Cloud, Tensor]:
    """Add `gains` (B, N) to the log-weights. Return the cloud, and the log (B,) of their sum.

    A sequence whose weights are all 0 gets -inf and a sample size of 0, and goes on with equal
    weights, so that it cannot spoil the others or their gradients.
    """
    if not may_peek(log_weights):
        return _normalize_guarded(particles, log_weights + gains, t)
    needs_graph = log_weights.requires_grad or gains.requires_grad or under_transform()
    if needs_graph or not is_compiled(log_weights):
        cloud, log_sum = _normalize(particles, log_weights + gains)
    else:
        after, ess, sums, least = _kernel()(log_weights.numpy(), gains.contiguous().numpy())
        cloud = Cloud(particles, torch.from_numpy(after), torch.from_numpy(ess), least)
        log_sum = torch.from_numpy(sums)
    if not math.isnan(cloud.least_ess):
        return cloud, log_sum
    cloud, log_sum = _normalize_guarded(particles, log_weights + gains, t)
    return cloud._replace(least_ess=0.0), log_sum


def refuse_nan(particles: Tensor, t: int) -> Tensor:
    return refuse(particles, particles.isnan(), _not_finite("A state", t))


def _not_finite(what: str, t: int) -> str:
    return (
        f"{what} is not a finite number in sequence {{sequence}} by step {t}. Check that the "
        "model and the proposal give their distributions valid parameters, such as scales "
        "above 0, and that the dynamics do not overflow."
    )


def _normalize_guarded(particles: Tensor, joint: Tensor, t: int) -> tuple[Cloud, Tensor]:
    """Normalise weights that may be all 0, or NaN. The result is safe to resample from."""
    peak = joint.detach().amax(1)
    peak = refuse(peak, ~(peak < torch.inf), _not_finite("A particle's weight", t))
    is_lost = ~peak.isfinite()
    cloud, log_sum = _normalize(particles, joint.masked_fill(is_lost[:, None], 0.0))
    cloud = cloud._replace(ess=cloud.ess.masked_fill(is_lost, 0.0))
    return cloud, log_sum.masked_fill(is_lost, -torch.inf)


def _normalize(particles: Tensor, joint: Tensor) -> tuple[Cloud, Tensor]:
    return Cloud.of(particles, joint.log_softmax(1)), joint.logsumexp(1)


@cache
def _kernel() -> Callable:
    from torchssm.kernels.cpu.particle import weights  # Numba loads on first need.

    return weights.reweight
