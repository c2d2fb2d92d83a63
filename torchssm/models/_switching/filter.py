"""Filters that keep a few Gaussians for each regime of a switching linear system."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchssm import functional as F
from torchssm._core import Batch, log_normalize, push, refuse, symmetrize
from torchssm.functional.internal import Components, either, merge
from torchssm.models._protocol.hooks import Belief
from torchssm.models._switching.smoother import correct_expectations
from torchssm.models._switching.system import ByRegime, SwitchingSystem, by_next_regime

Reduction = Callable[[Components, int], tuple[Components, Tensor]]
"""Takes (B, K, M) candidates to (B, K, N), and returns their ranking (B, K, M) too."""


class Reading(NamedTuple):
    """Observations in which a missing coordinate is 0, and reads nothing but unit noise."""

    centered: Tensor  # (..., K, 1, D, 1): less the regime's offset
    matrix: Tensor  # (..., K, 1, D, n)
    noise: Tensor  # (..., K, 1, D, D)
    log_constant: Tensor  # (..., K, 1): the density's normaliser, and what the labels say


class Sweep(NamedTuple):
    beliefs: list[Components]  # (B, K, N) after each step; past a length, the last one again
    rankings: list[Tensor]  # (B, K, M): each step's candidates, the heaviest first
    log_likelihood: Tensor  # (B,)


class GaussianSum:
    """Carry every component into every regime, update, and merge all but the heaviest.

    Every belief is `Components` (B, K, N) whose weights sum to 1.
    """

    def __init__(self, num_components: int) -> None:
        self.num_components = num_components

    def log_likelihood(self, system: SwitchingSystem, batch: Batch) -> Tensor:
        return self._sweep(system, batch, _merge_lightest).log_likelihood

    def filter(self, system: SwitchingSystem, batch: Batch) -> tuple[ByRegime, Belief]:
        beliefs, _, total = self._sweep(system, batch, _merge_lightest)
        return ByRegime.of([merge(*belief) for belief in beliefs], total), tuple(beliefs[-1])

    def smooth(self, system: SwitchingSystem, batch: Batch) -> ByRegime:
        beliefs, rankings, total = self._sweep(system, batch, _merge_lightest)
        smoothed = correct_expectations(system, batch, beliefs, self._slots(rankings))
        return ByRegime.of([merge(*belief) for belief in smoothed], total)

    def decode(self, system: SwitchingSystem, batch: Batch) -> F.HMMPath:
        """A beam search: with the lightest dropped and not merged, each component is one path."""
        count = self.num_components
        beliefs, rankings, total = GaussianSum(count)._sweep(system, batch, _drop_lightest)
        log_share, index = beliefs[-1].log_weights.flatten(1).max(1)
        path = []
        for ranking, valid in zip(rankings[::-1], batch.valid.flip(1).unbind(1), strict=True):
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

    def _slots(self, rankings: list[Tensor]) -> list[Tensor]:
        """Return the component that each candidate (B, K, K N) of steps 1 to T - 1 went into."""
        return [ranking.argsort(-1).clamp(max=self.num_components - 1) for ranking in rankings[1:]]

    def _sweep(self, system: SwitchingSystem, batch: Batch, reduce: Reduction) -> Sweep:
        belief = None if batch.state is None else Components(*batch.state.belief)
        beliefs: list[Components] = []
        rankings, increments = [], []
        moves, offsets = system.log_moves.unbind(1), system.transition_offset.unbind(1)
        steps = zip(readings(system, batch), moves, offsets, batch.valid.unbind(1), strict=True)
        for reading, log_move, offset, valid in steps:
            if belief is None:
                prior = system.first(None)
            else:
                prior = self._predicted(system, belief, log_move, offset)
            reduced, ranking = reduce(update(prior, reading), self.num_components)
            log_weights, increment = log_normalize(reduced.log_weights.flatten(1))
            reduced = reduced._replace(log_weights=log_weights.view_as(reduced.log_weights))
            belief = either(valid, reduced, beliefs[-1]) if beliefs else reduced
            beliefs.append(belief)
            rankings.append(ranking)
            increments.append(increment)
        terms = torch.stack(increments, dim=1).where(batch.valid, 0.0)
        return Sweep(beliefs, rankings, check_steps(terms).sum(1))


class InteractingModels(GaussianSum):
    """Merge before the prediction, so that a step takes K Kalman updates in place of K²."""

    def __init__(self) -> None:
        super().__init__(1)

    def _predicted(
        self, system: SwitchingSystem, belief: Components, log_move: Tensor, offset: Tensor
    ) -> Components:
        mixed = merge(*by_next_regime(belief, log_move))
        log_weights, mean, cov = (field.unsqueeze(2) for field in mixed)
        return Components(log_weights, *system.moved(offset, mean, cov))

    def _slots(self, rankings: list[Tensor]) -> list[Tensor]:
        return [ranking.expand(-1, -1, ranking.shape[1]) for ranking in rankings[1:]]


def readings(system: SwitchingSystem, batch: Batch) -> Iterator[Reading]:
    """Yield each step's observations (B, K, ...), as `update` takes them."""
    seen = batch.observed[:, :, None, :, None]
    centered = batch.y.nan_to_num(0.0)[:, :, None] - system.observation_offset
    identity = torch.eye(batch.y.shape[2], dtype=batch.y.dtype, device=batch.y.device)
    counts = batch.observed.sum(-1, keepdim=True).to(batch.y.dtype)
    log_constants = system.log_allowed - counts * math.log(math.tau) / 2
    fields = (centered[..., None].where(seen, 0.0), seen, log_constants)
    for values, mask, log_constant in zip(*(x.unsqueeze(3).unbind(1) for x in fields), strict=True):
        noise = system.observation_cov[:, None].where(mask & mask.mT, identity)
        yield Reading(values, system.observation[:, None] * mask, noise, log_constant)


def update(prior: Components, reading: Reading) -> Components:
    """Condition (B, K, M) components, and weigh each by its evidence: NaN if it has no density."""
    matrix, mean = reading.matrix, prior.mean[..., None]
    cross = matrix @ prior.cov
    factor, status = torch.linalg.cholesky_ex(cross @ matrix.mT + reading.noise)
    residual = reading.centered - matrix @ mean
    solved = torch.cholesky_solve(torch.cat([cross, residual], dim=-1), factor)
    gain, distance = solved[..., :-1].mT, (solved[..., -1:] * residual).sum((-2, -1))
    log_scale = factor.diagonal(dim1=-2, dim2=-1).log().sum(-1).masked_fill(status != 0, torch.nan)
    # Joseph's form is a sum of covariances, so rounding cannot make it indefinite.
    kept = torch.eye(mean.shape[-2], dtype=mean.dtype, device=mean.device) - gain @ matrix
    return Components(
        prior.log_weights + reading.log_constant - log_scale - distance / 2,
        (mean + gain @ residual)[..., 0],
        symmetrize(push(kept, prior.cov) + push(gain, reading.noise)),
    )


def check_steps(increments: Tensor) -> Tensor:
    """Refuse log-likelihoods (B, T) of single steps that are NaN or +inf."""
    problem = (
        "The observation at step {step} of sequence {sequence} has no density: its predicted "
        "covariance is not finite and positive definite in every regime. Give observation_cov "
        "positive variances, check that the dynamics do not overflow, or use float64."
    )
    return refuse(increments, ~(increments < torch.inf), problem)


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
