"""Gaussian observations."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal

from torchssm._core import Batch, center_and_scales, check_choice, check_count, check_nonnegative
from torchssm.emissions import _normal_cpu as cpu
from torchssm.emissions import _normal_noise as noise
from torchssm.emissions._base import Emission, of_states
from torchssm.parameters import Constrained, Covariance, LowRankCovariance, Real, Statistics
from torchssm.parameters.internal import (
    STRUCTURES,
    Moments,
    identity_covariance,
    maximize_regression,
    own_parameter,
    scaled_means,
    weighted_moments,
)


class Gaussian(Emission):
    """A multivariate normal distribution for each state.

    Args:
        covariance: "full", "diagonal", "spherical", "tied" for one full matrix in all states, or
            "low_rank" for a diagonal matrix plus one of rank `rank`.
        variance_floor: Training keeps the variance of each coordinate, given those before it, above
            this share of that column's variance in the data.

    Attributes:
        mean: (K, D).
        cov: (K, D, D) whatever the structure; (D, D) when tied.
    """

    mean: Tensor
    cov: Tensor

    def __init__(
        self,
        num_states: int,
        dim: int,
        covariance: str = "full",
        *,
        rank: int | None = None,
        variance_floor: float = 1e-6,
    ) -> None:
        super().__init__(num_states, dim)
        self.covariance = check_choice("covariance", covariance, [*STRUCTURES, "tied", "low_rank"])
        if covariance != "low_rank" and rank is not None:
            raise ValueError(f"rank needs covariance='low_rank', got covariance={covariance!r}.")
        self.rank = rank
        self.variance_floor = check_nonnegative("variance_floor", variance_floor)
        self._mean = Real(torch.randn(num_states, dim))
        self._cov = self._new_covariance(num_states)

    def marginals(self, batch: Batch) -> Distribution:
        return Normal(self._means(batch), self._cov.variances().sqrt(), validate_args=False)

    def log_prob(self, batch: Batch) -> Tensor:
        means = self._means(batch)
        if cpu.suits(batch.y, means, self._cov):
            density = cpu.log_density(batch.y.flatten(0, 1), means, self._cov)
        else:
            density = noise.log_density(*_residuals(batch, means), self._cov)
        return density.unflatten(0, batch.y.shape[:2])

    def sample(self, batch: Batch, states: Tensor) -> Tensor:
        return of_states(self._means(batch), states) + noise.draw(
            states, self.num_states, self._cov
        )

    def impute(self, batch: Batch, weights: Tensor) -> Tensor:
        residuals, _ = noise.complete(*self._residuals(batch), self._cov, weights.flatten(0, 1))
        guesses = self._means(batch) + residuals.unflatten(0, batch.y.shape[:2])
        return (weights[..., None] * guesses).sum(-2)

    def initialize(self, batch: Batch, weights: Tensor) -> None:
        self._set_units(batch)
        super().initialize(batch, weights)

    def statistics(self, batch: Batch, weights: Tensor) -> Statistics:
        means = self._means(batch)
        if cpu.suits(batch.y, means, self._cov) and not torch.is_grad_enabled():
            return cpu.moments(batch.y.flatten(0, 1), means, self._cov, weights.flatten(0, 1))
        residuals, observed = _residuals(batch, means)
        weights = weights.flatten(0, 1) * observed.any(-1, keepdim=True)
        residuals, spread = noise.complete(residuals, observed, self._cov, weights)
        moments = weighted_moments(weights.T, self._regressors(batch), residuals.transpose(0, 1))
        return moments._replace(residuals=moments.residuals + spread)

    def closed_form(self) -> list[Constrained]:
        return [*self._coefficients(), self._cov]

    def maximize(self, statistics: Statistics) -> None:
        maximize_regression(Moments(*statistics), self._coefficients(), self._cov)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, covariance={self.covariance!r}"

    def _means(self, batch: Batch) -> Tensor:
        """Return means that broadcast to (B, T, K, D)."""
        return self.mean

    def _regressors(self, batch: Batch) -> Tensor:
        """Return the (B * T, P) values that `_coefficients` multiply."""
        return batch.y.new_ones(batch.y.shape[:2].numel(), 1)

    def _coefficients(self) -> list[Real]:
        return [self._mean]

    def _residuals(self, batch: Batch) -> tuple[Tensor, Tensor]:
        return _residuals(batch, self._means(batch))

    def _new_covariance(self, *leading: int) -> Covariance:
        shape = (*leading, self.dim)
        if self.covariance == "tied":
            return identity_covariance("full", (self.dim,))
        if self.covariance == "low_rank":
            # Loadings of 0 are a saddle point, which gradients would never leave.
            rank = check_count("rank", self.rank)  # type: ignore[arg-type]
            return LowRankCovariance(0.3 * torch.randn(*shape, rank), torch.ones(shape))
        return identity_covariance(self.covariance, shape)

    def _set_units(self, batch: Batch) -> None:
        center, scale, robust = center_and_scales(batch.y)
        # The M-step fills missing values in from the current parameters, so start at the data.
        self._mean.update(center.expand(self._mean.shape))
        self._mean.set_units(scale, center)
        self._cov.set_floor(self.variance_floor * robust.square())
        self._cov.update(torch.diag(scale.square()).expand(self._cov.shape))


@scaled_means.register
def _scaled_means(part: Gaussian) -> dict[Any, Any]:
    is_plain = type(part) is Gaussian
    return {own_parameter(part, "mean"): own_parameter(part, "cov")} if is_plain else {}


def _residuals(batch: Batch, means: Tensor) -> tuple[Tensor, Tensor]:
    return noise.observed_part(batch, batch.y[..., None, :] - means)
