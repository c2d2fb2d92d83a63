"""The surprise of each step, -log p(y[t] | earlier steps), for any model.

Filters report only a sequence's total. So one pass notes the state at every sqrt(T)-th step, and a
second walks all those stretches side by side, a step at a time: linear work in 2 sqrt(T) calls.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchssm._core import Batch, State
from torchssm.emissions.internal import has_lags
from torchssm.models import KalmanModel, SequenceModel

_ROUNDING = 1e-9  # nats: what is left of a step that added nothing to the likelihood


def surprise(model: SequenceModel, batch: Batch) -> Tensor:
    """Return (B, T) nats, NaN where nothing was observed or the model had no prediction yet.

    A step that the model rules out scores infinity, and is missing as far as later ones know.
    """
    opening, state = _step(model, batch.window(0, 1, None))
    scores = opening[:, None]
    if batch.y.shape[1] > 1:
        scores = torch.cat([scores, _after_the_first(model, batch, state)], dim=1)
    return scores.where(scores.isinf() | _scored(model, batch, scores), torch.nan)


def without_impossible(batch: Batch, scores: Tensor) -> Batch:
    """Mark as missing the steps whose surprise (B, T) is infinite."""
    return batch.replace(y=batch.y.masked_fill(scores.isinf()[..., None], torch.nan))


def _after_the_first(model: SequenceModel, batch: Batch, state: State) -> Tensor:
    size, num_steps, _ = batch.y.shape
    stride = math.isqrt(num_steps - 1)
    starts, states = range(1, num_steps, stride), [state]
    for start in starts[:-1]:
        states.append(_skip(model, batch.window(start, start + stride, states[-1])))
    state, columns = _joined(states), []
    for steps in torch.arange(stride)[:, None] + torch.tensor(starts):
        scores, state = _step(model, _side_by_side(batch, steps, state))
        columns.append(scores.view(size, -1))
    return torch.stack(columns, dim=-1).flatten(1)[:, : num_steps - 1]


def _step(model: SequenceModel, step: Batch) -> tuple[Tensor, State]:
    filtered, state = model.advance_batch(step)
    scores = -filtered.log_likelihood
    if scores.isinf().any():
        state = model.advance_batch(without_impossible(step, scores[:, None]))[1]
    return scores, state


def _skip(model: SequenceModel, stretch: Batch) -> State:
    """Return the state after a stretch, going a step at a time only past an impossible one."""
    filtered, state = model.advance_batch(stretch)
    if filtered.log_likelihood.isinf().any():
        for step in range(stretch.y.shape[1]):
            before = state if step else stretch.state
            state = _step(model, stretch.window(step, step + 1, before))[1]
    return state


def _joined(states: list[State]) -> State:
    """Join C states of B sequences into one of B * C."""

    def join(tensors: tuple[Tensor, ...]) -> Tensor:
        return torch.stack(tensors, dim=1).flatten(0, 1)

    make = getattr(states[0].belief, "_make", tuple)
    belief = make(map(join, zip(*(state.belief for state in states), strict=True)))
    times = tuple(state.time for state in states if state.time is not None)
    past = join(tuple(state.past for state in states))
    return replace(states[0], belief=belief, past=past, time=join(times) if times else None)


def _side_by_side(batch: Batch, steps: Tensor, state: State) -> Batch:
    """Return C steps of each sequence as B * C sequences. Past the end, the last step repeats."""
    steps = steps.clamp(max=batch.y.shape[1] - 1)

    def pick(values: Tensor) -> Tensor:
        return values[:, steps].flatten(0, 1)[:, None]

    y = pick(batch.y)
    inputs, times = (None if x is None else pick(x) for x in (batch.inputs, batch.times))
    return Batch(y, batch.lengths.new_ones(len(y)), (len(y),), inputs, times, state=state)


def _scored(model: SequenceModel, batch: Batch, scores: Tensor) -> Tensor:
    """(B, T): leave out steps that only supply an autoregression's lags or fix a diffuse start."""
    scored = batch.observed.any(-1)
    if model.order:
        scored &= has_lags(batch, model.order)[..., 0] | (scores.abs() > _ROUNDING)
    if isinstance(model, KalmanModel) and model.is_diffuse(batch):
        errors = model.innovations(batch.y, batch.lengths, batch.inputs, batch.times)
        scored &= ~(errors.isnan() & batch.observed).any(-1)
    return scored
