"""A small nonlinear system to try filters and learnt dynamics on."""

import torch
from torch import Tensor
from torch.distributions import Normal

from torchssm._core import check_above
from torchssm.models._nonlinear.state_space import StateSpaceModel
from torchssm.parameters import Positive

_STEP = 0.4


class Oscillator(StateSpaceModel):
    """A self-sustained oscillator with state (position p, velocity v), under Gaussian noise.

    A step of h = 0.4 takes v to `v + h (v (1 - p²) / (1 + p²) - p)`, and then p to `p + h v`. This
    is Van der Pol's oscillator with its damping bounded, so that no noise can make a step unstable.
    Three sensors read p, `2 tanh(v / 2)` and `p v / 2`. The first state is N(0, 4 I).

    Attributes:
        process_noise, observation_noise: Standard deviations, the same for all coordinates.
    """

    process_noise: Tensor
    observation_noise: Tensor

    def __init__(self, *, process_noise: float = 0.3, observation_noise: float = 0.1) -> None:
        super().__init__(obs_dim=3, input_dim=0)
        self._process_noise = Positive(check_above("process_noise", process_noise))
        self._observation_noise = Positive(check_above("observation_noise", observation_noise))

    def initial(self) -> Normal:
        return Normal(self.process_noise.new_zeros(2), 2.0, validate_args=False)

    def dynamics(self, x: Tensor) -> Normal:
        position, velocity = x.unbind(-1)
        pumping = (1 - position.square()) / (1 + position.square())
        velocity = velocity + _STEP * (pumping * velocity - position)
        mean = torch.stack([position + _STEP * velocity, velocity], dim=-1)
        return Normal(mean, self.process_noise, validate_args=False)

    def emission(self, x: Tensor) -> Normal:
        position, velocity = x.unbind(-1)
        mean = torch.stack([position, 2 * (velocity / 2).tanh(), position * velocity / 2], dim=-1)
        return Normal(mean, self.observation_noise, validate_args=False)
