"""Autoregressions of one series or of several."""

from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchssm import functional as F
from torchssm._core import (
    LOG_ROOT_TWO_PI,
    Batch,
    State,
    as_tensor,
    center_and_scale,
    check_count,
    check_nonnegative,
    widen,
)
from torchssm.models._linear.base import KalmanModel
from torchssm.models._linear.linear_gaussian import LinearGaussianSSM
from torchssm.models._linear.statistics import transition_moments, with_constant
from torchssm.models._protocol.hooks import Belief, Expectation
from torchssm.models._protocol.prepare import Data
from torchssm.models._regression.autoregression_posterior import (
    NoiseLaw,
    VARPosterior,
    conjugate_posterior,
)
from torchssm.models._regression.companion import (
    Opening,
    companion,
    companion_form,
    companion_system,
    opening_steps,
)
from torchssm.models._regression.levinson import autocovariances, levinson_durbin
from torchssm.parameters import Constrained, Statistics
from torchssm.parameters.internal import (
    Coefficients,
    Moments,
    identity_covariance,
    maximize_regression,
    weighted_moments,
)


class VAR(KalmanModel):
    """A vector autoregression, conditional on the first `order` steps of each sequence.

        y[t] ~ N(intercept + lag_weights x[t-1] + input_weights u[t], cov)

    The state x[t] stacks y[t], ..., y[t - order + 1]. Values among the first steps that are missing
    or simulated are independent N(start_mean, start_scale^2); `initialize` takes these two buffers
    from the data. Without gaps, one EM step is least squares.

    Args:
        dim: The number of series, D.
        covariance: "full", "diagonal" or "spherical".
        variance_floor: Training keeps each noise variance above this share of the data's.
        backend: Passed to `torchssm.functional`.

    Attributes:
        intercept, start_mean, start_scale: (D,).
        lag_weights: (D, order * D): one block a lag, the latest first.
        input_weights: (D, U).
        cov: (D, D).
    """

    intercept: Tensor
    lag_weights: Tensor
    input_weights: Tensor
    cov: Tensor
    start_mean: Tensor
    start_scale: Tensor
    is_conditional = True  # the first `order` steps are given, not scored

    def __init__(
        self,
        dim: int,
        order: int = 1,
        input_dim: int = 0,
        *,
        covariance: str = "full",
        variance_floor: float = 1e-12,
        backend: str = "auto",
    ) -> None:
        size = check_count("dim", dim) * check_count("order", order)
        super().__init__(size, dim, backend)
        self.order, self.covariance = order, covariance
        self.input_dim = check_count("input_dim", input_dim, least=0)
        self.variance_floor = check_nonnegative("variance_floor", variance_floor)
        self._intercept = Coefficients(torch.zeros(dim))
        self._lag_weights = Coefficients(self._zero_weights(size))
        if input_dim:
            self._input_weights = Coefficients(self._zero_weights(input_dim))
        self._cov = identity_covariance(covariance, (dim,))
        self.register_buffer("start_mean", torch.zeros(dim))
        self.register_buffer("start_scale", torch.ones(dim))

    def extra_repr(self) -> str:
        return f"dim={self.obs_dim}, order={self.order}, input_dim={self.input_dim}"

    @torch.no_grad()
    def yule_walker(self, y: Data, lengths: Data | None = None) -> Self:
        """Match the autocovariances of `y` (*batch, T, D). The result is stationary."""
        if self.input_dim or any(b.frozen or b.pinned.any() for b in self._blocks()):
            raise ValueError("yule_walker allows for no inputs or frozen coefficients. Use `fit`.")
        batch = _complete(self.prepare_batch(y, lengths), "yule_walker")
        self._set_units(batch)
        center = center_and_scale(widen(batch.y))[0]
        weights, noise = levinson_durbin(autocovariances(batch.y - center, self.order))
        self._lag_weights.update(weights.reshape(self._lag_weights.shape))
        self._intercept.update(center - weights @ center.repeat(self.order))
        self._cov.update(noise.to(batch.y))
        return self

    def posterior(
        self,
        y: Data,
        lengths: Data | None = None,
        inputs: Data | None = None,
        *,
        mean: Any = 0.0,
        precision: Any,
        cov: NoiseLaw,
    ) -> VARPosterior:
        """Return the exact posterior of the P weights and the noise, whatever their values now.

        Args:
            mean: The prior mean (D, P) of the intercept, coefficients and input weights.
            precision: Their prior precision, in units of the noise: a number, (P,) or (P, P).
            cov: The noise's prior: `InverseWishart`, or for one series `InverseGamma`.
        """
        batch = _complete(self.prepare_batch(y, lengths, inputs), "posterior")
        return conjugate_posterior(self, *self._rows(batch), mean, precision, cov)

    @torch.no_grad()
    def to_state_space(self, first: Data) -> LinearGaussianSSM:
        """Copy into companion form, started with certainty at the `first` steps (order, D).

        Its step 0 is the last of those, so give it `y[order - 1:]` with that step set to NaN.
        """
        first, dim = as_tensor("first", first).to(self.start_mean), self.obs_dim
        first = first[:, None] if first.ndim == 1 else first
        if first.shape != (self.order, dim) or not first.isfinite().all():
            raise ValueError(
                f"first must be finite and of shape {(self.order, dim)}, got {tuple(first.shape)}."
            )
        below = pad(self._weights(), (0, 0, 0, self.state_dim - dim))
        return LinearGaussianSSM.from_parameters(
            first.flip(0).flatten(),
            0.0,
            *companion_form(self._lag_matrix(), self.cov),
            transition_offset=below[:, 0],
            transition_input=below[:, 1 + self.state_dim :] if self.input_dim else None,
            backend=self.backend,
        )

    def closed_form(self) -> list[Constrained]:
        return [*self._blocks(), self._cov]

    def maximize(self, statistics: Statistics) -> None:
        maximize_regression(Moments(*statistics), self._blocks(), self._cov)

    def _zero_weights(self, width: int) -> Tensor:
        return torch.zeros(self.obs_dim, width)

    def _blocks(self) -> list[Coefficients]:
        driven = [self._input_weights] if self.input_dim else []
        return [self._intercept, self._lag_weights, *driven]

    def _weights(self) -> Tensor:
        return torch.cat([block().reshape(self.obs_dim, -1) for block in self._blocks()], dim=1)

    def _lag_matrix(self) -> Tensor:
        return self.lag_weights.reshape(self.obs_dim, -1)

    def _push(self, batch: Batch) -> Tensor:
        """(D,) or (B, T, D): the part of each step's mean that owes nothing to the lags."""
        if batch.inputs is None:
            return self.intercept
        return self.intercept + batch.inputs @ self.input_weights.reshape(self.obs_dim, -1).T

    def _opening(self, batch: Batch) -> Opening:
        steps = opening_steps(batch, self.order)[..., None]
        return Opening(steps, self.start_mean, self.start_scale)

    def build_system(self, batch: Batch) -> F.LinearGaussian:
        weights, push = self._lag_matrix(), self._push(batch)
        return companion_system(batch, weights, push, self.cov, self._opening(batch))

    def _conditional(self, record: Any, batch: Batch) -> Any:
        given = self._opening(batch).score(batch)
        return record._replace(log_likelihood=record.log_likelihood - given)

    def _innovations(self, batch: Batch) -> Tensor:
        return super()._innovations(batch).where(self._scored(batch)[..., None], torch.nan)

    def log_likelihood_batch(self, batch: Batch) -> Tensor:
        if not _is_plain(batch):
            return super().log_likelihood_batch(batch) - self._opening(batch).score(batch)
        rows, targets = self._rows(batch)
        factor, residuals = self._cov.factor(), targets - rows @ self._weights().T
        white = torch.linalg.solve_triangular(factor, residuals.T, upper=False)
        terms = -(white.square().T / 2 + factor.diagonal().log() + LOG_ROOT_TWO_PI).sum(-1)
        scored = self._scored(batch)
        return terms.new_zeros(scored.shape).index_put(scored.nonzero().unbind(1), terms).sum(1)

    def filter_batch(self, batch: Batch) -> tuple[F.KalmanFiltered, Belief]:
        filtered, belief = super().filter_batch(batch)
        return self._conditional(filtered, batch), belief

    def smooth_batch(self, batch: Batch) -> F.KalmanSmoothed:
        return self._conditional(super().smooth_batch(batch), batch)

    def advance_batch(self, batch: Batch) -> tuple[Any, State]:
        """Fill the gaps in the state's past, so that NaN there counts the opening steps to come."""
        filtered, state = super().advance_batch(batch)
        filled = batch.replace(y=batch.y.where(batch.observed, filtered.mean[..., : self.obs_dim]))
        return filtered, replace(state, past=filled.final_state((), self.order).past)

    def _scored(self, batch: Batch) -> Tensor:
        return batch.valid & ~opening_steps(batch, self.order)

    def _rows(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """Return the regressors (N, P) and targets (N, D) of the scored steps."""
        scored, lags = self._scored(batch), batch.lagged(self.order).flatten(2)
        return with_constant(lags, batch.inputs)[scored], batch.y[scored]

    def _moments(self, rows: Tensor, targets: Tensor) -> Moments:
        residuals = targets - rows @ self._weights().T
        return weighted_moments(torch.ones_like(rows[:, 0]), rows, residuals)

    def expect_batch(self, batch: Batch) -> Expectation:
        if _is_plain(batch):
            moments = self._moments(*self._rows(batch))
            return Expectation(self.log_likelihood_batch(batch), [(self, moments)])
        states, dim = self.smooth_batch(batch), self.obs_dim
        push, moved = pad(self._push(batch), (0, self.state_dim - dim)), self._scored(batch)[:, 1:]
        matrix = companion(self._lag_matrix())
        whole = transition_moments(batch, matrix, push, states, moved.to(matrix))
        moments = whole._replace(cross=whole.cross[:dim], residuals=whole.residuals[:dim, :dim])
        return Expectation(states.log_likelihood, [(self, moments)])

    def initialize_batch(self, batch: Batch, attempt: int) -> None:
        """Take least squares, with each gap filled by the mean, and by noise in later attempts."""
        self._set_units(batch)
        self._intercept.update(self.start_mean)
        self._lag_weights.update(torch.zeros_like(self.lag_weights))
        guess = self.start_mean + bool(attempt) * self.start_scale * torch.randn_like(batch.y)
        filled = batch.replace(y=batch.y.where(batch.observed, guess), state=None)
        for _ in range(2):  # the second pass has small residuals, whose squares do not cancel
            self.maximize(self._moments(*self._rows(filled)))

    def _set_units(self, batch: Batch) -> None:
        if not (self._scored(batch)[..., None] & batch.observed).any():
            raise ValueError(
                f"y has nothing to learn from after the first {self.order} steps, which are taken "
                "as given. Lower the order, or pass longer sequences."
            )
        center, scale = center_and_scale(batch.y)
        self.start_mean.copy_(center), self.start_scale.copy_(scale)
        sizes = [scale.new_ones(()), center.hypot(scale).repeat(self.order)]
        if batch.inputs is not None:
            sizes.append(torch.hypot(*center_and_scale(batch.inputs[batch.valid])))
        for block, size in zip(self._blocks(), sizes, strict=True):
            block.set_units((scale[:, None] / size).reshape(block.shape))
        self._cov.set_floor(self.variance_floor * scale.square())


class AR(VAR):
    """The `VAR` of one series, with `lag_weights` (order,) and `input_weights` (U,)."""

    def __init__(
        self,
        order: int = 1,
        input_dim: int = 0,
        *,
        variance_floor: float = 1e-12,
        backend: str = "auto",
    ) -> None:
        super().__init__(1, order, input_dim, variance_floor=variance_floor, backend=backend)

    def _zero_weights(self, width: int) -> Tensor:
        return torch.zeros(width)


def _is_plain(batch: Batch) -> bool:
    """Whether every lag is known, so that no filter is needed."""
    return batch.state is None and torch.equal(batch.observed.all(-1), batch.valid)


def _complete(batch: Batch, verb: str) -> Batch:
    if not _is_plain(batch):
        raise ValueError(
            f"{verb} has no closed form when y has missing values. Use `fit`, or pass the "
            "stretches between the gaps as a list of sequences."
        )
    return batch
