"""Telling whether the covariance form can be trusted with a problem.

It loses a digit for each factor of 10 between the variance that a sensor sees and the least that
it is left with. A bound on that ratio clears nearly every problem, in a few NumPy calls. The rest
get a closer bound, and failing that a trial run.
"""

from enum import Enum, auto
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchssm._core import apply, deviations, eliminate, push, widen, widest_dtype
from torchssm.functional._kalman import cpu
from torchssm.functional._kalman.innovations import innovate, responses
from torchssm.functional._kalman.operands import Operands

MOST_RATIO = 1e9
_MOST_SCALAR_RATIO = 1e12  # One state seen by one sensor loses digits only in the smoother.
_ZERO = 1e-13  # a variance this small beside its terms is rounding error
_STRIDE = 16  # Gaps are measured on every so many steps.


class Form(Enum):
    """How to solve a problem."""

    COVARIANCE = auto()
    WIDENED = auto()  # the same, but taking no variance for the rounding of float32 operands
    VAGUE_START = auto()
    SQUARE_ROOT = auto()


class Variances(NamedTuple):
    """Rough variances (1|B, m) of each sensor, by their source."""

    start: np.ndarray  # the first state's
    later: np.ndarray  # the most that transitions add, across gaps too
    noise: np.ndarray  # the least of its own, given the sensors before it


@np.errstate(all="ignore")
def suitable_form(operands: Operands) -> Form:
    if widest_dtype(operands.y.device) != torch.float64:
        return Form.COVARIANCE  # The limits here are those of float64.
    start, later, noise = variances(operands)
    is_scalar = operands.observation.shape[-2:] == (1, 1)
    most = _MOST_SCALAR_RATIO if is_scalar else MOST_RATIO
    if (np.maximum(start, later) < most * noise).all():
        return Form.COVARIANCE
    is_vague = ((start > most * (later + noise)) & (later + noise > 0)).any()
    with torch.no_grad():
        if operands.y.shape[1] == 1 and not is_vague:  # a step of a stream
            first = least_variances(operands._replace(transition_cov=operands.initial_cov[:, None]))
            if (start < most * first.cpu().numpy()).all():
                return Form.COVARIANCE
        least = least_variances(operands).cpu().numpy()
        # Exact sensors are stable, unless part of the start is known too.
        is_stable = (later < most * noise).all() or _is_full(operands.initial_cov)
        if is_stable and (later < most * least).all():
            if not (start < most * least).all():
                return Form.VAGUE_START
            return Form.COVARIANCE if operands.y.dtype == torch.float64 else Form.WIDENED
        return Form.SQUARE_ROOT if is_vague or _fails_trial(operands) else Form.COVARIANCE


def variances(operands: Operands) -> Variances:
    """Follow a typical start and a typical shock until each could have reached every sensor."""
    y, lengths, mean, start, moves, kicks, sensors, noise_cov, *_ = operands
    size, noise = mean.shape[1], noise_cov if noise_cov.ndim == 3 else _pivots(noise_cov)
    if moves.shape[1] > 1:
        moves = moves[:, :size]
    if kicks.shape[1] > 1:
        kicks = kicks.diagonal(0, 2, 3).amax(1, keepdim=True).diag_embed()
    if sensors.shape[1] > 1:
        sensors = sensors.abs().amax(1, keepdim=True)
    if noise.shape[1] > 1:
        noise = noise.amin(1, keepdim=True)
    return _variances(y.shape[1], *_on_host(y, lengths, start, moves, kicks, sensors, noise))


def least_variances(operands: Operands) -> Tensor:
    """Return (1|B, m): what one step's noises give each sensor, given the sensors before it."""
    kicks, sensors, noise_cov = map(widen, operands[5:8])
    if kicks.shape[1] > 1:
        sensors, noise_cov = (x[:, 1 - operands.y.shape[1] :] for x in (sensors, noise_cov))
    return _pivots(push(sensors, kicks) + noise_cov, operands.y.dtype).amin(1)


def _variances(num_steps: int, *arrays: np.ndarray) -> Variances:
    y, lengths, start, moves, kicks, sensors, noise = arrays
    size, sensors = start.shape[1], np.abs(sensors[:, 0])
    path = np.empty((min(size, num_steps), max(len(start), len(moves), len(kicks)), size, 2))
    path[0, ..., 0], path[0, ..., 1] = start.diagonal(0, 1, 2), kicks[:, 0].diagonal(0, 1, 2)
    path[0] = np.sqrt(np.abs(path[0]) * _uneven(size))
    for step in range(1, len(path)):
        np.matmul(moves[:, min(step, moves.shape[1]) - 1], path[step - 1], path[step])
    reached = np.square(sensors @ np.abs(path).max(0))
    first, later, noise = reached[..., 0], reached[..., 1], noise[:, 0]
    if num_steps > _STRIDE and (gap := _longest_gap(y, lengths)):
        across = np.linalg.matrix_power(moves[:, -1].astype(float), gap) @ path[0]
        grown = np.square(sensors @ np.abs(across))
        known = np.fmin(1, (later + noise) / first)  # the share of the start that the data leave
        later = np.maximum(later, gap * grown[..., 1] + known * grown[..., 0])
    return Variances(first, later, noise)


def _longest_gap(y: np.ndarray, lengths: np.ndarray) -> int:
    """Return about the most steps in a row that a sensor misses."""
    missing = np.isnan(y[:, ::_STRIDE].swapaxes(1, 2), order="C")
    if not missing.any():
        return 0
    steps = np.arange(missing.shape[2], dtype=np.int32)
    missing &= _STRIDE * steps < lengths[:, None, None]
    since = steps - np.maximum.accumulate(np.where(missing, -1, steps), axis=2)
    return _STRIDE * int(since.max())


def _fails_trial(operands: Operands) -> bool:
    """Filter with the kernels, and look for variances that cancel and for errors that grow."""
    operands = Operands(*(x.detach().cpu() for x in operands))
    mean, cov, total = cpu.filter(operands)
    # What seems impossible may be a small variance that was lost beside a large one.
    first = operands.initial_cov.diagonal(0, 1, 2)
    is_uneven = ((first > 0) & (MOST_RATIO * first < first.amax(1, keepdim=True))).any()
    if not (total.isfinite() | (total.isneginf() & ~is_uneven)).all():
        return True
    found, eps = cov.diagonal(0, 2, 3), torch.finfo(cov.dtype).eps
    if operands.y.dtype != torch.float64:  # The rounded results would show nothing.
        operands = operands.widened()
        mean, cov, _ = cpu.filter(operands)
    steps, wide = innovate(operands, mean, cov), cov.diagonal(0, 2, 3)
    if ((found - wide).abs() > 1e-3 * wide + 16 * eps * steps.cov.diagonal(0, 2, 3)).any():
        return True  # A real variance was taken for the rounding of float32 operands.
    terms = apply(operands.observation.abs(), deviations(steps.cov)).square()
    largest = terms.where(steps.present, 0.0).cummax(1).values
    noise = _pivots(operands.observation_cov)
    left = steps.variances.where(steps.kept, 0.0).maximum(noise)
    is_certain = (noise == 0) & (left <= _ZERO * largest)
    if (steps.present & ~is_certain & (largest > MOST_RATIO * left)).any():
        return True
    # A covariance's error grows as the square of a mean's.
    spread = deviations(steps.cov).amax(1) * torch.from_numpy(_uneven(mean.shape[2]))[:, 0]
    if (steps.kept & is_certain).any():
        steps = innovate(operands, mean, cov, (_ZERO * largest).sqrt().where(noise == 0, 0.0))
    errors = steps.sensor @ responses(operands, steps, spread[..., None])
    return not (errors.square() <= MOST_RATIO).all()


def _pivots(cov: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """Return each coordinate's variance given those before it: 0 if rounding in `dtype`."""
    if cov.shape[-1] == 1:
        return cov[..., 0]
    cov, eps = cov.detach(), torch.finfo(dtype or cov.dtype).eps
    factor, status = torch.linalg.cholesky_ex(cov)
    if not cov.is_cpu:  # Nothing is read back, and all count as 0 if any may be.
        pivots = factor.diagonal(0, -2, -1).square()
        is_clear = (status == 0) & (pivots > eps**0.5 * cov.diagonal(0, -2, -1)).all(-1)
        return pivots.where(is_clear[..., None], 0.0)
    roots = factor.numpy().diagonal(0, -2, -1)
    if not status.numpy().any() and (roots**2 > eps**0.5 * cov.numpy().diagonal(0, -2, -1)).all():
        return torch.from_numpy(roots**2)
    found = eliminate(widen(cov), (4 * eps) ** 0.5 * deviations(widen(cov)))
    return found.pivots * found.kept


def _is_full(cov: Tensor) -> bool:
    return bool((MOST_RATIO * _pivots(cov) > cov.diagonal(0, 1, 2)).all())


@cache
def _uneven(size: int) -> np.ndarray:
    """Return weights (size, 1) near 1 that no ordinary matrix sums to 0."""
    return 0.5 + (np.arange(1, size + 1)[:, None] * (5**0.5 - 1) / 2) % 1


def _on_host(y: Tensor, *others: Tensor) -> list[np.ndarray]:
    """An accelerator is waited for once, and sends only as much of y as shows its gaps."""
    if y.is_cpu:
        return [x.numpy(force=True) for x in (y, *others)]
    tensors = [y[:, ::_STRIDE], *others]
    packed = torch.cat([widen(x.detach()).flatten() for x in tensors]).cpu()
    pieces = packed.split([x.numel() for x in tensors])
    sparse, *arrays = (
        x.reshape(like.shape).numpy() for x, like in zip(pieces, tensors, strict=True)
    )
    return [sparse.repeat(_STRIDE, 1), *arrays]
