"""One filter for each of G parameter points, all advanced as one batch."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Normal

from torchssm._core import Batch, Noise, State
from torchssm.filters import GaussianFilter
from torchssm.filters.internal import GaussianBelief, Timeline, wrap
from torchssm.learning._inla import linear
from torchssm.learning._inla.diffuse import DiffuseStart
from torchssm.learning._priors.coordinates import Coordinates
from torchssm.models import KalmanModel, Law, Moment
from torchssm.models.internal import stepping, sweep
from torchssm.parameters.internal import keeping

States = tuple[Tensor, ...]
"""Means (G, n) and covariances (G, n, n)."""


def before(count: int, time: Tensor | None, like: Tensor) -> State | None:
    """Return what a batch must know of the `count` steps before it, the last of them at `time`."""
    steps = torch.tensor([count], device=like.device)
    return State((steps,), like.new_empty(1, 0, like.shape[-1]), time) if count else None


def single_steps(batch: Batch) -> Iterator[Batch]:
    """Cut a sequence into batches of one step."""
    count = 0 if batch.state is None else int(batch.state.belief[-1])
    state, one = batch.state, torch.ones_like(batch.lengths)
    for t in range(batch.y.shape[1]):
        y, inputs, times = (
            None if x is None else x[:, t : t + 1] for x in (batch.y, batch.inputs, batch.times)
        )
        assert y is not None
        yield Batch(y, one, (), inputs, times, state=state)
        state = before(count + t + 1, None if times is None else times[:, 0], y)


class Filters:
    """The filters of a model at fixed points (G, P)."""

    fault: str  # why an update fails, with a place for `{where}`

    def __init__(self, coordinates: Coordinates, points: Tensor) -> None:
        self.coordinates, self.points = coordinates, points
        self.model: Any = coordinates.model

    def step(self, states: States | None, step: Batch) -> tuple[Tensor, States]:
        """Return log p(y | the past, each point) (G,), NaN where it fails, and the new states."""
        raise NotImplementedError

    def start(self, batch: Batch, warmup: int) -> tuple[Tensor, States]:
        """Run from the stream's beginning, whose first `warmup` steps identify a diffuse start."""
        return self.run(batch)

    def run(self, batch: Batch, states: States | None = None) -> tuple[Tensor, States]:
        """Take all the steps of a batch. A point whose filter fails is impossible."""
        total = torch.zeros_like(self.points[:, 0])
        for step in single_steps(batch):
            gain, states = self.step(states, step)
            total, states = without_failures(total + gain, states)
        assert states is not None
        return total, states

    def predict(self, states: States, future: Batch) -> Normal | None:
        """Return each point's exact marginals (1, H, G, D), or None if they need simulation."""
        return None

    def belief(self, states: States, past: State) -> tuple[Tensor, ...]:
        """Put states in the form from which the model's own verbs carry on."""
        return states

    def checkable(self, states: States, past: State) -> State:
        """Return a state with which the model can check the inputs and times of a future."""
        return past


class KalmanFilters(Filters):
    """Exact filters. A system that is the same at every step is built once."""

    fault = (
        "The observation at {where} has no density: its predicted variance is 0, or overflows. "
        "Check the observation, and give the model some noise and stable dynamics."
    )
    _constant: linear.Joint | None = None

    def start(self, batch: Batch, warmup: int) -> tuple[Tensor, States]:
        if not self.model.is_diffuse(batch):
            return self.run(batch)
        head = batch.window(0, warmup, None)
        total, mean, cov = DiffuseStart(self.coordinates, self.points, head).run()
        total, states = without_failures(total, (mean, cov))
        past = before(warmup, None if head.times is None else head.times[:, -1], head.y)
        gain, states = self.run(batch.window(warmup, batch.y.shape[1], past), states)
        return total + gain, states

    def step(self, states: States | None, step: Batch) -> tuple[Tensor, States]:
        law = self._law(step, states is None)
        mean, cov = law.mean, law.cov
        if states is not None:
            mean, cov = linear.predict(law, states[0].T, states[1].permute(1, 2, 0))
        mean, cov, gain = linear.observe(mean, cov, step.y[0, 0].tolist())
        return gain, (mean.T, cov.permute(2, 0, 1))

    def predict(self, states: States, future: Batch) -> Normal:
        mean, cov, rows = states[0].T, states[1].permute(1, 2, 0), []
        size = len(mean)
        for step in single_steps(future):
            mean, cov = linear.predict(self._law(step, False), mean[:size], cov[:size, :size])
            rows.append((mean[size:].T, cov.diagonal()[:, size:].clamp(min=0).sqrt()))
        means, scales = (torch.stack(x)[None] for x in zip(*rows, strict=True))
        return Normal(means, scales, validate_args=False)

    def _law(self, step: Batch, is_first: bool) -> linear.Joint:
        if self._constant is not None and not is_first:
            return self._constant
        is_constant = False

        def at_one_point() -> linear.Joint:
            nonlocal is_constant
            law, is_constant = linear.joint_law(self.model, step, is_first)
            return law

        laws = self.coordinates.map(at_one_point, self.points)
        law = linear.Joint(*(x.movedim(0, -1).contiguous() for x in laws))
        if is_constant and not is_first:
            self._constant = law
        return law


class GaussianFilters(Filters):
    """An engine's own steps, with the points in place of its sequences.

    Only the model's laws run under `vmap`, so a search for a peak can still stop early.
    """

    def __init__(self, coordinates: Coordinates, points: Tensor) -> None:
        super().__init__(coordinates, points)
        self.fault = self.model.update_fault
        self._step = partial(self.model.step_belief, _ModelAtPoints(coordinates, points))

    def step(self, states: States | None, step: Batch) -> tuple[Tensor, States]:
        frames = (frame._replace(needs_gradient=False) for frame in Timeline(step).frames())
        with stepping(self.model):
            belief, (record,) = sweep(
                self._step, states and GaussianBelief(*states), frames, Noise()
            )
        mean, angles = belief.mean, self.model.state_angles
        if angles:  # Neighbours must not lie a turn apart, or averages would be wrong.
            mean = (centre := mean.nanmedian(0).values) + wrap(mean - centre, angles)
        return record.log_likelihood, (mean, belief.cov)

    def belief(self, states: States, past: State) -> tuple[Tensor, ...]:
        return GaussianBelief._make((*states, past.belief[-1]))  # type: ignore[return-value]

    def checkable(self, states: States, past: State) -> State:
        return replace(past, belief=self.belief(tuple(x[:1] for x in states), past))


def filters_for(model: object) -> type[Filters]:
    """Return the kind of filters that serve a model."""
    if isinstance(model, GaussianFilter) and model.belief_type is GaussianBelief:
        return GaussianFilters
    if isinstance(model, KalmanModel) and type(model).filter_batch is KalmanModel.filter_batch:
        return KalmanFilters
    raise TypeError(
        "model must be a LinearGaussianSSM, an ARMA or a structural model, or a StateSpaceModel "
        "inside an ExtendedKalmanFilter, UnscentedKalmanFilter, LaplaceFilter or "
        f"AssumedDensityFilter; got {type(model).__name__}. For other models use `metropolis`."
    )


def without_failures(log_likelihood: Tensor, states: States) -> tuple[Tensor, States]:
    """Make failed points impossible, and lend them a sound state so that no NaN spreads."""
    if (log_likelihood.sum() + states[0].sum() + states[1].sum()).isfinite():
        return log_likelihood, states
    is_sound = (log_likelihood + states[0].sum(1) + states[1].sum((1, 2))).isfinite()
    log_likelihood = log_likelihood.where(is_sound, -torch.inf)
    rows = torch.arange(len(is_sound), device=is_sound.device)
    rows = rows.where(is_sound, log_likelihood.argmax())
    return log_likelihood, tuple(x[rows] for x in states)


class _LawAtPoints(NamedTuple):
    """Answers what a Gaussian filter asks of a `Law`, with one sequence for each point."""

    ask: Callable[[Callable[[Law], Any]], Any]

    def moments(self) -> tuple[Tensor, Tensor]:
        return self.ask(lambda law: tuple(x[0] for x in law.moments()))

    def log_prob_observed(self, y: Tensor) -> Tensor:
        return self.ask(lambda law: law.log_prob_observed(y)[0])


class _ModelAtPoints:
    """The laws of an engine's model at every point, for its step to take. Use it in `stepping`."""

    def __init__(self, coordinates: Coordinates, points: Tensor) -> None:
        self._coordinates, self._points = coordinates, points
        self._model: Any = coordinates.model.model
        values = coordinates.values(points)
        self._parameters = [coordinates.model.constrained(name) for name in values]
        self._values = list(values.values())

    def initial_law(self, moment: Moment, shape: tuple[int, ...]) -> _LawAtPoints:
        return _LawAtPoints(partial(self._ask, partial(self._model.initial_law, moment, shape)))

    def dynamics_law(self, x: Tensor, moment: Moment) -> _LawAtPoints:
        return self._given(self._model.dynamics_law, x, moment)

    def emission_law(self, x: Tensor, moment: Moment) -> _LawAtPoints:
        return self._given(self._model.emission_law, x, moment)

    def _given(self, law: Callable[..., Law], x: Tensor, moment: Moment) -> _LawAtPoints:
        return _LawAtPoints(partial(self._ask, partial(law, moment=moment), given=(x[:, None],)))

    def _ask(self, law: Callable[..., Law], question: Callable, given: States = ()) -> Any:
        def at_one_point(values: list[Tensor], *x: Tensor) -> Any:
            with keeping(dict(zip(self._parameters, values, strict=True))):
                return question(law(*x))

        return self._coordinates.map(at_one_point, self._points, self._values, *given)
