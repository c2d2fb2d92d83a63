"""The Gaussian filter and smoother, for any way of taking in an observation."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial

import torch
from torch import Tensor

from torchssm._core import Batch, after, keep
from torchssm.filters._engine.angles import as_angles, check_angles, wrap
from torchssm.filters._engine.base import StateSpaceEngine, as_states, check_carried
from torchssm.filters._engine.timeline import Timeline
from torchssm.filters._gaussian import steps
from torchssm.filters._gaussian.checks import check_trace, naming_step
from torchssm.filters._gaussian.moments import Conditional, Gaussian, Rule
from torchssm.filters._gaussian.steps import Prediction, Trace
from torchssm.functional import KalmanFiltered, KalmanSmoothed
from torchssm.models import Law, Moment, Sample, StateSpaceModel
from torchssm.models.internal import Belief, stepping

Update = Callable[[int, Gaussian, Tensor, Moment], tuple[Gaussian, Tensor]]
"""`GaussianFilter._update`, with the step's index in front."""


class GaussianFilter(StateSpaceEngine):
    """Keeps one normal distribution over the state, and passes it through the dynamics by `rule`.

    `_first_prior`, `_next_prior` and `_update` are pure steps on N distributions for each of B
    sequences. A subclass gives `_update` and `_expected_observations`, and gets every verb.
    """

    _update_fault: str  # what to say if `_update` gives NaN at {where}

    def __init__(self, model: StateSpaceModel, rule: Rule, state_angles: Iterable[int]) -> None:
        super().__init__(model)
        self._rule = rule
        self.state_angles = as_angles("state_angles", state_angles)

    def extra_repr(self) -> str:
        angles = f", state_angles={self.state_angles}" if self.state_angles else ""
        return f"rule={self._rule}{angles}"

    def _first_prior(self, moment: Moment) -> Prediction:
        """Return the first step's state before its observation, with N = 1."""
        mean, cov = self.model.initial_law(moment, (len(moment.dt), 1)).moments()
        return Prediction(wrap(mean, self.state_angles), cov, torch.zeros_like(cov), cov)

    def _next_prior(self, belief: Gaussian, moment: Moment) -> Prediction:
        """Return the state at `moment`, given the belief a step before."""
        law = partial(self.model.dynamics_law, moment=moment)
        dynamics = Conditional(law, belief.mean.shape[2], self.state_angles)
        return steps.propagate(belief, self._rule.linearize(dynamics, belief), self.state_angles)

    def _update(self, prior: Gaussian, y: Tensor, moment: Moment) -> tuple[Gaussian, Tensor]:
        """Return the belief given y (B, 1, D), NaN where missing, and the log-evidence (B, N)."""
        raise NotImplementedError

    def _sweep(self, batch: Batch, update: Update | None = None) -> Trace:
        """Run the filter, and raise an error that names the first step to fail."""
        timeline, valid = Timeline(batch), batch.valid
        rows: list[tuple[Tensor, ...]] = []
        with naming_step(timeline.steps_before, rows), stepping(self):
            for row in self._steps(batch, timeline, update):
                rows.append(row)
        *fields, mean, cov, evidence = (torch.cat(x, dim=1) for x in zip(*rows, strict=True))
        trace = Trace(Prediction(*fields), Gaussian(mean, cov), evidence.where(valid, 0.0), valid)
        receipt = check_trace(trace, timeline.steps_before, self._update_fault)
        return trace._replace(log_evidence=after(receipt, trace.log_evidence))

    def _steps(
        self, batch: Batch, timeline: Timeline, update: Update | None
    ) -> Iterator[tuple[Tensor, ...]]:
        """Yield the fields of each step's prediction and belief, and its log-evidence."""
        belief, valid = None, batch.valid
        if batch.state is not None:
            belief = Gaussian(*(x[:, None] for x in batch.state.belief[:2]))
        for t, (y, moment) in enumerate(timeline.between(0, valid.shape[1])):
            if belief is None:
                predicted = self._first_prior(moment)
            else:
                predicted = self._next_prior(belief, moment)
            given = predicted.gaussian, y, moment
            new, log_evidence = self._update(*given) if update is None else update(t, *given)
            if belief is not None:
                is_live = valid[:, t, None, None]
                cov = new.cov.where(is_live[..., None], belief.cov)
                new = Gaussian(new.mean.where(is_live, belief.mean), cov)
            belief = new
            yield *predicted, *belief, log_evidence

    def _posterior(self, batch: Batch) -> Trace:
        """Return the forward pass that `smooth`, `impute` and `sample_posterior` work back from."""
        return self._sweep(batch)

    def log_likelihood_batch(self, batch: Batch) -> Tensor:
        return self._sweep(batch).log_likelihood

    def filter_batch(self, batch: Batch) -> tuple[KalmanFiltered, Belief]:
        trace = self._sweep(batch)
        belief = *map(batch.last, trace.filtered), Timeline(batch).steps_taken
        return KalmanFiltered(*self._report(trace.filtered, batch), trace.log_likelihood), belief

    def smooth_batch(self, batch: Batch) -> KalmanSmoothed:
        trace = self._posterior(batch)
        smoothed, cross_cov = steps.smooth(trace)
        return KalmanSmoothed(*self._report(smoothed, batch), cross_cov, trace.log_likelihood)

    def decode_batch(self, batch: Batch) -> KalmanSmoothed:
        return self.smooth_batch(batch)

    def sample_posterior_batch(self, batch: Batch, num_samples: int) -> Tensor:
        paths = steps.sample_paths(self._posterior(batch), num_samples)
        return as_states(wrap(paths, self.state_angles), batch.valid)

    def _check_belief(self, belief: Belief, state_dim: int) -> None:
        check_carried("state_dim", belief[0].shape[-1], state_dim)

    def _draw_states(self, belief: Belief, count: int) -> Tensor:
        return steps.draw(Gaussian(*belief[:2]), count)

    def _simulate_many(self, batch: Batch, count: int) -> Sample:
        y, states = super()._simulate_many(batch, count)
        return Sample(y, wrap(states, self.state_angles))

    def _report(self, belief: Gaussian, batch: Batch) -> tuple[Tensor, Tensor]:
        mean = wrap(belief.mean, self.state_angles)
        return keep(batch.valid, mean), keep(batch.valid, belief.cov)

    @torch.no_grad()
    def _trial(self, batch: Batch) -> tuple[Law, Law]:
        """Try the laws at the initial mean: a random draw could not run under `vmap`."""
        moment = Timeline(batch.window(0, 1, batch.state))[0]
        with stepping(self.model):
            initial = self.model.initial_law(moment, (len(batch.y), 1))
            if initial.is_discrete:
                raise ValueError(
                    f"{type(self).__name__} needs continuous states, but initial returns a "
                    f"{type(initial.distribution).__name__}. Use ParticleFilter(model)."
                )
            x = initial.moments()[0].to(batch.y.device)
            dynamics = self.model.dynamics_law(x, moment._replace(dt=torch.ones_like(moment.dt)))
            emission = self.model.emission_law(x, moment)
        check_angles("state_angles", self.state_angles, initial, dynamics)
        return initial, emission
