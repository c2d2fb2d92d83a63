"""What every engine for a `StateSpaceModel` shares: checks of the data, and simulation."""

from itertools import chain

import torch
from torch import Tensor

from torchssm._core import Batch, as_sequences, check_count, random_scope, refuse
from torchssm.filters._engine.timeline import Timeline
from torchssm.models import Law, Sample, SequenceModel, StateSpaceModel
from torchssm.models.internal import Belief, Data, stepping

_NO_MEAN = (
    "impute needs an emission with a finite mean wherever y is missing. Infer the states with "
    "`smooth`, and take the emission's median there."
)


class StateSpaceEngine(SequenceModel):
    """A way to answer the verbs for any `StateSpaceModel`."""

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

    def _check_belief(self, belief: Belief, state_dim: int) -> None:
        """Refuse a carried belief that an engine or a model of other sizes made."""
        raise NotImplementedError

    def _draw_states(self, belief: Belief, count: int) -> Tensor:
        """Draw (B, count, n) from a belief, for a forecast to start from."""
        raise NotImplementedError

    def _expected_observations(self, batch: Batch) -> Tensor:
        """Return posterior means (B, T, D), which need be right only at the missing values."""
        raise NotImplementedError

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
        timeline, x, steps = Timeline(batch), None, []
        if batch.state is not None:
            x = self._draw_states(batch.state.belief, count)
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
            like = max(self.model._captured(), key=Tensor.element_size, default=None)
            if like is not None and like.element_size() < 4:  # what a layer gave under autocast
                like = like.float()
        if like is None:
            given = torch.empty(0) if y is None else y
            given = given if torch.is_tensor(given) else as_sequences("y", y, None)[0]
            like = given if given.dtype == torch.float64 else torch.empty(0, device=given.device)
        return like.detach()

    def check_batch(self, batch: Batch) -> Batch:
        """Hold the data against the emission's size and support, which only a trial shows."""
        (initial, emission), y = self._trial(batch), batch.y
        if batch.state is not None:
            self._check_belief(batch.state.belief, initial.size)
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
        _check_support(emission, y)
        return batch.replace(y=y)

    @torch.no_grad()
    def _trial(self, batch: Batch) -> tuple[Law, Law]:
        """Return an initial and an emission law, to tell their kind. No random number is spent."""
        moment = Timeline(batch.window(0, 1, batch.state))[0]
        with random_scope(None, 0, batch.y.device), stepping(self.model):
            initial = self.model.initial_law(moment, (len(batch.y), 1))
            return initial, self.model.emission_law(initial.draw().to(batch.y.device), moment)


def as_states(paths: Tensor, valid: Tensor) -> Tensor:
    """Give paths (S, B, T, n) the shared form: single symbols lose their axis, and pad with -1."""
    if paths.is_floating_point():
        return paths.where(valid[..., None], 0.0)
    return paths.where(valid[..., None], -1).squeeze(-1)


def average_emission(emission: Law, y: Tensor, weights: Tensor) -> Tensor:
    """Guess an observation (B, D) from states of `weights` (B, N), and what y (B, 1, D) shows.

    A number gets its mean, an angle its mean direction, and a symbol its most probable value.
    """
    expected = emission.expected(y).to(weights)

    def average(values: Tensor) -> Tensor:
        return torch.einsum("bn,bn...->b...", weights, values)

    if emission._is_circular:
        length = 1 - emission._as_values(emission._base.variance)
        return average(length * expected.sin()).atan2(average(length * expected.cos()))
    return average(expected) if expected.ndim == 3 else average(expected).argmax(2).to(weights)


def check_carried(name: str, found: int, expected: int) -> None:
    """Refuse a state whose size `name` is not the filter's."""
    if found != expected:
        raise ValueError(
            f"state was made with {name}={found}, but this filter has {name}={expected}. "
            "Pass state=None to start afresh."
        )


def _check_support(emission: Law, y: Tensor) -> None:
    """Refuse values outside a support that is the same for every state."""
    support = emission.support
    if support is None or emission._support_moves:
        return
    missing = y.isnan().any(-1) if support.event_dim else y.isnan()
    outside = ~(support.check(y) | missing)
    if outside.any():
        sequence, step = outside.nonzero()[0, :2].tolist()
        raise ValueError(
            f"y must lie in the support of the emission, {support}, but is "
            f"{y[sequence, step].tolist()} at sequence {sequence}, step {step}. "
            "Mark a missing value with NaN."
        )
