"""The one loop behind every particle filter: resample, move, reweight."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple, cast

import torch
from torch import Tensor

from torchssm._core import Batch, under_transform
from torchssm.filters._engine.timeline import Timeline
from torchssm.filters._particle.cloud import Cloud, Collapse, refuse_nan, reweight
from torchssm.filters._particle.resampling import RESAMPLERS, everyone
from torchssm.filters._particle.transport import transport
from torchssm.models import Law, Moment

if TYPE_CHECKING:
    from torchssm.filters._particle.filter import ParticleFilter


class Resampled(NamedTuple):
    """Particles that are ready to move."""

    particles: Tensor  # (B, N, n)
    log_weights: Tensor  # (B, N): the weights sum to 1 on average
    rows: Tensor | None = None  # (R,): the sequences that resampled; None for all
    picks: Tensor | None = None  # (R, N): their ancestors; None if there are none


class Step(NamedTuple):
    """What one observation did."""

    cloud: Cloud
    source: Resampled | None  # None at the start of the sequences
    log_evidence: Tensor  # (B,): the log-density of the observation, given the earlier ones
    proposal_fit: Tensor | None  # (B,): the weighted mean log-density of the draws

    def ancestors(self) -> Tensor:
        """(B, N): the particle of the step before that each one comes from."""
        source, like = self.source, self.cloud.log_weights
        if source is None or source.picks is None:
            return everyone(like)
        if source.rows is None:
            return source.picks
        return everyone(like).index_copy(0, source.rows, source.picks)


class Sweep:
    """One pass over a batch. Run it within `stepping`."""

    def __init__(self, engine: "ParticleFilter", batch: Batch, gradient: str) -> None:
        self.engine, self.model, self.proposal = engine, engine.model, engine.proposal
        self.batch, self.gradient, self.timeline = batch, gradient, Timeline(batch)
        self.shape = (len(batch.y), engine.num_particles)
        self.learners = self._learners()
        self.collapse = Collapse(len(batch.y), batch.y)
        missing = batch.y.isnan().transpose(0, 1).flatten(1)
        self._is_blank = bytes(missing.all(1).tolist())
        self._has_gaps = bytes(missing.any(1).tolist())
        self._shortest = int(batch.lengths.min())
        self._log_uniform = -math.log(engine.num_particles)
        self._device = batch.y.device
        # Equal weights must trigger a threshold of 1, however their sum is rounded.
        always = engine.ess_threshold == 1
        self._trigger = math.inf if always else engine.ess_threshold * engine.num_particles

    def start(self) -> Cloud | None:
        """Return the particles that a stream carries on from."""
        if self.batch.state is None:
            return None
        particles, log_weights, _ = self.batch.state.belief
        return Cloud.of(particles, log_weights.contiguous())

    def steps(self, cloud: Cloud | None, start: int, stop: int) -> Iterator[Step]:
        truncate = self.engine.truncate
        for t, (y, moment) in enumerate(self.timeline.between(start, stop), start):
            if cloud is not None and truncate and t and t % truncate == 0:
                cloud = cloud.detach()
            step = self._step(cloud, t, y, moment)
            cloud = step.cloud
            self.collapse.note(cloud, t)
            if t == stop - 1 or self._has_gaps[t]:  # Elsewhere NaN shows in the weights.
                refuse_nan(cloud.particles.isnan(), t, "A state")
            yield step

    def _step(self, cloud: Cloud | None, t: int, y: Tensor, moment: Moment) -> Step:
        active = None if t < self._shortest else t < self.batch.lengths
        if cloud is None:
            source, previous, log_weights = None, None, y.new_full(self.shape, self._log_uniform)
            law = prior = self.model.initial_law(moment, self.shape)
        else:
            source = self._resample(cloud, t, y, moment, active)
            previous, log_weights = source.particles, source.log_weights
            law = prior = self.model.dynamics_law(previous, moment)
        if not self._is_blank[t]:
            law = self.proposal.propose(self.model, prior, previous, y, moment)
        particles, gains, fit = self._move(prior, law)
        if previous is None:
            particles = particles.to(self._device)  # `Normal(0.0, 1.0)` draws on the CPU.
        elif active is not None:
            particles = particles.where(active[:, None, None], previous)
            gains = None if gains is None else gains.where(active[:, None], 0.0)
        if gains is not None:
            log_weights = log_weights + gains.to(self._device)
        cloud, evidence = reweight(particles, log_weights, self._score(particles, t, y, moment), t)
        if fit is not None:
            fit = (cloud.weights.detach() * fit).sum(1)
            fit = fit if active is None else fit.where(active, 0.0)
        return Step(cloud, source, evidence if active is None else evidence.where(active, 0.0), fit)

    def _score(self, particles: Tensor, t: int, y: Tensor, moment: Moment) -> Tensor:
        if self._is_blank[t]:
            return y.new_zeros(self.shape)
        emission = self.model.emission_law(particles, moment)
        return emission.log_prob_observed(y) if self._has_gaps[t] else emission.log_prob(y)

    def _move(self, prior: Law, law: Law) -> tuple[Tensor, Tensor | None, Tensor | None]:
        """Draw particles. Also return what their log-weights gain, and what a proposal learns from.

        A draw that carries no gradient leaves it to the model's density in the weight: that is
        the score-function estimator.
        """
        if self.gradient == "transport" and prior.is_discrete:
            raise ValueError(
                'gradient="transport" averages particles, so it needs continuous states, but '
                f'{prior.name} returns a {type(prior._base).__name__}. Use gradient="stop".'
            )
        if law is prior:
            particles = prior.draw()
            if prior.has_rsample or not (torch.is_grad_enabled() or under_transform()):
                return particles, None, None
            score = prior.log_prob(particles)
            return particles, score - score.detach(), None
        _check_proposed(law, prior)
        law.dtype = prior.dtype
        particles = law.draw()
        if law.has_rsample and not (self.learners and self.gradient == "stop"):
            return particles, prior._log_prob_inside(particles) - law.log_prob(particles), None
        particles = particles.detach()
        log_proposal = law.log_prob(particles)
        gain = prior._log_prob_inside(particles) - log_proposal.detach()
        return particles, gain, log_proposal if self.learners else None

    def _resample(
        self, cloud: Cloud, t: int, y: Tensor, moment: Moment, active: Tensor | None
    ) -> Resampled:
        """Resample the sequences that need it. On the CPU, do no work for the others."""
        particles, log_weights, guide = cloud.particles, cloud.log_weights, cloud
        if self.engine.auxiliary and not self._is_blank[t]:
            ahead = self.proposal.look_ahead(self.model, particles, y, moment)
            guide = reweight(particles, log_weights, ahead.to(y).expand(self.shape), t)[0]
        if guide.least_ess >= self._trigger or not self._trigger:
            return Resampled(particles, log_weights)
        if self.shape[0] == 1 and active is None and particles.is_cpu:
            return self._select(particles, log_weights, guide.log_weights)
        is_due = guide.ess < self._trigger
        is_due = is_due if active is None else is_due & active
        # Transport costs far more than the wait to learn which sequences need it.
        if not particles.is_cpu and self.gradient != "transport":
            return self._select_where(is_due[:, None], cloud, guide)
        rows = is_due.nonzero()[:, 0]
        if not len(rows):
            return Resampled(particles, log_weights)
        due = log_weights.index_select(0, rows)
        log_chances = due if guide is cloud else guide.log_weights.index_select(0, rows)
        chosen = self._select(particles.index_select(0, rows), due, log_chances)
        particles = particles.index_copy(0, rows, chosen.particles)
        log_weights = log_weights.index_copy(0, rows, chosen.log_weights)
        return Resampled(particles, log_weights, rows, chosen.picks)

    def _select_where(self, is_due: Tensor, cloud: Cloud, guide: Cloud) -> Resampled:
        """Resample every sequence, and keep the outcome where `is_due` (B, 1)."""
        chosen = self._select(cloud.particles, cloud.log_weights, guide.log_weights)
        return Resampled(
            chosen.particles.where(is_due[..., None], cloud.particles),
            chosen.log_weights.where(is_due, cloud.log_weights),
            picks=cast(Tensor, chosen.picks).where(is_due, everyone(cloud.log_weights)),
        )

    def _select(self, particles: Tensor, log_weights: Tensor, log_chances: Tensor) -> Resampled:
        """Pick ancestors by chance, and weigh each by its old weight over N times that chance.

        The gradient modes differ in the chances, and in whether the gradient sees them.
        """
        engine = self.engine
        if self.gradient == "transport":
            moved = transport(particles, log_weights, engine.epsilon)
            return Resampled(moved, torch.full_like(log_weights, self._log_uniform))
        if self.gradient == "soft" and engine.softness:
            uniform = engine.softness / self.shape[1]
            log_chances = ((1 - engine.softness) * log_chances.exp() + uniform).log()
        elif self.gradient == "stop" and (log_chances.requires_grad or under_transform()):
            log_chances = log_chances.detach()
        picks = RESAMPLERS[engine.resampler](log_chances.exp())
        particles = particles.gather(1, picks.unsqueeze(2).expand_as(particles))
        if log_chances is log_weights:
            log_weights = torch.full_like(log_weights, self._log_uniform)
        else:
            ratios = log_weights.gather(1, picks) - log_chances.gather(1, picks)
            if self.gradient == "soft" and ratios.requires_grad:
                # The sum of the weights has a constant mean, so its gradient is nothing but bias.
                total = ratios.clamp(min=torch.finfo(ratios.dtype).min).logsumexp(1, keepdim=True)
                ratios = ratios - (total - total.detach())
            log_weights = ratios + self._log_uniform
        return Resampled(particles, log_weights, None, picks)

    def _learners(self) -> list[Tensor]:
        """Return the trainable parameters that belong to the proposal alone."""
        if not torch.is_grad_enabled():
            return []
        shared = {id(parameter) for parameter in self.model.parameters()}
        return [p for p in self.proposal.parameters() if p.requires_grad and id(p) not in shared]


def _check_proposed(law: Law, prior: Law) -> None:
    if not isinstance(law, Law) or (law.shape, law.size) != (prior.shape, prior.size):
        got = f"shape {(*law.shape, law.size)}" if isinstance(law, Law) else type(law).__name__
        raise ValueError(
            "propose must return Law(distribution, prior.shape) over states of shape "
            f"{(*prior.shape, prior.size)}, got {got}."
        )
