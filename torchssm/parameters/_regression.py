"""The M-step of every linear-Gaussian relation: target = coefficients @ regressors + noise."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchssm import functional as F
from torchssm._core import definite_factor, has_weight, identity_like, psd_solve, symmetrize
from torchssm.parameters._coefficients import Coefficients
from torchssm.parameters._conditional_normal import ConditionalNormal
from torchssm.parameters._covariance import DiagonalCovariance
from torchssm.parameters._covariance_base import Covariance
from torchssm.parameters._elementwise import Real


class Moments(NamedTuple):
    """Weighted sums for regressors z (P,) and residuals r (D,) under the current coefficients.

    Residuals rather than targets, since their squares do not cancel when the data lie far from 0.
    Leading axes hold separate regressions, one a state.
    """

    weight: Tensor  # (...)
    regressors: Tensor  # (..., P, P): E[z z']
    cross: Tensor  # (..., D, P): E[r z']
    residuals: Tensor  # (..., D, D): E[r r']


def weighted_moments(weights: Tensor, regressors: Tensor, residuals: Tensor) -> Moments:
    """Sum over N rows, from (..., N), (..., N, P) and (..., N, D)."""
    weighted = (weights[..., None] * residuals).mT
    squares = (weights[..., None] * regressors).mT @ regressors
    return Moments(weights.sum(-1), squares, weighted @ regressors, weighted @ residuals)


def with_prior_guess(moments: Moments, residual: Tensor, count: Tensor) -> Moments:
    """Add a `ConditionalNormal` prior on an intercept, whose guess is off by `residual` (..., D).

    It is one more observation, whose noise is `count` times smaller.
    """
    residual, count = residual[..., None], count[..., None, None]
    return Moments(
        moments.weight + 1,
        moments.regressors + count,
        moments.cross + count * residual,
        moments.residuals + count * residual * residual.mT,
    )


def maximize_regression(moments: Moments, blocks: Sequence[Real], cov: Covariance) -> None:
    """Update the coefficients and then the noise, each given whatever is fixed.

    `blocks` lie side by side in the order of the regressors: (..., D, width), or (..., D) for an
    intercept. A covariance without the leading axes is shared by all the regressions.
    """
    if isinstance(prior := blocks[0].prior, ConditionalNormal):
        moments = with_prior_guess(moments, prior.loc - blocks[0](), prior.count)
    scatter, weight = _update_coefficients(moments, blocks, cov), moments.weight
    if cov.fixed:
        return
    if len(cov.shape) < scatter.ndim:
        scatter, weight = scatter.sum(0), weight.sum(0)
    cov.update_from_scatter(scatter, weight)


def maximize_rows(moments: Moments, blocks: Sequence[Real], cov: DiagonalCovariance) -> None:
    """The same under independent noise, for moments that hold one regression a coordinate."""
    scatter = _update_coefficients(moments, blocks, cov.variances()[:, None, None])
    cov.update_from_scatter(F.Diagonal(scatter.flatten()), moments.weight)


def _update_coefficients(
    moments: Moments, blocks: Sequence[Real], noise: Covariance | Tensor
) -> Tensor:
    """Move to the best coefficients under the current noise, and return the new scatter."""
    if all(block.fixed for block in blocks):
        return symmetrize(moments.residuals)
    change = _best_change(moments, blocks, noise)
    widths = [block.shape.numel() // moments.cross.shape[:-1].numel() for block in blocks]
    steps = [(b, s.reshape(b.shape)) for b, s in zip(blocks, change.split(widths, -1), strict=True)]
    shares = (b.allowed_share(s) for b, s in steps if isinstance(b, Coefficients) and not b.fixed)
    share = min(shares, default=1.0)
    for block, step in steps:
        if not block.fixed:
            block.update(block().add(step, alpha=share))
    change = share * change
    return symmetrize(
        moments.residuals - change @ (2 * moments.cross - change @ moments.regressors).mT
    )


def _best_change(moments: Moments, blocks: Sequence[Real], noise: Covariance | Tensor) -> Tensor:
    """Return the step (..., D, P) to the best coefficients."""
    used = has_weight(moments.weight)[..., None, None]
    if not any(block.fixed or block.prior is not None or block.pinned.any() for block in blocks):
        return _solve(moments.regressors, moments.cross.mT, used).mT
    shape = (*moments.cross.shape[:-1], -1)
    free, precision, pull = (
        torch.cat([term.reshape(shape) for term in terms], dim=-1)
        for terms in zip(*map(_constraints, blocks), strict=True)
    )
    if precision.any() or (free != free[..., :1, :]).any():
        cov = noise if isinstance(noise, Tensor) else noise()
        return _coupled_change(moments, free * (used | (precision > 0)), precision, pull, cov)
    # Every row has the same regressors, so the noise cancels.
    return _solve(moments.regressors, moments.cross.mT, (free[..., :1, :].mT > 0) & used).mT


def _solve(curvature: Tensor, slopes: Tensor, kept: Tensor) -> Tensor:
    """Solve (..., P, P) for (..., P, k) on the rows that `kept` (..., P, 1) marks; others get 0."""
    if not kept.all():
        curvature, slopes = curvature.where(kept & kept.mT, identity_like(curvature)), slopes * kept
    if curvature.shape[-1] == 1:
        return (slopes / curvature).masked_fill(curvature <= 0, 0.0)
    factor = definite_factor(curvature)
    return psd_solve(curvature, slopes) if factor is None else torch.cholesky_solve(slopes, factor)


def _constraints(block: Real) -> tuple[Tensor, Tensor, Tensor]:
    """Return which entries may move, and the curvature and slope of their log prior."""
    value = block()
    free = (~block.pinned & (not block.fixed)).to(value.dtype)
    prior = block.normal_prior if isinstance(block, Coefficients) else None
    if prior is None:
        return free, torch.zeros_like(value), torch.zeros_like(value)
    precision = free / prior.scale.square()
    return free, precision, precision * (prior.loc - value)


def _coupled_change(
    moments: Moments, free: Tensor, precision: Tensor, pull: Tensor, cov: Tensor
) -> Tensor:
    """Generalised least squares for all D * P coefficients at once; the masks are (..., D, P)."""
    inverse = psd_solve(cov, identity_like(cov))
    curvature = inverse[..., :, None, :, None] * moments.regressors[..., None, :, None, :]
    curvature = curvature.flatten(-4, -3).flatten(-2) + torch.diag_embed(precision.flatten(-2))
    slope, kept = (inverse @ moments.cross + pull).flatten(-2), free.flatten(-2)[..., None]
    return _solve(curvature, slope[..., None], kept > 0).reshape(free.shape)
