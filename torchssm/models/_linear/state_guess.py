"""A first guess at the continuous states behind some data."""

import torch
from torch import Tensor

from torchssm._core import Batch, center_and_scale, standardized, widen
from torchssm.parameters import Real

_DAMPING = 1e-2  # a share of the variance of one column


def filled_forward(batch: Batch) -> Tensor:
    """(B, T, D): the data with each gap holding the value before it, or else the column's mean."""
    steps = torch.arange(batch.y.shape[1], device=batch.y.device)[:, None]
    filled = batch.y.take_along_dim((steps * batch.observed).cummax(1).values, dim=1)
    return filled.where(~filled.isnan(), levels(batch))


def constant_columns(batch: Batch) -> Tensor:
    """(D,): the columns that hold one observed value throughout."""
    rows = batch.y.flatten(0, 1)
    low, high = rows.nan_to_num(torch.inf).amin(0), rows.nan_to_num(-torch.inf).amax(0)
    return low == high


def levels(batch: Batch) -> Tensor:
    """(D,): the mean of each column; that of a constant one free of rounding."""
    highest = batch.y.nan_to_num(-torch.inf).amax((0, 1))
    return highest.where(constant_columns(batch), center_and_scale(batch.y)[0])


def step_scale(values: Tensor, batch: Batch) -> Tensor:
    """(D,): the typical change of (B, T, D) in one step; the spread, where there is none."""
    changes = values.diff(dim=1)[batch.valid[:, 1:]]
    spread = center_and_scale(values[batch.valid])[1]
    return center_and_scale(changes)[1].where((changes != 0).any(0), spread)


def guess_trajectory(
    batch: Batch, y: Tensor, observation: Real, offset: Real, attempt: int
) -> Tensor:
    """Return states (B, T, n) for the filled-in data `y`."""
    if observation.fixed:
        return _through_known_map(
            y - offset() if offset.fixed else y, observation(), batch, attempt
        )
    state_dim = observation.shape[1]
    states = _subspace_states(standardized(y), batch, state_dim, attempt)
    if offset.fixed:
        # The states must then carry the data's mean themselves.
        center, scale = center_and_scale(batch.y)
        loadings = standardized(y)[batch.valid].T @ states[batch.valid] / batch.lengths.sum()
        states = states + torch.linalg.pinv(loadings) @ ((center - offset()) / scale)
    return states


def _through_known_map(y: Tensor, observation: Tensor, batch: Batch, attempt: int) -> Tensor:
    """Invert the observation matrix. States that it does not show get small random values."""
    states = y @ torch.linalg.pinv(observation).T
    shown = observation.any(0)
    size = step_scale(states, batch)[shown].mean().nan_to_num(1.0)
    return states + size * torch.randn_like(states) * torch.where(shown, 0.5 * min(attempt, 1), 0.5)


def _subspace_states(y: Tensor, batch: Batch, count: int, attempt: int) -> Tensor:
    """Summarise windows of recent observations in `count` numbers with unit variance.

    Even attempts keep what best predicts the next window, and odd ones what varies most.
    """
    y = _compressed(y, batch, 2 * count + 8)
    window = 2 * -(-count // y.shape[-1]) + attempt % 4
    padded = torch.cat([y[:, :1].expand(-1, window - 1, -1), y], dim=1)
    stacked = padded.unfold(1, window, 1).flatten(2)
    paired = batch.valid[:, window:]
    if attempt % 2 == 0 and paired.sum() > 10 * stacked.shape[-1]:
        past, future = stacked[:, :-window][paired], stacked[:, window:][paired]
        directions = _canonical_directions(widen(past), widen(future)).to(y.dtype)
    else:
        rows = stacked[batch.valid]
        directions = torch.linalg.eigh(rows.T @ rows).eigenvectors.flip(1)
    states = stacked @ directions[:, :count]
    # Noise gives life to directions that the data lack, and makes later attempts differ.
    size = 0.5 * center_and_scale(states[batch.valid])[1] * min(attempt, 1) + 1e-3
    states = states + size * torch.randn_like(states)
    center, scale = center_and_scale(states[batch.valid])
    return (states - center) / scale


def _compressed(y: Tensor, batch: Batch, width: int) -> Tensor:
    """Keep the main components of wide data, at a cost linear in its width."""
    rows = y[batch.valid]
    if y.shape[-1] <= width:
        return y
    return y @ torch.svd_lowrank(rows, q=min(width, len(rows)), niter=4)[2]


def _canonical_directions(past: Tensor, future: Tensor) -> Tensor:
    """Return combinations of the past (N, P), those most correlated with the future first."""
    before, after = _whitener(past), _whitener(future)
    return before @ torch.linalg.svd(before.T @ (past.T @ future) @ after).U


def _whitener(rows: Tensor) -> Tensor:
    """Directions with next to no variance are damped, as their correlations are mostly chance."""
    variances, directions = torch.linalg.eigh(rows.T @ rows / len(rows))
    return directions / (variances + _DAMPING).sqrt()
