"""The stationary autoregressive moving average."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchssm import functional as F
from torchssm._core import (
    Batch,
    center_and_scale,
    check_count,
    check_memory,
    check_nonnegative,
    psd_solve,
    widen,
)
from torchssm.models._linear.base import KalmanModel
from torchssm.models._linear.linear_gaussian import LinearGaussianSSM
from torchssm.models._regression.companion import companion
from torchssm.models._regression.levinson import autocovariances, levinson_durbin
from torchssm.parameters import Real
from torchssm.parameters.internal import (
    InvertibleCoefficients,
    StationaryCoefficients,
    identity_covariance,
    perturb,
)


class ARMA(KalmanModel):
    """One series, as a regression whose errors are a stationary, invertible ARMA process.

        y[t] = mean + input_weights u[t] + w[t]
        w[t] = ar (w[t-1], ..., w[t-p]) + e[t] + ma (e[t-1], ..., e[t-q]),  e[t] ~ N(0, cov)

    The likelihood is that of every step, from the stationary distribution on. The state has
    max(p, q + 1) coordinates, the first being w[t]. An order of 0 leaves out `ar` or `ma`.

    Args:
        variance_floor: Training keeps the noise variance above this share of the data's.
        backend: Passed to `torchssm.functional`.

    Attributes:
        mean: (1,).
        ar, ma: (p,) and (q,), from lag 1 up, for p = `ar_order` and q = `ma_order`.
        input_weights: (U,).
        cov: (1, 1).
    """

    mean: Tensor
    ar: Tensor
    ma: Tensor
    input_weights: Tensor
    cov: Tensor

    def __init__(
        self,
        ar_order: int = 1,
        ma_order: int = 1,
        input_dim: int = 0,
        *,
        variance_floor: float = 1e-12,
        backend: str = "auto",
    ) -> None:
        check_count("ar_order", ar_order, least=0), check_count("ma_order", ma_order, least=0)
        super().__init__(max(ar_order, ma_order + 1), 1, backend)
        check_memory("The system of ARMA", 16 * self.state_dim**2, states=self.state_dim)
        self.ar_order, self.ma_order = ar_order, ma_order
        self.input_dim = check_count("input_dim", input_dim, least=0)
        self.variance_floor = check_nonnegative("variance_floor", variance_floor)
        self._mean = Real(torch.zeros(1))
        if input_dim:
            self._input_weights = Real(torch.zeros(input_dim))
        if ar_order:
            self._ar = StationaryCoefficients(torch.zeros(ar_order))
        if ma_order:
            self._ma = InvertibleCoefficients(torch.zeros(ma_order))
        self._cov = identity_covariance("full", (1,))

    def extra_repr(self) -> str:
        return f"ar_order={self.ar_order}, ma_order={self.ma_order}, input_dim={self.input_dim}"

    @torch.no_grad()
    def to_state_space(self) -> LinearGaussianSSM:
        """Copy into a model with free matrices and the same likelihood."""
        return LinearGaussianSSM.from_parameters(
            *self._errors(self.cov)[:6],
            observation_offset=self.mean,
            observation_input=self.input_weights[None] if self.input_dim else None,
            backend=self.backend,
        )

    def _errors(self, variance: Tensor) -> F.LinearGaussian:
        """Return the system of w in Harvey's form, in the dtype of the noise's `variance`."""
        size = self.state_dim
        zeros = variance.new_zeros(size)
        first = pad(variance.new_ones(1), (0, size - 1))
        ar = pad(self.ar.to(zeros), (0, size - self.ar_order)) if self.ar_order else zeros
        ma = pad(self.ma.to(zeros), (1, size - self.ma_order - 1)) if self.ma_order else zeros
        matrix, cov = companion(ar[None]).T, variance * torch.outer(first + ma, first + ma)
        start = F.stationary_cov(matrix, cov)
        return F.LinearGaussian(zeros, start, matrix, cov, first[None], zeros[:1, None])

    def _level(self, batch: Batch) -> Tensor:
        if batch.inputs is None:
            return self.mean
        return self.mean + batch.inputs @ self.input_weights[:, None]

    def build_system(self, batch: Batch) -> F.LinearGaussian:
        return self._errors(self.cov)._replace(observation_offset=self._level(batch))

    def _unrounded_system(self, batch: Batch) -> F.LinearGaussian:
        """Rounding the shock's covariance raises its rank, which matters near a unit MA root."""
        return self._errors(widen(self.cov))._replace(observation_offset=widen(self._level(batch)))

    def initialize_batch(self, batch: Batch, attempt: int) -> None:
        """Regress, then fit a pure AR to what is left. Later attempts shake both polynomials."""
        center, scale = center_and_scale(batch.y)
        self._mean.set_units(scale, center)
        self._mean.update(center)
        if batch.inputs is not None:
            seen = batch.observed[..., 0]
            inputs, targets = widen(batch.inputs[seen]), widen(batch.y[seen] - center)
            centered = inputs - inputs.mean(0)
            self._input_weights.set_units(scale / torch.hypot(*center_and_scale(inputs)))
            self._input_weights.update(psd_solve(centered.T @ centered, centered.T @ targets)[:, 0])
            self._mean.update(center - inputs.mean(0) @ widen(self.input_weights))
        covs = autocovariances(widen(batch.y - self._level(batch)), self.ar_order)
        weights, noise = levinson_durbin(covs)
        self._cov.set_floor(self.variance_floor * scale.square())
        self._cov.update(noise)
        if self.ar_order:
            self._ar.update(weights[0])
            perturb(self._ar, float(attempt > 0))
        if self.ma_order:
            self._ma.update(torch.zeros_like(self.ma))
            perturb(self._ma, float(attempt > 0))
