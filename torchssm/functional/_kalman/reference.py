"""The `torch` back end: a Joseph-form Kalman filter and a Bryson-Frazier smoother.

Neither inverts a state covariance, so values and gradients hold when those are singular. Both
subtract covariances, which float32 does not survive, so they run in the device's widest dtype.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchssm._core import (
    apply,
    deviations,
    eliminate,
    identity_like,
    keep,
    push,
    symmetrize,
    valid_steps,
    widen,
)
from torchssm.functional._gaussian import joseph
from torchssm.functional._kalman import skips
from torchssm.functional._kalman.operands import Operands
from torchssm.functional._layout import per_step

_REFINEMENTS = 4


class LinearStep(NamedTuple):
    """One step of `matrix @ x + offset + noise`."""

    matrix: Tensor
    cov: Tensor
    offset: Tensor


class Belief(NamedTuple):
    mean: Tensor
    cov: Tensor
    # The rounding error in `cov`, in units of eps. Without it, what is left of a variance after an
    # exact observation could not be told from a variance that is small.
    rounding: Tensor


class _Step(NamedTuple):
    """What the filter leaves for the smoother."""

    filtered: Belief
    log_density: Tensor
    kept: Tensor  # False for the coordinates that were skipped
    score: Tensor  # the gradient of `log_density` in the predicted mean
    information: Tensor  # minus its Hessian
    retained: Tensor  # I - gain @ observation: the share of the prediction's error that remains


def log_likelihood(operands: Operands, audit: bool = True) -> Tensor:
    return total_log_density(_forward(operands, transition_steps(operands)), operands, audit)


def filter(operands: Operands, audit: bool = True) -> tuple[Tensor, Tensor, Tensor]:
    steps = _forward(operands, transition_steps(operands))
    means, covs = [step.filtered.mean for step in steps], [step.filtered.cov for step in steps]
    return (
        collect(means, operands),
        collect(covs, operands),
        total_log_density(steps, operands, audit),
    )


def smooth(operands: Operands, audit: bool = True) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    transitions = transition_steps(operands)
    steps = _forward(operands, transitions)
    last = steps[-1]
    means, covs, crosses = [last.filtered.mean], [last.filtered.cov], [last.filtered.cov]
    score, information = last.score, last.information  # of all later steps, in the next prediction
    for index in reversed(range(len(transitions))):
        step, transition = steps[index], transitions[index]
        means.append(step.filtered.mean + apply(step.filtered.cov @ transition.matrix.mT, score))
        gain = smoothing_gain(step.filtered.cov, transition, information)
        cov, cross = smooth_cov(step.filtered.cov, transition, information, gain, covs[-1])
        covs.append(cov)
        crosses.append(cross)
        back = (transition.matrix @ step.retained).mT
        score = step.score + apply(back, score)
        information = step.information + push(back, information)
    mean, cov, cross_cov = (collect(values[::-1], operands) for values in (means, covs, crosses))
    # The last cross-covariance only held a place, so that T=1 has something to stack.
    return mean, cov, cross_cov[:, :-1], total_log_density(steps, operands, audit)


def _forward(operands: Operands, transitions: list[LinearStep]) -> list[_Step]:
    y, present = operands.y, operands.present()
    sensors = linear_steps(
        operands.observation, operands.observation_cov, operands.observation_offset, y.shape[1]
    )
    cov = symmetrize(widen(operands.initial_cov)).expand(y.shape[0], -1, -1)
    belief = Belief(widen(operands.initial_mean), cov, torch.zeros_like(cov))
    steps: list[_Step] = []
    for index, value in enumerate(widen(y.where(present, 0.0)).unbind(1)):
        if index:
            belief = _predict(steps[-1].filtered, transitions[index - 1])
        sensor = restrict(sensors[index], present[:, index])
        steps.append(_update(belief, sensor, value, torch.finfo(y.dtype).eps))
    return steps


def _predict(belief: Belief, transition: LinearStep) -> Belief:
    matrix, noise_cov, offset = transition
    return Belief(
        apply(matrix, belief.mean) + offset,
        symmetrize(push(matrix, belief.cov) + noise_cov),
        push_rounding(matrix, belief),
    )


def _update(belief: Belief, sensor: LinearStep, y: Tensor, data_eps: float) -> _Step:
    matrix, noise_cov, offset = sensor
    eps = torch.finfo(y.dtype).eps
    rounding = 4 * (
        eps**0.5 * deviations(push_rounding(matrix, belief))
        + (data_eps / 4) ** 0.5 * deviations(noise_cov)
    )
    factor = eliminate(push(matrix, belief.cov) + noise_cov, rounding)
    surprise = apply(factor.inverse, y - apply(matrix, belief.mean) - offset)
    terms = surprise.square() / factor.pivots + (2 * math.pi * factor.pivots).log()

    magnitude = y.abs() + apply(matrix.abs(), belief.mean.abs()) + offset.abs()
    slack = apply(factor.inverse.abs(), data_eps**0.5 * magnitude + 8 * rounding)
    without_density = torch.zeros_like(terms).masked_fill(surprise.abs() > slack, torch.inf)
    log_density = -0.5 * terms.where(factor.kept, without_density).sum(-1)

    # Work with the independent values. Summed over them first, a precise one's large weights would
    # round away a vague one's small weights, which the covariance then multiplies.
    design = factor.inverse @ matrix
    weighted = (design * (factor.kept / factor.pivots)[..., None]).mT
    gain = belief.cov @ weighted
    retained = torch.eye(gain.shape[-2], dtype=y.dtype, device=y.device) - gain @ design
    # The gain's own error enters the Joseph form only at second order.
    gain_error = torch.diag_embed(eps**0.5 * deviations(belief.cov).square())
    filtered = Belief(
        belief.mean + apply(gain, surprise),
        joseph(belief.cov, retained, gain @ factor.inverse, noise_cov),
        push_rounding(retained, belief) + gain_error,
    )
    score = apply(weighted, surprise)
    return _Step(filtered, log_density, factor.kept, score, weighted @ design, retained)


def smoothing_gain(filtered: Tensor, transition: LinearStep, information: Tensor) -> Tensor:
    """Regress a state on the next, in the directions that later steps reveal, with no inverse.

    The information about a vague direction has few correct digits. Each refinement adds as many.
    """
    filtered, matrix, noise_cov, information = (
        part.detach() for part in (filtered, transition.matrix, transition.cov, information)
    )
    ahead = filtered @ matrix.mT
    predicted = matrix @ ahead + noise_cov
    ahead, predicted, information = (x.flatten(0, -3) for x in (ahead, predicted, information))
    gain = ahead.bmm(information)
    for _ in range(_REFINEMENTS):  # gain += (ahead - gain @ predicted) @ information
        gain = gain.baddbmm(ahead.baddbmm(gain, predicted, alpha=-1), information)
    return gain.view_as(filtered)


def smooth_cov(
    filtered: Tensor, transition: LinearStep, information: Tensor, gain: Tensor, next_cov: Tensor
) -> tuple[Tensor, Tensor]:
    """Return a state's smoothed covariance, and its cross-covariance with the next state.

    Subtracting what later steps reveal from `filtered` would lose every digit after a vague start.
    So the state is split as `gain @ next_state + rest`, and only the rest is smoothed that way.
    The split is exact for any constant gain, and accurate for one that leaves little in the rest.
    """
    matrix, noise_cov, _ = transition
    identity = identity_like(matrix)
    retained = identity - gain @ matrix
    link = retained @ filtered @ matrix.mT - gain @ noise_cov  # Cov(rest, next state), filtered
    rest_cov = push(retained, filtered) + push(gain, noise_cov) - push(link, information)
    link = link @ (identity - information @ (push(matrix, filtered) + noise_cov))  # now smoothed
    cov = rest_cov + push(gain, next_cov) + 2 * link @ gain.mT
    return symmetrize(cov), gain @ next_cov + link


def push_rounding(matrix: Tensor, belief: Belief) -> Tensor:
    """Carry the rounding error through `push`, and add that of the product itself."""
    matrix = matrix.detach()
    fresh = apply(matrix.abs(), deviations(belief.cov)).square()
    return push(matrix, belief.rounding) + torch.diag_embed(fresh)


def restrict(sensor: LinearStep, present: Tensor) -> LinearStep:
    """Make missing coordinates a certain 0, which the update skips."""
    pairs = present[:, :, None] & present[:, None, :]
    return LinearStep(
        keep(present, sensor.matrix), keep(pairs, sensor.cov), keep(present, sensor.offset)
    )


def transition_steps(operands: Operands) -> list[LinearStep]:
    """Return the T-1 transitions. They are 0 past a length, so that nothing overflows there."""
    count = operands.y.shape[1] - 1
    maps = linear_steps(
        operands.transition, operands.transition_cov, operands.transition_offset, count
    )
    taken = valid_steps(operands.lengths - 1, count)
    return [
        LinearStep(*(keep(taken[:, t], part) for part in parts)) for t, parts in enumerate(maps)
    ]


def linear_steps(matrix: Tensor, cov: Tensor, offset: Tensor, count: int) -> list[LinearStep]:
    parts = widen(matrix), symmetrize(widen(cov)), widen(offset)
    return list(map(LinearStep, *(per_step(part, count) for part in parts)))


def collect(values: list[Tensor], operands: Operands) -> Tensor:
    valid = valid_steps(operands.lengths, len(values))
    return keep(valid, torch.stack(values, 1)).to(operands.y.dtype)


def total_log_density(steps: Sequence[Any], operands: Operands, audit: bool = True) -> Tensor:
    """Sum the steps' `log_density`. With `audit`, a mistake in their `kept` gives +inf."""
    terms = torch.stack([step.log_density for step in steps], 1)
    # The first infinity decides: after it, the filter follows data that it could not explain.
    total = terms.where(terms.isinf().cumsum(1) - terms.isinf().long() == 0, 0.0).sum(1)
    total = keep(~total.isneginf(), total, -torch.inf)
    if audit:
        mistaken = skips.mistaken(torch.stack([step.kept for step in steps], 1), operands)
        total = total.masked_fill(mistaken & ~total.isnan(), torch.inf)
    return total.to(operands.y.dtype)
