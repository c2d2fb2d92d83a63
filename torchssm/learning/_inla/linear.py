"""A Kalman filter for each of G parameter points.

The points lie on the last axis, so each operation is one contiguous sweep: with small matrices
that is several times quicker than batched factorisations.
"""

import math
from typing import NamedTuple, cast

import torch
from torch import Tensor

from torchssm import functional as F
from torchssm._core import Batch
from torchssm.models import KalmanModel
from torchssm.models.internal import with_offsets

_LOG_TAU = math.log(math.tau)
CORE_AXES = (1, 2, 2, 2, 2, 2, 1, 1)  # of each field of a system
_SMALL = 4  # the largest inner size at which broadcasting beats a batched product


class Joint(NamedTuple):
    """The state and the observation together, given the state x a step before.

    They are N(slope @ x + mean, cov), with m = n + D values. At the first step there is no x.
    """

    mean: Tensor  # (m, G)
    cov: Tensor  # (m, m, G)
    slope: Tensor  # (m, n, G)


def dense_system(model: KalmanModel, batch: Batch) -> F.LinearGaussian:
    """Return a model's system with a tensor in every field."""
    system = with_offsets(model.build_system(batch))
    if isinstance(noise := system.observation_cov, F.Diagonal):
        system = system._replace(observation_cov=noise.variances.diag_embed())
    return system


def joint_law(model: KalmanModel, step: Batch, is_first: bool) -> tuple[Joint, bool]:
    """Return one point's law for a batch of one step, and whether it holds for every step."""
    fields = list(zip(cast(tuple[Tensor, ...], dense_system(model, step)), CORE_AXES, strict=True))
    is_constant = all(x.ndim == core for x, core in fields[2:])
    first_mean, first_cov, slope, cov, sensor, sensor_cov, mean, shift = (
        x.reshape(x.shape[-core:]) for x, core in fields
    )
    if is_first:
        mean, cov = first_mean, first_cov
    both = torch.cat([torch.eye(len(mean)).to(sensor), sensor])
    size = len(mean)
    cov = both @ cov @ both.T + torch.nn.functional.pad(sensor_cov, (size, 0, size, 0))
    return Joint(torch.cat([mean, sensor @ mean + shift]), cov, both @ slope), is_constant


def predict(law: Joint, mean: Tensor, cov: Tensor) -> tuple[Tensor, Tensor]:
    """Return the joint moments, given those of the state a step before: (n, G) and (n, n, G)."""
    return (law.slope * mean).sum(1) + law.mean, push(law.slope, cov) + law.cov


def push(slope: Tensor, cov: Tensor) -> Tensor:
    """Return `slope @ cov @ slope.T` for each point."""
    if len(cov) > _SMALL:
        slope = slope.permute(2, 0, 1)
        return (slope @ cov.permute(2, 0, 1) @ slope.mT).permute(1, 2, 0).contiguous()
    cross = (slope[:, :, None] * cov).sum(1)
    return (cross[:, None] * slope).sum(2)


def observe(mean: Tensor, cov: Tensor, y: list[float]) -> tuple[Tensor, Tensor, Tensor]:
    """Condition joint moments on y, one value at a time from the last, and drop y's rows.

    Returns the state's mean and covariance, and the log-evidence (G,).
    """
    cost = torch.zeros_like(mean[0])
    for value in reversed(y):
        error, variance, cross = value - mean[-1], cov[-1, -1], cov[-1, :-1]
        mean, cov = mean[:-1], cov[:-1, :-1]
        if math.isnan(value):
            continue
        gain = cross / variance
        cov = torch.addcmul(cov, gain[:, None], cross, value=-1)
        mean = torch.addcmul(mean, gain, error)
        cost += torch.addcdiv(variance.log(), error * error, variance)
    seen = sum(not math.isnan(value) for value in y)
    if len(cov) > 1:
        cov = (cov + cov.transpose(0, 1)) / 2
    return mean, cov, -0.5 * (cost + seen * _LOG_TAU)
