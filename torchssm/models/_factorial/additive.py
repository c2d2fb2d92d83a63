"""Gaussian observations whose mean is a sum over chains."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions import Normal
from torch.nn.functional import one_hot, pad

from torchssm._core import Batch, center_and_scale, check_nonnegative
from torchssm.emissions import Emission
from torchssm.emissions.internal import normal_noise as noise
from torchssm.functional.internal import split_states
from torchssm.models._factorial.coupled import outer_sum
from torchssm.parameters import Constrained, Real, Statistics
from torchssm.parameters.internal import Moments, identity_covariance, maximize_regression


class Additive(Emission):
    """A regression on the states of M chains, with one covariance.

    The methods of `Emission` take weights over the J joint states. Those that take `factors`, the
    probabilities (B, T, K_m) of chains held to be independent, cost O(M K) a step instead.

    Attributes:
        offset: (D,), the mean when every chain is in state 0.
        effects: (D, sum(K_m - 1)): what each later state adds, chain after chain. Measuring from
            state 0 keeps chains from trading a constant, so all of these can be estimated.
        cov: (D, D).
    """

    offset: Tensor
    effects: Tensor
    cov: Tensor

    def __init__(
        self, sizes: Sequence[int], dim: int, covariance: str, variance_floor: float
    ) -> None:
        super().__init__(math.prod(sizes), dim)
        self.sizes = tuple(sizes)
        self.variance_floor = check_nonnegative("variance_floor", variance_floor)
        self._offset = Real(torch.zeros(dim))
        self._effects = Real(torch.randn(dim, sum(sizes) - len(sizes)))
        self._cov = identity_covariance(covariance, (dim,))

    def contributions(self) -> list[Tensor]:
        """Return what each chain adds to the mean in each of its states, as (K_m, D)."""
        blocks = self.effects.T.split([size - 1 for size in self.sizes])
        return [pad(block, (0, 0, 1, 0)) for block in blocks]

    def marginals(self, batch: Batch) -> Normal:
        return Normal(self._joint_means(), self._cov.variances().sqrt(), validate_args=False)

    def log_prob(self, batch: Batch) -> Tensor:
        return self.log_density(batch, self._joint_means())

    def log_density(self, batch: Batch, means: Tensor) -> Tensor:
        """Return log-densities (B, T, K) under means that broadcast to (B, T, K, D)."""
        residuals = noise.observed_part(batch, batch.y[..., None, :] - means)
        return noise.log_density(*residuals, self._cov).unflatten(0, batch.y.shape[:2])

    def impute(self, batch: Batch, weights: Tensor) -> Tensor:
        return self.impute_around(batch, weights @ self._joint_means())

    def impute_around(self, batch: Batch, mean: Tensor) -> Tensor:
        """The best guess is linear in the mean (B, T, D), so its expectation is all it takes."""
        residuals, _ = self._completed(batch, (batch.y - mean)[..., None, :])
        return mean + residuals.view_as(mean)

    def sample_given(self, states: Tensor) -> Tensor:
        """Draw observations (B, T, D) for states (B, T, M)."""
        mean = self.mean_given(self.indicators(states))
        return mean + noise.draw(torch.zeros_like(states[..., 0]), 1, self._cov)

    def indicators(self, states: Tensor) -> list[Tensor]:
        """Return the factors that are certain of states (..., M)."""
        columns = zip(states.clamp(min=0).unbind(-1), self.sizes, strict=True)
        return [one_hot(column, size).to(self._offset.raw.dtype) for column, size in columns]

    def mean_given(self, factors: Sequence[Tensor]) -> Tensor:
        return self.offset + _regressors(factors)[..., 1:] @ self.effects.T

    def expected_log_prob(self, batch: Batch, factors: Sequence[Tensor]) -> Tensor:
        """Return (B, T): the log-density at the expected mean, less the cost of its spread."""
        at_mean = self.log_density(batch, self.mean_given(factors)[..., None, :])[..., 0]
        squares = self.squared_distances(batch, self.deviations(factors))
        return at_mean - 0.5 * (torch.cat(list(factors), -1) * squares).sum(-1)

    def deviations(self, factors: Sequence[Tensor]) -> Tensor:
        """Return (B, T, sum(K_m), D): each state's contribution less its chain's expected one."""
        pairs = zip(factors, self.contributions(), strict=True)
        return torch.cat([added - (factor @ added)[..., None, :] for factor, added in pairs], -2)

    def squared_distances(self, batch: Batch, vectors: Tensor) -> Tensor:
        """Return Mahalanobis squares (B, T, K) of (B, T, K, D), over the observed coordinates."""
        squares, _ = noise.quadratic_form(*noise.observed_part(batch, vectors), self._cov)
        return squares.unflatten(0, batch.y.shape[:2])

    def start(self, batch: Batch, factors: Sequence[Tensor]) -> None:
        """Take units from the data, and starting values from a first guess at each chain."""
        center, scale = center_and_scale(batch.y)
        self._offset.update(center)
        self._offset.set_units(scale, center)
        self._effects.update(center.new_zeros(self._effects.shape))
        self._effects.set_units(scale[:, None])
        self._cov.set_floor(self.variance_floor * scale.square())
        self._cov.update(torch.diag(scale.square()))
        self.maximize(self.factored_statistics(batch, factors))

    def statistics(self, batch: Batch, weights: Tensor) -> Statistics:
        weights = (weights * batch.observed.any(-1, keepdim=True)).flatten(0, 1)
        residuals, spread = self._completed(batch, batch.y[..., None, :] - self._joint_means())
        states = split_states(torch.arange(self.num_states, device=weights.device), self.sizes)
        regressors = _regressors(self.indicators(states))
        weighted, totals = weights[..., None] * residuals, weights.sum(0)
        return Moments(
            totals.sum(),
            (regressors.T * totals) @ regressors,
            weighted.sum(0).T @ regressors,
            weighted.flatten(0, 1).T @ residuals.flatten(0, 1) + spread,
        )

    def factored_statistics(self, batch: Batch, factors: Sequence[Tensor]) -> Statistics:
        """Each moment is its value at the expected regressors, plus a term for each chain."""
        seen = batch.observed.any(-1, keepdim=True)
        at_mean = (batch.y - self.mean_given(factors))[..., None, :]
        residuals, spread = self._completed(batch, at_mean)
        deviations, _ = self._completed(batch, self.deviations(factors))
        rows = [(factor * seen).flatten(0, 1) for factor in factors]
        weighted = torch.cat(rows, -1)[..., None] * deviations
        shifts = weighted.sum(0).T.split(list(self.sizes), dim=-1)
        within = [(row.sum(0).diag() - row.T @ row)[1:, 1:] for row in rows]
        residuals, regressors = residuals[:, 0], (_regressors(factors) * seen).flatten(0, 1)
        return Moments(
            regressors[:, 0].sum(),
            regressors.T @ regressors + pad(torch.block_diag(*within), (1, 0, 1, 0)),
            residuals.T @ regressors - pad(_regressors(shifts)[:, 1:], (1, 0)),
            residuals.T @ residuals + weighted.flatten(0, 1).T @ deviations.flatten(0, 1) + spread,
        )

    def closed_form(self) -> list[Constrained]:
        return [self._offset, self._effects, self._cov]

    def maximize(self, statistics: Statistics) -> None:
        maximize_regression(Moments(*statistics), [self._offset, self._effects], self._cov)

    def extra_repr(self) -> str:
        return f"sizes={self.sizes}, dim={self.dim}"

    def _joint_means(self) -> Tensor:
        return self.offset + outer_sum([each.T for each in self.contributions()]).T

    def _completed(self, batch: Batch, residuals: Tensor) -> tuple[Tensor, Tensor]:
        """Fill in residuals (B * T, K, D), and sum the covariance (D, D) of what was filled in."""
        residuals, observed = noise.observed_part(batch, residuals)
        weights = residuals.new_ones(len(residuals), 1)
        residuals, spread = noise.complete(residuals, observed, self._cov, weights)
        return residuals, spread[0]


def _regressors(factors: Sequence[Tensor]) -> Tensor:
    """Put 1 before the probabilities of all states but each chain's first."""
    return pad(torch.cat([factor[..., 1:] for factor in factors], -1), (1, 0), value=1.0)
