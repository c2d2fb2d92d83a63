"""What sequential INLA says of its grid."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchssm._core import widen
from torchssm.filters.internal import Angles, wrap
from torchssm.learning._inla.grid import Grid


class INLAReport(NamedTuple):
    """The posterior after `step` observations. A history has one more axis in front.

    Attributes:
        mode, mean, std: Of each entry's own marginal, by name and in the value's shape.
        lower, upper: The ends of the central interval, in the same form.
        log_evidence: The logarithm of p(y so far), with states and parameters integrated out.
        state_mean, state_cov: (n,) and (n, n): the latest state, with parameters integrated out.
        num_points: The size of the grid.
    """

    step: Tensor
    mode: dict[str, Tensor]
    mean: dict[str, Tensor]
    std: dict[str, Tensor]
    lower: dict[str, Tensor]
    upper: dict[str, Tensor]
    log_evidence: Tensor
    state_mean: Tensor
    state_cov: Tensor
    num_points: Tensor


def report_on(
    grid: Grid,
    values: Callable[[Tensor], dict[str, Tensor]],
    num_steps: int,
    coverage: float,
    angles: Angles,
) -> INLAReport:
    """Summarise the named `values` of a grid's points, and the mixture of their states."""

    def flat_values(points: Tensor) -> Tensor:
        return widen(torch.cat([x.reshape(len(x), -1) for x in values(points).values()], 1))

    shapes = {name: x.shape[1:] for name, x in values(grid.points[:1]).items()}
    mode, average, std, lower, upper = (
        _by_name(x, shapes) for x in grid.summarize(flat_values, coverage)
    )
    weights, (means, covs) = grid.weights, grid.states
    mean = weights @ means
    cov = torch.tensordot(weights, covs, 1) + (means - mean).T * weights @ (means - mean)
    step, size = torch.tensor([num_steps, len(grid)], device=mean.device)
    evidence = mean.new_tensor(grid.log_evidence)
    return INLAReport(
        step, mode, average, std, lower, upper, evidence, wrap(mean, angles), cov, size
    )


def _by_name(flat: Tensor, shapes: dict[str, torch.Size]) -> dict[str, Tensor]:
    pieces = flat.split([shape.numel() for shape in shapes.values()])
    return {name: x.reshape(shapes[name]) for name, x in zip(shapes, pieces, strict=True)}
