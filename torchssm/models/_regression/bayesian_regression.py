"""Linear regression with Gaussian weights, solved one observation at a time."""

from typing import cast

import torch
from torch import Tensor

from torchssm import functional as F
from torchssm._core import Batch, center_and_scale, check_count, check_nonnegative
from torchssm.models._linear.base import KalmanModel
from torchssm.parameters import Real
from torchssm.parameters.internal import identity_covariance


class BayesianRegression(KalmanModel):
    """A regression of one series on `inputs`, whose weights are a state that never moves.

        weights ~ N(initial_mean, initial_cov)
        y[t]    ~ N(inputs[t] @ weights, observation_cov)

    `filter` gives the weights' posterior after each step, and calling the model gives the log
    evidence. Each sequence has weights of its own. For an intercept, add an input of ones.
    `initial_mean` starts frozen at 0; fitting learns the two covariances.

    Args:
        covariance: The structure of `initial_cov`: "spherical", "diagonal" or "full".
        variance_floor: Training keeps the noise variance above this share of the variance of y.
        backend, square_root: Passed to `torchssm.functional`.

    Attributes:
        initial_mean, initial_cov: (U,) and (U, U), for U = `input_dim`.
        observation_cov: (1, 1).
    """

    initial_mean: Tensor
    initial_cov: Tensor
    observation_cov: Tensor

    def __init__(
        self,
        input_dim: int,
        *,
        covariance: str = "spherical",
        variance_floor: float = 1e-9,
        backend: str = "auto",
        square_root: bool = False,
    ) -> None:
        super().__init__(check_count("input_dim", input_dim), 1, backend, square_root)
        self.input_dim = input_dim
        self.variance_floor = check_nonnegative("variance_floor", variance_floor)
        self._initial_mean = Real(torch.zeros(input_dim)).requires_grad_(False)
        self._initial_cov = identity_covariance(covariance, (input_dim,))
        self._observation_cov = identity_covariance("full", (1,))

    def build_system(self, batch: Batch) -> F.LinearGaussian:
        mean, cov = self.initial_mean, self.initial_cov
        identity = torch.eye(self.state_dim, dtype=cov.dtype, device=cov.device)
        regressors = cast(Tensor, batch.inputs)[:, :, None]
        return F.LinearGaussian(mean, cov, identity, 0 * identity, regressors, self.observation_cov)

    def initialize_batch(self, batch: Batch, attempt: int) -> None:
        """Make the prior wide enough for any one input to explain y."""
        center, scale = center_and_scale(batch.y)
        sizes = torch.hypot(*center_and_scale(cast(Tensor, batch.inputs)[batch.valid]))
        units = center.hypot(scale) / sizes
        self._initial_mean.set_units(units)
        self._observation_cov.set_floor(self.variance_floor * scale.square())
        self._initial_cov.update(torch.diag(units.square()))
        self._observation_cov.update(torch.diag(scale.square()) / 2 ** (attempt + 1))
