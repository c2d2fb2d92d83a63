"""The mode and the curvature from which the first grid is laid out.

Derivatives are differences over one batch of points. The filters advance a batch for the price of
one point, and need keep no graph.
"""

from collections.abc import Callable

import torch
from torch import Tensor

_MAX_ITER = 60
_STEP = 0.1  # of a difference, in posterior standard deviations as last estimated
_FIRST_SCALE = 0.1
_MOST_GROWTH = 10.0  # of a standard deviation in one iteration
_SETTLED = 0.01  # nats that a step may still gain

LogDensity = Callable[[Tensor], Tensor]


def find_peak(log_density: LogDensity, start: Tensor) -> tuple[Tensor, Tensor]:
    """Return the mode (P,) of a density over points (G, P), and its inverse curvature (P, P)."""
    point, root = start, _FIRST_SCALE * torch.eye(len(start)).to(start)
    lengths = torch.cat([start.new_zeros(1), 2 ** (torch.arange(-40, 11).to(start) / 2)])
    for _ in range(_MAX_ITER):
        slope, curvature = _differences(log_density, point, root)
        if not curvature.isfinite().all():
            root = root / _MOST_GROWTH
            continue
        values, vectors = torch.linalg.eigh(curvature)
        scales = values.abs().rsqrt().clamp(max=_MOST_GROWTH)
        root, pull = root @ vectors * scales, slope @ vectors * scales
        pull = pull.abs().clamp(min=1).copysign(pull).where(values < 0, pull)  # leave a saddle
        if values[0] > 0.25 and pull.square().sum() < 2 * _SETTLED:
            return point + root @ pull, root @ root.T
        trials = point + lengths[:, None] * (root @ pull)
        point = trials[log_density(trials).argmax()]
    raise ValueError(
        "The posterior of the first observations has no peak that Newton's method could find from "
        "the model's values. Assign values at which the prior and the likelihood are finite, use "
        "proper and smooth priors (on a parameters.Interval if bounded), or raise warmup."
    )


def _differences(log_density: LogDensity, point: Tensor, root: Tensor) -> tuple[Tensor, Tensor]:
    """Return the slope and minus the Hessian, along the columns of `root`."""
    size, axes = len(point), _STEP * root.T
    moves = torch.cat([axes, (axes[:, None] + axes).flatten(0, 1) / 2])
    heights = log_density(torch.cat([point[None], point + moves, point - moves]))
    ahead, behind = (heights[1:] - heights[0]).chunk(2)
    bends = -(ahead + behind) / _STEP**2
    along, between = bends[:size], bends[size:].reshape(size, size)
    return (ahead - behind)[:size] / (2 * _STEP), 2 * between - (along[:, None] + along) / 2
