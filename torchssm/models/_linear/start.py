"""Starting values for a `LinearGaussianSSM`."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchssm import functional as F
from torchssm._core import Batch, center_and_scale, spectral_radius
from torchssm.models._linear.base import KalmanModel
from torchssm.models._linear.diffuse import check_anchored
from torchssm.models._linear.equations import Equation
from torchssm.models._linear.state_guess import (
    constant_columns,
    filled_forward,
    guess_trajectory,
    levels,
    step_scale,
)
from torchssm.models._linear.statistics import all_moments
from torchssm.parameters import Statistics
from torchssm.parameters.internal import inflate, stable_share

Equations = tuple[Equation | None, Equation, Equation]
"""Those of the first state, if it is known, of the moves and of the observations."""


def start_linear(
    model: KalmanModel,
    equations: Equations,
    system: Callable[[Tensor | None, str], F.LinearGaussian],
    batch: Batch,
    attempt: int,
) -> None:
    """Guess the states, then take the M-step that they would give.

    `system` builds the model's system for given inputs and a given kind of start.
    """
    initial, ((_, transition, *_), state_noise), ((offset, observation, *_), noise) = equations
    if model.start == "diffuse":
        check_anchored(observation, state_noise)
    y, before = filled_forward(batch), transition()
    # Learnt dynamics have no offset by default, so they need states about 0.
    centered = not (offset.fixed or transition.fixed)
    seen = y - levels(batch) if centered and observation.fixed else y
    states = guess_trajectory(batch, seen, observation, offset, attempt)
    state_steps, obs_steps = step_scale(states, batch), step_scale(y, batch)
    _set_units(equations, batch, states, center_and_scale(batch.y)[1])
    first_covs = [initial[1]] if initial else []
    for cov in (state_noise, *first_covs):
        cov.set_floor(model.variance_floor * state_steps.square())
    noise.set_floor(model.variance_floor * obs_steps.square())

    if not observation.fixed:  # residuals about the mean are small, and do not cancel
        observation.update(torch.zeros_like(observation()))
        offset.update(levels(batch))
    current = system(batch.inputs, "known" if initial else "diffuse")
    model.maximize(_guessed_moments(current, states, batch, y, state_steps))
    for cov in first_covs:
        inflate(cov, state_steps.square())
    if model.start == "stationary" and spectral_radius(transition()) >= 1:
        step = transition() - before
        transition.update(before + stable_share(before, step) * step)

    # A constant column is fitted exactly, and its variance ends at the floor. It starts there,
    # with coefficients in units of that noise: any larger step would wreck the likelihood.
    exact = constant_columns(batch) & (model.variance_floor > 0)
    inflate(noise, 0.05 * obs_steps.square() * ~exact)
    least = noise.variances().sqrt()
    obs_scale = least.where(exact & (least > 0), center_and_scale(batch.y)[1])
    _set_units(equations, batch, states, obs_scale)


def _guessed_moments(
    system: F.LinearGaussian, states: Tensor, batch: Batch, y: Tensor, steps: Tensor
) -> Statistics:
    """Return the statistics of guessed states, with the gaps in partly observed rows filled in."""
    # Doubt about the guess keeps every noise clear of 0, which EM could not leave.
    doubt = torch.diag(0.25 * steps.square()).expand(*batch.y.shape[:2], -1, -1)
    guess = F.KalmanSmoothed(states, doubt, 0 * doubt[:, 1:], states[:, 0, 0])
    complete = batch.replace(y=y.where(batch.observed.any(-1, keepdim=True), torch.nan))
    return all_moments(complete, system, guess)


def _set_units(equations: Equations, batch: Batch, states: Tensor, obs_scale: Tensor) -> None:
    initial, (dynamics, _), (emission, _) = equations
    state_center, state_scale = center_and_scale(states[batch.valid])
    if initial:
        (mean,), _ = initial
        mean.set_units(state_scale, state_center)
    regressors = [states.new_ones(()), state_center.hypot(state_scale)]
    if batch.inputs is not None and len(dynamics) > len(regressors):
        regressors.append(torch.hypot(*center_and_scale(batch.inputs[batch.valid])))
    for blocks, scale in ((dynamics, state_scale), (emission, obs_scale)):
        for block, size in zip(blocks, regressors, strict=True):
            origin = levels(batch) if block is emission[0] else 0.0
            block.set_units((scale[:, None] / size).reshape(block.shape), origin)
