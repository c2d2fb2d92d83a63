"""Brownian motion and its integrals in continuous time: smooth trends and moving targets."""

import torch
from torch import Tensor

from torchssm._core import Batch, check_above, check_count, widen
from torchssm.models.structural._component import Component, independent_copies, narrowed
from torchssm.models.structural._summand import Block
from torchssm.parameters import Positive


class _Integrated(Component):
    """A value and `order` derivatives, the last of which is a Wiener process."""

    diffuse = has_level = True

    def __init__(self, order: int, dim: int) -> None:
        super().__init__((order + 1) * check_count("dim", dim), dim)
        self.order = order
        self.variance = Positive(torch.ones(dim))

    def block(self, batch: Batch) -> Block:
        gaps = widen(self._gaps(batch))[..., None, None]  # powers of seconds overflow float32
        # State i lies `depth[i]` integrations away from the Wiener process.
        depth = torch.arange(self.order, -1, -1).to(gaps)
        apart, power = (depth[:, None] - depth).clamp(min=0), depth[:, None] + depth + 1
        transition = (gaps**apart / _factorial(apart)).triu()
        cov = gaps**power / (power * _factorial(depth[:, None]) * _factorial(depth))
        block = independent_copies(transition, cov, (depth == self.order).to(gaps), self.variance)
        return narrowed(block, gaps, batch.y.dtype)

    def initialize(self, batch: Batch, variance: Tensor, attempt: int) -> None:
        gaps = widen(self._gaps(batch))
        usual = gaps[gaps > 0].median().nan_to_num(1.0)
        self._start_variance(widen(variance) / usual ** (2 * self.order + 1))

    def _gaps(self, batch: Batch) -> Tensor:
        return batch.gaps()


class Wiener(_Integrated):
    """Brownian motion with a diffuse start: `Level` in continuous time.

    Attributes:
        variance: (dim,), gained in a unit of time.
    """

    def __init__(self, dim: int = 1) -> None:
        super().__init__(0, dim)


class IntegratedWiener(_Integrated):
    """Brownian motion integrated `order` times, with a diffuse start.

    The states are the value and its derivatives. At order 1, the smoothed value is the cubic
    smoothing spline.

    Attributes:
        variance: (dim,), that the last derivative gains in a unit of time.
    """

    def __init__(self, order: int = 1, dim: int = 1) -> None:
        super().__init__(check_count("order", order), dim)


class _Target(_Integrated):
    """The same, for observations that may come at a fixed interval."""

    def __init__(self, order: int, dim: int, step_size: float | None) -> None:
        super().__init__(order, dim)
        self.step_size = None if step_size is None else check_above("step_size", step_size)

    def extra_repr(self) -> str:
        return f"dim={self.obs_dim}, step_size={self.step_size}"

    def _gaps(self, batch: Batch) -> Tensor:
        if self.step_size is not None:
            return batch.y.new_full((), self.step_size)
        if batch.times is None:
            raise ValueError(
                f"{type(self).__name__} needs the time between observations. Pass times of shape "
                "(*batch, T), or build it with step_size=."
            )
        return batch.gaps()


class ConstantVelocity(_Target):
    """A target whose acceleration is white noise. The state is the positions, then the velocities.

    Args:
        dim: The number of axes.
        step_size: The time between observations. With None, every verb needs `times`.

    Attributes:
        variance: (dim,), that the velocity gains in a unit of time.
    """

    def __init__(self, dim: int = 1, *, step_size: float | None = None) -> None:
        super().__init__(1, dim, step_size)


class ConstantAcceleration(_Target):
    """As `ConstantVelocity`, with the accelerations as further states, and white-noise jerk.

    Attributes:
        variance: (dim,), that the acceleration gains in a unit of time.
    """

    def __init__(self, dim: int = 1, *, step_size: float | None = None) -> None:
        super().__init__(2, dim, step_size)


def _factorial(values: Tensor) -> Tensor:
    return (values + 1).lgamma().exp().round()
