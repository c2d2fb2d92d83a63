"""Exact inference in hidden Markov models and linear-chain CRFs.

Every function takes the operands of `hmm_log_likelihood`.
"""

from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchssm._core import Array, check_count, full_precision, keep
from torchssm.functional._autograd import needs_gradient
from torchssm.functional._backends import hmm_backend
from torchssm.functional._hmm.checks import check_score, prepare
from torchssm.functional._hmm.operands import Pairs, Potentials

_PAIRS: dict[bool | str, Pairs] = {False: "none", True: "steps", "sum": "sum"}


class HMMFiltered(NamedTuple):
    """Each state's probability given the observations up to its step.

    Attributes:
        probs: (*batch, T, K).
        log_likelihood: (*batch,).
    """

    probs: Tensor
    log_likelihood: Tensor


class HMMSmoothed(NamedTuple):
    """Each state's probability given the whole sequence.

    Attributes:
        probs: (*batch, T, K).
        log_likelihood: (*batch,).
        pairwise: (*batch, T-1, K, K), or (*batch, K, K) summed over time; None unless asked for.
    """

    probs: Tensor
    log_likelihood: Tensor
    pairwise: Tensor | None = None


class HMMPath(NamedTuple):
    """The most probable path, and its joint log-probability with the observations.

    Attributes:
        states: (*batch, T).
        log_prob: (*batch,).
    """

    states: Tensor
    log_prob: Tensor


def hmm_log_likelihood(
    log_initial: Array,
    log_transition: Array,
    log_emission: Array,
    lengths: Array | int | None = None,
    *,
    backend: str = "auto",
) -> Tensor:
    """Return the log of the summed weight of all paths, of shape (*batch,).

    Potentials need not be normalised, and may be -inf. A sequence that no path can produce gets
    -inf and zero gradient. Batch axes broadcast.

    Args:
        log_initial: (*batch, K), for the state at step 0.
        log_transition: (K, K) or (*batch, 1|T-1, K, K), indexed [from, to]. Entry t takes step t
            to step t+1.
        log_emission: (*batch, T, K), or a list of (T, K) sequences. A missing step has 0.
        lengths: (*batch,), from 1 to T. Whatever lies past a length is ignored.
        backend: "auto", "cpu", "torch", "scan" or "triton".
    """
    potentials, layout = prepare(log_initial, log_transition, log_emission, lengths)
    device = potentials.lengths.device
    with full_precision(device):
        total = hmm_backend(backend, device).log_likelihood(potentials)
    receipt = check_score(total, potentials, layout)
    return layout.restore(total, receipt)


def hmm_filter(
    log_initial: Array,
    log_transition: Array,
    log_emission: Array,
    lengths: Array | int | None = None,
    *,
    backend: str = "auto",
) -> HMMFiltered:
    """Return P(state at t | observations up to t) as (*batch, T, K), and the log-likelihood.

    Probabilities are 0 past a length, and from the step that makes a sequence impossible.
    """
    potentials, layout = prepare(log_initial, log_transition, log_emission, lengths)
    device = potentials.lengths.device
    with full_precision(device):
        probs, total = hmm_backend(backend, device).filter(potentials)
    receipt = check_score(total, potentials, layout)
    return HMMFiltered(layout.restore(probs, receipt), layout.restore(total, receipt))


def hmm_smooth(
    log_initial: Array,
    log_transition: Array,
    log_emission: Array,
    lengths: Array | int | None = None,
    *,
    pairwise: bool | Literal["sum"] = False,
    backend: str = "auto",
) -> HMMSmoothed:
    """Return P(state at t | all observations) as (*batch, T, K), and the log-likelihood.

    `pairwise=True` adds the joint probabilities of the states at t and t+1, as
    (*batch, T-1, K, K); `pairwise="sum"` adds their sum over time, (*batch, K, K). Probabilities
    are 0 past a length, and throughout an impossible sequence.
    """
    if pairwise not in tuple(_PAIRS):
        raise ValueError(f"pairwise must be False, True or 'sum', got {pairwise!r}.")
    potentials, layout = prepare(log_initial, log_transition, log_emission, lengths)
    device = potentials.lengths.device
    with full_precision(device):
        probs, pairs, total = hmm_backend(backend, device).smooth(potentials, _PAIRS[pairwise])
    receipt = check_score(total, potentials, layout)
    pairs = None if pairs is None else layout.restore(pairs, receipt)
    return HMMSmoothed(layout.restore(probs, receipt), layout.restore(total, receipt), pairs)


def hmm_viterbi(
    log_initial: Array,
    log_transition: Array,
    log_emission: Array,
    lengths: Array | int | None = None,
    *,
    backend: str = "auto",
) -> HMMPath:
    """Return the best path (*batch, T) and the sum of its potentials, which is differentiable.

    States are -1 past a length, and throughout an impossible sequence.
    """
    potentials, layout = prepare(log_initial, log_transition, log_emission, lengths)
    device = potentials.lengths.device
    with full_precision(device):
        states, score = hmm_backend(backend, device).viterbi(potentials)
    receipt = check_score(score, potentials, layout)
    if needs_gradient(potentials):
        score = _path_score(potentials, states)
    return HMMPath(layout.restore(states, receipt), layout.restore(score, receipt))


def hmm_sample_posterior(
    log_initial: Array,
    log_transition: Array,
    log_emission: Array,
    lengths: Array | int | None = None,
    *,
    num_samples: int | None = None,
    generator: torch.Generator | None = None,
    backend: str = "auto",
) -> Tensor:
    """Draw whole paths given all observations, as (*batch, T) or (num_samples, *batch, T).

    States are -1 past a length, and throughout an impossible sequence.
    """
    count = 1 if num_samples is None else check_count("num_samples", num_samples)
    potentials, layout = prepare(log_initial, log_transition, log_emission, lengths)
    emission, device = potentials.log_emission, potentials.lengths.device
    shape = (count, *emission.shape[:2])
    uniforms = torch.rand(shape, generator=generator, dtype=emission.dtype, device=device)
    with full_precision(device):
        paths, total = hmm_backend(backend, device).sample(potentials, uniforms)
    receipt = check_score(total, potentials, layout)
    return layout.restore_samples(paths, num_samples, receipt)


def _path_score(potentials: Potentials, states: Tensor) -> Tensor:
    """Sum the potentials along paths (B, T), which hold -1 where there is no state."""
    log_initial, log_transition, log_emission, _ = potentials
    present, states = states >= 0, states.clamp(min=0)
    rows = torch.arange(states.shape[0], device=states.device)[:, None]
    steps = torch.arange(states.shape[1], device=states.device)
    # The remainders send every index of a shared axis to 0, so that nothing is expanded.
    start = log_initial[rows[:, 0] % log_initial.shape[0], states[:, 0]]
    moves = log_transition[
        rows % log_transition.shape[0],
        steps[:-1] % log_transition.shape[1],
        states[:, :-1],
        states[:, 1:],
    ]
    emitted = keep(present, log_emission[rows, steps, states]).sum(1)
    return keep(present[:, 0], start + keep(present[:, 1:], moves).sum(1) + emitted, -torch.inf)
