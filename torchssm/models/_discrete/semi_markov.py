"""The explicit-duration hidden Markov model."""

from typing import cast

import torch
from torch import Tensor

from torchssm import functional as F
from torchssm._core import Batch
from torchssm.emissions import Emission
from torchssm.functional.internal import Segments
from torchssm.functional.internal import SemiMarkovBackend as Backend
from torchssm.functional.internal import checked_segments as checked
from torchssm.functional.internal import predict_segments as predict
from torchssm.functional.internal import semi_markov_backend as backend_for
from torchssm.models._discrete.base import DiscreteModel, check_emission, check_transitions
from torchssm.models._discrete.chain import DiscreteBelief
from torchssm.models._protocol.hooks import Expectation, Sample
from torchssm.parameters import Simplex
from torchssm.transitions import Dense, Durations, Masked


class SemiMarkovHMM(DiscreteModel):
    """An HMM whose visits to a state last as long as `durations` says, then move to another state.

    A sequence starts with a new visit, and may end in the middle of one. Inference costs
    O(T K (K + D)) for a longest duration D. `.probs` is (*batch, T, K); `.states` and `labels`
    are (*batch, T).

    Args:
        emission: What each state emits; see `torchssm.emissions`.
        durations: How long visits last, such as `transitions.PoissonDurations(K, D)`.
        transitions: Which state comes first, and which follows a visit: one matrix with a zero
            diagonal, such as a `transitions.Masked`. By default any other state may follow.
        backend: "auto", "cpu" or "torch".
    """

    def __init__(
        self,
        emission: Emission,
        durations: Durations,
        transitions: Dense | None = None,
        *,
        backend: str = "auto",
    ) -> None:
        num_states = check_emission(emission).num_states
        _check_durations(durations, num_states)
        if transitions is None:
            like = next(emission.parameters(), torch.empty(0))
            transitions = Masked(1 - torch.eye(num_states)).to(like)
        super().__init__(emission, check_transitions(transitions, num_states), backend=backend)
        _check_moves(transitions)
        self.durations, self.transitions = durations, transitions

    def log_likelihood_batch(self, batch: Batch) -> Tensor:
        return self._backend(batch).log_likelihood(self._segments(batch))

    def filter_batch(self, batch: Batch) -> tuple[F.HMMFiltered, DiscreteBelief]:
        log_likelihood, probs, log_belief = self._backend(batch).filter(self._segments(batch))
        return F.HMMFiltered(probs, log_likelihood), DiscreteBelief(log_belief)

    def smooth_batch(self, batch: Batch) -> F.HMMSmoothed:
        counts = self._backend(batch).smooth(self._segments(batch))
        return F.HMMSmoothed(counts.probs, counts.log_likelihood)

    def decode_batch(self, batch: Batch) -> F.HMMPath:
        backend, segments = self._backend(batch), self._segments(batch)
        log_emission = segments.log_emission
        states = backend.paths(segments, log_emission.new_zeros(1, *batch.y.shape[:2], 2), True)[0]
        on_path = states[..., None] == torch.arange(self.num_states, device=states.device)
        alone = segments._replace(log_emission=log_emission.where(on_path, -torch.inf))
        return F.HMMPath(states, backend.log_likelihood(alone))

    def sample_posterior_batch(self, batch: Batch, num_samples: int) -> Tensor:
        segments, shape = self._segments(batch), (num_samples, *batch.y.shape[:2], 2)
        uniforms = torch.rand(shape, dtype=segments.log_emission.dtype, device=batch.y.device)
        return self._backend(batch).paths(segments, uniforms, False)

    def initialize_batch(self, batch: Batch, attempt: int) -> None:
        weights = self._initialize_emission(batch, attempt)
        self.transitions.initialize(batch, weights)
        self.durations.initialize(_guess_visits(weights, batch.valid, self.durations.max_duration))

    def expect_batch(self, batch: Batch) -> Expectation:
        counts = self._backend(batch).smooth(self._segments(batch))
        first = counts.first.sum(0)
        statistics = [
            (self.emission, self.emission.statistics(batch, counts.probs)),
            (self.transitions, self.transitions.statistics(first.sum(-1), counts.moves.sum(0))),
            (self.durations, (first + counts.durations.sum(0),)),
        ]
        return Expectation(counts.log_likelihood, statistics)

    def _backend(self, batch: Batch) -> Backend:
        return backend_for(self.backend, batch.y.device)

    def _segments(self, batch: Batch) -> Segments:
        _check_moves(self.transitions)  # an assignment can have filled the diagonal
        log_moves, log_durations = self.transitions.log_matrices(batch), self.durations.log_probs()
        log_first = self._log_first(batch, log_moves, log_durations)
        log_emission = self.log_emission(batch)
        return checked(Segments(log_first, log_moves, log_durations, log_emission, batch.lengths))

    def _simulate_with_feedback(self, batch: Batch) -> Sample:
        _check_moves(self.transitions)
        return super()._simulate_with_feedback(batch)

    def log_prior_belief(self, step: Batch) -> Tensor:
        return self._log_first(
            step, self.transitions.log_matrices(step), self.durations.log_probs()
        )

    def _log_first(self, batch: Batch, log_moves: Tensor, log_durations: Tensor) -> Tensor:
        shape = (len(batch.y), *log_durations.shape)
        if batch.state is None:
            return (self.transitions.log_initial(batch)[:, None] + log_durations).expand(shape)
        if (log_belief := DiscreteBelief(*batch.state.belief).log_probs).shape != shape:
            raise ValueError(
                f"state must hold a belief of shape {shape}, got {tuple(log_belief.shape)}. "
                "Pass a state that this model returned."
            )
        return predict(log_belief, log_moves, log_durations)


def _guess_visits(weights: Tensor, valid: Tensor, longest: int) -> Tensor:
    """Count the runs (K, D) in a guess (B, T, K) at the states.

    Each step votes for the length of its run, since wrong guesses make many very short ones.
    """
    states = weights.argmax(-1)
    changes = states.diff(dim=1, prepend=states[:, :1] - 1) != 0
    runs = changes[valid].cumsum(0)
    columns = runs.bincount()[runs].clamp(max=longest) - 1
    size = weights.shape[-1]
    votes = (states[valid] * longest + columns).bincount(minlength=size * longest)
    return votes.view(size, longest).to(weights.dtype) + 1 / longest


def _check_durations(durations: Durations, num_states: int) -> None:
    if not isinstance(durations, Durations):
        raise TypeError(
            "durations must be a Durations such as transitions.PoissonDurations(num_states, "
            f"max_duration), got {type(durations).__name__}."
        )
    if durations.num_states != num_states:
        raise ValueError(
            f"durations must have the emission's {num_states} states, got {durations.num_states}."
        )
    if num_states < 2:
        raise ValueError("emission must have at least 2 states, got 1: a visit needs a successor.")


def _check_moves(transitions: Dense) -> None:
    if not isinstance(transitions, Dense):
        raise TypeError(
            "transitions must be one matrix for all steps, such as transitions.Masked(mask), "
            f"got {type(transitions).__name__}."
        )
    matrix = cast(Simplex, transitions.constrained("matrix"))
    if (repeats := matrix.support.diagonal()).any():
        raise ValueError(
            f"transitions must have a zero diagonal, but state {int(repeats.nonzero()[0])} may "
            "follow itself. Durations decide how long a state lasts: use transitions.Masked(mask) "
            "with a false diagonal."
        )
