"""The one step behind every particle filter: resample, move, reweight."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from torchssm._core import Noise, may_peek, under_transform
from torchssm.filters._engine.timeline import Frame
from torchssm.filters._particle.cloud import Cloud, refuse_nan, reweight
from torchssm.filters._particle.proposal import Proposal
from torchssm.filters._particle.resampling import Resampler, everyone
from torchssm.filters._particle.transport import transport
from torchssm.models import Law


class Resampled(NamedTuple):
    """Particles that are ready to move."""

    particles: Tensor  # (B, N, n)
    log_weights: Tensor  # (B, N): the weights sum to 1 on average
    rows: Tensor | None = None  # (R,): the sequences that resampled; None for all
    picks: Tensor | None = None  # (R, N): their ancestors; None if there are none

    def ancestors(self) -> Tensor:
        """(B, N): the particle of the step before that each one comes from."""
        if self.picks is None:
            return everyone(self.log_weights)
        if self.rows is None:
            return self.picks
        return everyone(self.log_weights).index_copy(0, self.rows, self.picks)


class Moved(NamedTuple):
    """What becomes of each particle by itself."""

    particles: Tensor  # (B, N, n)
    correction: Tensor | None  # (B, N): what its log-weight gains for the way it was drawn
    log_fit: Tensor  # (B, N): and what it gains from the observation
    log_proposal: Tensor | None  # (B, N): what a proposal learns from


class Outcome(NamedTuple):
    """What one observation did."""

    log_likelihood: Tensor  # (B,): its log-density, given the earlier ones
    proposal_fit: Tensor | None  # (B,): the weighted mean log-density of the draws
    source: Resampled | None  # None at the start of the sequences


@dataclass(frozen=True)
class ParticleStep:
    """A step under a filter's options. Sequences that have ended keep their particles."""

    proposal: Proposal
    num_particles: int
    resampler: Resampler
    trigger: float  # the effective sample size below which a sequence resamples
    auxiliary: bool
    gradient: str
    softness: float
    epsilon: float
    proposal_learns: bool

    def __call__(
        self, model: Any, cloud: Cloud | None, frame: Frame, noise: Noise
    ) -> tuple[Cloud, Outcome]:
        source, previous = None, None
        if cloud is None:
            log_weights = frame.y.new_full((len(frame.y), self.num_particles), self._log_uniform)
        else:
            source = self._resample(model, cloud, frame, noise)
            previous, log_weights = source.particles, source.log_weights
        particles, correction, log_fit, fit = self.move(model, previous, frame, noise)
        if correction is not None:
            log_weights = log_weights + correction
        cloud, evidence = reweight(particles, log_weights, log_fit, frame.position)
        if fit is not None:
            fit = (cloud.weights.detach() * fit).sum(1)
        elif self.proposal_learns:
            fit = torch.zeros_like(evidence)
        if frame.has_gaps:  # Elsewhere NaN shows in the weights.
            cloud = cloud._replace(particles=refuse_nan(particles, frame.position))
        return cloud, Outcome(evidence, fit, source)

    def move(self, model: Any, previous: Tensor | None, frame: Frame, noise: Noise) -> Moved:
        """Draw each particle's next state, and score it."""
        y, moment, shape = frame.y, frame.moment, (len(frame.y), self.num_particles)
        if previous is None:
            law = prior = model.initial_law(moment, shape)
        else:
            law = prior = model.dynamics_law(previous, moment)
        if not frame.is_blank:
            law = self.proposal.propose(model, prior, previous, y, moment)
        particles, gains, fit = self._draw(prior, law, noise)
        if previous is None:  # `Normal(0.0, 1.0)` draws on the CPU.
            particles, gains = particles.to(y.device), None if gains is None else gains.to(y.device)
        elif frame.active is not None:
            particles = particles.where(frame.active[:, None, None], previous)
            gains = None if gains is None else gains.where(frame.active[:, None], 0.0)
        if frame.is_blank:
            return Moved(particles, gains, y.new_zeros(shape), fit)
        emission = model.emission_law(particles, moment)
        score = emission.log_prob_observed if frame.has_gaps else emission.log_prob
        return Moved(particles, gains, score(y), fit)

    @property
    def _log_uniform(self) -> float:
        return -math.log(self.num_particles)

    def _draw(
        self, prior: Law, law: Law, noise: Noise
    ) -> tuple[Tensor, Tensor | None, Tensor | None]:
        """Draw particles. Also return what their log-weights gain, and what a proposal learns from.

        A draw that carries no gradient leaves it to the model's density in the weight: that is
        the score-function estimator.
        """
        if self.gradient == "transport" and prior.is_discrete:
            raise ValueError(
                'gradient="transport" averages particles, so it needs continuous states, but '
                f'{prior.name} returns a {type(prior.base).__name__}. Use gradient="stop".'
            )
        if self.gradient == "transport" and prior.is_circular:
            raise ValueError(
                'gradient="transport" averages particles as plain numbers, which is wrong for '
                f'angles, but {prior.name} returns a VonMises. Use gradient="stop".'
            )
        if law is prior:
            particles = prior.draw_from(noise)
            if prior.has_rsample or not (torch.is_grad_enabled() or under_transform()):
                return particles, None, None
            score = prior.log_prob(particles)
            return particles, score - score.detach(), None
        _check_proposed(law, prior)
        law.dtype = prior.dtype
        particles = law.draw_from(noise)
        if law.has_rsample and not (self.proposal_learns and self.gradient == "stop"):
            return particles, prior.log_prob_anywhere(particles) - law.log_prob(particles), None
        particles = particles.detach()
        log_proposal = law.log_prob(particles)
        gain = prior.log_prob_anywhere(particles) - log_proposal.detach()
        return particles, gain, log_proposal if self.proposal_learns else None

    def _resample(self, model: Any, cloud: Cloud, frame: Frame, noise: Noise) -> Resampled:
        """Resample the sequences that need it. On the CPU, do no work for the others."""
        particles, log_weights, guide = cloud.particles, cloud.log_weights, cloud
        if self.auxiliary and not frame.is_blank:
            ahead = self.proposal.look_ahead(model, particles, frame.y, frame.moment)
            ahead = ahead.to(frame.y).expand_as(log_weights)
            guide = reweight(particles, log_weights, ahead, frame.position)[0]
        if guide.least_ess >= self.trigger or not self.trigger:
            return Resampled(particles, log_weights)
        if len(particles) == 1 and frame.active is None and guide.least_ess < self.trigger:
            return self._select(particles, log_weights, guide.log_weights, noise)
        is_due = guide.ess < self.trigger
        is_due = is_due if frame.active is None else is_due & frame.active
        # Transport costs far more than the wait to learn which sequences need it.
        if not may_peek(particles) and self.gradient != "transport":
            return self._select_where(is_due[:, None], cloud, guide, noise)
        rows = is_due.nonzero()[:, 0]
        if not len(rows):
            return Resampled(particles, log_weights)
        due = log_weights.index_select(0, rows)
        log_chances = due if guide is cloud else guide.log_weights.index_select(0, rows)
        chosen = self._select(particles.index_select(0, rows), due, log_chances, noise)
        particles = particles.index_copy(0, rows, chosen.particles)
        log_weights = log_weights.index_copy(0, rows, chosen.log_weights)
        return Resampled(particles, log_weights, rows, chosen.picks)

    def _select_where(self, is_due: Tensor, cloud: Cloud, guide: Cloud, noise: Noise) -> Resampled:
        """Resample every sequence, and keep the outcome where `is_due` (B, 1)."""
        chosen = self._select(cloud.particles, cloud.log_weights, guide.log_weights, noise)
        return Resampled(
            chosen.particles.where(is_due[..., None], cloud.particles),
            chosen.log_weights.where(is_due, cloud.log_weights),
            picks=cast(Tensor, chosen.picks).where(is_due, everyone(cloud.log_weights)),
        )

    def _select(
        self, particles: Tensor, log_weights: Tensor, log_chances: Tensor, noise: Noise
    ) -> Resampled:
        """Pick ancestors by chance, and weigh each by its old weight over N times that chance.

        The gradient modes differ in the chances, and in whether the gradient sees them.
        """
        if self.gradient == "transport":
            moved = transport(particles, log_weights, self.epsilon)
            return Resampled(moved, torch.full_like(log_weights, self._log_uniform))
        if self.gradient == "soft" and self.softness:
            uniform = self.softness / self.num_particles
            log_chances = ((1 - self.softness) * log_chances.exp() + uniform).log()
        elif self.gradient == "stop" and (log_chances.requires_grad or under_transform()):
            log_chances = log_chances.detach()
        picks = self.resampler(log_chances.exp(), noise)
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


def _check_proposed(law: Law, prior: Law) -> None:
    if not isinstance(law, Law) or (law.shape, law.size) != (prior.shape, prior.size):
        got = f"shape {(*law.shape, law.size)}" if isinstance(law, Law) else type(law).__name__
        raise ValueError(
            "propose must return Law(distribution, prior.shape) over states of shape "
            f"{(*prior.shape, prior.size)}, got {got}."
        )
