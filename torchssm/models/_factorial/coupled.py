"""Independent chains that are coupled only through what they emit together."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.distributions import Distribution
from torch.nn.functional import one_hot, pad

from torchssm import functional as F
from torchssm._core import Batch, State, as_sequences, check_count, safe_log
from torchssm.emissions import Emission
from torchssm.functional.internal import Product, split_states, stack_matrices
from torchssm.functional.internal import predict_product as predict
from torchssm.functional.internal import product_inference as inference
from torchssm.models._discrete.base import DiscreteModel, draw_states
from torchssm.models._discrete.chain import (
    Chain,
    DiscreteBelief,
    build_chain,
    clamped,
    full_log_moves,
)
from torchssm.models._protocol import prepare
from torchssm.models._protocol.forecast import Mixture
from torchssm.models._protocol.hooks import Belief, Expectation, Sample
from torchssm.models._protocol.prepare import Data
from torchssm.parameters import Part, Statistics
from torchssm.transitions import Dense, Transitions


class ChainProbs(NamedTuple):
    """The states of M chains, of which the largest has K. A smaller one is padded with zeros.

    Attributes:
        probs: (*batch, T, M, K), each chain's marginals.
        log_likelihood: (*batch,).
        joint: (*batch, T, K_1, ..., K_M); None under mean field.
    """

    probs: Tensor
    log_likelihood: Tensor
    joint: Tensor | None = None


class CoupledModel(DiscreteModel):
    """Exact inference over the J joint states, numbered with the last chain running fastest.

    The emission has a state for each, unless a subclass maps between the two.
    """

    def __init__(self, emission: Emission, chains: list[Transitions], backend: str) -> None:
        super().__init__(emission, *chains, backend=backend)
        self.chains = nn.ModuleList(chains)
        self.sizes = tuple(chain.num_states for chain in chains)
        self.num_states = math.prod(self.sizes)

    @property
    def _chains(self) -> list[Transitions]:
        return [chain for chain in self.chains if isinstance(chain, Transitions)]

    def _joint_log_prob(self, batch: Batch) -> Tensor:
        return self.emission.log_prob(batch)

    def _emission_weights(self, joint: Tensor) -> Tensor:
        """Turn weights (B, T, J) into those of the emission's states."""
        return joint

    def _emit(self, batch: Batch, states: Tensor) -> Tensor:
        """Draw observations (B, T, D) for states (B, T, M)."""
        raise NotImplementedError

    def _emission_statistics(
        self, batch: Batch, weights: Tensor
    ) -> list[tuple[Part, Statistics | None]]:
        return [(self.emission, self.emission.statistics(batch, weights))]

    def check_labels(self, labels: Data, batch: Batch) -> Tensor:
        given, lengths = as_sequences("labels", labels, None)
        if given.shape[-1] != len(self.sizes):
            raise ValueError(
                f"labels must have shape (*batch, T, {len(self.sizes)}), a column for each chain; "
                f"got {tuple(given.shape)}. Mark unknown states with -1."
            )
        given = prepare.aligned("labels", given, lengths, batch).to(batch.y.device)
        given = given if given.is_floating_point() else given.long()
        columns = given.where(batch.valid[..., None], -1).unbind(-1)
        return torch.stack(list(map(prepare.check_labels, columns, self.sizes)), -1)

    def log_emission(self, batch: Batch) -> Tensor:
        log_probs = self._joint_log_prob(batch)
        if batch.labels is None:
            return log_probs
        return log_probs + outer_sum(label_masks(batch, self.sizes))

    def log_likelihood_batch(self, batch: Batch) -> Tensor:
        return inference.filter(self._product(batch), self.backend)[1]

    def filter_batch(self, batch: Batch) -> tuple[ChainProbs, Belief]:
        log_probs, log_likelihood = inference.filter(self._product(batch), self.backend)
        return self._record(log_probs.exp(), log_likelihood), DiscreteBelief(batch.last(log_probs))

    def smooth_batch(self, batch: Batch) -> ChainProbs:
        joint, _, log_likelihood = inference.smooth(self._product(batch), self.backend)
        return self._record(joint, log_likelihood)

    def decode_batch(self, batch: Batch) -> F.HMMPath:
        return F.HMMPath(*inference.viterbi(self._product(batch), self.backend))

    def sample_posterior_batch(self, batch: Batch, num_samples: int) -> Tensor:
        return inference.sample(self._product(batch), num_samples, self.backend)

    def impute_batch(self, batch: Batch) -> Tensor:
        joint = inference.smooth(self._product(batch), self.backend)[0]
        return self.emission.impute(batch, self._emission_weights(joint))

    def predict_batch(self, batch: Batch) -> Distribution | None:
        if self.order and batch.y.shape[1] > 1:
            return None
        joint = inference.filter(self._product(batch), self.backend)[0].exp()
        return Mixture(self._emission_weights(joint), self.emission.marginals(batch))

    def expect_batch(self, batch: Batch) -> Expectation:
        joint, pairs, log_likelihood = inference.smooth(self._product(batch), self.backend)
        statistics = self._emission_statistics(batch, self._emission_weights(joint))
        firsts = marginals(joint[:, 0].sum(0), self.sizes)
        for chain, first, moves in zip(self._chains, firsts, pairs.sum(0), strict=True):
            statistics.append((chain, chain.statistics(first, moves[: len(first), : len(first)])))
        return Expectation(log_likelihood, statistics)

    def simulate_batch(self, batch: Batch) -> Sample:
        """With nothing observed the chains are independent, so each is drawn on its own."""
        if batch.state is not None:
            batch = batch.replace(state=self._separated(batch.state))
        return self._simulate_with_feedback(batch) if self.order else self._simulate_at_once(batch)

    def _simulate_at_once(self, batch: Batch) -> Sample:
        paths = []
        for index, chain in enumerate(self._chains):
            flat = batch.y.new_zeros(*batch.y.shape[:2], chain.num_states)
            operands = lone_chain(chain, index, batch, flat).operands
            paths.append(F.hmm_sample_posterior(*operands, backend=self.backend))
        states = torch.stack(paths, -1)
        return Sample(self._emit(batch, states), states)

    def _simulate_step(self, step: Batch) -> tuple[Sample, Belief]:
        draws = []
        for index, chain in enumerate(self._chains):
            blank = step.y.new_zeros(len(step.y), 1, chain.num_states)
            log_probs = lone_chain(chain, index, step, blank).operands[0] + blank[:, 0]
            draws.append(draw_states(log_probs.exp()))
        states = torch.stack(draws, -1)
        return Sample(self._emit(step, states), states), self._certain(states[:, 0])

    def _separated(self, state: State) -> State:
        """Replace the belief by a random one for each chain, such that their mixture equals it."""
        joint = torch.multinomial(self._belief(state).exp(), 1)[:, 0]
        return replace(state, belief=self._certain(split_states(joint, self.sizes)))

    def _certain(self, states: Tensor) -> Belief:
        columns = zip(states.unbind(-1), self.sizes, strict=True)
        return tuple(
            safe_log(one_hot(column, size).to(self.reference_tensor())) for column, size in columns
        )

    def _belief(self, state: State) -> Tensor:
        return DiscreteBelief(*check_belief(state, (self.num_states,))).log_probs

    def _product(self, batch: Batch) -> Product:
        log_moves = stack_matrices([full_log_moves(chain, batch) for chain in self._chains])
        if batch.state is None:
            log_initial = outer_sum([chain.log_initial(batch) for chain in self._chains])
        else:
            log_initial = predict(self._belief(batch.state), log_moves[:, 0], self.sizes)
        log_initial = log_initial.expand(len(batch.y), -1)
        return Product(log_initial, log_moves, self.log_emission(batch), batch.lengths, self.sizes)

    def _record(self, joint: Tensor, log_likelihood: Tensor) -> ChainProbs:
        probs = stack_chains(marginals(joint, self.sizes))
        return ChainProbs(probs, log_likelihood, joint.unflatten(-1, self.sizes))

    def extra_repr(self) -> str:
        return f"sizes={self.sizes}"


def as_chains(chains: Sequence[int | Transitions], like: Tensor) -> list[Transitions]:
    """Give each number of states a free transition matrix, with the dtype and device of `like`."""
    if not isinstance(chains, Sequence | nn.ModuleList) or not len(chains):
        raise ValueError(
            "chains must be a list with a number of states or a Transitions for each chain, "
            f"such as [2, 2, 3]; got {chains!r}."
        )
    return [
        c if isinstance(c, Transitions) else Dense(check_count(f"chains[{i}]", c)).to(like)
        for i, c in enumerate(chains)
    ]


def check_joint_size(chains: Sequence[Transitions], limit: int, alternative: str) -> None:
    count = math.prod(chain.num_states for chain in chains)
    if count > check_count("max_joint_states", limit):
        raise ValueError(
            f"These chains have {count} joint states, more than max_joint_states={limit}, and "
            f"exact inference keeps them all at every step. {alternative}, or raise the limit."
        )


def check_belief(state: State, sizes: tuple[int, ...]) -> Belief:
    shapes = [tuple(belief.shape[1:]) for belief in state.belief]
    if shapes != [(size,) for size in sizes]:
        raise ValueError(
            f"state must hold beliefs of sizes {sizes}, got {shapes}. "
            "Pass a state that this model made, under the same inference."
        )
    return state.belief


def lone_chain(chain: Transitions, index: int, batch: Batch, log_emission: Tensor) -> Chain:
    """Return one chain as an HMM, given a batch whose state holds a belief for each chain."""
    if batch.state is not None:
        own = DiscreteBelief(batch.state.belief[index])
        batch = batch.replace(state=replace(batch.state, belief=own))
    return build_chain(chain, batch, log_emission)


def label_masks(batch: Batch, sizes: Sequence[int]) -> list[Tensor]:
    """Return (B, T, K_m) for each chain: -inf for the states that a label rules out, else 0."""
    blanks = (batch.y.new_zeros(*batch.y.shape[:2], size) for size in sizes)
    return [clamped(blank, labelled_for(batch, m).labels) for m, blank in enumerate(blanks)]


def labelled_for(batch: Batch, chain: int) -> Batch:
    """Keep one chain's column of the labels."""
    return batch if batch.labels is None else batch.replace(labels=batch.labels[..., chain])


def outer_sum(terms: Sequence[Tensor]) -> Tensor:
    """Add up one term (..., K_m) from each chain, for every joint state: (..., J)."""
    return reduce(lambda total, term: (total[..., None] + term[..., None, :]).flatten(-2), terms)


def marginals(joint: Tensor, sizes: Sequence[int]) -> list[Tensor]:
    """Sum (..., J) down to (..., K_m) for each chain."""
    found = []
    for size in sizes:
        joint = joint.unflatten(-1, (size, -1))
        found.append(joint.sum(-1))
        joint = joint.sum(-2)
    return found


def stack_chains(probs: Sequence[Tensor]) -> Tensor:
    """Pad (..., K_m) with zeros and stack them as (..., M, K)."""
    size = max(each.shape[-1] for each in probs)
    return torch.stack([pad(each, (0, size - each.shape[-1])) for each in probs], -2)
