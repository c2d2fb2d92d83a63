"""Filters that keep a few Gaussians for each regime of a switching linear system."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchssm import functional as F
from torchssm._core import Batch, Noise, log_normalize, refuse
from torchssm.functional.internal import Components, Gaussian, condition, has_cancelled, merge
from torchssm.models._protocol.hooks import Belief, Hooks, driver_of
from torchssm.models._protocol.job import Job, Series
from torchssm.models._protocol.rounding import CANCELLED, caution
from torchssm.models._switching.smoother import correct_expectations
from torchssm.models._switching.system import ByRegime, SwitchingSystem, by_next_regime

Reduction = Callable[[Components, int], tuple[Components, Tensor]]
"""Takes (B, K, M) candidates to (B, K, N), and returns their ranking (B, K, M) too."""


class Reading(NamedTuple):
    """One step of B sequences, and what varies with it in each of the K regimes."""

    centered: Tensor  # (B, K, D): the observation less the regime's offset
    seen: Tensor  # (B, D)
    log_allowed: Tensor  # (B, K): what the labels say
    log_move: Tensor  # (B, K, K)
    offset: Tensor  # (B, K, n), of the state
    log_initial: Tensor  # (B, K)
    active: Tensor | None
    position: int = 0


class Outcome(NamedTuple):
    ranking: Tensor  # (B, K, M): the candidates, the heaviest first
    log_likelihood: Tensor  # (B,)
    cancelled: Tensor  # (B,)


class GaussianSum:
    """Carry every component into every regime, update, and merge all but the heaviest.

    Every belief is `Components` (B, K, N) whose weights sum to 1.
    """

    def __init__(self, owner: Hooks, num_components: int) -> None:
        self.owner, self.num_components = owner, num_components

    def log_likelihood(self, system: SwitchingSystem, batch: Batch) -> Tensor:
        return self.scan("likelihood", system, batch, _merge_lightest, lambda *_: ())[2]

    def filter(self, system: SwitchingSystem, batch: Batch) -> tuple[ByRegime, Belief]:
        last, beliefs, total = self.scan("filter", system, batch, _merge_lightest, lambda x, _: x)
        return ByRegime.of(merge(*beliefs), total), last

    def smooth(self, system: SwitchingSystem, batch: Batch) -> ByRegime:
        _, (beliefs, rankings), total = self.scan("trace", system, batch, _merge_lightest, _both)
        smoothed = correct_expectations(self.owner, system, batch, beliefs, self._slots(rankings))
        return ByRegime.of(merge(*smoothed), total)

    def decode(self, system: SwitchingSystem, batch: Batch) -> F.HMMPath:
        """A beam search: with the lightest dropped and not merged, each component is one path."""
        count, search = self.num_components, GaussianSum(self.owner, self.num_components)
        last, rankings, total = search.scan("beam", system, batch, _drop_lightest, lambda _, x: x)
        log_share, index = last.log_weights.flatten(1).max(1)
        path = []
        for ranking, valid in zip(
            *(x.flip(1).unbind(1) for x in (rankings, batch.valid)), strict=True
        ):
            path.append((index // count).where(valid, -1))
            parents = ranking[..., :count].flatten(1)
            index = parents.gather(1, index[:, None])[:, 0].where(valid, index)
        is_possible = (total > -torch.inf)[:, None]
        return F.HMMPath(torch.stack(path[::-1], dim=1).where(is_possible, -1), total + log_share)

    def sample_posterior(self, system: SwitchingSystem, batch: Batch, num_samples: int) -> Tensor:
        """Return regime paths (S, B, T)."""
        raise NotImplementedError(
            "This inference cannot answer `sample_posterior`. "
            "Set model.inference = 'variational', which can."
        )

    def _predicted(
        self, system: SwitchingSystem, belief: Components, log_move: Tensor, offset: Tensor
    ) -> Components:
        return system.branched(belief, log_move, offset)

    def _slots(self, rankings: Tensor) -> Tensor:
        """Return the component that each candidate (B, T - 1, K, K N) of steps 1 on went into."""
        return rankings[:, 1:].argsort(-1).clamp(max=self.num_components - 1)

    def step(
        self,
        reduce: Reduction,
        system: SwitchingSystem,
        belief: Components | None,
        reading: Reading,
        noise: Noise,
    ) -> tuple[Components, Outcome]:
        if belief is None:
            prior = system.start(reading.log_initial)
        else:
            prior = self._predicted(system, belief, reading.log_move, reading.offset)
        updated, cancelled = observe(system, prior, reading)
        reduced, ranking = reduce(updated, self.num_components)
        log_weights, increment = log_normalize(reduced.log_weights.flatten(1))
        reduced = reduced._replace(log_weights=log_weights.view_as(reduced.log_weights))
        # The first step has fewer candidates. Filling its ranking up lets all steps be stacked.
        lacking = ranking.shape[1] * self.num_components - ranking.shape[2]
        ranking = torch.nn.functional.pad(ranking, (0, lacking)) if lacking else ranking
        return reduced, Outcome(ranking, increment, cancelled)

    def scan(
        self,
        name: str,
        system: SwitchingSystem,
        batch: Batch,
        reduce: Reduction,
        kept: Callable[[Components, Tensor], Any],
    ) -> tuple[Components, Any, Tensor]:
        """Return the last belief, what is `kept` of each with its ranking, and the total."""

        def summarize(belief: Components, outcome: Outcome) -> tuple[Any, ...]:
            return kept(belief, outcome.ranking), outcome.log_likelihood, outcome.cancelled

        start = None if batch.state is None else system.resumed(batch.state.belief)
        step, frames = partial(self.step, reduce), readings(system, batch)
        job = Job(name, self.owner, step, system.shared(), start, frames, summarize)
        last, (records, *checks) = driver_of(self.owner).scan(job)
        return last, records, total_log_likelihood(batch, *checks)


class InteractingModels(GaussianSum):
    """Merge before the prediction, so that a step takes K Kalman updates in place of K²."""

    def __init__(self, owner: Hooks) -> None:
        super().__init__(owner, 1)

    def _predicted(
        self, system: SwitchingSystem, belief: Components, log_move: Tensor, offset: Tensor
    ) -> Components:
        mixed = merge(*by_next_regime(belief, log_move))
        log_weights, mean, cov = (field.unsqueeze(2) for field in mixed)
        return Components(log_weights, *system.moved(offset, mean, cov))

    def _slots(self, rankings: Tensor) -> Tensor:
        return rankings[:, 1:]


def _both(belief: Components, ranking: Tensor) -> tuple[Components, Tensor]:
    return belief, ranking


def readings(system: SwitchingSystem, batch: Batch) -> Series:
    centered = batch.y.nan_to_num(0.0)[:, :, None] - system.observation_offset
    moves = (
        system.log_moves,
        system.transition_offset,
        system.log_initial[:, None].expand_as(system.log_allowed),
    )
    return Series(Reading(centered, batch.observed, system.log_allowed, *moves, batch.valid))


def observe(
    system: SwitchingSystem, prior: Components, reading: Reading
) -> tuple[Components, Tensor]:
    """Condition (B, K, M) components, and weigh each by its evidence: NaN if it has no density.

    Also tells (B,) whether the update of any that has weight cancelled.
    """
    matrix, centered = system.observation[:, None], reading.centered[:, :, None]
    residual = centered - (matrix @ prior.mean[..., None])[..., 0]
    noise, seen = system.observation_cov[:, None], reading.seen[:, None, None]
    posterior, fit = condition(Gaussian(prior.mean, prior.cov), residual, matrix, noise, seen)
    log_weights = prior.log_weights + reading.log_allowed[..., None] + fit
    cancelled = has_cancelled(prior.cov, posterior.cov, seen.shape[-1]) & ~log_weights.isneginf()
    return Components(log_weights, *posterior), cancelled.flatten(1).any(1)


def total_log_likelihood(batch: Batch, increments: Tensor, cancelled: Tensor) -> Tensor:
    """Add up the steps' log-likelihoods (B, T), and refuse one that is NaN or +inf."""
    terms = increments.where(batch.valid, 0.0)
    problem = (
        "The observation at step {step} of sequence {sequence} has no density: its predicted "
        "covariance is not finite and positive definite in every regime. Give observation_cov "
        "positive variances, check that the dynamics do not overflow, or use float64."
    )
    total = refuse(terms, ~(terms < torch.inf), problem).sum(1)
    return caution(total, cancelled & batch.valid, CANCELLED)


def _merge_lightest(candidates: Components, count: int) -> tuple[Components, Tensor]:
    """Keep the `count - 1` heaviest, and merge the rest into the last."""
    if count == 1:
        merged = Components(*(field.unsqueeze(2) for field in merge(*candidates)))
        return merged, torch.zeros_like(candidates.log_weights, dtype=torch.long)
    ranked, ranking = _ranked(candidates, count)
    rest = merge(*(field[:, :, count - 1 :] for field in ranked))
    pairs = zip(ranked, rest, strict=True)
    fields = (torch.cat([x[:, :, : count - 1], last.unsqueeze(2)], dim=2) for x, last in pairs)
    return Components(*fields), ranking


def _drop_lightest(candidates: Components, count: int) -> tuple[Components, Tensor]:
    ranked, ranking = _ranked(candidates, count)
    return Components(*(field[:, :, :count] for field in ranked)), ranking


def _ranked(candidates: Components, least: int) -> tuple[Components, Tensor]:
    """Sort by falling weight, and fill up to `least` with weightless copies of the first."""
    log_weights, ranking = candidates.log_weights.sort(dim=-1, descending=True, stable=True)
    if (spare := least - ranking.shape[-1]) > 0:
        log_weights = torch.nn.functional.pad(log_weights, (0, spare), value=-math.inf)
        ranking = torch.nn.functional.pad(ranking, (0, spare))
    mean = candidates.mean.take_along_dim(ranking[..., None], dim=2)
    cov = candidates.cov.take_along_dim(ranking[..., None, None], dim=2)
    return Components(log_weights, mean, cov), ranking
