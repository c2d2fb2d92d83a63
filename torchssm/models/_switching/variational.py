"""Structured mean field: a switching linear posterior as a Markov chain times a Gaussian chain."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from torchssm import functional as F
from torchssm._core import Batch, widen
from torchssm.functional.internal import merge
from torchssm.models._protocol.hooks import Hooks
from torchssm.models._switching.filter import GaussianSum
from torchssm.models._switching.regime_factors import Factors, GaussianChain
from torchssm.models._switching.system import ByRegime, SwitchingSystem

# EM's bound can only rise if each E-step may start from the last, so that is kept for as long as
# the batch that EM works on is alive. A fresh search escapes poor optima, but costs far more.
_LAST_E_STEP: Any = WeakIdKeyDictionary()
_SEARCH_EVERY = 5


class _Memory(NamedTuple):
    probs: Tensor
    total: Tensor  # the bound, over all sequences
    age: int  # E-steps since the last fresh search


class Approximation(NamedTuple):
    """The Gaussian chain that is best for `given`, and the switch that is best for that chain."""

    given: Tensor  # (B, T, K)
    states: GaussianChain
    switch: F.HMMSmoothed

    @property
    def bound(self) -> Tensor:
        """(B,). The switch's normaliser holds the expected log-density and its own entropy."""
        return self.switch.log_likelihood + self.states.entropy


class Ascent:
    """Coordinate ascent on the bound of one batch, in the widest dtype."""

    def __init__(self, system: SwitchingSystem, batch: Batch) -> None:
        self.batch = batch
        start = merge(*system.first(None if batch.state is None else batch.state.belief))
        moves = system.log_moves
        moves = moves[:, 1:] if moves.stride(1) else moves[:, :1]
        self.prior = widen(start.log_weights), widen(moves)
        self.log_allowed = system.log_allowed
        system = system._replace(initial_mean=start.mean, initial_cov=start.cov)
        operands = (widen(getattr(system, name)) for name in F.LinearGaussian._fields)
        self.factors = Factors.of(F.LinearGaussian(*operands), widen(batch.y))

    def switch(self, states: GaussianChain) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return the best distribution of the regimes, as operands of the HMM functions."""
        potentials = self.factors.expected(states.smoothed) + self.log_allowed
        return *self.prior, potentials, self.batch.lengths

    @torch.no_grad()
    def sweep(self, probs: Tensor) -> Approximation:
        states = self.factors.best_chain(probs, self.batch.valid)
        return Approximation(probs, states, F.hmm_smooth(*self.switch(states), pairwise="sum"))

    def converge(self, probs: Tensor, max_sweeps: int, tolerance: float) -> Approximation:
        """Sweep until each sequence gains under `tolerance` a step. Each stops on its own."""
        found, moving = self.sweep(probs), self.batch.valid[:, 0]
        for _ in range(max_sweeps - 1):
            before = found.bound
            found = self.sweep(found.switch.probs.where(moving[:, None, None], found.given))
            moving = moving & (found.bound - before > tolerance * self.batch.lengths)
            if not moving.any():
                break
        return found


class Variational(GaussianSum):
    """Whole sequences by a lower bound. That looks ahead, so filtering stays the Gaussian sum's."""

    def __init__(
        self, owner: Hooks, num_components: int, max_sweeps: int, tolerance: float
    ) -> None:
        super().__init__(owner, num_components)
        self.max_sweeps, self.tolerance = max_sweeps, tolerance

    def log_likelihood(self, system: SwitchingSystem, batch: Batch) -> Tensor:
        return self.smooth(system, batch).log_likelihood

    def smooth(self, system: SwitchingSystem, batch: Batch) -> ByRegime:
        ascent, found = self.solve(system, batch)
        # The bound is flat in the approximation at its optimum, so that can be held fixed.
        bound = F.hmm_log_likelihood(*ascent.switch(found.states)) + found.states.entropy
        probs, (mean, cov, *_) = found.switch.probs, found.states.smoothed
        mean, cov = (x.unsqueeze(2).expand(*probs.shape, *x.shape[2:]) for x in (mean, cov))
        return ByRegime(probs, mean, cov, bound)

    def sample_posterior(self, system: SwitchingSystem, batch: Batch, num_samples: int) -> Tensor:
        ascent, found = self.solve(system, batch)
        return F.hmm_sample_posterior(*ascent.switch(found.states), num_samples=num_samples)

    def expect(self, system: SwitchingSystem, batch: Batch) -> Approximation:
        ascent, last = Ascent(system, batch), _LAST_E_STEP.get(batch)
        found, age = self._resume(ascent), 0 if last is None else last.age + 1
        # A bound that fell shows that the parameters were replaced, as by a restart.
        if found is None or age == _SEARCH_EVERY or found.bound.sum() < last.total:
            found, age = self._search(ascent, system, found), 0
        _LAST_E_STEP[batch] = _Memory(found.switch.probs, found.bound.sum(), age)
        return found

    def solve(self, system: SwitchingSystem, batch: Batch) -> tuple[Ascent, Approximation]:
        ascent = Ascent(system, batch)
        return ascent, self._search(ascent, system, self._resume(ascent))

    def _resume(self, ascent: Ascent) -> Approximation | None:
        last = _LAST_E_STEP.get(ascent.batch)
        return last and ascent.converge(last.probs, self.max_sweeps, self.tolerance)

    @torch.no_grad()
    def _search(
        self, ascent: Ascent, system: SwitchingSystem, rival: Approximation | None
    ) -> Approximation:
        """Start from expectation correction, which finds far better optima than annealing does."""
        guess = widen(super().smooth(system, ascent.batch).probs)
        found = ascent.converge(guess, self.max_sweeps, self.tolerance)
        if rival is None:
            return found
        is_better = (found.bound > rival.bound)[:, None, None]
        return ascent.sweep(found.given.where(is_better, rival.given))
