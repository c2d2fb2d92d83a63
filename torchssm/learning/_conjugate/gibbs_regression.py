"""One Gibbs update of a Gaussian regression: its coefficients, then its noise."""

import torch
from torch import Tensor

from torchssm._core import apply
from torchssm.learning._conjugate.priors import Regression, scatter_after
from torchssm.models.internal import noise_gains
from torchssm.parameters.internal import Moments

Values = dict[str, Tensor]
"""Parameters by name, each with the chains as its first axis."""


def draw_regression(
    equation: Regression,
    values: Values,
    regressors: Tensor,
    targets: Tensor,
    observed: Tensor,
    members: Tensor | None = None,
) -> Values:
    """Draw an equation's parameters given N rows. Leading axes are the chains, then any states.

    Args:
        regressors: (..., N, P).
        targets: (..., N, m), of which `observed` (N, m) marks the values that count.
        members: (chains, K, N), true where a row belongs to a state.
    """
    if not equation.free.any() and equation.noise_prior is None:
        return {}
    around = equation.join([values[name] for name in equation.blocks])
    cov = equation.grouped(values[equation.noise_name])
    matrix = around[..., 0, :] if equation.is_diagonal else around
    residuals = (targets - regressors @ matrix.mT).where(observed, 0.0)
    if equation.is_diagonal:
        used = observed.T if members is None else observed.T & members[..., None, :]
        moments = _moments(used, regressors[..., None, :, :], residuals.mT[..., None])
    else:
        used = observed.any(-1) if members is None else observed.any(-1) & members
        moments = _moments(used, regressors, _completed(residuals, observed, cov))
    moments = equation.with_guess(moments, around)

    inverse = torch.cholesky_inverse(torch.linalg.cholesky(cov))
    mean, root = equation.coefficients_given(moments, around, inverse)
    coefficients = mean + apply(root, torch.randn_like(root[..., 0])).reshape(mean.shape)
    drawn = equation.split(coefficients)
    if equation.noise_prior is not None:
        noise = equation.noise_given(scatter_after(moments, coefficients - around), moments.weight)
        drawn[equation.noise_name] = equation.ungrouped(noise.sample())
    return drawn


def _moments(used: Tensor, regressors: Tensor, residuals: Tensor) -> Moments:
    regressors, residuals = (x.where(used[..., None], 0.0) for x in (regressors, residuals))
    weight = used.sum(-1).to(residuals).expand(residuals.shape[:-2])
    return Moments(
        weight, regressors.mT @ regressors, residuals.mT @ regressors, residuals.mT @ residuals
    )


def _completed(residuals: Tensor, observed: Tensor, cov: Tensor) -> Tensor:
    """Draw the gaps of partly observed rows, which correlated noise needs whole."""
    partial = observed.any(-1) & ~observed.all(-1)
    if not partial.any():
        return residuals
    patterns, index = observed[partial].unique(dim=0, return_inverse=True)
    gains = noise_gains(cov[..., None, :, :], patterns)[..., index, :, :]
    seen, whole = residuals[..., partial, :], residuals.clone()
    noise = torch.randn_like(seen) @ torch.linalg.cholesky(cov).mT
    whole[..., partial, :] = noise + apply(gains, (seen - noise) * observed[partial])
    return whole
