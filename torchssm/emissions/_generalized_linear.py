"""Binary values and counts whose log-odds or log-rates are linear in lags and inputs."""

import torch
from torch import Tensor, distributions

from torchssm._core import Batch, psd_solve, refuse, widen
from torchssm.emissions._base import check_bits, of_states
from torchssm.emissions._conditional import has_lags
from torchssm.emissions._poisson import LogRateCounts
from torchssm.emissions._predictor import LinearPredictor

_MAX_RATE = 2.0**62  # beyond this, draws overflow 64-bit integers
_BLUR = 0.1  # the share of each step that the first guess spreads over all states


class _GeneralizedLinear(LinearPredictor):
    """Columns that are independent given the state and the covariates, with a canonical link."""

    is_discrete = True

    def __init__(self, num_states: int, dim: int, input_dim: int = 0, order: int = 0) -> None:
        super().__init__(num_states, dim)
        self._add_coefficients(order, input_dim)

    @torch.no_grad()
    def impute(self, batch: Batch, weights: Tensor) -> Tensor:
        """Run forward through each gap, with earlier guesses as lags."""
        guesses, gaps = super().impute(batch, weights), ~batch.observed & batch.valid[..., None]
        pending = gaps & ~has_lags(batch, self.order)
        y = batch.y.where(~gaps | pending, guesses)
        for step in pending.any(-1).any(0).nonzero().flatten().tolist():
            start = max(step - self.order, 0)
            window = batch.replace(y=y).window(start, step + 1, None if start else batch.state)
            guess = super().impute(window, weights[:, start : step + 1])[:, -1]
            y[:, step] = guess.where(pending[:, step], y[:, step])
        return y

    def initialize(self, batch: Batch, weights: Tensor) -> None:
        """Start each state at its mean, with one Newton step on the slopes."""
        # Clusters of whole numbers can be pure, which would put a coefficient at infinity.
        weights = weights.lerp(weights.mean(-1, keepdim=True), _BLUR) * has_lags(batch, self.order)
        weights, observed = widen(weights).flatten(0, 1), widen(batch.observed).flatten(0, 1)
        y = widen(batch.y).nan_to_num(0.0).flatten(0, 1)
        # One imagined step keeps a mean off 0 and 1. Among large counts, it must be large too.
        imagined = (y.sum(0) / observed.sum(0).clamp(min=1) - 1).clamp(min=0.5)
        means = (weights.T @ y + imagined) / (weights.T @ observed + 1)
        levels = self._link(means).to(batch.y.dtype)
        self._start_flat(batch, levels, torch.ones_like(levels[0]))

        covariates = widen(self._centered(batch)).flatten(0, 1)
        centers = weights.T @ covariates / weights.sum(0)[:, None]
        offsets = covariates - centers[:, None]
        weighted = (weights.T[..., None] * offsets).mT
        residuals = (y - means[:, None]) * observed / self._variance(means)[:, None]
        if blocks := self._blocks():
            slopes = psd_solve(weighted @ offsets, weighted @ residuals).mT
            for block, part in zip(blocks, self._split(slopes), strict=True):
                with self._intercept.kept():
                    block.update(part)
        rise = (self._slopes() * (centers + self._pivot())[:, None]).sum(-1)
        self._intercept.update(levels - rise)

    def _link(self, mean: Tensor) -> Tensor:
        raise NotImplementedError

    def _variance(self, mean: Tensor) -> Tensor:
        raise NotImplementedError


class LogisticRegression(_GeneralizedLinear):
    """Values 0 or 1, with log-odds `intercept + lag_weights @ lags + input_weights @ inputs[t]`.

    A step is scored only if all its `order` lags are known.

    Attributes:
        intercept: (K, D).
        lag_weights: (K, D, order * D), the matrices of y[t - 1], y[t - 2], ... side by side.
        input_weights: (K, D, U).
    """

    def marginals(self, batch: Batch) -> distributions.Bernoulli:
        return distributions.Bernoulli(logits=self._predictor(batch), validate_args=False)

    def check(self, y: Tensor) -> Tensor:
        return check_bits(super().check(y), "For counts, use PoissonRegression.")

    def impute(self, batch: Batch, weights: Tensor) -> Tensor:
        return super().impute(batch, weights).round()

    def _link(self, mean: Tensor) -> Tensor:
        return mean.logit()

    def _variance(self, mean: Tensor) -> Tensor:
        return mean * (1 - mean)


class PoissonRegression(_GeneralizedLinear):
    """Counts with log-rate `intercept + lag_weights @ log(1 + lags) + input_weights @ inputs[t]`.

    Raw counts as lags would make the rate explode under any positive weight. A step is scored
    only if all its `order` lags are known.

    Attributes:
        intercept: (K, D).
        lag_weights: (K, D, order * D), the matrices of y[t - 1], y[t - 2], ... side by side.
        input_weights: (K, D, U).
    """

    def marginals(self, batch: Batch) -> distributions.Poisson:
        return LogRateCounts(self._predictor(batch))

    def sample(self, batch: Batch, states: Tensor) -> Tensor:
        rates = of_states(self._predictor(batch), states).exp()
        drawable = rates < _MAX_RATE
        problem = (
            "Cannot draw a count at a rate of {value}. Check the inputs, and whether lag_weights "
            "make the model unstable."
        )
        return torch.poisson(refuse(rates, ~drawable, problem).where(drawable, 0.0))

    def _encode(self, y: Tensor) -> Tensor:
        return y.log1p()

    def _link(self, mean: Tensor) -> Tensor:
        return mean.log()

    def _variance(self, mean: Tensor) -> Tensor:
        return mean
