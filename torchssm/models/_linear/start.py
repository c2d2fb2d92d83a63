"""Starting values for a `LinearGaussianSSM`."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchssm import functional as F
from torchssm._core import Batch, center_and_scale
from torchssm.models._linear.diffuse import check_anchored
from torchssm.models._linear.state_guess import (
    constant_columns,
    filled_forward,
    guess_trajectory,
    levels,
    step_scale,
)
from torchssm.models._linear.statistics import all_moments
from torchssm.parameters.internal import spectral_radius, stable_share

if TYPE_CHECKING:
    from torchssm.models._linear.linear_gaussian import LinearGaussianSSM


def start_linear(model: "LinearGaussianSSM", batch: Batch, attempt: int) -> None:
    """Guess the states, then take the M-step that they would give."""
    if model.start == "diffuse":
        check_anchored(model._observation, model._transition_cov)
    y, before = filled_forward(batch), model.transition
    # Learnt dynamics have no offset by default, so they need states about 0.
    centered = not (model._observation_offset.fixed or model._transition.fixed)
    seen = y - levels(batch) if centered and model._observation.fixed else y
    states = guess_trajectory(batch, seen, model._observation, model._observation_offset, attempt)
    state_steps, obs_steps = step_scale(states, batch), step_scale(y, batch)
    _set_units(model, batch, states, center_and_scale(batch.y)[1])
    model._transition_cov.set_floor(model.variance_floor * state_steps.square())
    model._observation_cov.set_floor(model.variance_floor * obs_steps.square())
    if model.start == "known":
        model._initial_cov.set_floor(model.variance_floor * state_steps.square())
    _fit_to(model, states, batch, y, state_steps)
    if model.start == "known":
        model._initial_cov._inflate(state_steps.square())
    if model.start == "stationary" and spectral_radius(model.transition) >= 1:
        step = model.transition - before
        model._transition.update(before + stable_share(before, step) * step)

    # A constant column is fitted exactly, and its variance ends at the floor. It starts there,
    # with coefficients in units of that noise: any larger step would wreck the likelihood.
    exact = constant_columns(batch) & (model.variance_floor > 0)
    model._observation_cov._inflate(0.05 * obs_steps.square() * ~exact)
    noise = model._observation_cov.variances().sqrt()
    _set_units(model, batch, states, noise.where(exact & (noise > 0), center_and_scale(batch.y)[1]))


def _fit_to(
    model: "LinearGaussianSSM", states: Tensor, batch: Batch, y: Tensor, steps: Tensor
) -> None:
    """Take the M-step for guessed states, with the gaps in partly observed rows filled in."""
    if not model._observation.fixed:  # residuals about the mean are small, and do not cancel
        model._observation.update(torch.zeros_like(model.observation))
        model._observation_offset.update(levels(batch))
    # Doubt about the guess keeps every noise clear of 0, which EM could not leave.
    doubt = torch.diag(0.25 * steps.square()).expand(*batch.y.shape[:2], -1, -1)
    guess = F.KalmanSmoothed(states, doubt, 0 * doubt[:, 1:], states[:, 0, 0])
    complete = batch.replace(y=y.where(batch.observed.any(-1, keepdim=True), torch.nan))
    system = model._driven_by(batch.inputs, "known" if model.start == "known" else "diffuse")
    model.maximize(all_moments(complete, system, guess))


def _set_units(model: "LinearGaussianSSM", batch: Batch, states: Tensor, obs_scale: Tensor) -> None:
    state_center, state_scale = center_and_scale(states[batch.valid])
    if model.start == "known":
        model._initial_mean.set_units(state_scale, state_center)
    regressors = [states.new_ones(()), state_center.hypot(state_scale)]
    if batch.inputs is not None and model.input_dim:
        regressors.append(torch.hypot(*center_and_scale(batch.inputs[batch.valid])))
    for (blocks, _), scale in zip(model._regressions()[1:], (state_scale, obs_scale), strict=True):
        for block, size in zip(blocks, regressors, strict=True):
            origin = levels(batch) if block is model._observation_offset else 0.0
            block.set_units((scale[:, None] / size).reshape(block.shape), origin)
