"""Expectation correction, run backwards along the merges that a filter made.

Each filtered component gets a smoothed weight, mean and covariance. One that was never merged has
a single parent, for which the Rauch-Tung-Striebel step is exact. Only a merged one is approximate:
its parents all take its smoothed Gaussian as theirs, and share its weight by how well each
predicted that Gaussian.
"""

import torch
from torch import Tensor

from torchssm._core import (
    Batch,
    Elimination,
    eliminate,
    log_normalize,
    logsumexp,
    psd_cholesky,
    symmetrize,
)
from torchssm.functional.internal import Components, look_back, merge, step_back
from torchssm.models._protocol.driver import either
from torchssm.models._switching.system import SwitchingSystem


def correct_expectations(
    system: SwitchingSystem, batch: Batch, filtered: list[Components], slots: list[Tensor]
) -> list[Components]:
    """Smooth T mixtures (B, K, N).

    `slots[t]` (B, K, K N) is the component of each regime at step t + 1 that each one of step t
    went into. Only the last of the N holds a merge.
    """
    moves, offsets = system.log_moves.unbind(1), system.transition_offset.unbind(1)
    smoothed, valid = [filtered[-1]], batch.valid
    for t in reversed(range(len(slots))):
        predicted = system.branched(filtered[t], moves[t + 1], offsets[t + 1])
        earlier = _step_back(system, filtered[t], predicted, smoothed[-1], slots[t])
        smoothed.append(either(valid[:, t + 1], earlier, filtered[t]))
    return smoothed[::-1]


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
