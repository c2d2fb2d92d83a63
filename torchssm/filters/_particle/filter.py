"""The particle filter and its verbs."""

import math
import warnings
from collections.abc import Callable
from functools import partial
from numbers import Real
from operator import attrgetter
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint as checkpointed

from torchssm._core import (
    Batch,
    Noise,
    check_above,
    check_choice,
    check_count,
    deferring,
    keep,
    repeating,
    tree_map,
    widen,
)
from torchssm.filters._engine.base import StateSpaceEngine
from torchssm.filters._engine.laws import as_states, average_emission, check_carried
from torchssm.filters._engine.timeline import Frame, Timeline
from torchssm.filters._engine.warnings import CollapseWarning, collapse_is_expected
from torchssm.filters._particle import memory, records
from torchssm.filters._particle.cloud import Cloud, refuse_nan
from torchssm.filters._particle.decoding import best_path
from torchssm.filters._particle.gradient import gradient_only
from torchssm.filters._particle.optimal_proposal import OptimalProposal
from torchssm.filters._particle.proposal import Proposal
from torchssm.filters._particle.resampling import (
    Resampler,
    as_resampler,
    check_resampler,
    everyone,
    multinomial,
)
from torchssm.filters._particle.smoothing import SMOOTHERS, History, sample_paths, smooth_particles
from torchssm.filters._particle.step import Outcome, ParticleStep
from torchssm.filters._particle.swarm import swarm_of
from torchssm.functional import HMMPath
from torchssm.models import StateSpaceModel
from torchssm.models.internal import Belief, Laws, stepping

_GRADIENTS = ("stop", "drop", "soft", "transport")
_COLLAPSED_ESS = 1.5
_FEW_PARTICLES = 50  # Fewer than this make a variational bound, in which collapse is routine.

Keep = Callable[[Cloud, Outcome], tuple[Tensor, ...]]


class ParticleBelief(NamedTuple):
    particles: Tensor  # (B, N, n)
    log_weights: Tensor  # (B, N), normalised
    steps: Tensor | None = None


class _Pass(NamedTuple):
    log_likelihood: Tensor  # (B,)
    last: Cloud
    ess: Tensor  # (B, T)
    kept: tuple[Tensor, ...]  # each (B, T, ...)


class ParticleFilter(StateSpaceEngine):
    """Sequential Monte Carlo for any `StateSpaceModel`, as a differentiable layer.

    Calling it gives the logarithm of an unbiased estimate of each sequence's likelihood. `filter`
    and `smooth` return a `ParticleEstimate`, or for categorical states a `CategoricalEstimate`.

    Args:
        proposal: where particles are drawn from; by default the model's own transition.
        auxiliary: resample with a look at the next observation.
        resampler: "systematic", "stratified", "residual" or "multinomial"; or a function of weights
            (B, N) and a `Noise` that returns the indices (B, N) of the ancestors.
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
    belief_type = ParticleBelief

    def __init__(
        self,
        model: StateSpaceModel,
        num_particles: int = 1000,
        *,
        proposal: Proposal | None = None,
        auxiliary: bool = False,
        resampler: str | Resampler = "systematic",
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
        self.resampler = check_resampler(resampler)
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

    def step_belief(self, model: Laws, belief: Any, frame: Frame, noise: Noise) -> tuple[Any, Any]:
        return self._step(self.gradient)(model, belief, frame, noise)

    def log_likelihood_batch(self, batch: Batch) -> Tensor:
        return self._run("likelihood", batch, None).log_likelihood

    def filter_batch(self, batch: Batch) -> tuple[Any, Belief]:
        count = self._tried(batch)[0].num_categories
        are_angles = records.states_are_angles(self.model, batch)

        def moments(cloud: Cloud, _: Outcome) -> tuple[Tensor, ...]:
            return records.summarize(cloud.particles, cloud.weights, count, are_angles)

        log_likelihood, last, ess, summary = self._run("filter", batch, moments)
        belief = self._counted(ParticleBelief(last.particles, last.log_weights), batch)
        return records.estimate(summary, log_likelihood, ess, batch.valid), belief

    def smooth_batch(self, batch: Batch) -> Any:
        history, log_likelihood, ess = self._history(batch)
        count = self._tried(batch)[0].num_categories
        are_angles = records.states_are_angles(self.model, batch)
        summary = records.summarize(*self._smoothed(batch, history), count, are_angles)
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
        are_angles = records.states_are_angles(self.model, batch)
        cov = records.summarize(*self._smoothed(batch, history), 0, are_angles)[1]
        path = records.principal(path) if are_angles else path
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

    def check_belief(self, belief: Any, state_dim: int) -> None:
        check_carried("num_particles", belief.particles.shape[1], self.num_particles)
        check_carried("state_dim", belief.particles.shape[2], state_dim)

    def draw_states(self, belief: Any, count: int) -> Tensor:
        picks = multinomial(belief.log_weights.exp(), num_draws=count)
        return belief.particles.take_along_dim(picks[..., None], dim=1)

    def _resumed(self, belief: Any) -> Cloud:
        return Cloud.of(belief.particles, belief.log_weights.contiguous())

    def _step(self, gradient: str) -> ParticleStep:
        # Equal weights must trigger a threshold of 1, however their sum is rounded.
        share = math.inf if self.ess_threshold == 1 else self.ess_threshold
        return ParticleStep(
            self.proposal,
            self.num_particles,
            as_resampler(self.resampler),
            share * self.num_particles,
            self.auxiliary,
            gradient,
            self.softness,
            self.epsilon,
            bool(self._learners()),
        )

    def _uncompiled_option(self, step: ParticleStep) -> str:
        options = {
            "auxiliary=True": self.auxiliary,
            'gradient="transport"': step.gradient == "transport",
            "OptimalProposal": isinstance(self.proposal, OptimalProposal),
            "a resampler of your own": callable(self.resampler),
            "a particle filter's own step_belief": self._has_own_step(),
        }
        return next((name for name, is_used in options.items() if is_used), "")

    def _has_own_step(self) -> bool:
        return getattr(self.step_belief, "__func__", None) is not ParticleFilter.step_belief

    def _learners(self) -> list[Tensor]:
        """Return the trainable parameters that belong to the proposal alone."""
        if not torch.is_grad_enabled() or type(self.proposal) is Proposal:
            return []
        shared = {id(parameter) for parameter in self.model.parameters()}
        # A posterior shows its trial values as attributes, and `parameters` does not list them.
        named = self.proposal.named_parameters()
        own = [attrgetter(name)(self.proposal) for name, p in named if id(p) not in shared]
        return [p for p in own if p.requires_grad]

    def _run(self, name: str, batch: Batch, kept: Keep | None, gradient: str = "") -> _Pass:
        """Filter with `step_belief`, or under another `gradient` than the filter's own."""
        memory.check_pass(batch, self.num_particles, self.checkpoint, self.parameters)
        timeline, num_steps = Timeline(batch, wait=True), batch.y.shape[1]
        step = self._step(gradient or self.gradient)

        def summarize(cloud: Cloud, outcome: Outcome) -> tuple[Any, ...]:
            fields = () if kept is None else kept(cloud, outcome)
            return outcome.log_likelihood, outcome.proposal_fit, cloud.ess, fields

        job = self._job(
            name,
            batch,
            timeline=timeline,
            step=self.step_belief if self._has_own_step() and not gradient else step,
            summarize=summarize,
            hold=None,
            truncate=self.truncate,
            swarm=swarm_of(
                step, self.model, summarize, kept is None, self.resampler, self.truncate
            ),
            lacks=self._uncompiled_option(step),
            is_custom=type(self.proposal) is not Proposal,
        )

        def window(cloud: Cloud | None, start: int, stop: int) -> tuple[Cloud, Any]:
            steps = None if stop - start == num_steps else (start, stop)
            cloud, (evidence, fit, *rest) = self._scan(job._replace(belief=cloud, steps=steps))
            refuse_nan(cloud.particles, stop - 1)
            fit = None if fit is None else widen(keep(batch.valid[:, start:stop], fit)).sum(1)
            return cloud, (fit, (evidence, *rest))

        def recomputed(cloud: Cloud | None, start: int, stop: int) -> tuple[Cloud, Any]:
            # Torch's own replay would rewind the generator that other threads draw from.
            replay, args = repeating(window, batch.y.device), (cloud, start, stop)
            return checkpointed(replay, *args, use_reentrant=False, preserve_rng_state=False)

        size, run = num_steps, window
        if self.checkpoint and torch.is_grad_enabled():
            size, run = self.checkpoint, recomputed
        cloud = job.belief
        learners, total, parts = self._learners(), widen(batch.y.new_zeros(len(batch.y))), []
        with deferring():
            for start in range(0, num_steps, size):
                cloud, (fit, rows) = run(cloud, start, min(start + size, num_steps))
                total = total + gradient_only(fit, learners) if fit is not None else total
                parts.append(rows)
        evidence, ess, fields = tree_map(lambda *x: torch.cat(x, 1), *parts) if parts[1:] else rows
        self._warn(ess)
        total = total + widen(keep(batch.valid, evidence)).sum(1)
        total = total.masked_fill(total.isneginf(), -torch.inf)  # This stops the gradient.
        return _Pass(total.to(batch.y.dtype), cloud, ess, fields)

    def _history(self, batch: Batch) -> tuple[History, Tensor, Tensor]:
        """Return every step's particles, the log-likelihood and the effective sample sizes."""

        def lineage(cloud: Cloud, outcome: Outcome) -> tuple[Tensor, ...]:
            source = outcome.source
            ancestors = everyone(cloud.log_weights) if source is None else source.ancestors()
            return cloud.particles, cloud.log_weights, ancestors

        memory.check_history(batch, self.num_particles)
        # Smoothers follow ancestors, and transport has none.
        done = self._run("history", batch, lineage, "stop" if self.gradient == "transport" else "")
        log_likelihood, _, ess, (particles, log_weights, picks) = done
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
        return self.model.dynamics_law(previous, timeline[t]).log_prob_anywhere(following)

    def _log_emission(self, batch: Batch, timeline: Timeline, t: int, x: Tensor) -> Tensor:
        return self.model.emission_law(x, timeline[t]).log_prob_observed(batch.y[:, t, None])

    def _log_step(
        self, batch: Batch, timeline: Timeline, shortest: int, t: int, previous: Tensor, x: Tensor
    ) -> Tensor:
        """Score a move and its observation together; 0 past a length."""
        law, active = self.model.dynamics_law(previous, timeline[t]), t < batch.lengths[:, None]
        if t >= shortest:  # Staying put may have no density, and masking that gives NaN gradients.
            x = x.where(active[..., None], law.draw().detach())
        gain = law.log_prob_anywhere(x) + self._log_emission(batch, timeline, t, x)
        return gain.where(active, 0.0)

    def _warn(self, sizes: Tensor) -> None:
        """Report every impossible observation in (B, T), but only a filter's first collapse."""
        if collapse_is_expected():
            return
        least, place = sizes.T.flatten().min(0)
        ess, (step, sequence) = float(least), divmod(int(place), len(sizes))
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
