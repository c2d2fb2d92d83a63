"""Structured mean field: the posterior as a product of one Markov chain for each hidden one."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from torchssm import functional as F
from torchssm._core import Batch, keep, log_normalize, safe_log, tree_map
from torchssm.models._discrete.chain import chain_statistics
from torchssm.models._factorial.additive import Additive
from torchssm.models._factorial.coupled import ChainProbs, label_masks, lone_chain, stack_chains
from torchssm.models._protocol.hooks import Belief, Expectation
from torchssm.transitions import Transitions

_ANNEALING_SWEEPS = 8

# A fresh search can end in a worse optimum than the last E-step's, and EM's bound would then fall.
# So that one is kept as a second start, for as long as the batch that EM works on is alive.
_LAST_E_STEP: Any = WeakIdKeyDictionary()


class Approximation(NamedTuple):
    """Chain m is distributed as its prior times `exp(potentials[m])`; both lists hold (B, T, K)."""

    factors: list[Tensor]  # the marginals
    potentials: list[Tensor]
    bound: Tensor  # (B,)

    def where(self, chosen: Tensor, other: "Approximation") -> "Approximation":
        """Take the `chosen` sequences from this one, and the rest from the other."""

        return tree_map(partial(keep, chosen), self, other)


@dataclass(frozen=True)
class MeanField:
    """The hooks of a model, by coordinate ascent on a lower bound of the log-likelihood."""

    emission: Additive
    chains: Sequence[Transitions]
    max_sweeps: int
    tolerance: float  # nats a step
    backend: str

    def smooth(self, batch: Batch) -> ChainProbs:
        found = self.solve(batch)
        return ChainProbs(stack_chains(found.factors), self._differentiable_bound(batch, found))

    def filter(self, batch: Batch) -> tuple[ChainProbs, Belief]:
        """Approximate each step in turn, taking the approximation before it as exact."""
        state, records = batch.state, []
        order = max(chain.order for chain in self.chains)
        for index in range(batch.y.shape[1]):
            step = batch.window(index, index + 1, state)
            records.append(self.smooth(step))
            state = step.final_state(self._belief(records[-1].probs[:, 0]), order)
        probs = keep(batch.valid, torch.cat([record.probs for record in records], 1))
        gains = keep(batch.valid, torch.stack([record.log_likelihood for record in records], 1))
        return ChainProbs(probs, gains.sum(1)), self._belief(batch.last(probs))

    def decode(self, batch: Batch) -> F.HMMPath:
        """Return each chain's best path under the approximation, and their exact joint score."""
        potentials = self.solve(batch).potentials
        chains = self._operands(batch, potentials)
        paths = [F.hmm_viterbi(*operands, backend=self.backend) for operands in chains]
        states = torch.stack([path.states for path in paths], -1)
        factors = [keep(batch.valid, each) for each in self.emission.indicators(states)]
        scores = [path.log_prob for path in paths]
        return F.HMMPath(states, self._bound(batch, factors, potentials, scores))

    def sample(self, batch: Batch, num_samples: int) -> Tensor:
        paths = [
            F.hmm_sample_posterior(*operands, num_samples=num_samples, backend=self.backend)
            for operands in self._operands(batch, self.solve(batch).potentials)
        ]
        return torch.stack(paths, -1)

    def impute(self, batch: Batch) -> Tensor:
        mean = self.emission.mean_given(self.solve(batch).factors)
        return self.emission.impute_around(batch, mean)

    def expect(self, batch: Batch) -> Expectation:
        found = self.solve(batch)
        _LAST_E_STEP[batch] = found.factors
        moments = self.emission.factored_statistics(batch, found.factors)
        expectation = Expectation(found.bound, [(self.emission, moments)])
        each = self._operands(batch, found.potentials)
        for chain, operands in zip(self.chains, each, strict=True):
            posterior = F.hmm_smooth(*operands, pairwise="sum", backend=self.backend)
            expectation.statistics.append((chain, chain_statistics(chain, posterior)))
        return expectation

    @torch.no_grad()
    def solve(self, batch: Batch) -> Approximation:
        found = self._converge(batch, self._annealed(batch))
        if (earlier := _LAST_E_STEP.get(batch)) is not None:
            resumed = self._converge(batch, earlier)
            found = found.where(found.bound > resumed.bound, resumed)
        return found

    def _annealed(self, batch: Batch) -> list[Tensor]:
        """Bring the data in by degrees, or the first chain would claim all that it can explain."""
        factors = [mask.softmax(-1) for mask in label_masks(batch, self.emission.sizes)]
        swing = self.emission.squared_distances(batch, self.emission.deviations(factors))
        # At first the noise is as wide as the spread of the means.
        heat = 1 + (torch.cat(factors, -1) * swing).sum(-1, keepdim=True)
        for left in range(_ANNEALING_SWEEPS, 0, -1):
            factors = self._sweep(batch, factors, heat ** (left / _ANNEALING_SWEEPS))[0]
        return factors

    def _converge(self, batch: Batch, factors: list[Tensor]) -> Approximation:
        """Sweep until each sequence gains next to nothing. Each stops on its own."""
        found, moving = self._improved(batch, factors), torch.ones_like(batch.valid[:, 0])
        for _ in range(self.max_sweeps - 1):
            latest = self._improved(batch, found.factors)
            gain = latest.bound - found.bound
            found = latest.where(moving, found)
            moving = moving & (gain > self.tolerance * batch.lengths)
            if not moving.any():
                break
        return found

    def _improved(self, batch: Batch, factors: list[Tensor]) -> Approximation:
        factors, potentials, scores = self._sweep(batch, factors, 1.0)
        return Approximation(factors, potentials, self._bound(batch, factors, potentials, scores))

    def _sweep(
        self, batch: Batch, factors: list[Tensor], heat: Tensor | float
    ) -> tuple[list[Tensor], list[Tensor], list[Tensor]]:
        """Smooth each chain on what the others leave unexplained: the best it can be given them."""
        factors, potentials, scores = list(factors), [], []
        mean, masks = self.emission.mean_given(factors), label_masks(batch, self.emission.sizes)
        for index, added in enumerate(self.emission.contributions()):
            others = mean - factors[index] @ added
            log_density = self.emission.log_density(batch, others[..., None, :] + added)
            potentials.append(log_normalize(log_density / heat + masks[index])[0])
            operands = lone_chain(self.chains[index], index, batch, potentials[-1]).operands
            factors[index], score, _ = F.hmm_smooth(*operands, backend=self.backend)
            mean = others + factors[index] @ added
            scores.append(score)
        return factors, potentials, scores

    def _differentiable_bound(self, batch: Batch, found: Approximation) -> Tensor:
        """The bound is flat in the approximation at its optimum, so that can be held fixed."""
        if not torch.is_grad_enabled():
            return found.bound
        chains = self._operands(batch, found.potentials)
        scores = [F.hmm_log_likelihood(*operands, backend=self.backend) for operands in chains]
        return self._bound(batch, found.factors, found.potentials, scores)

    def _bound(
        self, batch: Batch, factors: list[Tensor], potentials: list[Tensor], scores: list[Tensor]
    ) -> Tensor:
        """E[log p(y | states)] less each chain's KL from its prior, E[potentials] - score."""
        weights = torch.cat(factors, -1)
        tilts = (weights * torch.cat(potentials, -1).where(weights > 0, 0.0)).sum(-1)
        steps = self.emission.expected_log_prob(batch, factors) - tilts
        bound = keep(batch.valid, steps).sum(1) + torch.stack(scores).sum(0)
        return keep(~torch.stack(scores).isneginf().any(0), bound, -torch.inf)

    def _operands(self, batch: Batch, potentials: list[Tensor]) -> list[tuple[Tensor, ...]]:
        pairs = enumerate(zip(self.chains, potentials, strict=True))
        return [lone_chain(chain, index, batch, each).operands for index, (chain, each) in pairs]

    def _belief(self, probs: Tensor) -> Belief:
        """Return log-probabilities (B, K_m) for each chain, so a chain's number is its index."""
        return tuple(safe_log(probs[:, m, :size]) for m, size in enumerate(self.emission.sizes))
