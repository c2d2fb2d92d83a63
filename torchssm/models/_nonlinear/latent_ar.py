"""The hidden process that the ready-made particle models share."""

import torch
from torch import Tensor
from torch.distributions import Normal

from torchssm._core import check_count
from torchssm.models._nonlinear.state_space import StateSpaceModel
from torchssm.parameters import Interval, Positive, Real

_START_PERSISTENCE = (0.9, 0.5, 0.98, 0.0, -0.5)  # by attempt
_START_VARIANCE = (0.1, 4.0)  # a few outliers, or none, can push an estimate far outside this

Values = float | list[float] | Tensor


class LatentAR(StateSpaceModel):
    """One stationary AR(1) state for each column: x' = mu + rho (x - mu) + sigma e."""

    mu: Tensor
    rho: Tensor
    sigma: Tensor

    def __init__(
        self,
        dim: int = 1,
        *,
        mu: Values | None = None,
        rho: Values | None = None,
        sigma: Values | None = None,
    ) -> None:
        super().__init__(obs_dim=check_count("dim", dim), input_dim=0)
        self._mu = Real(torch.zeros(dim))
        self._rho = Interval(torch.full((dim,), _START_PERSISTENCE[0]), -1.0, 1.0)
        self._sigma = Positive(torch.full((dim,), 0.3))
        for name, value in {"mu": mu, "rho": rho, "sigma": sigma}.items():
            if value is not None:
                setattr(self, name, value)

    def initial(self) -> Normal:
        # This is sigma / sqrt(1 - rho^2), but stays finite where rho rounds to 1.
        return Normal(self.mu, self.sigma * (self._rho.raw / 2).cosh())

    def dynamics(self, x: Tensor) -> Normal:
        return Normal(self.mu.lerp(x, self.rho), self.sigma)

    def _start_from(self, mean_exp: Tensor, dispersion: Tensor, attempt: int) -> None:
        """Match the moments (D,) of exp(x): its mean, and its mean square over its squared mean."""
        variance = dispersion.nan_to_num(1.0).clamp(min=1).log().clamp(*_START_VARIANCE)
        persistence = _START_PERSISTENCE[attempt % len(_START_PERSISTENCE)]
        self._mu.update(mean_exp.where(mean_exp > 0, 1.0).log() - variance / 2)
        self._rho.update(torch.full_like(variance, persistence))
        self._sigma.update((variance * (1 - self.rho.square())).sqrt())
