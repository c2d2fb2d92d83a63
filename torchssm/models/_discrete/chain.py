"""A `Transitions` part and emission densities as arguments of the HMM functions."""

from typing import NamedTuple, cast

import torch
from torch import Tensor

from torchssm import functional as F
from torchssm._core import Batch, full_precision, log_normalize, logsumexp, readable, widen
from torchssm.parameters import Statistics
from torchssm.transitions import Transitions


class DiscreteBelief(NamedTuple):
    """What a `DiscreteModel` knows after a step.

    Attributes:
        log_probs: (B, K, ...), of the state and of anything else that the future depends on, such
            as how long a visit still lasts.
    """

    log_probs: Tensor


class Chain(NamedTuple):
    operands: tuple[Tensor, Tensor, Tensor, Tensor]  # initial, transition, emission, lengths
    # (B, T, K): what the emission potentials lack because it belongs to the next move. Filtered
    # probabilities must have it put back; smoothed ones and the likelihood need nothing.
    withheld: Tensor | None


def build_chain(transitions: Transitions, batch: Batch, log_emission: Tensor) -> Chain:
    log_matrices, tilt = transitions.log_matrices(batch), transitions.log_tilt(batch)
    into_first, later = log_matrices, log_matrices
    if log_matrices.ndim > 2:
        into_first, later = log_matrices[:, 0], log_matrices[:, 1:]
    if batch.state is None:
        log_initial = transitions.log_initial(batch)
    else:
        before = DiscreteBelief(*batch.state.belief).log_probs
        log_initial = _advance(before, into_first, None if tilt is None else tilt[:, 0])
    if tilt is None or batch.y.shape[1] == 1:
        return Chain((log_initial, later, log_emission, batch.lengths), None)
    entering, leaving = _fold(log_matrices, tilt[:, 1:], batch.valid[:, 1:, None])
    return Chain((log_initial, later, log_emission + entering - leaving, batch.lengths), leaving)


def chain_statistics(transitions: Transitions, posterior: F.HMMSmoothed) -> Statistics | None:
    """Return what the M-step of a chain needs, from a smoothing with `pairwise="sum"`."""
    first, pairs = posterior.probs[:, 0].sum(0), cast(Tensor, posterior.pairwise).sum(0)
    return transitions.statistics(first, pairs)


def full_log_moves(transitions: Transitions, batch: Batch) -> Tensor:
    """Return (1|B, 1|T, K, K) with any tilt multiplied out, which `build_chain` avoids."""
    log_matrices, tilt = transitions.log_matrices(batch), transitions.log_tilt(batch)
    if tilt is not None:
        return log_normalize(log_matrices + tilt[:, :, None])[0]
    return log_matrices if log_matrices.ndim > 2 else log_matrices[None, None]


def clamped(scores: Tensor, labels: Tensor | None) -> Tensor:
    """Give -inf to the states of (..., K) that labels (...) rule out. A label of -1 allows all."""
    if labels is None:
        return scores
    labels, states = labels[..., None], torch.arange(scores.shape[-1], device=scores.device)
    return scores.where((labels < 0) | (labels == states), -torch.inf)


def _advance(log_belief: Tensor, log_matrix: Tensor, tilt: Tensor | None) -> Tensor:
    """Return the log-probabilities (B, K) of the next state."""
    is_large = log_matrix.ndim == 2 and len(log_belief) * log_matrix.numel() > 2**16
    if is_large and log_belief.is_cpu and readable(log_belief, log_matrix):
        # Matrix products form no (B, K, K) tensor, and are exact while far from underflow.
        with full_precision(log_belief.device):
            matrix = widen(log_matrix).exp()
            log_gain = torch.zeros_like(matrix[0]) if tilt is None else widen(tilt).log_softmax(-1)
            totals = matrix.new_ones(1) if tilt is None else log_gain.exp() @ matrix.T
            reached = (widen(log_belief).exp() / totals) @ matrix
        if torch.minimum(totals.min(), reached.min()) > torch.finfo(matrix.dtype).tiny ** (1 / 3):
            return (reached.log() + log_gain).to(log_belief.dtype)
    if tilt is not None:
        log_matrix = log_normalize(log_matrix + tilt[:, None])[0]
    return logsumexp(log_belief[..., None] + log_matrix, dim=-2)


def _fold(log_matrix: Tensor, tilt: Tensor, moved: Tensor) -> tuple[Tensor, Tensor]:
    """Split A[i, j] g[t, j] / Z[t, i] into log g at the step entered and log Z at the step left.

    Both are (B, T, K), so no (B, T, K, K) tensor is ever formed.
    """
    tilt = (tilt - tilt.detach().amax(-1, keepdim=True)).where(moved, 0.0)
    log_totals = (widen(tilt).exp() @ widen(log_matrix).exp().T).log().to(tilt.dtype)
    pad = torch.nn.functional.pad
    return pad(tilt, (0, 0, 1, 0)), pad(log_totals.where(moved, 0.0), (0, 0, 0, 1))
