"""Gaussian residuals (N, K, D) with missing coordinates, under a covariance for each state.

`observed` is (N, D). Residuals are 0 where it is false. A covariance is (K, D, D), or one (D, D)
for all states.
"""

import math

import torch
from torch import Tensor

from torchssm._core import Batch, invert_triangle, log_determinant, readable, widen
from torchssm.parameters import Covariance, DiagonalCovariance


def observed_part(batch: Batch, values: Tensor) -> tuple[Tensor, Tensor]:
    """Return (B * T, K, D) with 0 where `y` is missing, and what is observed (B * T, D)."""
    observed = batch.observed
    return values.where(observed[..., None, :], 0.0).flatten(0, 1), observed.flatten(0, 1)


def factors(cov: Covariance) -> Tensor:
    """Return standard deviations (K, D) if it is diagonal, else triangular factors (K, D, D)."""
    if isinstance(cov, DiagonalCovariance):
        return cov.scales().reshape(-1, cov.dim)
    return _factors(cov)


def log_density(residuals: Tensor, observed: Tensor, cov: Covariance) -> Tensor:
    """Return the log-density (N, K) of the observed coordinates."""
    return factored_log_density(residuals, observed, factors(cov))


def factored_log_density(residuals: Tensor, observed: Tensor, factor: Tensor) -> Tensor:
    """The same, from what `factors` returns."""
    squares, log_det = _quadratic_form(residuals, observed, factor)
    count = observed.sum(-1, keepdim=True, dtype=residuals.dtype)
    return -0.5 * (squares + (log_det + count * math.log(2 * math.pi)))


def quadratic_form(residuals: Tensor, observed: Tensor, cov: Covariance) -> tuple[Tensor, Tensor]:
    """Return squared Mahalanobis distances and log-determinants, over observed coordinates."""
    return _quadratic_form(residuals, observed, factors(cov))


def _quadratic_form(residuals: Tensor, observed: Tensor, factor: Tensor) -> tuple[Tensor, Tensor]:
    if factor.ndim == 2:
        return (residuals / factor).square().sum(-1), observed.to(factor) @ (2 * factor.log().T)
    if not readable(observed) and _may_be_partly_observed(observed):
        # Shapes may not depend on values here, so every row is a pattern of its own.
        own = _marginal_factors(factor, observed).to(factor.dtype)
        whitened = torch.linalg.solve_triangular(own, residuals[..., None], upper=False)
        return whitened.square().sum((-2, -1)), 2 * log_determinant(own)

    whitened = (residuals.transpose(0, 1) @ invert_triangle(factor).mT).transpose(0, 1)
    squares = whitened.square().sum(-1)
    log_det = 2 * log_determinant(factor) * observed.any(-1, keepdim=True)
    if readable(observed) and len(rows := _partly_observed(observed)):
        patterns, index = observed[rows].unique(dim=0, return_inverse=True)
        marginal = _marginal_factors(factor, patterns).to(factor.dtype)
        whitened = (invert_triangle(marginal)[index] @ residuals[rows, ..., None]).squeeze(-1)
        squares = squares.index_put((rows,), whitened.square().sum(-1))
        log_det = log_det.index_put((rows,), 2 * log_determinant(marginal)[index])
    return squares, log_det


def complete(
    residuals: Tensor, observed: Tensor, cov: Covariance, weights: Tensor
) -> tuple[Tensor, Tensor]:
    """Condition the missing coordinates of partly observed rows on the rest.

    Returns the residuals with conditional means filled in, and the conditional covariances summed
    with weights (N, K), as (K, D, D).
    """
    rows = _partly_observed(observed)
    if cov.is_diagonal or not len(rows):
        missed = weights[rows].T @ (~observed[rows]).to(weights.dtype)
        return residuals, torch.diag_embed(missed * _variances(cov))

    factor = widen(_factors(cov))
    patterns, index = observed[rows].unique(dim=0, return_inverse=True)
    seen, full = patterns[:, None, :, None], factor @ factor.mT
    gains = torch.cholesky_solve(full * seen, _marginal_factors(factor, patterns)).mT
    left = (full - gains @ full) * (~seen & ~seen.mT)
    filled = (gains.to(residuals.dtype)[index] @ residuals[rows, ..., None]).squeeze(-1)
    totals = weights.new_zeros(len(patterns), weights.shape[1]).index_add(0, index, weights[rows])
    spread = (totals[..., None, None] * left.to(weights.dtype)).sum(0)
    return residuals.index_put((rows,), filled), spread


def draw(states: Tensor, num_states: int, cov: Covariance) -> Tensor:
    """Draw noise (..., D) for states (...)."""
    noise = torch.randn(*states.shape, cov.dim, dtype=cov.raw.dtype, device=states.device)
    if cov.is_diagonal:
        return noise * _variances(cov).sqrt().expand(num_states, -1)[states]
    return (_factors(cov).expand(num_states, -1, -1)[states] @ noise[..., None]).squeeze(-1)


def _variances(cov: Covariance) -> Tensor:
    return cov.variances().reshape(-1, cov.dim)


def _factors(cov: Covariance) -> Tensor:
    return cov.factor().reshape(-1, cov.dim, cov.dim)


def _partly_observed(observed: Tensor) -> Tensor:
    return (observed.any(-1) & ~observed.all(-1)).nonzero().squeeze(-1)


def _may_be_partly_observed(observed: Tensor) -> bool:
    """Under `torch.func`, look at all the mapped examples at once. A tracer cannot look."""
    if observed.shape[-1] == 1 or torch.compiler.is_compiling():
        return observed.shape[-1] > 1
    partly = torch.func.debug_unwrap(observed.any(-1) & ~observed.all(-1))
    return type(partly) is not Tensor or partly.is_meta or bool(partly.any())


def _marginal_factors(factor: Tensor, patterns: Tensor) -> Tensor:
    """(P, K, D, D): factors of each pattern's covariance, with the identity where it is missing."""
    seen = patterns[:, None, :, None]
    rows = widen(factor) * seen  # forming the product squares the condition number
    return torch.linalg.cholesky(rows @ rows.mT + torch.diag_embed(~seen[..., 0]))
