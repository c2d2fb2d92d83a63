"""Points to cluster into the first states of a switching regression."""

import torch
from torch import Tensor

from torchssm._core import moving_average, standardized, widen

_REACH = 3  # steps on each side of a local average


def regression_features(y: Tensor, covariates: Tensor, order: int) -> Tensor:
    """Return (B, T, F) from (B, T, D) and from (B, T, P), which holds lags and then inputs.

    States may differ in level, in noise or in slope. What one pooled regression leaves shows the
    first, its size the second, and its product with a covariate the third. Each is noisy at a
    single step, so local averages come too, and weigh more.
    """
    dim, targets = y.shape[-1], standardized(widen(y))
    covariates = standardized(widen(covariates))
    residuals = _pooled_residuals(targets, covariates)
    # Each column meets its own lags only, which keeps F linear in D.
    own_lags = covariates[..., : order * dim].unflatten(-1, (order, dim))
    inputs = covariates[..., order * dim :, None].expand(-1, -1, -1, dim)
    factors = torch.cat([own_lags, inputs], dim=2)
    products = (residuals[:, :, None] * factors).flatten(2) / max(factors.shape[2], 1) ** 0.5
    single = torch.cat([targets, residuals, products], dim=-1)
    local = moving_average(torch.cat([single, standardized(residuals.abs())], dim=-1), _REACH)
    return torch.cat([single, _REACH * local], dim=-1).to(y.dtype)


def _pooled_residuals(targets: Tensor, covariates: Tensor) -> Tensor:
    usable = ~targets.isnan().all(-1) & ~covariates.isnan().any(-1)
    rows = covariates[usable]
    slopes = torch.linalg.pinv(rows.T @ rows, hermitian=True) @ (
        rows.T @ targets[usable].nan_to_num(0.0)
    )
    return standardized(targets - covariates @ slopes)
