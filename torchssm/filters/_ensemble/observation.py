"""An observation as an ensemble sees it, in units of its noise."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchssm._core import LOG_ROOT_TWO_PI, refuse, widen
from torchssm.functional.internal import observed_block
from torchssm.models import Law


class Whitened(NamedTuple):
    """Missing coordinates are 0 throughout, so they move nothing and cost nothing."""

    spread: Tensor  # (B, 1, N, D): each member's predicted observation less their mean
    innovation: Tensor  # (B, 1, 1, D): the observation less that mean
    cost: Tensor  # (B,): the noise's normalising constant, as minus a log-density


def whiten(emission: Law, y: Tensor, is_local: bool, failure: str) -> Whitened:
    """Compare y (B, 1, D) with the members' predictions, under their average noise."""
    seen = ~y.isnan()
    predicted, noise = _moments(emission)
    predicted = predicted.where(seen, 0.0)
    center = predicted.mean(1, keepdim=True)
    rows = torch.cat([predicted, widen(y).where(seen, 0.0)], 1) - center
    if noise.ndim == 2:
        scale = noise.where(seen[:, 0], 1.0).sqrt()
        rows = rows / scale[:, None]
    elif is_local:
        raise ValueError(
            "localization needs independent observation noise, but emission returns a "
            f"{type(emission.distribution).__name__}. Use Normal(mean, scale), or no localization."
        )
    else:
        factor, status = torch.linalg.cholesky_ex(observed_block(noise, seen[:, 0]))
        factor = refuse(factor, status != 0, failure)
        rows = torch.linalg.solve_triangular(factor, rows.mT, upper=False).mT
        scale = factor.diagonal(dim1=-2, dim2=-1)
    cost = (scale.log() + LOG_ROOT_TWO_PI).where(seen[:, 0], 0.0).sum(1)
    cost = refuse(cost, ~(cost + rows.sum((1, 2))).isfinite(), failure)
    return Whitened(rows[:, None, :-1], rows[:, None, -1:], cost)


def _moments(emission: Law) -> tuple[Tensor, Tensor]:
    """Return means (B, N, D), and the average noise: variances (B, D) or covariances (B, D, D)."""
    distribution, shape = emission.distribution, (*emission.shape, emission.size)
    try:
        mean = widen(emission.mean)
        if hasattr(distribution, "covariance_matrix"):
            cov = distribution.covariance_matrix.expand(*shape, -1)
            return mean, widen(cov[:, 0] if cov.stride(1) == 0 else cov.mean(1))
        if emission.base.event_shape or emission.num_categories or emission.is_circular:
            raise NotImplementedError
        return mean, widen(emission.variance).mean(1)
    except NotImplementedError:
        raise ValueError(
            "EnsembleKalmanFilter needs an emission that is multivariate normal, or element-wise "
            f"with a mean and a variance on the real line; got {type(distribution).__name__}. "
            "Use ParticleFilter."
        ) from None
