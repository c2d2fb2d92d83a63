"""The conjugate posterior of an autoregression's coefficients and noise."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.distributions import InverseGamma, StudentT

from torchssm._core import as_tensor, broadcast_shape, widen
from torchssm.models._linear.statistics import with_constant
from torchssm.models._protocol import prepare
from torchssm.models._protocol.hooks import Hooks
from torchssm.models._protocol.prepare import Data
from torchssm.parameters import InverseWishart

NoiseLaw = InverseGamma | InverseWishart


@dataclass(frozen=True)
class VARPosterior:
    """Given the noise S, the weights are normal, with Cov(W[i], W[j]) = S[i, j] inv(precision).

    The P columns of W are the intercept, the lags from the latest back, and the inputs.

    Attributes:
        mean: (D, P).
        precision: (P, P).
        cov: The distribution of S, of the same kind as its prior.
        log_evidence: (), of all the sequences together, each given its first `order` steps.
    """

    mean: Tensor
    precision: Tensor
    cov: NoiseLaw
    log_evidence: Tensor
    _model: Hooks

    def predictive(
        self, y: Data, lengths: Data | None = None, next_inputs: Data | None = None
    ) -> StudentT:
        """Return the marginals (*batch, D) of the step after `y`, for inputs (*batch, U)."""
        model = self._model
        batch = prepare.observations(y, lengths, model.obs_dim, self.mean)
        step = prepare.unobserved(batch.shape, 1, model.obs_dim, self.mean)
        inputs = prepare.one_step("next_inputs", next_inputs, 1)
        step = step.replace(
            inputs=prepare.inputs("next_inputs", inputs, model.input_dim, step),
            state=batch.final_state((), model.order),
        )
        row = batch.unflatten(with_constant(step.lagged(model.order).flatten(2), step.inputs)[:, 0])
        if row.isnan().any():
            raise ValueError(f"y must end in {model.order} observed steps to predict from.")
        df, scale = _as_wishart(self.cov, self.mean)
        df = df - model.obs_dim + 1
        factor = torch.linalg.cholesky(self.precision)
        doubt = (torch.cholesky_solve(row[..., None], factor)[..., 0] * row).sum(-1, keepdim=True)
        return StudentT(df, row @ self.mean.T, ((1 + doubt) * scale.diagonal() / df).sqrt())


def conjugate_posterior(
    model: Hooks, rows: Tensor, targets: Tensor, mean: Any, precision: Any, cov: NoiseLaw
) -> VARPosterior:
    """Update a prior by regressors (N, P) and targets (N, D), in the widest dtype."""
    rows, targets = widen(rows), widen(targets)
    (count, width), dim = rows.shape, targets.shape[1]
    df, scale = _as_wishart(cov, rows)
    if df.ndim or scale.shape != (dim, dim):
        raise ValueError(
            f"cov must be one distribution over {dim} x {dim} matrices. "
            "An InverseGamma suits a single series; for more, use parameters.InverseWishart."
        )
    mean, root = _checked_mean(mean, (dim, width), rows), _checked_root(precision, width, rows)

    # The prior counts as P more rows. QR spares us the squared condition of normal equations.
    rows, targets = torch.cat([root.T, rows]), torch.cat([(mean @ root).T, targets])
    basis, triangle = torch.linalg.qr(rows)
    weights = torch.linalg.solve_triangular(triangle, basis.T @ targets, upper=True)
    residuals = targets - rows @ weights
    new_df, new_scale = df + count, scale + residuals.T @ residuals
    log_evidence = (
        dim * (root.diagonal().log().sum() - triangle.diagonal().abs().log().sum())
        + (df * scale.logdet() - new_df * new_scale.logdet()) / 2
        + torch.mvlgamma(new_df / 2, dim)
        - torch.mvlgamma(df / 2, dim)
        - count * dim / 2 * math.log(math.pi)
    )
    noise = (
        InverseGamma(new_df / 2, new_scale[0, 0] / 2)
        if isinstance(cov, InverseGamma)
        else InverseWishart(new_df, new_scale)
    )
    return VARPosterior(weights.T, triangle.T @ triangle, noise, log_evidence, model)


def _as_wishart(cov: NoiseLaw, like: Tensor) -> tuple[Tensor, Tensor]:
    if isinstance(cov, InverseGamma):
        return 2 * cov.concentration.to(like).squeeze(), 2 * cov.rate.to(like).reshape(1, -1)
    if isinstance(cov, InverseWishart):
        return cov.df.to(like), cov.scale.to(like)
    raise TypeError(f"cov must be an InverseGamma or InverseWishart, got {type(cov).__name__}.")


def _checked_mean(mean: Any, shape: tuple[int, int], like: Tensor) -> Tensor:
    mean = as_tensor("mean", mean).to(like)
    if broadcast_shape(mean.shape, torch.Size(shape)) != shape or not mean.isfinite().all():
        raise ValueError(f"mean must be finite and broadcast to {shape}, got {tuple(mean.shape)}.")
    return mean.expand(shape)


def _checked_root(precision: Any, width: int, like: Tensor) -> Tensor:
    matrix = as_tensor("precision", precision).to(like)
    if matrix.shape in ((), (width,)):
        matrix = torch.diag(matrix.expand(width))
    if matrix.shape == (width, width) and torch.allclose(matrix, matrix.T):
        root, failed = torch.linalg.cholesky_ex(matrix)
        if not failed and root.isfinite().all():
            return root
    raise ValueError(
        f"precision must be a positive number, {width} of them, or a symmetric positive definite "
        f"{width} x {width} matrix."
    )
