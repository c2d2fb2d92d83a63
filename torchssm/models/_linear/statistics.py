"""Expected sufficient statistics of a time-invariant linear-Gaussian system.

Each equation is a regression on (1, state, inputs), so each gives one set of `Moments`.
"""

from typing import cast

import torch
from torch import Tensor

from torchssm import functional as F
from torchssm._core import Batch, apply, psd_solve
from torchssm.parameters import Statistics
from torchssm.parameters.internal import Moments, weighted_moments


def all_moments(
    batch: Batch,
    system: F.LinearGaussian,
    posterior: F.KalmanSmoothed,
    moved: Tensor | None = None,
    seen: Tensor | None = None,
) -> Statistics:
    """Return the moments of the initial, transition and observation equations, end to end.

    `moved` and `seen` (B, T) are the chances that this system governs each step's state and its
    observation, and are 0 past a length. By default `moved` is 1, and `seen` is `moved`.
    """
    moved = batch.valid.to(posterior.mean.dtype) if moved is None else moved
    seen = moved if seen is None else seen
    independent = isinstance(system.observation_cov, F.Diagonal)
    offset = cast(Tensor, system.transition_offset)
    return (
        *_initial_moments(system, posterior, moved[:, 0]),
        *transition_moments(batch, system.transition, offset, posterior, moved[:, 1:]),
        *(_row_moments if independent else _observation_moments)(batch, system, posterior, seen),
    )


def observation_mean(system: F.LinearGaussian, states: Tensor) -> Tensor:
    mean = apply(system.observation, states)
    return mean if system.observation_offset is None else mean + system.observation_offset


def with_constant(states: Tensor, inputs: Tensor | None) -> Tensor:
    """Return the regressors of an equation: 1, the states and the inputs, side by side."""
    columns = [torch.ones_like(states[..., :1]), states, *([] if inputs is None else [inputs])]
    return torch.cat(columns, dim=-1)


def noise_gains(cov: Tensor, observed: Tensor) -> Tensor:
    """Return (N, m, m) maps from noise seen at `observed` (N, m) to the expected whole noise."""
    seen = observed[..., None]
    gains = psd_solve(cov * (seen & seen.mT), cov * seen).mT
    return gains.where(~seen, torch.diag_embed(observed.to(cov.dtype)))


def _initial_moments(
    system: F.LinearGaussian, posterior: F.KalmanSmoothed, weights: Tensor
) -> Moments:
    residuals = posterior.mean[:, 0] - system.initial_mean
    ones = torch.ones_like(residuals[:, :1])
    moments = weighted_moments(weights, ones, residuals)
    return moments._replace(residuals=moments.residuals + _total(posterior.cov[:, 0], weights))


def transition_moments(
    batch: Batch, matrix: Tensor, offset: Tensor, posterior: F.KalmanSmoothed, moved: Tensor
) -> Moments:
    """Take an offset (n,) or (B, T, n), and the weight (B, T-1) of each move."""
    before, after = posterior.mean[:, :-1], posterior.mean[:, 1:]
    offset = offset.expand_as(posterior.mean)[:, 1:]
    inputs = None if batch.inputs is None else batch.inputs[:, 1:]
    moments = _moments_of_means(moved, before, inputs, after - apply(matrix, before) - offset)

    earlier, later = _total(posterior.cov[:, :-1], moved), _total(posterior.cov[:, 1:], moved)
    between = _total(posterior.cross_cov, moved)
    cross = between.T - matrix @ earlier
    return _with_uncertainty(moments, earlier, cross, later - matrix @ between - cross @ matrix.T)


def _observation_moments(
    batch: Batch, system: F.LinearGaussian, posterior: F.KalmanSmoothed, weights: Tensor
) -> Moments:
    """Missing coordinates of a partly observed step are latent; a wholly missing step drops out."""
    observed, matrix = batch.observed, system.observation
    noise = cast(Tensor, system.observation_cov)
    used, whole = observed.any(-1), observed.all(-1)
    residuals = (batch.y - observation_mean(system, posterior.mean)).where(observed, 0.0)
    cross = -matrix @ _total(posterior.cov, weights * whole)
    spread = -cross @ matrix.T

    partial = used & ~whole
    if partial.any():
        patterns, index = observed[partial].unique(dim=0, return_inverse=True)
        gains = noise_gains(noise, patterns)
        residuals[partial] = apply(gains[index], residuals[partial])
        covs = noise.new_zeros(len(patterns), *posterior.cov.shape[2:])
        covs.index_add_(0, index, weights[partial][:, None, None] * posterior.cov[partial])
        loadings = gains @ matrix
        cross = cross - (loadings @ covs).sum(0)
        counts = noise.new_zeros(len(patterns)).index_add_(0, index, weights[partial])
        unexplained = counts[:, None, None] * (noise - gains @ noise)
        spread = spread + (loadings @ covs @ loadings.mT + unexplained).sum(0)

    moments = _moments_of_means(weights * used, posterior.mean, batch.inputs, residuals)
    return _with_uncertainty(moments, _total(posterior.cov, weights * used), cross, spread)


def _row_moments(
    batch: Batch, system: F.LinearGaussian, posterior: F.KalmanSmoothed, weights: Tensor
) -> Moments:
    """Under independent noise each coordinate is its own regression, on the steps that show it."""
    residuals = (batch.y - observation_mean(system, posterior.mean)).where(batch.observed, 0.0)
    residuals = residuals.flatten(0, 1).T
    seen = (weights[..., None] * batch.observed).flatten(0, 1).T
    regressors = with_constant(posterior.mean, batch.inputs).flatten(0, 1)
    rows = system.observation[:, None]
    moments = Moments(
        seen.sum(-1),
        torch.tensordot(seen, regressors[:, :, None] * regressors[:, None], dims=1),
        ((seen * residuals) @ regressors)[:, None],
        (seen * residuals.square()).sum(-1)[:, None, None],
    )
    covs = torch.tensordot(seen, posterior.cov.flatten(0, 1), dims=1)
    return _with_uncertainty(moments, covs, -rows @ covs, rows @ covs @ rows.mT)


def _moments_of_means(
    weights: Tensor, states: Tensor, inputs: Tensor | None, residuals: Tensor
) -> Moments:
    regressors = with_constant(states, inputs).flatten(0, 1)
    return weighted_moments(weights.flatten(), regressors, residuals.flatten(0, 1))


def _with_uncertainty(moments: Moments, states: Tensor, cross: Tensor, spread: Tensor) -> Moments:
    """Add the summed covariances of the state, of residual with state, and of the residual."""
    around = (1, moments.cross.shape[-1] - 1 - states.shape[-1])
    return Moments(
        moments.weight,
        moments.regressors + torch.nn.functional.pad(states, around * 2),
        moments.cross + torch.nn.functional.pad(cross, around),
        moments.residuals + spread,
    )


def _total(covs: Tensor, weights: Tensor) -> Tensor:
    return torch.tensordot(weights, covs, dims=weights.ndim)
