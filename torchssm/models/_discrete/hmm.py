"""The hidden Markov model."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchssm import functional as F
from torchssm._core import Batch, State, log_normalize, refuse, safe_log
from torchssm.emissions import Emission
from torchssm.functional.internal import HMM_BACKENDS
from torchssm.models._discrete.base import DiscreteModel, check_emission, check_transitions
from torchssm.models._discrete.chain import Chain, DiscreteBelief, build_chain, chain_statistics
from torchssm.models._discrete.quick_step import hmm_step
from torchssm.models._protocol.hooks import Expectation
from torchssm.models._protocol.prepare import Data
from torchssm.parameters.internal import all_fixed
from torchssm.transitions import Dense, Transitions

_NOT_FINITE = (
    "log_emission and the transitions must be finite or -inf, got {value} in sequence {sequence} "
    "at step 0. Check the model's parameters; if they diverged, lower the learning rate."
)


class HMM(DiscreteModel):
    """A Markov chain of K hidden states, each with its own distribution of observations.

        z[0] ~ initial        z[t] ~ matrix[z[t-1], :]        y[t] ~ emission(z[t])

    `.probs` is (*batch, T, K). `.states` and `labels` are (*batch, T).

    Args:
        emission: What each state emits; see `torchssm.emissions`.
        transitions: How the state starts and moves; a free matrix by default.
        backend: Passed to `torchssm.functional`.
    """

    _backends = HMM_BACKENDS

    def __init__(
        self, emission: Emission, transitions: Transitions | None = None, *, backend: str = "auto"
    ) -> None:
        num_states = check_emission(emission).num_states
        if transitions is None:
            transitions = Dense(num_states).to(next(emission.parameters(), torch.empty(0)))
        super().__init__(emission, check_transitions(transitions, num_states), backend=backend)
        self.transitions = transitions

    def log_likelihood_batch(self, batch: Batch) -> Tensor:
        return F.hmm_log_likelihood(*self._chain(batch).operands, backend=self.backend)

    def filter_batch(self, batch: Batch) -> tuple[F.HMMFiltered, DiscreteBelief]:
        operands, withheld = self._chain(batch)
        if batch.y.shape[1] == 1:
            # Staying in log space lets a stream recover a state whose probability underflows.
            log_probs, log_likelihood = log_normalize(operands[0] + operands[2][:, 0])
            wrong = ~(log_likelihood < torch.inf)
            log_probs = refuse(log_probs, wrong, _NOT_FINITE, log_likelihood)
            log_likelihood = refuse(log_likelihood, wrong, _NOT_FINITE)
            return F.HMMFiltered(log_probs.exp()[:, None], log_likelihood), DiscreteBelief(
                log_probs
            )
        probs, log_likelihood = F.hmm_filter(*operands, backend=self.backend)
        if withheld is not None:
            probs = log_normalize(safe_log(probs) + withheld)[0].exp()
        return F.HMMFiltered(probs, log_likelihood), DiscreteBelief(safe_log(batch.last(probs)))

    def _quick_step(
        self, y: Data, state: State, inputs: Data | None
    ) -> tuple[F.HMMFiltered, State] | None:
        is_plain = type(self) is HMM and self.backend in ("auto", "cpu") and inputs is None
        return hmm_step(self, y, state) if is_plain else None

    def advance_batch(self, batch: Batch) -> tuple[F.HMMFiltered, State]:
        filtered, state = super().advance_batch(batch)
        if batch.y.shape[1] > 1:
            log_probs = self._without_underflow(DiscreteBelief(*state.belief).log_probs, batch)
            state = replace(state, belief=DiscreteBelief(log_probs))
        return filtered, state

    def _without_underflow(self, log_probs: Tensor, batch: Batch) -> Tensor:
        """Work out final probabilities too small for the dtype, where they could matter later.

        They can only if some move is next to impossible, so that no other state makes up for them.
        """
        limit = math.log(torch.finfo(log_probs.dtype).tiny) / 2
        lost = log_probs < limit
        if not lost.any() or self.transitions.log_matrices(batch).min() > limit / 2:
            return log_probs
        initial, moves, emitted, lengths = self._chain(batch).operands
        final = torch.arange(emitted.shape[1], device=lengths.device) == lengths[:, None] - 1
        others = ~torch.eye(self.num_states, dtype=torch.bool, device=lengths.device)
        endings = (emitted.masked_fill(final[..., None] & rest, -torch.inf) for rest in others)
        scores = [
            F.hmm_log_likelihood(initial, moves, ending, lengths, backend=self.backend)
            for ending in endings
        ]
        return log_normalize(torch.stack(scores, dim=-1))[0].where(lost, log_probs)

    def smooth_batch(self, batch: Batch) -> F.HMMSmoothed:
        return F.hmm_smooth(*self._chain(batch).operands, backend=self.backend)

    def decode_batch(self, batch: Batch) -> F.HMMPath:
        return F.hmm_viterbi(*self._chain(batch).operands, backend=self.backend)

    def sample_posterior_batch(self, batch: Batch, num_samples: int) -> Tensor:
        operands = self._chain(batch).operands
        return F.hmm_sample_posterior(*operands, num_samples=num_samples, backend=self.backend)

    def initialize_batch(self, batch: Batch, attempt: int) -> None:
        if all_fixed(self):  # Only units and floors are left to set, and they need no clusters.
            weights = batch.valid[..., None].to(batch.y.dtype) / self.num_states
            self.emission.initialize(batch, weights.expand(-1, -1, self.num_states))
            return
        weights = self._initialize_emission(batch, attempt, self.transitions.is_ordered)
        self.transitions.initialize(batch, weights)

    def expect_batch(self, batch: Batch) -> Expectation:
        posterior = F.hmm_smooth(*self._chain(batch).operands, pairwise="sum", backend=self.backend)
        statistics = [
            (self.emission, self.emission.statistics(batch, posterior.probs)),
            (self.transitions, chain_statistics(self.transitions, posterior)),
        ]
        return Expectation(posterior.log_likelihood, statistics)

    def log_prior_belief(self, step: Batch) -> Tensor:
        blank = step.y.new_zeros(len(step.y), 1, self.num_states)
        return build_chain(self.transitions, step, blank).operands[0] + blank[:, 0]

    def _chain(self, batch: Batch) -> Chain:
        return build_chain(self.transitions, batch, self.log_emission(batch))
