"""The Gaussian filter and smoother, for any way of taking in an observation."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchssm._core import Batch, Noise, after, check_choice, keep, widen, widest_dtype
from torchssm.filters._engine.angles import as_angles, check_angles, wrap
from torchssm.filters._engine.base import StateSpaceEngine
from torchssm.filters._engine.laws import as_states, average_emission, check_carried
from torchssm.filters._engine.timeline import Frame, Timeline
from torchssm.filters._gaussian.checks import Precision, check_emission, check_faults, fault_codes
from torchssm.filters._gaussian.moments import (
    RULES,
    Conditional,
    Rule,
    SigmaPoints,
    imputing_rule,
    square_root,
)
from torchssm.filters._gaussian.trace import Prediction, Trace
from torchssm.filters._gaussian.wide import wide_laws
from torchssm.functional import KalmanFiltered, KalmanSmoothed
from torchssm.functional.internal import Gaussian, draw
from torchssm.models import Law, Sample, StateSpaceModel
from torchssm.models.internal import (
    ROUNDING_SHARE,
    Belief,
    Laws,
    in_dtype,
    stepping,
    total_evidence,
)

Update = Callable[[Laws, Gaussian, Frame], tuple[Gaussian, Tensor]]


class GaussianBelief(NamedTuple):
    mean: Tensor  # (B, n)
    cov: Tensor  # (B, n, n)
    steps: Tensor | None = None


class GaussianStep(NamedTuple):
    predicted: Prediction  # without the axis N
    log_likelihood: Tensor  # (B,)


class GaussianFilter(StateSpaceEngine):
    """The base of engines that keep one normal distribution over the state.

    A subclass defines `update_belief`, and gets every verb. `filter` and `smooth` give `.mean`
    (*batch, T, n), `.cov` (*batch, T, n, n) and `.log_likelihood` (*batch,).

    The belief is kept in float64 where the device has it. Laws are evaluated in the model's dtype,
    and results come in that too.

    Args:
        rule: how moments pass through the dynamics: "unscented", "cubature" or "extended".
        state_angles: the coordinates of the state that are angles, in radians.

    Attributes:
        update_fault: What to say if `update_belief` gives NaN, with a place for `{where}`.
    """

    belief_type: type | None = GaussianBelief
    update_fault = "update_belief gave NaN or infinity at {where}. Check the emission's parameters."

    def __init__(
        self,
        model: StateSpaceModel,
        rule: str | Rule = "unscented",
        state_angles: Iterable[int] = (),
    ) -> None:
        super().__init__(model)
        self._rule = rule if isinstance(rule, Rule) else RULES[check_choice("rule", rule, RULES)]
        self.state_angles = as_angles("state_angles", state_angles)

    def extra_repr(self) -> str:
        angles = f", state_angles={self.state_angles}" if self.state_angles else ""
        return f"rule={self._rule}{angles}"

    def update_belief(self, model: Laws, prior: Gaussian, frame: Frame) -> tuple[Gaussian, Tensor]:
        """Condition N normal distributions for each sequence on `frame.y`, as a pure function.

        Returns them, and the log-density (B, N) of the values that are not missing. `prior`
        has the belief's dtype, which the laws of `model` take and give.
        """
        raise NotImplementedError(f"{type(self).__name__} must define `update_belief`.")

    def step_belief(self, model: Laws, belief: Any, frame: Frame, noise: Noise) -> tuple[Any, Any]:
        return self._step(self.update_belief, model, belief, frame, noise)

    def check_belief(self, belief: Any, state_dim: int) -> None:
        check_carried("state_dim", belief.mean.shape[-1], state_dim)

    def draw_states(self, belief: Any, count: int) -> Tensor:
        return draw(Gaussian(belief.mean, belief.cov), count)

    def log_likelihood_batch(self, batch: Batch) -> Tensor:
        return total_evidence(self._pass("likelihood", batch, 0)[1]).to(batch.y.dtype)

    def filter_batch(self, batch: Batch) -> tuple[KalmanFiltered, Belief]:
        belief, evidence, states = self._pass("filter", batch, 1)
        filtered = KalmanFiltered(*self._report(states, batch), total_evidence(evidence))
        return in_dtype(filtered, batch.y.dtype), self._counted(belief, batch)

    def smooth_batch(self, batch: Batch) -> KalmanSmoothed:
        trace = self._posterior(batch)
        smoothed, cross_cov = self._smoothed(trace)
        result = KalmanSmoothed(*self._report(smoothed, batch), cross_cov, trace.log_likelihood)
        return in_dtype(result, batch.y.dtype)

    def decode_batch(self, batch: Batch) -> KalmanSmoothed:
        return self.smooth_batch(batch)

    def sample_posterior_batch(self, batch: Batch, num_samples: int) -> Tensor:
        paths = self._posterior(batch).sample_paths(num_samples)
        return as_states(wrap(paths, self.state_angles), batch.valid).to(batch.y.dtype)

    def impute_batch(self, batch: Batch) -> Tensor:
        return super().impute_batch(batch).to(batch.y.dtype)

    def _resumed(self, belief: Any) -> Any:
        return in_dtype(super()._resumed(belief), widest_dtype(belief.mean.device))

    def _precision(self, dtype: torch.dtype, state_dim: int) -> Precision:
        eps = torch.finfo(dtype).eps
        if not isinstance(self._rule, SigmaPoints):
            return Precision(eps, eps, 0.0)
        # Points are rounded where they lie, a predicted deviation out. Large weights amplify that.
        error = eps * self._rule.amplification(state_dim)
        is_narrow = dtype != torch.float64
        return Precision(eps, error, (error / ROUNDING_SHARE) ** 2 if is_narrow else 0.0)

    def _step(
        self, update: Update, model: Laws, belief: GaussianBelief | None, frame: Frame, _: Noise
    ) -> tuple[GaussianBelief, GaussianStep]:
        model, angles, moment = wide_laws(model, frame.y), self.state_angles, frame.moment
        if belief is None:
            mean, cov = model.initial_law(moment, (len(moment.dt), 1)).moments()
            predicted = Prediction.first(wrap(mean, angles), cov)
        else:
            before = Gaussian(widen(belief.mean[:, None]), widen(belief.cov[:, None]))
            dynamics = Conditional.of(model.dynamics_law, moment, before.mean.shape[2], angles)
            predicted = Prediction.after(before, self._rule.linearize(dynamics, before), angles)
        (mean, cov), log_evidence = update(model, predicted.gaussian, frame)
        record = GaussianStep(Prediction(*(x[:, 0] for x in predicted)), log_evidence[:, 0])
        return GaussianBelief(mean[:, 0], cov[:, 0]), record

    def _pass(self, name: str, batch: Batch, count: int, **options: Any) -> tuple[Any, ...]:
        """Run the filter, and raise an error that names the first step to fail.

        Returns the last belief, the log-evidence (B, T), and the first `count` of the filtered and
        the predicted states.
        """
        timeline, dtype, obs_dim = Timeline(batch), batch.y.dtype, batch.y.shape[2]
        valid, options["timeline"] = timeline.valid, timeline

        def finish(rows: tuple[GaussianBelief, GaussianStep]) -> tuple[Any, ...]:
            (mean, cov, _), (predicted, evidence) = rows
            filtered, precision = Gaussian(mean, cov), self._precision(dtype, mean.shape[2])
            codes = fault_codes(predicted.gaussian, filtered, evidence, precision, obs_dim)
            return codes, evidence, *(filtered, predicted)[:count]

        job = self._job(name, batch, summarize=lambda *both: both, finish=finish, **options)
        belief, (codes, evidence, *states) = self._scan(job)
        receipt = check_faults(codes, valid, timeline.steps_before, self.update_fault)
        return belief, after(receipt, evidence.where(valid, 0.0)), *states

    def _forward(self, batch: Batch, update: Update | None = None) -> Trace:
        options = {
            "step": update and partial(self._step, update),
            "lacks": "expectation propagation",
        }
        _, evidence, filtered, predicted = self._pass(
            "trace", batch, 2, **options if update else {}
        )
        return Trace(predicted, filtered, evidence, batch.valid)

    def _smoothed(self, trace: Trace) -> tuple[Gaussian, Tensor]:
        return trace.smooth(self._driver, self)

    def _posterior(self, batch: Batch) -> Trace:
        """Return the forward pass that `smooth`, `impute` and `sample_posterior` work back from."""
        return self._forward(batch)

    def _expected_observations(self, batch: Batch) -> Tensor:
        mean, cov = (x.flatten(0, 1) for x in self._smoothed(self._posterior(batch))[0])
        y = batch.y.flatten(0, 1)[:, None]
        offsets, weights, _ = imputing_rule(mean.shape[1]).points(mean)
        with stepping(self):
            states = mean[:, None] + offsets @ square_root(cov)[0].mT
            law = self.model.emission_law(states.to(y.dtype), Timeline(batch).flattened())
            guesses = average_emission(law, y, weights.to(y.dtype).expand(len(y), -1))
        return guesses.view_as(batch.y)

    def _simulate_many(self, batch: Batch, count: int) -> Sample:
        if batch.state is not None:  # Draws take the dtype of the mean.
            belief: Any = batch.state.belief
            belief = belief._replace(mean=belief.mean.to(batch.y.dtype))
            batch = batch.replace(state=replace(batch.state, belief=belief))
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
        check_emission(emission, torch.finfo(batch.y.dtype).eps)
        return initial, emission
