"""Particles over the regimes of a switching linear model, each with its own Kalman filter."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from torchssm import functional as F
from torchssm._core import (
    Batch,
    Noise,
    State,
    check_count,
    check_memory,
    log_normalize,
    refuse,
    widen,
)
from torchssm.filters._engine.laws import check_carried
from torchssm.filters._engine.timeline import steps_before
from torchssm.filters._mixture.steps import take
from torchssm.filters._particle.resampling import (
    Resampler,
    as_resampler,
    check_resampler,
    multinomial,
)
from torchssm.functional.internal import Components, merge
from torchssm.models import SequenceModel, SwitchingEstimate
from torchssm.models.internal import (
    Belief,
    ByRegime,
    Data,
    Job,
    Lineage,
    Reading,
    Swarm,
    SwitchingLinearModel,
    SwitchingSystem,
    observe,
    readings,
    stacked,
    switching_system,
    total_log_likelihood,
)


class RegimeParticles(NamedTuple):
    log_weights: Tensor  # (B, K, N): each particle under each regime
    mean: Tensor  # (B, K, N, n)
    cov: Tensor  # (B, K, N, n, n)
    steps: Tensor  # (B,), so far


class _Outcome(NamedTuple):
    prior: Components  # (B, K, N): each particle under each regime, before the observation
    parents: Tensor | None  # (B, N): each particle's place among the K N of the belief before
    log_likelihood: Tensor  # (B,)
    cancelled: Tensor  # (B,)


class RaoBlackwellizedFilter(SequenceModel):
    """A particle filter for `SwitchingLDS` and `SwitchingChains` that samples only the regimes.

    Each step tries every particle under every regime, so it sees the observation before it draws.
    Calling it gives the logarithm of an unbiased estimate of each sequence's likelihood, whose
    gradient is consistent: that of `ParticleFilter(gradient="stop")`. Smoothing follows ancestors.
    `filter` and `smooth` return a `SwitchingEstimate`, as the model's own do.

    Args:
        resampler: "systematic", "stratified", "residual" or "multinomial"; or a function of weights
            (B, N) and a `Noise` that returns the indices (B, N) of the ancestors.
    """

    is_stochastic = is_unbiased = is_compilable = True

    def __init__(
        self,
        model: SwitchingLinearModel,
        num_particles: int = 100,
        *,
        resampler: str | Resampler = "systematic",
    ) -> None:
        super().__init__()
        if not isinstance(model, SwitchingLinearModel):
            raise TypeError(
                f"model must be a SwitchingLDS or SwitchingChains, got {type(model).__name__}. "
                "ParticleFilter runs a StateSpaceModel."
            )
        self.model = model
        self.obs_dim, self.input_dim, self.order = model.obs_dim, model.input_dim, model.order
        self.num_states = model.num_states
        self.num_particles = check_count("num_particles", num_particles)
        self.resampler = check_resampler(resampler)

    def extra_repr(self) -> str:
        return f"num_particles={self.num_particles}, resampler={self.resampler!r}"

    def initialize_batch(self, batch: Batch, attempt: int) -> None:
        self.model.initialize_batch(batch, attempt)

    def check_labels(self, labels: Data, batch: Batch) -> Tensor:
        return self.model.check_labels(labels, batch)

    def check_batch(self, batch: Batch) -> Batch:
        if batch.state is not None:
            belief = batch.state.belief
            check_carried("num_particles", belief[0].shape[-1], self.num_particles)
            # A state from torchssm 0.1 has no count.
            counted = RegimeParticles._make((*belief, torch.zeros_like(batch.lengths))[:4])
            batch = batch.replace(state=replace(batch.state, belief=counted))
        return self.model.check_batch(_uncounted(batch)).replace(state=batch.state)

    def sample_batch(self, batch: Batch, num_samples: int | None) -> Any:
        """Give each future one particle, rather than a copy of them all."""
        batch = _uncounted(batch)
        if batch.state is None or num_samples is None:
            return self.model.sample_batch(batch, num_samples)
        count, belief = check_count("num_samples", num_samples), Components(*batch.state.belief)
        places = multinomial(_chances(belief).exp(), num_draws=count)
        _, mean, cov = (x.transpose(0, 1).flatten(0, 1) for x in _pick(belief, places))
        regimes = places.T.flatten() // self.num_particles
        chosen = torch.nn.functional.one_hot(regimes, self.model.num_states).to(mean)[..., None]
        alone = (x[:, None, None].expand(*chosen.shape, *x.shape[1:]) for x in (mean, cov))
        futures = batch.replace(state=replace(batch.state, belief=())).repeat(count)
        state = replace(cast(State, futures.state), belief=(chosen.log(), *alone))
        return self.model.sample_batch(futures.replace(state=state), None)

    def decode_batch(self, batch: Batch) -> F.HMMPath:
        """Use the model's beam search: particles are drawn to be typical, not to be the best."""
        return self.model.decode_batch(_uncounted(batch))

    def log_likelihood_batch(self, batch: Batch) -> Tensor:
        total = self._scan("likelihood", batch, None)[2]
        return total.to(batch.y.dtype)

    def filter_batch(self, batch: Batch) -> tuple[SwitchingEstimate, Belief]:
        last, merged, total = self._scan("filter", batch, lambda belief: merge(*belief))
        belief = RegimeParticles(*last, steps_before(batch) + batch.lengths)
        return ByRegime.of(merged, total).overall(batch), belief

    def smooth_batch(self, batch: Batch) -> SwitchingEstimate:
        return self._by_regime(switching_system(self.model, batch), batch).overall(batch)

    def impute_batch(self, batch: Batch) -> Tensor:
        system = switching_system(self.model, batch)
        return self._by_regime(system, batch).filled(system, batch)

    @torch.no_grad()
    def sample_posterior_batch(self, batch: Batch, num_samples: int) -> Tensor:
        last, steps, total = self._sweep(switching_system(self.model, batch), batch)
        ends = multinomial(_chances(last).exp(), num_draws=num_samples)
        paths = _trace(steps, ends, batch.valid) // self.num_particles
        return paths.transpose(0, 1).where(batch.valid & total.isfinite()[:, None], -1)

    def _by_regime(self, system: SwitchingSystem, batch: Batch) -> ByRegime:
        """Run the Kalman smoother along the regimes of each surviving line of ancestors."""
        last, steps, total = self._sweep(system, batch)
        ends, survivors = self._resample(last, Noise())
        places = _trace(steps, ends, batch.valid)
        paths, start = places // self.num_particles, _pick(steps[0].prior, places[..., 0])
        along = _along(system, paths, start)
        mean, cov, *_ = F.kalman_smooth(widen(batch.y)[:, None], along, batch.lengths[:, None])
        regimes = torch.arange(len(system.transition), device=paths.device)
        visits = paths.mT[:, :, None] == regimes[:, None]
        log_weights = survivors.log_weights[:, None, None].where(visits, -torch.inf)
        log_probs, mean, cov = merge(
            log_weights, mean.transpose(1, 2)[:, :, None], cov.transpose(1, 2)[:, :, None]
        )
        return ByRegime(log_normalize(log_probs)[0].exp(), mean, cov, total)

    def _job(self, name: str, system: SwitchingSystem, batch: Batch, **options: Any) -> Job:
        count, dim = self.num_particles, self.model.state_dim
        num_bytes = 16 * len(batch.y) * count * dim * (dim + 1)  # moments before and after a step
        check_memory("Filtering", num_bytes, batch.y, num_particles=count)
        start = None if batch.state is None else system.resumed(batch.state.belief[:3])
        return Job(
            name, self, self._step, system.shared(), start, readings(system, batch), **options
        )

    def _scan(
        self, name: str, batch: Batch, kept: Callable[[Components], Any] | None
    ) -> tuple[Components, Any, Tensor]:
        """Return the last belief, what is `kept` of each one, and the log-likelihood."""

        def summarize(belief: Components, outcome: _Outcome) -> tuple[Any, ...]:
            return () if kept is None else kept(belief), outcome.log_likelihood, outcome.cancelled

        def assemble(lineage: Lineage) -> tuple[Components, Any]:
            fields = () if kept is None else kept(_unpacked(lineage, slice(None)))
            cancelled = torch.zeros_like(lineage.evidence, dtype=torch.bool)
            return _unpacked(lineage, -1), (fields, lineage.evidence, cancelled)

        def move(particles: Tensor | None, reading: Reading, noise: Noise) -> Any:
            return _move_packed(job.parameters, particles, reading)

        job = self._job(
            name,
            switching_system(self.model, batch),
            batch,
            summarize=summarize,
            swarm=Swarm(move, _packed, assemble, self.num_particles, str(self.resampler)),
            lacks="a resampler of your own" if callable(self.resampler) else "",
        )
        last, (records, *checks) = self._driver.scan(job)
        return last, records, _total(batch, *checks)

    def _sweep(
        self, system: SwitchingSystem, batch: Batch
    ) -> tuple[Components, list[_Outcome], Tensor]:
        """Return the last belief, every step whole, and the log-likelihood."""
        last, steps = self._driver.sweep(self._job("the Rao-Blackwellised smoother", system, batch))
        return (
            last,
            steps,
            _total(batch, *stacked([(x.log_likelihood, x.cancelled) for x in steps])),
        )

    def _step(
        self, system: SwitchingSystem, belief: Components | None, reading: Reading, noise: Noise
    ) -> tuple[Components, _Outcome]:
        """The belief is (B, K, N): each particle under each regime."""
        if belief is None:
            parents, prior = None, _copies(system.start(reading.log_initial), self.num_particles)
        else:
            parents, particles = self._resample(belief, noise)
            prior = _branched(system, parents // self.num_particles, particles, reading)
        updated, cancelled = observe(system, prior, reading)
        log_weights, evidence = log_normalize(updated.log_weights.flatten(1))
        updated = updated._replace(log_weights=log_weights.view_as(updated.log_weights))
        if reading.active is not None:  # as the compiled loop, which skips padded steps
            evidence = evidence.where(reading.active, 0.0)
        return updated, _Outcome(prior, parents, evidence, cancelled)

    def _resample(self, belief: Components, noise: Noise) -> tuple[Tensor, Components]:
        """Draw N of the K N candidates. Return their places (B, N), and the particles."""
        log_chances, count = _chances(belief), belief.log_weights.shape[1]
        # Every K-th of K N draws, from a random first one: N w offspring on average, and as even
        # as N draws. Candidates lie regime by regime, so each regime gets close to its share.
        draws = as_resampler(self.resampler)(log_chances.exp(), noise).unflatten(1, (-1, count))
        first = noise.integers(count, (len(draws), 1, 1), draws.device)
        places = draws.take_along_dim(first, dim=2)[..., 0]
        log_weights, mean, cov = _pick(belief, places)
        # Equal in value, but the gradient of the old weights passes on.
        log_weights = log_weights - log_chances.gather(1, places) - math.log(self.num_particles)
        return places, Components(log_weights, mean, cov)


def _branched(
    system: SwitchingSystem, regimes: Tensor, particles: Components, reading: Reading
) -> Components:
    """Carry particles (B, N) from their regimes into every regime: (B, K, N)."""
    onward = reading.log_move.take_along_dim(regimes[..., None], dim=1)
    moved = system.moved(reading.offset, particles.mean[:, None], particles.cov[:, None])
    return Components(particles.log_weights[:, None] + onward.mT, *moved)


def _packed(belief: Components) -> tuple[Tensor, Tensor]:
    """Put each candidate's regime, mean and covariance in one vector, for a compiled loop."""
    log_weights, mean, cov = belief
    regimes = torch.arange(mean.shape[1]).to(mean)[:, None, None].expand(*mean.shape[:3], 1)
    return torch.cat([regimes, mean, cov.flatten(3)], 3), log_weights.flatten(1)


def _moments(packed: Tensor) -> tuple[Tensor, Tensor]:
    size = math.isqrt(packed.shape[-1] - 1)
    return packed[..., 1 : 1 + size], packed[..., 1 + size :].unflatten(-1, (size, size))


def _unpacked(lineage: Lineage, steps: int | slice) -> Components:
    packed = lineage.particles(steps)
    return Components(lineage.log_weights(steps).reshape(packed.shape[:-1]), *_moments(packed))


def _move_packed(system: SwitchingSystem, packed: Tensor | None, reading: Reading) -> Any:
    if packed is None:
        prior = system.start(reading.log_initial)
    else:
        particles = Components(torch.zeros_like(packed[..., 0]), *_moments(packed))
        prior = _branched(system, packed[..., 0].long(), particles, reading)
    updated, cancelled = observe(system, prior, reading)
    # This stops the compiled loop. The eager one then runs, and gives its warning.
    gains = refuse(updated.log_weights, cancelled, "An update cancelled.")
    return _packed(updated)[0], gains, None


def _total(batch: Batch, increments: Tensor, cancelled: Tensor) -> Tensor:
    total = total_log_likelihood(batch, increments, cancelled)
    return total.masked_fill(total.isneginf(), -torch.inf)  # This stops the gradient.


def _uncounted(batch: Batch) -> Batch:
    """Give the state the form that the model's own hooks take."""
    if batch.state is None:
        return batch
    return batch.replace(state=replace(batch.state, belief=Components(*batch.state.belief[:3])))


def _chances(belief: Components) -> Tensor:
    """Return log-weights (B, K N) without gradient; equal ones for a sequence that has failed."""
    log_weights = belief.log_weights.detach().flatten(1)
    return log_weights.where(log_weights.amax(1, keepdim=True).isfinite(), 0.0)


def _copies(first: Components, count: int) -> Components:
    log_weights, mean, cov = (x.expand(-1, -1, count, *x.shape[3:]) for x in first)
    return Components(log_weights - math.log(count), mean, cov)


def _pick(candidates: Components, places: Tensor) -> Components:
    return take(Components(*(field.flatten(1, 2) for field in candidates)), places)


def _trace(steps: list[_Outcome], ends: Tensor, valid: Tensor) -> Tensor:
    """Follow candidates (B, S) of each sequence's last step back, to their places (B, S, T)."""
    places = [ends]
    for step, moved in zip(steps[:0:-1], valid.flip(1).unbind(1), strict=False):
        if step.parents is not None:
            parents = step.parents.gather(1, places[-1] % step.parents.shape[1])
            places.append(parents.where(moved[:, None], places[-1]))
    return torch.stack(places[::-1], dim=2)


def _along(system: SwitchingSystem, paths: Tensor, start: Components) -> F.LinearGaussian:
    """Return the linear system of each path of regimes (B, N, T)."""
    push, shift = (
        offset[:, None].take_along_dim(paths[..., None, None], dim=3)[..., 0, :]
        for offset in (system.transition_offset, system.observation_offset)
    )
    return F.LinearGaussian(
        start.mean,
        start.cov,
        system.transition[paths[..., 1:]],
        system.transition_cov[paths[..., 1:]],
        system.observation[paths],
        system.observation_cov[paths],
        push[:, :, 1:],
        shift,
    )
