"""Gaussian observations whose mean is linear in earlier ones and in inputs."""

from typing import Any

import torch
from torch import Tensor

from torchssm import functional as F
from torchssm._core import Batch, center_and_scale, check_count, robust_scale, widen
from torchssm.emissions._conditional import has_lags
from torchssm.emissions._gaussian import Gaussian
from torchssm.emissions._predictor import LinearPredictor
from torchssm.parameters import Real, Statistics
from torchssm.parameters.internal import Moments


class Autoregressive(LinearPredictor, Gaussian):
    """In each state, `y[t] = intercept + lag_weights @ lags + input_weights @ inputs[t] + noise`.

    A step is scored only if all its lags are known, so the likelihood is conditional on the first
    `order` steps and on the `order` steps after each missing value.

    Args:
        order: The number of earlier steps that a step reads.
        covariance, options: As for `Gaussian`. With lags, `variance_floor` is a share of the
            variance of one step's change, if that is less than the column's.

    Attributes:
        intercept: (K, D).
        lag_weights: (K, D, order * D), the matrices of y[t - 1], y[t - 2], ... side by side.
        input_weights: (K, D, U), if there are inputs.
        cov: (K, D, D) whatever the structure; (D, D) when tied.
    """

    def __init__(
        self,
        num_states: int,
        dim: int,
        order: int,
        input_dim: int = 0,
        covariance: str = "full",
        **options: Any,
    ) -> None:
        super().__init__(num_states, dim, covariance, **options)
        del self._mean
        self._add_coefficients(order, input_dim)

    def impute(self, batch: Batch, weights: Tensor) -> Tensor:
        """Bridge gaps from both sides. This is the exact posterior mean if the states are known."""
        if not self.order:
            return super().impute(batch, weights)
        system, center = self._companion(batch, weights), widen(self._typical_lag)
        smoothed = F.kalman_smooth(widen(batch.y) - center, system, batch.lengths)
        return (smoothed.mean[..., : self.dim] + center).to(batch.y.dtype)

    def statistics(self, batch: Batch, weights: Tensor) -> Statistics:
        return super().statistics(batch, weights * has_lags(batch, self.order))

    def maximize(self, statistics: Statistics) -> None:
        if not self._intercept.fixed:
            return super().maximize(statistics)
        with self._intercept.kept():
            return super().maximize(_about_zero(Moments(*statistics), self._pivot()))

    def _set_units(self, batch: Batch) -> None:
        center, scale = center_and_scale(batch.y)
        self._start_flat(batch, center, scale)
        # A trend makes the variance of a column far larger than any noise in it.
        noise = robust_scale(batch.y)
        if self.order and batch.y.shape[1] > 1:
            noise = noise.minimum(robust_scale(batch.y.diff(dim=1)))
        self._cov.set_floor(self.variance_floor * noise.square())
        self._cov.update(torch.diag(scale.square()).expand(self._cov.shape))

    def _means(self, batch: Batch) -> Tensor:
        return self._predictor(batch)

    def _regressors(self, batch: Batch) -> Tensor:
        return torch.nn.functional.pad(self._centered(batch).flatten(0, 1), (1, 0), value=1.0)

    def _coefficients(self) -> list[Real]:
        return [self._intercept, *self._blocks()]

    def _companion(self, batch: Batch, weights: Tensor) -> F.LinearGaussian:
        """Average the states into a linear system on the last `order` values, less the typical."""
        size, pad = self.order * self.dim, torch.nn.functional.pad
        weights, rest = widen(weights), size - self.dim
        identity = torch.eye(size, dtype=weights.dtype, device=weights.device)
        slopes = torch.einsum("btk,kdp->btdp", weights, widen(self.lag_weights))
        moves = pad(slopes, (0, 0, 0, rest)) + pad(identity[:rest], (0, 0, self.dim, 0))
        covs = widen(self.cov).expand(self.num_states, -1, -1)
        noise = pad(torch.einsum("btk,kde->btde", weights, covs), (0, rest, 0, rest))
        blank = batch.replace(y=torch.full_like(batch.y, torch.nan), state=None)
        drift = widen(self._means(blank) - self._typical_lag)
        offsets = pad(torch.einsum("btk,btkd->btd", weights, drift), (0, rest))

        past = widen(batch.lagged(self.order)[:, 0] - self._typical_lag).flatten(1)
        doubt = widen(self._intercept.unit[0]).repeat(self.order) * past.isnan()
        first, spread = moves[:, 0], moves[:, 0] * doubt[:, None]
        return F.LinearGaussian(
            initial_mean=(first * past.nan_to_num(0.0)[:, None]).sum(-1) + offsets[:, 0],
            initial_cov=spread @ spread.mT + noise[:, 0],
            transition=moves[:, 1:],
            transition_cov=noise[:, 1:],
            observation=identity[: self.dim],
            observation_cov=identity.new_zeros(self.dim, self.dim),
            transition_offset=offsets[:, 1:],
        )


class LinearRegression(Autoregressive):
    """In each state, `y[t] = intercept + input_weights @ inputs[t] + noise`.

    Args:
        covariance, options: As for `Gaussian`.

    Attributes:
        intercept: (K, D).
        input_weights: (K, D, U).
        cov: (K, D, D) whatever the structure; (D, D) when tied.
    """

    def __init__(
        self, num_states: int, dim: int, input_dim: int, covariance: str = "full", **options: Any
    ) -> None:
        input_dim = check_count("input_dim", input_dim)
        super().__init__(num_states, dim, 0, input_dim, covariance, **options)


def _about_zero(moments: Moments, pivot: Tensor) -> Moments:
    """Turn the moments of regressors (1, z - pivot) into those of (1, z)."""
    shift = torch.eye(len(pivot) + 1, dtype=pivot.dtype, device=pivot.device)
    shift[0, 1:] = pivot
    return moments._replace(
        regressors=shift.T @ moments.regressors @ shift, cross=moments.cross @ shift
    )
