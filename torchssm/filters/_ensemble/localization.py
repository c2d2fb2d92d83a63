"""Which observations may correct which coordinates of the state."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchssm._core import check_above, lasting
from torchssm.parameters import Part

# At this half-width, in radii, the taper curves at 0 as a Gaussian of that radius does.
_HALF_WIDTH = math.sqrt(10 / 3)


class Neighbours(NamedTuple):
    """The K observations nearest to each of G places. Spare entries have weight 0."""

    sensors: Tensor  # (G, K)
    root_weight: Tensor  # (G, K): the square root of the taper

    def to(self, like: Tensor) -> "Neighbours":
        return Neighbours(self.sensors.to(like.device), self.root_weight.to(like))

    def pick(self, values: Tensor) -> Tensor:
        """Turn (B, 1, N, D) into the values (B, G, N, K) near each place."""
        near = values[:, 0].index_select(2, self.sensors.flatten())
        return near.unflatten(2, self.sensors.shape).transpose(1, 2)

    def taper(self, values: Tensor) -> Tensor:
        return self.pick(values) * self.root_weight[:, None]

    def split(self, size: int) -> list["Neighbours"]:
        return list(map(Neighbours, self.sensors.split(size), self.root_weight.split(size)))

    def before(self, offset: int) -> "Neighbours":
        """Keep, for place g, the observations numbered below g + offset."""
        own = torch.arange(len(self.sensors), device=self.sensors.device)[:, None]
        return Neighbours(self.sensors, self.root_weight * (self.sensors < own + offset))


class Localization(Part):
    """Weighs an observation's precision by the Gaspari-Cohn taper of its distance.

    Args:
        positions: (n,) or (n, axes), where each coordinate of the state lies.
        radius: the distance at which the weight is 0.64. It reaches 0 at 3.65 radii.
        obs_positions: (D,) or (D, axes), where each observation lies; by default `positions`.
        period: the length at which space wraps around, or one for each axis. 0 does not wrap.
    """

    def __init__(
        self,
        positions: Any,
        radius: float,
        *,
        obs_positions: Any = None,
        period: float | Sequence[float] = 0.0,
    ) -> None:
        super().__init__()
        self._radius = check_above("radius", radius)
        states = _points("positions", positions)
        sensors = states if obs_positions is None else _points("obs_positions", obs_positions)
        if sensors.shape[1] != states.shape[1]:
            raise ValueError(
                f"obs_positions must have as many axes as positions, {states.shape[1]}; "
                f"got {sensors.shape[1]}."
            )
        periods = _periods(period, states.shape[1])
        # Not buffers, which would set the dtype of a model that has no parameters.
        self._of_states = _neighbours(states, sensors, radius, periods)
        self._of_sensors = _neighbours(sensors, sensors, radius, periods)
        self._copies: dict[Any, tuple[Neighbours, Neighbours]] = {}  # or each step would wait

    def extra_repr(self) -> str:
        return f"radius={self._radius}, neighbours={self._of_states.sensors.shape[1]}"

    def forward(self, state_dim: int, obs_dim: int, like: Tensor) -> tuple[Any, Any]:
        """Return the nearest observations of each state coordinate, and of each observation."""
        sizes = len(self._of_states.sensors), len(self._of_sensors.sensors)
        if sizes != (state_dim, obs_dim):
            raise ValueError(
                f"localization places {sizes[0]} state coordinates and {sizes[1]} observations, "
                f"but the model has {state_dim} and {obs_dim}. Give one entry of positions for "
                "each coordinate, and one of obs_positions for each column of y."
            )
        if (key := (like.dtype, like.device)) not in self._copies:
            with lasting():
                self._copies[key] = self._of_states.to(like), self._of_sensors.to(like)
        return self._copies[key]


def _gaspari_cohn(distance: Tensor) -> Tensor:
    """The fifth-order taper, for distances in half-widths: 1 at 0, and 0 from 2 on."""
    r = distance.clamp(max=2)
    near = 1 - 5 / 3 * r**2 + 5 / 8 * r**3 + r**4 / 2 - r**5 / 4
    far = (2 - r) ** 4 * (2 * r**2 + 4 * r - 1) / (24 * r)  # factored, so never negative
    return near.where(r <= 1, far)


def _neighbours(
    places: np.ndarray, sensors: np.ndarray, radius: float, periods: np.ndarray
) -> Neighbours:
    from scipy.spatial import KDTree  # slow to import

    half_width = _HALF_WIDTH * radius
    tree = KDTree(_wrapped(sensors, periods), boxsize=periods if periods.any() else None)
    places = _wrapped(places, periods)
    count = max(1, tree.query_ball_point(places, 2 * half_width, return_length=True).max())
    distance, index = map(torch.from_numpy, tree.query(places, range(1, count + 1)))
    return Neighbours(index.long(), _gaspari_cohn(distance / half_width).sqrt())


def _wrapped(points: np.ndarray, periods: np.ndarray) -> np.ndarray:
    lengths = np.where(periods > 0, periods, 1.0)
    # Twice, because the remainder of a tiny negative number rounds up to the period itself.
    return np.where(periods > 0, points % lengths % lengths, points)


def _points(name: str, values: Any) -> np.ndarray:
    points = _as_array(values)
    if points.ndim not in (1, 2) or not points.size or not np.isfinite(points).all():
        raise ValueError(
            f"{name} must be finite, of shape (count,) or (count, axes); got shape {points.shape}."
        )
    return points.reshape(len(points), -1)


def _periods(period: Any, num_axes: int) -> np.ndarray:
    periods = _as_array(period)
    if periods.shape not in ((), (num_axes,)) or not (np.isfinite(periods) & (periods >= 0)).all():
        raise ValueError(
            f"period must be a finite length, or one for each of the {num_axes} axes, with 0 for "
            f"an axis that does not wrap; got {period!r}."
        )
    return periods * np.ones(num_axes)


def _as_array(values: Any) -> np.ndarray:
    return np.asarray(values.detach().cpu() if torch.is_tensor(values) else values, dtype=float)
