"""The Kalman filter as an associative scan, after Särkkä and García-Fernández.

A run of steps is summed up by its last state given the state before it and its observations, and
by what those observations say of the state before it. That needs each observation to have a density
given the previous state, and it can round badly. So the scan only proposes the belief before each
step. An ordinary step is then taken from all of them at once, and must land on the next proposal.
"""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchssm._core import (
    deviations,
    identity_like,
    invert_triangle,
    keep,
    push,
    symmetrize,
    valid_steps,
    widen,
)
from torchssm.functional._gaussian import joseph, observed_block
from torchssm.functional._kalman.operands import Operands
from torchssm.functional._scan import Parts, at, in_chunks, join, scan

_MOST_LEADING_STEPS = 16


class Steps(NamedTuple):
    """The filter's results, as (B, T, ...) in the widest dtype. Vectors are columns."""

    log_density: Tensor
    sound: Tensor  # False where the step cannot be trusted
    mean: Tensor
    cov: Tensor
    score: Tensor  # the gradient of `log_density` in the predicted mean
    information: Tensor  # minus its Hessian
    retained: Tensor  # I - gain @ observation


def run(operands: Operands, num_fields: int) -> Parts:
    """Return the first `num_fields` fields of `Steps`, without reading any value on the host."""
    y, data_eps = operands.y, torch.finfo(operands.y.dtype).eps
    valid = valid_steps(operands.lengths, y.shape[1])
    sensing = [
        y,
        operands.present(),
        operands.observation,
        operands.observation_cov,
        operands.observation_offset,
    ]
    start = widen(operands.initial_mean)[:, None, :, None], widen(operands.initial_cov)[:, None]
    sensors = _sensors(*at(sensing, slice(1)))
    first = _update((start[0], symmetrize(start[1])), sensors, data_eps)[0]
    if y.shape[1] == 1:
        return first[:num_fields]
    moving = operands.transition, operands.transition_cov, operands.transition_offset
    later = [part[:, 1:] if part.shape[1] > 1 else part for part in sensing]
    # A step keeps a few dozen temporaries of this size alive.
    entries = 8 * y.shape[0] * max(operands.observation.shape[-2:]) ** 2
    function = partial(_chunk, data_eps, num_fields)
    _, rest = in_chunks(function, (first.mean, first.cov), [valid[:, 1:], *moving, *later], entries)
    return join(first[:num_fields], rest)


def transitions(taken: Tensor, matrix: Tensor, cov: Tensor, offset: Tensor) -> Parts:
    """Give each step its own matrix, covariance and offset: 0 past a length."""
    parts = widen(matrix), symmetrize(widen(cov)), widen(offset)[..., None]
    return [keep(taken, part) for part in parts]


def _sensors(y: Tensor, present: Tensor, matrix: Tensor, cov: Tensor, offset: Tensor) -> Parts:
    """Turn each missing coordinate into unit noise that was seen to be 0."""
    cov = observed_block(symmetrize(widen(cov)), present)
    value = keep(present, widen(y) - offset)[..., None]
    return keep(present, widen(matrix)), cov, value, present


def _chunk(data_eps: float, num_fields: int, belief: Parts, chunk: Parts) -> tuple[Parts, Parts]:
    moves, sensors = transitions(*chunk[:4]), _sensors(*chunk[4:])
    matrix, noise_cov, offset = moves
    alone = _update((offset, noise_cov), sensors, data_eps)[0]
    elements = [
        alone.retained @ matrix,
        alone.mean,
        alone.cov,
        matrix.mT @ alone.score,
        push(matrix.mT, alone.information),
    ]
    # A vague start would cost the scan its digits. It takes up to n plain steps to wear off.
    lead = min(matrix.shape[-1], _MOST_LEADING_STEPS, matrix.shape[1] - 1)
    beliefs = [belief]
    for index in range(lead):
        now = slice(index, index + 1)
        step = _update(_predict(beliefs[-1], at(moves, now)), at(sensors, now), data_eps)[0]
        beliefs.append((step.mean, step.cov))
    proposed = scan(beliefs.pop(), at(elements, slice(lead, -1)), _combine, _advance)
    predicted = _predict(join(*beliefs, proposed), moves)
    steps, gain = _update(predicted, sensors, data_eps)
    evidence = steps.mean, steps.cov, *predicted, gain, sensors[2]
    agreed = _agree(at(proposed, slice(1, None)), at(evidence, slice(lead, -1)), data_eps)
    steps = steps._replace(sound=steps.sound & alone.sound & agreed[:, None])
    return at((steps.mean, steps.cov), slice(-1, None)), steps[:num_fields]


def _predict(belief: Parts, move: Parts) -> Parts:
    matrix, noise_cov, offset = move
    return matrix @ belief[0] + offset, symmetrize(push(matrix, belief[1]) + noise_cov)


def _update(belief: Parts, sensor: Parts, data_eps: float) -> tuple[Steps, Tensor]:
    """Take a Joseph-form step, and return its gain too."""
    (mean, cov), (matrix, noise_cov, value, present) = belief, sensor
    factor, failure = torch.linalg.cholesky_ex(symmetrize(push(matrix, cov) + noise_cov))
    whiten = invert_triangle(factor)
    surprise, white_matrix = whiten @ (value - matrix @ mean), whiten @ matrix
    constants = 2 * factor.diagonal(dim1=-2, dim2=-1).log() + math.log(2 * math.pi)
    log_density = -0.5 * keep(present, surprise[..., 0].square() + constants).sum(-1)

    # Each conditional variance must keep half its digits, and exceed the noise's own rounding.
    reach = matrix.detach().abs() @ deviations(cov)[..., None]
    rounding = torch.finfo(cov.dtype).eps ** 0.25 * reach
    rounding = rounding + 4 * data_eps**0.5 * deviations(noise_cov)[..., None]
    sound = (failure == 0) & (whiten.detach().abs() @ rounding < 1)[..., 0].all(-1)

    gain = cov @ white_matrix.mT @ whiten
    retained, score = identity_like(cov) - gain @ matrix, white_matrix.mT @ surprise
    filtered = mean + cov @ score, joseph(cov, retained, gain, noise_cov)
    information = white_matrix.mT @ white_matrix
    return Steps(log_density, sound, *filtered, score, information, retained), gain


def _advance(belief: Parts, element: Parts) -> Parts:
    return _carry(belief, element, _shrinkage(belief[1], element[4]))


def _combine(earlier: Parts, later: Parts) -> Parts:
    matrix, mean, cov, score, information = earlier
    shrinkage = _shrinkage(cov, later[4])
    kept = shrinkage @ matrix
    return [
        later[0] @ kept,
        *_carry((mean, cov), later, shrinkage),
        kept.mT @ (later[3] - later[4] @ mean) + score,
        symmetrize(kept.mT @ later[4] @ matrix + information),
    ]


def _carry(belief: Parts, element: Parts, shrinkage: Tensor) -> Parts:
    """Condition a belief on a run's observations, and move it to the run's last step."""
    (mean, cov), (matrix, offset, noise_cov, score, _) = belief, element
    through = matrix @ shrinkage
    moved_cov = symmetrize(through @ cov @ matrix.mT + noise_cov)
    return through @ (mean + cov @ score) + offset, moved_cov


def _shrinkage(cov: Tensor, information: Tensor) -> Tensor:
    return torch.linalg.inv_ex(identity_like(cov) + cov @ information)[0]


def _agree(proposed: Parts, evidence: Parts, data_eps: float) -> Tensor:
    """Tell for each sequence whether proposals equal the steps, in their own standard deviations.

    The second term of each allowance is the rounding of the step itself.
    """
    mean, cov, predicted_mean, predicted_cov, gain, value = (x.detach() for x in evidence)
    eps = torch.finfo(cov.dtype).eps
    tolerance, rounding = max(8 * data_eps, eps**0.55), 256 * eps
    spread, prior_spread = deviations(cov)[..., None], deviations(predicted_cov)[..., None]
    magnitude = predicted_mean.abs() + gain.abs() @ value.abs() + prior_spread
    mean_slack = tolerance * spread + rounding * magnitude
    blur = rounding * prior_spread
    cov_slack = tolerance * spread * spread.mT + blur * (spread + blur).mT + spread * blur.mT
    close = ((proposed[0] - mean).abs() <= mean_slack) & ((proposed[1] - cov).abs() <= cov_slack)
    return close.flatten(1).all(1)
