"""Expectation correction, run backwards along the merges that a filter made.

Each filtered component gets a smoothed weight, mean and covariance. One that was never merged has
a single parent, for which the Rauch-Tung-Striebel step is exact. Only a merged one is approximate:
its parents all take its smoothed Gaussian as theirs, and share its weight by how well each
predicted that Gaussian.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchssm._core import (
    Batch,
    Elimination,
    Noise,
    eliminate,
    log_normalize,
    logsumexp,
    psd_cholesky,
    symmetrize,
)
from torchssm.functional.internal import Components, look_back, merge, step_back
from torchssm.models._protocol.driver import either
from torchssm.models._protocol.hooks import Hooks, driver_of
from torchssm.models._protocol.job import Job, Series
from torchssm.models._switching.system import SwitchingSystem


class _Back(NamedTuple):
    """A filtered step, and the way from it to the next."""

    log_weights: Tensor
    mean: Tensor
    cov: Tensor
    log_move: Tensor
    offset: Tensor
    slot: Tensor
    active: Tensor | None  # whether there is a next
    position: int = 0


def correct_expectations(
    owner: Hooks, system: SwitchingSystem, batch: Batch, filtered: Components, slots: Tensor
) -> Components:
    """Smooth mixtures (B, T, K, N).

    `slots[:, t]` (B, K, K N) is the component of each regime at step t + 1 that each one of step t
    went into. Only the last of the N holds a merge.
    """
    if not slots.shape[1]:
        return filtered
    moves = system.log_moves[:, 1:], system.transition_offset[:, 1:], slots, batch.valid[:, 1:]
    frames = Series(
        _Back._make([*(x.flip(1) for x in (*(x[:, :-1] for x in filtered), *moves)), 0])
    )
    last = Components(*(x[:, -1] for x in filtered))
    job = Job("smoother", owner, _step, system.shared(), last, frames, hold=None)
    pairs = zip(driver_of(owner).scan(job)[1], last, strict=True)
    return Components(*(torch.cat([earlier.flip(1), end[:, None]], 1) for earlier, end in pairs))


def _step(
    system: SwitchingSystem, later: Components, frame: _Back, noise: Noise
) -> tuple[Components, Components]:
    now = Components(frame.log_weights, frame.mean, frame.cov)
    predicted = system.branched(now, frame.log_move, frame.offset)
    smoothed = _step_back(system, now, predicted, later, frame.slot)
    smoothed = smoothed if frame.active is None else either(frame.active, smoothed, now)
    return smoothed, smoothed


def _step_back(
    system: SwitchingSystem, now: Components, predicted: Components, later: Components, slot: Tensor
) -> Components:
    """Correct each component under each next regime (B, K, K N), and average over those regimes."""
    mean, cov = now.mean.flatten(1, 2)[:, None], now.cov.flatten(1, 2)[:, None]
    factored = eliminate(predicted.cov)
    backward = look_back(cov, system.transition[:, None], system.transition_cov[:, None], factored)
    shift = later.mean.take_along_dim(slot[..., None], dim=2) - predicted.mean
    later_cov = later.cov.take_along_dim(slot[..., None, None], dim=2)
    mean, cov = step_back(mean, backward, shift, later_cov)

    merged = slot == later.log_weights.shape[-1] - 1
    log_shares = _log_shares(predicted, factored, later, merged).where(merged, 0.0)
    pairs = later.log_weights.gather(2, slot) + log_shares, mean, symmetrize(cov)
    fields = merge(*(field.transpose(1, 2) for field in pairs))
    return Components(*(field.unflatten(1, now.log_weights.shape[1:]) for field in fields))


def _log_shares(
    predicted: Components, factored: Elimination, later: Components, merged: Tensor
) -> Tensor:
    """Return each parent's share (B, K, M) of its regime's merged component.

    Given the next state this is Bayes' rule, which is averaged over 2 n cubature points.
    """
    size = later.mean.shape[-1]
    reach = size**0.5 * psd_cholesky(later.cov[:, :, -1:])
    offsets = (later.mean[:, :, -1:] - predicted.mean)[..., None] + torch.cat([reach, -reach], -1)
    errors = (factored.inverse @ offsets).square() * (factored.kept / factored.pivots)[..., None]
    log_densities = -(errors.sum(-2) + factored.pivots.log().sum(-1, keepdim=True)) / 2
    log_priors = predicted.log_weights.masked_fill(~merged, -torch.inf)
    at_points = log_normalize(log_priors[..., None] + log_densities, dim=2)[0]
    return log_normalize(logsumexp(at_points))[0]
