"""The usual test bed of data assimilation."""

import torch
from torch import Tensor
from torch.distributions import Normal

from torchssm._core import check_above, check_count, check_nonnegative
from torchssm.models._nonlinear.deterministic import Deterministic
from torchssm.models._nonlinear.state_space import StateSpaceModel
from torchssm.parameters import Positive, Real

_INITIAL_SCALE = 0.001**0.5


class Lorenz96(StateSpaceModel):
    """Chaos on a ring: dx[i]/dt = (x[i + 1] - x[i - 2]) x[i - 1] - x[i] + forcing.

    Each step is one noiseless Runge-Kutta step of `step_size`, whatever the `times`, and every
    coordinate is seen through Gaussian noise. The first state is N((1, 0, ..., 0), 0.001 I).

    Attributes:
        forcing: A scalar.
        observation_noise: A standard deviation, the same for all coordinates.
    """

    forcing: Tensor
    observation_noise: Tensor
    obs_dim: int

    def __init__(
        self,
        dim: int = 40,
        *,
        forcing: float = 8.0,
        observation_noise: float = 1.0,
        step_size: float = 0.05,
    ) -> None:
        super().__init__(obs_dim=check_count("dim", dim, least=4), input_dim=0)
        self.step_size = check_above("step_size", step_size)
        self._forcing = Real(check_nonnegative("forcing", forcing))
        self._observation_noise = Positive(check_above("observation_noise", observation_noise))

    def initial(self) -> Normal:
        mean = (torch.arange(self.obs_dim, device=self.forcing.device) == 0).to(self.forcing)
        return Normal(mean, torch.full_like(mean, _INITIAL_SCALE))

    def dynamics(self, x: Tensor) -> Deterministic:
        h = self.step_size
        first = self._velocity(x)
        second = self._velocity(x + h / 2 * first)
        third = self._velocity(x + h / 2 * second)
        fourth = self._velocity(x + h * third)
        return Deterministic(x + h / 6 * (first + 2 * (second + third) + fourth))

    def emission(self, x: Tensor) -> Normal:
        return Normal(x, self.observation_noise)

    def _velocity(self, x: Tensor) -> Tensor:
        return (x.roll(-1, -1) - x.roll(2, -1)) * x.roll(1, -1) - x + self.forcing
