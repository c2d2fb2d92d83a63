"""Observations with heavy tails."""

import math

import torch
from torch import Tensor, distributions

from torchssm._core import Batch, check_above, has_weight, widen
from torchssm.emissions import _normal_noise as noise
from torchssm.emissions._base import of_states
from torchssm.emissions._gaussian import Gaussian
from torchssm.emissions._parameters import Bounded, digamma_gap
from torchssm.parameters import Constrained, Statistics
from torchssm.parameters.internal import weighted_moments

_FIRST_DF = 10.0


class StudentT(Gaussian):
    """A Gaussian whose precision is scaled by a gamma draw at each step.

    Args:
        covariance, rank, variance_floor: As for `Gaussian`.
        min_df, max_df: The range that training keeps the degrees of freedom in. At 2 or below,
            forecasts have no variance.

    Attributes:
        mean: (K, D).
        cov: (K, D, D), or (D, D) when tied: the scale matrix. Observations have `df / (df - 2)`
            times this covariance.
        df: (K,), the degrees of freedom.
    """

    df: Tensor

    def __init__(
        self,
        num_states: int,
        dim: int,
        covariance: str = "full",
        *,
        rank: int | None = None,
        variance_floor: float = 1e-6,
        min_df: float = 2.1,
        max_df: float = 1e3,
    ) -> None:
        super().__init__(num_states, dim, covariance, rank=rank, variance_floor=variance_floor)
        low = check_above("min_df", min_df)
        high = check_above("max_df", max_df, low)
        self._df = Bounded(torch.full((num_states,), _FIRST_DF), low, high)

    def marginals(self, batch: Batch) -> distributions.Distribution:
        scale = self._cov.variances().sqrt()
        return _Centered(self.df[:, None], self.mean, scale, validate_args=False)

    def log_prob(self, batch: Batch) -> Tensor:
        residuals, observed = self._residuals(batch)
        squares, log_determinant = noise.quadratic_form(residuals, observed, self._cov)
        df, count = widen(self.df), widen(observed.sum(-1, keepdim=True))
        power = (df + count) / 2
        constant = power.lgamma() - (df / 2).lgamma() - count / 2 * (math.pi * df).log()
        density = constant - log_determinant / 2 - power * (squares / df).log1p()
        return density.to(batch.y.dtype).unflatten(0, batch.y.shape[:2])

    def sample(self, batch: Batch, states: Tensor) -> Tensor:
        half = self.df[states] / 2
        spread = distributions.Gamma(half, half).sample().rsqrt()[..., None]
        return of_states(self.mean, states) + spread * noise.draw(
            states, self.num_states, self._cov
        )

    def initialize(self, batch: Batch, weights: Tensor) -> None:
        self._df.update(torch.full_like(self.df, _FIRST_DF))
        super().initialize(batch, weights)

    def statistics(self, batch: Batch, weights: Tensor) -> Statistics:
        residuals, observed = self._residuals(batch)
        weights = weights.flatten(0, 1) * observed.any(-1, keepdim=True)
        squares, _ = noise.quadratic_form(residuals, observed, self._cov)
        shape = (widen(self.df) + observed.sum(-1, keepdim=True)) / 2
        precision = 2 * shape / (self.df + squares)  # each step's expected gamma draw
        gaps = digamma_gap(shape) + precision - precision.log() - 1
        residuals, spread = noise.complete(residuals, observed, self._cov, weights)
        scaled = (weights * precision).to(weights.dtype).T
        _, regressors, cross, scatter = weighted_moments(
            scaled, self._regressors(batch), residuals.transpose(0, 1)
        )
        return weights.sum(0), regressors, cross, scatter + spread, (weights * gaps).sum(0)

    def closed_form(self) -> list[Constrained]:
        return [*super().closed_form(), self._df]

    def maximize(self, statistics: Statistics) -> None:
        super().maximize(statistics[:-1])
        steps, gaps = statistics[0], statistics[-1]
        self._df.solve(lambda df: digamma_gap(df / 2), gaps / steps, has_weight(steps))


class _Centered(distributions.StudentT):
    """Where tails are too heavy for moments, gives the centre and an infinite variance."""

    @property
    def mean(self) -> Tensor:
        return self.loc

    @property
    def variance(self) -> Tensor:
        return self.scale.square() * self.df / (self.df - 2).clamp(min=0)
