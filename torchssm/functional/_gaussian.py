"""The steps of every filter and smoother that keeps Gaussians. No result branches on a value.

Leading axes broadcast, so one call serves a batch, a mixture's components or a bank of regimes.
"""

import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from torchssm._core import (
    LOG_ROOT_TWO_PI,
    Elimination,
    after,
    apply,
    deviations,
    identity_like,
    psd_cholesky,
    push,
    symmetrize,
    value_check,
)

_DIGITS_KEPT = 5


class Gaussian(NamedTuple):
    """Normal distributions: in a filter, N of them for each of B sequences.

    Attributes:
        mean: (B, N, n).
        cov: (B, N, n, n).
    """

    mean: Tensor
    cov: Tensor


class Backward(NamedTuple):
    """Given the next state x, a state is N(filtered mean + gain @ (x - predicted mean), spread)."""

    gain: Tensor
    spread: Tensor


def condition(
    prior: Gaussian, residual: Tensor, slope: Tensor, noise: Tensor, seen: Tensor
) -> tuple[Gaussian, Tensor]:
    """Observe residual = slope @ (x - prior.mean) + N(0, noise) where `seen` (..., m) is set.

    Returns the posterior and the log-evidence (...), which is NaN if it has no density.
    """
    residual, slope = residual.where(seen, 0.0), slope.where(seen[..., None], 0.0)
    noise, cross = observed_block(noise, seen), slope @ prior.cov
    root, status = torch.linalg.cholesky_ex(cross @ slope.mT + noise)
    gain = torch.cholesky_solve(cross, root).mT
    white = torch.linalg.solve_triangular(root, residual[..., None], upper=False)[..., 0]
    costs = 0.5 * white.square() + root.diagonal(dim1=-2, dim2=-1).log() + LOG_ROOT_TWO_PI
    log_evidence = -costs.where(seen, 0.0).sum(-1)
    mean = prior.mean + (gain @ residual[..., None])[..., 0]
    cov = joseph(prior.cov, identity_like(mean) - gain @ slope, gain, noise)
    return Gaussian(mean, cov), log_evidence.where(status == 0, torch.nan)


def has_cancelled(before: Tensor, after: Tensor, obs_dim: int, least_share: float = 0.0) -> Tensor:
    """Tell (...) whether an update left too little of the variance in some direction.

    That is less than `least_share`, or than keeps five digits. One state seen by one sensor loses
    none.
    """
    size, eps = before.shape[-1], torch.finfo(before.dtype).eps
    least = max(least_share, 10**_DIGITS_KEPT * eps if size * obs_dim > 1 else 0.0)
    # The slack passes the directions that had no variance before.
    slack = least / 100 * deviations(before).square() + torch.finfo(before.dtype).tiny
    left = after.detach() - least * before.detach() + slack.diag_embed()
    return torch.linalg.cholesky_ex(left)[1] != 0


def observed_block(noise: Tensor, seen: Tensor) -> Tensor:
    """Give the missing coordinates of (..., m, m) unit variance, apart from all the others."""
    return noise.where(seen[..., None] & seen[..., None, :], identity_like(noise))


def joseph(cov: Tensor, retained: Tensor, gain: Tensor, noise: Tensor) -> Tensor:
    """Return what an update leaves of `cov`, where `retained` is I - gain @ slope.

    Joseph's form is a sum of covariances. The shorter difference can turn indefinite.
    """
    return symmetrize(push(retained, cov) + push(gain, noise))


def look_back(cov: Tensor, slope: Tensor, noise: Tensor, predicted: Elimination) -> Backward:
    """Return the Rauch-Tung-Striebel gain from a filtered covariance, and what it leaves of that.

    The next state is slope @ x + N(0, noise), and `predicted` factors its covariance.
    """
    gain = predicted.solve(slope @ cov).mT
    if cov.is_cpu:  # An accelerator would have to wait at every step.
        gain = after(_warn_if_any(_is_collapsing(predicted)), gain)
    return Backward(gain, joseph(cov, identity_like(cov) - gain @ slope, gain, noise))


@torch.no_grad()
def _is_collapsing(predicted: Elimination) -> Tensor:
    """The pass back would magnify the rounding of a variance that has all but died away."""
    lower, _, pivots, kept = predicted
    least = 10**_DIGITS_KEPT * torch.finfo(pivots.dtype).eps * apply(lower.square(), pivots * kept)
    return kept & (pivots < least)


@value_check
def _warn_if_any(collapsing: Tensor) -> None:
    if collapsing.any():
        warnings.warn(
            "A predicted covariance is so nearly singular that rounding may spoil the smoothed "
            "states. Give the dynamics some noise in every direction. For a linear system, "
            "LinearGaussianSSM has no such limit.",
            RuntimeWarning,
            stacklevel=2,
        )


def step_back(mean: Tensor, backward: Backward, shift: Tensor, later_cov: Tensor) -> Gaussian:
    """Correct a filtered mean, given that smoothing moved the next state's mean by `shift`."""
    gain, spread = backward
    return Gaussian(mean + (gain @ shift[..., None])[..., 0], spread + push(gain, later_cov))


def draw(belief: Gaussian, count: int) -> Tensor:
    """Draw (B, count, n) in the dtype of the means (B, n), given covariances (B, n, n)."""
    mean = belief.mean[:, None]
    noise = torch.randn(len(mean), count, mean.shape[2], dtype=mean.dtype, device=mean.device)
    return mean + noise @ psd_cholesky(belief.cov).mT.to(mean.dtype)
