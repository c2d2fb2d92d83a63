"""The extended Kalman filter."""

from collections.abc import Iterable

from torchssm.filters._gaussian.linearized import LinearizedFilter
from torchssm.filters._gaussian.moments import Taylor
from torchssm.models import StateSpaceModel


class ExtendedKalmanFilter(LinearizedFilter):
    """A Gaussian filter and smoother that replace each law by its tangent at the current mean.

    Jacobians come from `torch.func`. Noise that depends on the state is read at the mean too.

    `filter` and `smooth` give `.mean` (*batch, T, n), `.cov` (*batch, T, n, n) and
    `.log_likelihood` (*batch,); `smooth` adds `.cross_cov` (*batch, T-1, n, n).

    Args:
        iterations: the number of times that an update is linearised, each at the result of the
            last. More than 1 is the iterated filter: Gauss-Newton steps towards the mode.
        state_angles: the coordinates of the state that are angles, in radians.
        obs_angles: the same for the observation.
    """

    def __init__(
        self,
        model: StateSpaceModel,
        *,
        iterations: int = 1,
        state_angles: Iterable[int] = (),
        obs_angles: Iterable[int] = (),
    ) -> None:
        super().__init__(
            model, Taylor(), iterations=iterations, state_angles=state_angles, obs_angles=obs_angles
        )
