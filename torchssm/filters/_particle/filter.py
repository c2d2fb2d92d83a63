"""The particle filter and its verbs."""

import warnings
from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint as checkpointed

from torchssm._core import Batch, check_above, check_choice, check_count, deferring, widen
from torchssm.filters._engine.base import (
    StateSpaceEngine,
    as_states,
    average_emission,
    check_carried,
)
from torchssm.filters._engine.timeline import Timeline
from torchssm.filters._engine.warnings import CollapseWarning
from torchssm.filters._particle import records
from torchssm.filters._particle.cloud import Cloud
from torchssm.filters._particle.decoding import best_path
from torchssm.filters._particle.gradient import gradient_only
from torchssm.filters._particle.proposal import Proposal
from torchssm.filters._particle.resampling import RESAMPLERS, multinomial
from torchssm.filters._particle.smoothing import SMOOTHERS, History, sample_paths, smooth_particles
from torchssm.filters._particle.step import Step, Sweep
from torchssm.functional import HMMPath
from torchssm.models import StateSpaceModel
from torchssm.models.internal import Belief, stepping

_GRADIENTS = ("stop", "drop", "soft", "transport")
_COLLAPSED_ESS = 1.5
_FEW_PARTICLES = 50  # Fewer than this make a variational bound, in which collapse is routine.

Keep = Callable[[Step], tuple[Tensor, ...]]


class ParticleFilter(StateSpaceEngine):
    """Sequential Monte Carlo for any `StateSpaceModel`, as a differentiable layer.

    Calling it gives the logarithm of an unbiased estimate of each sequence's likelihood. `filter`
    and `smooth` return a `ParticleEstimate`, or for categorical states a `CategoricalEstimate`.

    Args:
        proposal: where particles are drawn from; by default the model's own transition.
        auxiliary: resample with a look at the next observation.
        resampler: "systematic", "stratified", "residual" or "multinomial".
        ess_threshold: a sequence resamples when its effective sample size is below this share of
            the particles. 0 is sequential importance sampling, and 1 resamples at every step.
        gradient: how gradients pass resampling. "stop" is consistent; "drop", "soft" and
            "transport" are biased and vary less.
        softness: the share of uniform chance that "soft" mixes into resampling.
        epsilon: the entropy weight of "transport", whose likelihood is biased too.
        smoother: "backward_linear", "backward", "ancestral" or "fixed_lag".
        lag: the number of later steps that "fixed_lag" reads.
        truncate: cut the gradient every so many steps.
        checkpoint: keep the graph of only so many steps, and recompute the rest in backward.
    """

    is_stochastic = is_unbiased = True

    def __init__(
        self,
        model: StateSpaceModel,
        num_particles: int = 1000,
        *,
        proposal: Proposal | None = None,
        auxiliary: bool = False,
        resampler: str = "systematic",
        ess_threshold: float = 0.5,
        gradient: str = "stop",
        softness: float = 0.3,
        epsilon: float = 0.25,
        smoother: str = "backward_linear",
        lag: int = 20,
        truncate: int | None = None,
        checkpoint: int | None = None,
    ) -> None:
        super().__init__(model)
        if proposal is not None and not isinstance(proposal, Proposal):
            raise TypeError(f"proposal must be a Proposal or None, got {proposal!r}.")
        if auxiliary and gradient == "transport":
            raise ValueError(
                'gradient="transport" picks no ancestors, so it cannot serve auxiliary=True. '
                "Choose another gradient."
            )
        self.proposal = Proposal() if proposal is None else proposal
        self.num_particles = check_count("num_particles", num_particles)
        self.auxiliary = auxiliary
        self.resampler = check_choice("resampler", resampler, RESAMPLERS)
        self.ess_threshold = _check_share("ess_threshold", ess_threshold)
        self.gradient = check_choice("gradient", gradient, _GRADIENTS)
        self.softness = _check_share("softness", softness)
        self.epsilon = check_above("epsilon", epsilon)
        self.smoother = check_choice("smoother", smoother, SMOOTHERS)
        self.lag = check_count("lag", lag, least=0)
        self.truncate = None if truncate is None else check_count("truncate", truncate)
        self.checkpoint = None if checkpoint is None else check_count("checkpoint", checkpoint)
        self._has_warned = False

    def extra_repr(self) -> str:
        return f"num_particles={self.num_particles}, gradient={self.gradient!r}"

    def initialize_batch(self, batch: Batch, attempt: int) -> None:
        super().initialize_batch(batch, attempt)
        self.proposal.initialize_batch(self.model, batch)

    def log_likelihood_batch(self, batch: Batch) -> Tensor:
        return self._run(batch, self.gradient, None)[0]

    def filter_batch(self, batch: Batch) -> tuple[Any, Belief]:
        count = self._trial(batch)[0]._num_categories

        def keep(step: Step) -> tuple[Tensor, ...]:
            cloud = step.cloud
            return cloud.ess, *records.summarize(cloud.particles, cloud.weights, count)

        log_likelihood, belief, (ess, *summary) = self._run(batch, self.gradient, keep)
        return records.estimate(tuple(summary), log_likelihood, ess, batch.valid), belief

    def smooth_batch(self, batch: Batch) -> Any:
        history, log_likelihood, ess = self._history(batch)
        count = self._trial(batch)[0]._num_categories
        summary = records.summarize(*self._smoothed(batch, history), count)
        return records.estimate(summary, log_likelihood, ess, batch.valid)

    def sample_posterior_batch(self, batch: Batch, num_samples: int) -> Tensor:
        history, moves = self._history(batch)[0], partial(self._log_transition, Timeline(batch))
        with stepping(self):
            paths = sample_paths(self.smoother, history, moves, num_samples)
        return as_states(paths, batch.valid)

    @torch.no_grad()
    def decode_batch(self, batch: Batch) -> HMMPath | records.ParticlePath:
        if batch.state is not None:
            raise ValueError("decode needs whole sequences; leave out state, or use `smooth`.")
        history, timeline = self._history(batch)[0], Timeline(batch)

        def log_node(t: int, x: Tensor) -> Tensor:
            fit = self._log_emission(batch, timeline, t, x)
            return fit if t else fit + self.model.initial_law(timeline[0], fit.shape).log_prob(x)

        with stepping(self):
            path, log_prob = best_path(history, partial(self._log_transition, timeline), log_node)
        path = as_states(path, batch.valid)
        if not path.is_floating_point():
            return HMMPath(path, log_prob)
        cov = records.summarize(*self._smoothed(batch, history), 0)[1]
        return records.ParticlePath(path, cov.where(batch.valid[..., None, None], 0.0), log_prob)

    def _expected_observations(self, batch: Batch) -> Tensor:
        particles, weights = self._smoothed(batch, self._history(batch)[0])
        timeline, guesses = Timeline(batch), torch.zeros_like(batch.y)
        has_gaps = (~batch.observed.all(2) & batch.valid).any(0)
        with stepping(self):
            for t in has_gaps.nonzero()[:, 0].tolist():
                law = self.model.emission_law(particles[:, t], timeline[t])
                guesses[:, t] = average_emission(law, batch.y[:, t, None], weights[:, t])
        return guesses

    def _check_belief(self, belief: Belief, state_dim: int) -> None:
        check_carried("num_particles", belief[0].shape[1], self.num_particles)
        check_carried("state_dim", belief[0].shape[2], state_dim)

    def _draw_states(self, belief: Belief, count: int) -> Tensor:
        particles, log_weights, _ = belief
        return particles.take_along_dim(multinomial(log_weights.exp(), count)[..., None], dim=1)

    def _run(
        self, batch: Batch, gradient: str, keep: Keep | None
    ) -> tuple[Tensor, Belief, list[Tensor]]:
        """Return the log-likelihood, the last belief, and (B, T, ...) for each tensor kept."""
        sweep, num_steps = Sweep(self, batch, gradient), batch.y.shape[1]
        cloud, total, kept = sweep.start(), widen(batch.y.new_zeros(len(batch.y))), []
        size, run = num_steps, self._run_window
        if self.checkpoint and torch.is_grad_enabled():
            size, run = self.checkpoint, partial(checkpointed, run, use_reentrant=False)
        with deferring():
            for start in range(0, num_steps, size):
                stop = min(start + size, num_steps)
                cloud, evidence, fit, rows = run(sweep, cloud, start, stop, keep)
                total = total + evidence + gradient_only(fit, sweep.learners)
                kept += rows
        self._warn(*sweep.collapse.worst())
        belief = cloud.particles, cloud.log_weights, sweep.timeline.steps_taken  # type: ignore[union-attr]
        total = total.masked_fill(total.isneginf(), -torch.inf)  # This stops the gradient.
        return total.to(batch.y.dtype), belief, [torch.stack(x, 1) for x in zip(*kept, strict=True)]

    def _run_window(
        self, sweep: Sweep, cloud: Cloud | None, start: int, stop: int, keep: Keep | None
    ) -> tuple[Cloud, Tensor, Tensor, list[tuple[Tensor, ...]]]:
        evidence = fit = widen(sweep.batch.y.new_zeros(sweep.shape[0]))
        kept = []
        with stepping(self):
            for step in sweep.steps(cloud, start, stop):
                evidence = evidence + step.log_evidence
                if step.proposal_fit is not None:
                    fit = fit + step.proposal_fit
                if keep is not None:
                    kept.append(keep(step))
        return step.cloud, evidence, fit, kept

    def _history(self, batch: Batch) -> tuple[History, Tensor, Tensor]:
        """Return every step's particles, the log-likelihood and the effective sample sizes."""

        def keep(step: Step) -> tuple[Tensor, ...]:
            return step.cloud.particles, step.cloud.log_weights, step.ancestors(), step.cloud.ess

        # Smoothers follow ancestors, and transport has none.
        gradient = "stop" if self.gradient == "transport" else self.gradient
        log_likelihood, _, (particles, log_weights, picks, ess) = self._run(batch, gradient, keep)
        return History(particles, log_weights, picks, batch.lengths), log_likelihood, ess

    def _smoothed(self, batch: Batch, history: History) -> tuple[Tensor, Tensor]:
        """Return particles (B, T, N, n) and weights (B, T, N) given the whole sequences."""
        timeline = Timeline(batch)
        moves = partial(self._log_transition, timeline)
        steps = partial(self._log_step, batch, timeline, int(batch.lengths.min()))
        with stepping(self):
            particles, log_weights = smooth_particles(
                self.smoother, history, moves, self.lag, steps, self.truncate
            )
        return particles, log_weights.exp()

    def _log_transition(
        self, timeline: Timeline, t: int, previous: Tensor, following: Tensor
    ) -> Tensor:
        return self.model.dynamics_law(previous, timeline[t])._log_prob_inside(following)

    def _log_emission(self, batch: Batch, timeline: Timeline, t: int, x: Tensor) -> Tensor:
        return self.model.emission_law(x, timeline[t]).log_prob_observed(batch.y[:, t, None])

    def _log_step(
        self, batch: Batch, timeline: Timeline, shortest: int, t: int, previous: Tensor, x: Tensor
    ) -> Tensor:
        """Score a move and its observation together; 0 past a length."""
        law, active = self.model.dynamics_law(previous, timeline[t]), t < batch.lengths[:, None]
        if t >= shortest:  # Staying put may have no density, and masking that gives NaN gradients.
            x = x.where(active[..., None], law.draw().detach())
        gain = law._log_prob_inside(x) + self._log_emission(batch, timeline, t, x)
        return gain.where(active, 0.0)

    def _warn(self, ess: float, sequence: int, step: int) -> None:
        """Report every impossible observation, but only a filter's first collapse."""
        if ess == 0:
            problem = "Every particle has weight 0, so the log-likelihood is -inf,"
        elif ess < _COLLAPSED_ESS and self.num_particles >= _FEW_PARTICLES and not self._has_warned:
            problem = f"The effective sample size fell to {ess:.2f} of {self.num_particles}"
            self._has_warned = True
        else:
            return
        warnings.warn(
            f"{problem} at sequence {sequence}, step {step}. Estimates from there on are "
            "unreliable. Try more particles, a proposal that sees the observation, a higher "
            "ess_threshold, or an emission with heavier tails.",
            CollapseWarning,
            stacklevel=2,
        )


def _check_share(name: str, value: float) -> float:
    if not isinstance(value, Real) or not 0 <= value <= 1:
        raise ValueError(f"{name} must be a share from 0 to 1, got {value!r}.")
    return float(value)
