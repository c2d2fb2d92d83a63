"""Gaussian mixtures with fewer components and the same mean and covariance."""

from typing import NamedTuple

from torch import Tensor

from torchssm._core import log_normalize


class Components(NamedTuple):
    """Weighted Gaussians. The weights need not sum to 1, and may be 0."""

    log_weights: Tensor  # (..., N)
    mean: Tensor  # (..., N, n)
    cov: Tensor  # (..., N, n, n)


def merge(log_weights: Tensor, mean: Tensor, cov: Tensor) -> Components:
    """Replace N components by the one with their total weight, mean and covariance.

    The axis N is dropped, and those before it broadcast. Components that all have weight 0 count
    equally, so that the result is still a Gaussian, and its gradients are finite.
    """
    log_shares, log_total = log_normalize(log_weights)
    shares = log_shares.exp().masked_fill(log_total.isneginf()[..., None], 1 / log_shares.shape[-1])
    center = (shares[..., None] * mean).sum(-2)
    offset = mean - center[..., None, :]
    spread = cov + offset[..., :, None] * offset[..., None, :]
    return Components(log_total, center, (shares[..., None, None] * spread).sum(-3))
