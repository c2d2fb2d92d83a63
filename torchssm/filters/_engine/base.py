"""What every engine for a `StateSpaceModel` shares: the pass over time, checks and simulation."""

from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import torch
from torch import Tensor

from torchssm._core import (
    Batch,
    Noise,
    as_sequences,
    check_count,
    check_memory,
    keep,
    random_scope,
    refuse,
)
from torchssm.filters._engine.laws import as_states, check_clock, check_support
from torchssm.filters._engine.timeline import Frame, Timeline, steps_before
from torchssm.models import Law, Sample, SequenceModel, StateSpaceModel
from torchssm.models.internal import (
    Belief,
    Data,
    Job,
    Laws,
    captured_tensors,
    stepping,
    total_evidence,
)

_NO_MEAN = (
    "impute needs an emission with a finite mean wherever y is missing. Check that its "
    "parameters are valid, or infer the states with `smooth` and take the emission's median there."
)
_NOT_FINITE = (
    "step_belief gave a log-likelihood of {value} at sequence {sequence}, step {step}. Check that "
    "it leaves out missing values, and that the model's distributions have valid parameters."
)


class StateSpaceEngine(SequenceModel):
    """The base of engines, each a way to answer the verbs for any `StateSpaceModel`.

    A subclass defines `step_belief`, and gets the likelihood, `filter`, `step`, `advance`,
    `sample` and `fit`. With `draw_states` it gets `forecast` too. One that draws random numbers
    sets `is_stochastic = True`.

    Attributes:
        belief_type: The named tuple that a state's belief is read as, if it comes as a plain one.
    """

    belief_type: type | None = None
    is_compilable = True

    def __init__(self, model: StateSpaceModel) -> None:
        super().__init__()
        if not isinstance(model, StateSpaceModel):
            raise TypeError(
                "model must be a StateSpaceModel(initial, dynamics, emission), "
                f"got {type(model).__name__}."
            )
        self.model = model
        self.obs_dim, self.input_dim = model.obs_dim or 0, model.input_dim
        self.is_discrete = model.is_discrete

    def initialize_batch(self, batch: Batch, attempt: int) -> None:
        self.model.initialize_batch(batch, attempt)

    def check_observations(self, y: Tensor) -> Tensor:
        return self.model.check_observations(y)

    def step_belief(self, model: Laws, belief: Any, frame: Frame, noise: Noise) -> tuple[Any, Any]:
        """Take in one observation, and return the new belief and the step's record.

        It must be a pure function: keep no state, take the laws from `model` and random numbers
        from `noise`, and branch on no tensor's value. `belief` is None at the first step.

        Both results are named tuples of tensors (B, ...). The belief ends with a field
        `steps=None`, which the engine fills in. The record has `log_likelihood` (B,), that of
        this observation given the earlier ones; `filter` returns its other fields for all steps.
        """
        raise NotImplementedError(f"{type(self).__name__} must define `step_belief`.")

    def draw_states(self, belief: Any, count: int) -> Tensor:
        """Draw (B, count, n) from a belief, for a forecast to start from."""
        raise NotImplementedError(f"To forecast, {type(self).__name__} must define `draw_states`.")

    def check_belief(self, belief: Any, state_dim: int) -> None:
        """Refuse a carried belief that an engine or a model of other sizes made."""

    def filter_batch(self, batch: Batch) -> tuple[Any, Belief]:
        def checked(rows: Any) -> Any:
            if "log_likelihood" not in getattr(rows, "_fields", ()):
                raise TypeError(
                    "step_belief must return a named tuple with a field `log_likelihood` as its "
                    "record."
                )
            return rows

        belief, rows = self._scan(self._job("filter", batch, finish=checked))
        record = rows._make(keep(batch.valid, field) for field in rows)
        terms = refuse(record.log_likelihood, ~(record.log_likelihood < torch.inf), _NOT_FINITE)
        return record._replace(log_likelihood=total_evidence(terms)), self._counted(belief, batch)

    def _job(self, name: str, batch: Batch, **options: Any) -> Job:
        """Describe a pass over a batch, by default of `step_belief`."""
        timeline = options.pop("timeline", None) or Timeline(batch)
        defaults: dict[str, Any] = {
            "step": self.step_belief,
            "belief": None if batch.state is None else self._resumed(batch.state.belief),
            "is_custom": not type(self).__module__.startswith("torchssm."),
        }
        options |= {"timeline": timeline, "steps_before": timeline.steps_before}
        return Job(name, self, parameters=self.model, **defaults | options)

    def _scan(self, job: Job) -> tuple[Any, Any]:
        with stepping(self):
            return self._driver.scan(job)

    def _sweep(self, job: Job) -> tuple[Any, list[Any]]:
        with stepping(self):
            return self._driver.sweep(job)

    def _resumed(self, belief: Any) -> Any:
        """Return a state's belief in the form that steps pass on."""
        return belief._replace(steps=None)

    def _tried(self, batch: Batch, afresh: bool = False) -> tuple[Law, Law]:
        key = batch.y.dtype, batch.y.device, batch.inputs is None or batch.inputs.shape[2]
        return self._driver.remember(key, partial(self._trial, batch), afresh)

    def _counted(self, belief: Any, batch: Batch) -> Belief:
        """Return the belief that a state keeps, so that a stream goes on counting its steps."""
        if getattr(belief, "_fields", ())[-1:] != ("steps",):
            raise TypeError(
                "step_belief must return as its belief a named tuple whose last field is "
                f"`steps: Tensor | None = None`; got a {type(belief).__name__}."
            )
        return belief._replace(steps=steps_before(batch) + batch.lengths)

    def _expected_observations(self, batch: Batch) -> Tensor:
        """Return posterior means (B, T, D), which need be right only at the missing values."""
        self._cannot("impute")

    def impute_batch(self, batch: Batch) -> Tensor:
        guesses = self._expected_observations(batch)
        is_sound = guesses.isfinite() | batch.observed | ~batch.valid[..., None]
        return refuse(guesses, ~is_sound, _NO_MEAN)

    def simulate_batch(self, batch: Batch) -> Sample:
        y, states = self._simulate_many(batch, 1)
        return Sample(y[0], states[0])

    def sample_batch(self, batch: Batch, num_samples: int | None) -> Sample:
        """Put the samples on the particle axis, rather than copy a state for each."""
        count = 1 if num_samples is None else check_count("num_samples", num_samples)
        shape = batch.shape if num_samples is None else (count, *batch.shape)
        return Sample(*(x.reshape(*shape, *x.shape[2:]) for x in self._simulate_many(batch, count)))

    def _simulate_many(self, batch: Batch, count: int) -> Sample:
        """Return observations and states (S, B, T, ...)."""
        length = batch.y.shape[1]  # each step keeps two tensors, however small, on the host
        check_memory("Simulating step by step", 600 * length, steps=length)
        timeline, x, steps = Timeline(batch), None, []
        if batch.state is not None:
            x = self.draw_states(batch.state.belief, count)
        with stepping(self):
            for t in range(batch.y.shape[1]):
                if x is None:
                    law = self.model.initial_law(timeline[t], (len(batch.y), count))
                else:
                    law = self.model.dynamics_law(x, timeline[t])
                x = law.draw().to(batch.y.device)
                emission = self.model.emission_law(x, timeline[t])
                steps.append((emission.draw(), x))
        y, states = (torch.stack(x, dim=2).transpose(0, 1) for x in zip(*steps, strict=True))
        if (is_nan := y.isnan().any(-1) | states.isnan().any(-1)).any():
            raise ValueError(
                f"The model drew NaN at step {int(is_nan.nonzero()[:, 2].min())}. Check that it "
                "gives its distributions valid parameters, and that the dynamics do not overflow."
            )
        is_integer = self.is_discrete or emission.is_discrete
        return Sample(y.long() if is_integer else y, as_states(states, batch.valid))

    def reference_tensor(self, y: Data = None) -> Tensor:
        """Follow the parameters, or else the tensors that the functions name, or else the data."""
        owned = chain(self.parameters(), self.buffers())
        like = next((x for x in owned if x.is_floating_point()), None)
        if like is None:
            like = max(captured_tensors(self.model), key=Tensor.element_size, default=None)
            if like is not None and like.element_size() < 4:  # what a layer gave under autocast
                like = like.float()
        if like is None:
            given = torch.empty(0) if y is None else y
            given = given if torch.is_tensor(given) else as_sequences("y", y, None)[0]
            like = given if given.dtype == torch.float64 else torch.empty(0, device=given.device)
        return like.detach()

    def check_batch(self, batch: Batch) -> Batch:
        """Hold the data against the emission's size and support, which only a trial shows."""
        check_clock(self.model, batch)
        try:
            return self._held_against(batch, *self._tried(batch))
        except ValueError:  # A remembered trial may be of the model as it was.
            laws = self._tried(batch, afresh=True)
        return self._held_against(batch, *laws)

    def _held_against(self, batch: Batch, initial: Law, emission: Law) -> Batch:
        y = batch.y
        if batch.state is not None:
            belief = batch.state.belief
            if self.belief_type is not None and type(belief) is tuple:
                belief = self.belief_type(*belief)
                batch = batch.replace(state=replace(batch.state, belief=belief))
            self.check_belief(belief, initial.size)
        if not y.shape[2]:
            return batch.replace(y=y.new_full((*y.shape[:2], emission.size), torch.nan))
        if y.shape[2] != emission.size:
            hint = " Sequences of single values need y[..., None]." if emission.size == 1 else ""
            raise ValueError(
                f"y must have shape (*batch, T, {emission.size}), as the emission does; "
                f"got {(*batch.shape, *y.shape[1:])}.{hint}"
            )
        if emission.is_discrete:
            y = y.where(y != -1, torch.nan)
        check_support(emission, y)
        return batch.replace(y=y)

    def _trial(self, batch: Batch) -> tuple[Law, Law]:
        return trial_laws(self.model, batch)


@torch.no_grad()
def trial_laws(model: StateSpaceModel, batch: Batch) -> tuple[Law, Law]:
    """Return an initial and an emission law, to tell their kind. No random number is spent."""
    moment = Timeline(batch.window(0, 1, batch.state))[0]
    with random_scope(None, 0, batch.y.device), stepping(model):
        initial = model.initial_law(moment, (len(batch.y), 1))
        return initial, model.emission_law(initial.draw().to(batch.y.device), moment)
