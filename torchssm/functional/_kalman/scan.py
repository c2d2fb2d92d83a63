"""The `scan` back end: the Kalman filter and a Bryson-Frazier smoother in O(log T) operations.

Each function here also returns which sequences (B,) it got right, and reads no value on the host.
`accelerator` acts on that verdict.
"""

import torch
from torch import Tensor

from torchssm._core import keep, push, symmetrize, valid_steps
from torchssm.functional._kalman import scan_filter
from torchssm.functional._kalman.operands import Operands
from torchssm.functional._kalman.reference import LinearStep, smooth_cov, smoothing_gain
from torchssm.functional._scan import Parts, at, in_chunks, join, scan_back


def log_likelihood(operands: Operands) -> tuple[Parts, Tensor]:
    log_density, sound = scan_filter.run(operands, 2)
    return _finish(operands, [], log_density, sound)


def filter(operands: Operands) -> tuple[Parts, Tensor]:
    log_density, sound, mean, cov = scan_filter.run(operands, 4)
    valid = valid_steps(operands.lengths, mean.shape[1])
    return _finish(operands, [keep(valid, mean[..., 0]), keep(valid, cov)], log_density, sound)


def smooth(operands: Operands) -> tuple[Parts, Tensor]:
    log_density, sound, *steps = scan_filter.run(operands, len(scan_filter.Steps._fields))
    valid = valid_steps(operands.lengths, log_density.shape[1])
    moving = operands.transition, operands.transition_cov, operands.transition_offset
    mean, cov, score, information, _ = at(steps, slice(-1, None))
    earlier = [valid[:, 1:], *moving, *at(steps, slice(-1))]
    _, (*moments, cross_cov) = in_chunks(
        _smooth_chunk, (score, information, cov), earlier, 8 * cov.numel(), reverse=True
    )
    mean, cov = join(moments, (mean, cov))
    results = keep(valid, mean[..., 0]), keep(valid, cov), keep(valid[:, 1:], cross_cov)
    return _finish(operands, results, log_density, sound)


def _smooth_chunk(carry: Parts, chunk: Parts) -> tuple[Parts, Parts]:
    """Run the two linear recursions of the sequential smoother, each as a scan."""
    move = LinearStep(*scan_filter.transitions(*chunk[:4]))
    mean, cov, own_score, own_information, retained = chunk[4:]
    elements = (move.matrix @ retained).mT, own_information, own_score
    information, score = scan_back((carry[1], carry[0]), elements, _combine, _advance)
    ahead, gain = cov @ move.matrix.mT, smoothing_gain(cov, move, information[:, 1:])
    # The smoothed covariance is affine in the next one: this is its constant, and `gain` its slope.
    constant, link = smooth_cov(cov, move, information[:, 1:], gain, torch.zeros_like(cov))
    smoothed = symmetrize(scan_back(carry[2:], (gain, constant), _combine, _advance)[0])
    outputs = mean + ahead @ score[:, 1:], smoothed[:, :-1], gain @ smoothed[:, 1:] + link
    return at((score, information, smoothed), slice(1)), outputs


def _advance(state: Parts, element: Parts) -> Parts:
    """Map a symmetric matrix, and a vector if there is one, through a slope and their constants."""
    slope, constant, *offsets = element
    vectors = [slope @ vector + offset for vector, offset in zip(state[1:], offsets, strict=True)]
    return [push(slope, state[0]) + constant, *vectors]


def _combine(first: Parts, second: Parts) -> Parts:
    return [second[0] @ first[0], *_advance(first[1:], second)]


def _finish(
    operands: Operands, moments: Parts, log_density: Tensor, sound: Tensor
) -> tuple[Parts, Tensor]:
    results, exact = [*moments, log_density.sum(1)], sound.all(1)
    for result in results:  # A long product can overflow where single steps do not.
        exact = exact & result[..., None].isfinite().flatten(1).all(1)
    return [result.to(operands.y.dtype) for result in results], exact
