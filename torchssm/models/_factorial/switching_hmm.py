"""The switching hidden Markov model."""

from collections.abc import Sequence
from typing import cast

import torch
from torch import Tensor

from torchssm import functional as F
from torchssm._core import Batch
from torchssm.emissions import Emission
from torchssm.functional.internal import split_states
from torchssm.models._discrete.base import check_transitions
from torchssm.models._discrete.clustering import guess_labels, never_empty, soft_weights
from torchssm.models._factorial.coupled import (
    CoupledModel,
    as_chains,
    check_joint_size,
    labelled_for,
)
from torchssm.models._factorial.stacked import Stacked
from torchssm.parameters import Part, Statistics
from torchssm.transitions import Dense, Transitions

_REFINEMENTS = 20


class SwitchingHMM(CoupledModel):
    """N hidden Markov models that all keep running, and a switch that picks which one is seen.

    Chain 0 is the switch, and chain n + 1 belongs to `emissions[n]`. So `.probs` is
    (*batch, T, N + 1, K), with zeros past the size of a smaller chain, and `.states` and `labels`
    are (*batch, T, N + 1). Inference is exact.

    Args:
        emissions: What each source emits while it is selected. Kinds and sizes may differ.
        chains: Each source's `Transitions`; free matrices by default.
        switch: The `Transitions` between the N sources; a free matrix by default.
        max_joint_states: The model refuses more combinations of states than this.
        backend: "auto", "cpu" or "torch".
    """

    def __init__(
        self,
        emissions: Sequence[Emission],
        chains: Sequence[Transitions] | None = None,
        switch: Transitions | None = None,
        *,
        max_joint_states: int = 4096,
        backend: str = "auto",
    ) -> None:
        stacked = Stacked(emissions)
        count, like = len(stacked.sizes), next(stacked.parameters(), torch.empty(0))
        sources = as_chains(stacked.sizes if chains is None else chains, like)
        if (sizes := [source.num_states for source in sources]) != stacked.sizes:
            raise ValueError(
                f"chains must have the emissions' {stacked.sizes} states, got {sizes}."
            )
        switch = Dense(count).to(like) if switch is None else switch
        if isinstance(switch, Transitions) and switch.num_states != count:
            raise ValueError(
                f"switch must have a state for each of {count} emissions, got {switch.num_states}."
            )
        parts = [check_transitions(switch, count), *sources]
        remedy = "Use an HMM with the states of all sources, if unseen ones need not keep running"
        check_joint_size(parts, max_joint_states, remedy)
        super().__init__(stacked, parts, backend)

    @property
    def switch(self) -> Transitions:
        """The chain that selects a source: `chains[0]`."""
        return self._chains[0]

    @property
    def emissions(self) -> list[Emission]:
        """Each source's emission: `emission.sources`."""
        return self._stacked.parts

    @property
    def _stacked(self) -> Stacked:
        return cast(Stacked, self.emission)

    def _emitter(self, states: Tensor) -> Tensor:
        """Return the stacked emission's state (...) for states (..., N + 1)."""
        starts = states.new_tensor([0, *self.sizes[1:]]).cumsum(0)
        return starts[states[..., 0]] + states.gather(-1, states[..., :1] + 1)[..., 0]

    def _emitters(self, device: torch.device) -> Tensor:
        return self._emitter(split_states(torch.arange(self.num_states, device=device), self.sizes))

    def _joint_log_prob(self, batch: Batch) -> Tensor:
        return self.emission.log_prob(batch).index_select(-1, self._emitters(batch.y.device))

    def _emission_weights(self, joint: Tensor) -> Tensor:
        weights = joint.new_zeros(*joint.shape[:2], self.emission.num_states)
        return weights.index_add(-1, self._emitters(joint.device), joint)

    def _emit(self, batch: Batch, states: Tensor) -> Tensor:
        draws = [e.sample(batch, states[..., n + 1]) for n, e in enumerate(self.emissions)]
        return torch.stack(draws, -1).take_along_dim(states[..., :1, None], dim=-1)[..., 0]

    def _emission_statistics(
        self, batch: Batch, weights: Tensor
    ) -> list[tuple[Part, Statistics | None]]:
        return [(part, part.statistics(batch, own)) for part, own in self._stacked.split(weights)]

    def initialize_batch(self, batch: Batch, attempt: int) -> None:
        """Every third attempt starts from the switch, and the others from the sources' states."""
        ordered = any(chain.is_ordered for chain in self._chains)
        top_down = attempt % 3 == 2 or ordered or batch.labels is not None
        selected, states = (self._from_regimes if top_down else self._from_states)(batch, attempt)
        self.switch.initialize(labelled_for(batch, 0), selected)
        for index, (emission, weights) in enumerate(zip(self.emissions, states, strict=True)):
            self._chains[index + 1].initialize(labelled_for(batch, index + 1), weights)
            emission.initialize(batch, weights * selected[..., index, None])

    def _from_regimes(self, batch: Batch, attempt: int) -> tuple[Tensor, list[Tensor]]:
        """Guess the source (B, T, N) of each step, then let each source cluster its own steps."""

        def guess(features: Tensor, index: int) -> Tensor:
            chain, given = self._chains[index], labelled_for(batch, index)
            labels = guess_labels(features, given, chain.num_states, attempt, chain.is_ordered)
            return soft_weights(labels, batch.valid, chain.num_states).to(batch.y.dtype)

        selected = guess(self.emissions[0].features(batch), 0)
        source = selected.argmax(-1, keepdim=True)
        return selected, [
            guess(emission.features(batch).where(source == index, torch.nan), index + 1)
            for index, emission in enumerate(self.emissions)
        ]

    def _from_states(self, batch: Batch, attempt: int) -> tuple[Tensor, list[Tensor]]:
        """Find all the states as those of one HMM, then deal them out to the sources."""
        total, features = self.emission.num_states, self.emissions[0].features(batch)
        labels = guess_labels(features, batch, total, attempt)
        weights = self._refined(batch, soft_weights(labels, batch.valid, total).to(batch.y.dtype))
        labels = weights.argmax(-1)
        owners = _group(weights, self._stacked.sizes)
        selected = soft_weights(owners[labels], batch.valid, self.sizes[0]).to(weights)
        states = soft_weights(labels, batch.valid, total).to(weights)
        return selected, [states[..., owners == index] for index in range(self.sizes[0])]

    def _refined(self, batch: Batch, weights: Tensor) -> Tensor:
        """Take Baum-Welch steps: which clusters follow which means little until they are right."""
        for _ in range(_REFINEMENTS):
            for emission, own in self._stacked.split(weights):
                emission.initialize(batch, own)
            log_matrix = (_moves(weights) + 1).log().log_softmax(-1)
            operands = torch.zeros_like(log_matrix[0]), log_matrix, self.emission.log_prob(batch)
            probs = F.hmm_smooth(*operands, batch.lengths, backend=self.backend).probs
            weights = never_empty(probs, batch.valid)
        return weights


def _moves(weights: Tensor) -> Tensor:
    return torch.einsum("bti,btj->ij", weights[:, :-1], weights[:, 1:])


def _group(weights: Tensor, sizes: Sequence[int]) -> Tensor:
    """Give each cluster of (B, T, K) a source, keeping together those that follow one another."""
    moves = _moves(weights)
    affinity = (moves + moves.T) / weights.sum((0, 1))
    owners = torch.full((len(moves),), -1, device=moves.device)
    for source, size in enumerate(sizes):
        for _ in range(size):
            pull = affinity[owners == source].sum(0)
            owners[pull.masked_fill(owners >= 0, -1.0).argmax()] = source
    return owners
