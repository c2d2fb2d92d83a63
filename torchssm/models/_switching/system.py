"""The one form that switching linear models take for inference, and what inference returns."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchssm._core import Batch, apply, push, safe_log, widen, widest_dtype
from torchssm.functional.internal import Components, merge
from torchssm.models._discrete.chain import clamped, full_log_moves
from torchssm.models._linear.statistics import noise_gains
from torchssm.models._protocol.hooks import Belief
from torchssm.models._protocol.rounding import in_dtype
from torchssm.transitions import Transitions


class SwitchingSystem(NamedTuple):
    """K regimes, each a linear-Gaussian system on one state of size n. Entry t leads into step t.

    Axes B and T are views where a value does not vary along them.
    """

    log_initial: Tensor  # (B, K)
    log_moves: Tensor  # (B, T, K, K), [from, to]
    log_allowed: Tensor  # (B, T, K): -inf where a label rules a regime out, else 0
    initial_mean: Tensor  # (K, n)
    initial_cov: Tensor  # (K, n, n)
    transition: Tensor  # (K, n, n)
    transition_offset: Tensor  # (B, T, K, n)
    transition_cov: Tensor  # (K, n, n)
    observation: Tensor  # (K, D, n)
    observation_offset: Tensor  # (B, T, K, D)
    observation_cov: Tensor  # (K, D, D)

    def widened(self) -> "SwitchingSystem":
        """Return the system in the widest dtype, which inference works in. Views stay views."""

        def wide(x: Tensor) -> Tensor:
            distinct = tuple(slice(None if stride else 1) for stride in x.stride())
            return widen(x[distinct]).expand(x.shape)

        is_wide = self.transition.dtype == widest_dtype(self.transition.device)
        return self if is_wide else SwitchingSystem(*map(wide, self))

    def resumed(self, belief: Belief) -> Components:
        """Return a state's belief in the system's dtype."""
        return in_dtype(Components(*belief), self.transition.dtype)

    def moved(self, offset: Tensor, mean: Tensor, cov: Tensor) -> tuple[Tensor, Tensor]:
        """Take Gaussians (B, 1 or K, M, ...) one step on under each regime's `offset` (B, K, n)."""
        matrix = self.transition[:, None]
        ahead = (matrix @ mean[..., None])[..., 0] + offset[:, :, None]
        return ahead, push(matrix, cov) + self.transition_cov[:, None]

    def signal(self, mean: Tensor) -> Tensor:
        """Return the mean observation (B, T, K, D) of each regime, given states (B, T, K, n)."""
        return apply(self.observation, mean) + self.observation_offset

    def first(self, belief: Belief | None) -> Components:
        """Return the mixture (B, K, M) over the first regime and state, before any observation."""
        if belief is None:
            return self.start(self.log_initial)
        return self.branched(
            self.resumed(belief), self.log_moves[:, 0], self.transition_offset[:, 0]
        )

    def start(self, log_initial: Tensor) -> Components:
        """Return the mixture (B, K, 1) at the start of the sequences."""
        size, mean, cov = len(log_initial), self.initial_mean[:, None], self.initial_cov[:, None]
        mean, cov = mean.expand(size, -1, -1, -1), cov.expand(size, -1, -1, -1, -1)
        return Components(log_initial[..., None], mean, cov)

    def shared(self) -> "SwitchingSystem":
        """Leave out what varies by sequence, which a step takes from its frame."""
        names = "log_initial", "log_moves", "log_allowed", "transition_offset", "observation_offset"
        return self._replace(**dict.fromkeys(names))  # type: ignore[arg-type]

    def branched(self, belief: Components, log_move: Tensor, offset: Tensor) -> Components:
        """Carry each component of (B, K, N) into each next regime: (B, K, K N)."""
        log_weights, mean, cov = by_next_regime(belief, log_move)
        return Components(log_weights, *self.moved(offset, mean, cov))


class ByRegime(NamedTuple):
    """Each step's regime, and the state given that regime."""

    probs: Tensor  # (B, T, K)
    mean: Tensor  # (B, T, K, n)
    cov: Tensor  # (B, T, K, n, n)
    log_likelihood: Tensor  # (B,)

    @classmethod
    def of(cls, merged: Components, log_likelihood: Tensor) -> "ByRegime":
        return cls(merged.log_weights.exp(), merged.mean, merged.cov, log_likelihood)

    def filled(self, system: SwitchingSystem, batch: Batch) -> Tensor:
        """Return the mean (B, T, D) of each observation, given smoothed states."""
        signal, seen = system.signal(self.mean), batch.observed[:, :, None]
        residuals = (batch.y[:, :, None] - signal).where(seen, 0.0)
        # Correlated noise lets the observed coordinates speak for the missing ones.
        expected = signal + apply(noise_gains(system.observation_cov, seen), residuals)
        return (self.probs[..., None] * expected).sum(2).to(batch.y.dtype)

    def overall(self, batch: Batch) -> "SwitchingEstimate":
        """Average the state over the regimes, and clear what lies past each length."""
        _, mean, cov = merge(safe_log(self.probs), self.mean, self.cov)
        valid = batch.valid[..., None]
        estimate = SwitchingEstimate(
            self.probs.where(valid, 0.0),
            mean.where(valid, 0.0),
            cov.where(valid[..., None], 0.0),
            self.log_likelihood,
        )
        return in_dtype(estimate, batch.y.dtype)


class SwitchingEstimate(NamedTuple):
    """The regimes, and the moments of the continuous state over all of them.

    Attributes:
        probs: (*batch, T, K).
        mean: (*batch, T, n).
        cov: (*batch, T, n, n).
        log_likelihood: (*batch,).
    """

    probs: Tensor
    mean: Tensor
    cov: Tensor
    log_likelihood: Tensor


class SwitchingSample(NamedTuple):
    """Simulated observations, and both kinds of state behind them.

    Attributes:
        y: (*batch, T, D).
        states: (*batch, T), the regimes.
        continuous: (*batch, T, n).
    """

    y: Tensor
    states: Tensor
    continuous: Tensor


def by_next_regime(belief: Components, log_move: Tensor) -> Components:
    """Weigh the components of (B, K, N) jointly with each next regime: (B, K, K N)."""
    log_weights = (log_move.mT[..., None] + belief.log_weights[:, None]).flatten(2)
    mean, cov = belief.mean.flatten(1, 2)[:, None], belief.cov.flatten(1, 2)[:, None]
    return Components(log_weights, mean, cov)


def regime_terms(transitions: Transitions, batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
    """Return `log_initial`, `log_moves` and `log_allowed` of a `SwitchingSystem`."""
    shape = (*batch.y.shape[:2], transitions.num_states)
    log_allowed = clamped(batch.y.new_zeros(()).expand(shape), batch.labels)
    log_initial = transitions.log_initial(batch).expand(shape[0], -1)
    return log_initial, full_log_moves(transitions, batch).expand(*shape, -1), log_allowed


def side_by_side(chains: SwitchingSystem) -> SwitchingSystem:
    """Join K chains into one state that moves alike in every regime, each of which reads a part."""
    count = len(chains.transition)

    def joined(blocks: Tensor) -> Tensor:
        return torch.block_diag(*blocks).expand(count, -1, -1)

    offset = chains.transition_offset.flatten(2)[:, :, None]
    return chains._replace(
        initial_mean=chains.initial_mean.flatten().expand(count, -1),
        initial_cov=joined(chains.initial_cov),
        transition=joined(chains.transition),
        transition_offset=offset.expand(-1, -1, count, -1),
        transition_cov=joined(chains.transition_cov),
        observation=torch.block_diag(*chains.observation).unflatten(0, (count, -1)),
    )
