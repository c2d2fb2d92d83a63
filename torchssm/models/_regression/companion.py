"""An autoregression as a linear-Gaussian system, given the steps that open each sequence."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchssm import functional as F
from torchssm._core import LOG_ROOT_TWO_PI, Batch


class Opening(NamedTuple):
    """The first steps, which have too few lags. Their missing values are independent normals."""

    steps: Tensor  # (B or 1, T, 1), a mask
    mean: Tensor  # (D,)
    scale: Tensor  # (D,)

    def score(self, batch: Batch) -> Tensor:
        """(B,): what their observed values add to the log-likelihood of `companion_system`."""
        return -((batch.observed & self.steps) * (self.scale.log() + LOG_ROOT_TWO_PI)).sum((1, 2))


def opening_steps(batch: Batch, order: int) -> Tensor:
    """(B or 1, T): which steps are among the first `order`. NaN in a state's past counts them."""
    steps = torch.arange(batch.y.shape[1], device=batch.y.device)[None]
    if batch.state is None:
        return steps < order
    return steps < batch.state.past[..., 0].isnan().sum(1, keepdim=True)


def companion(top: Tensor) -> Tensor:
    """Return the (n, n) matrix that puts `top @ x` first, for (D, n), and shifts the rest down."""
    dim, size = top.shape
    return torch.cat([top, torch.eye(size - dim, size, dtype=top.dtype, device=top.device)])


def companion_form(weights: Tensor, cov: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return the transition and its covariance, then the observation matrix and its covariance.

    `weights` is (D, n) and `cov` (D, D). The state stacks the latest observations.
    """
    dim, size = weights.shape
    latest = torch.eye(dim, size, dtype=cov.dtype, device=cov.device)
    return companion(weights), pad(cov, (0, size - dim) * 2), latest, torch.zeros_like(cov)


def companion_system(
    batch: Batch, weights: Tensor, push: Tensor, cov: Tensor, opening: Opening
) -> F.LinearGaussian:
    """Return the system of y[t] ~ N(weights x[t-1] + push, cov), for `push` (D,) or (B, T, D).

    Opening steps ignore the past. Centred on their own values, they score a constant.
    """
    matrix, cov, latest, no_noise = companion_form(weights, cov)
    shift, first_cov, *_ = companion_form(torch.zeros_like(weights), opening.scale.square().diag())
    push = batch.y.where(batch.observed, opening.mean).where(opening.steps, push)
    push, opens = pad(push, (0, len(matrix) - len(weights))), opening.steps[..., None]
    matrix, cov = shift.where(opens, matrix), first_cov.where(opens, cov)
    return F.LinearGaussian(push[:, 0], first_cov, matrix, cov, latest, no_noise, push)
