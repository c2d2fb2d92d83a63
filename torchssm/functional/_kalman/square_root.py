"""The square-root back end: a filter and a smoother that carry factors of the covariances.

A state is its predicted mean plus `factor @ u`, with u standard normal. Observing and predicting
project and rotate u, so nothing is squared and no state covariance is inverted.

Gradients pass through the factors too. Rotations are held constant, which is exact to first order
at any rank. What no factor can express, such as a zero variance growing, the covariance form adds.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple, NoReturn

import torch
from torch import Tensor

from torchssm._core import (
    Elimination,
    apply,
    deviations,
    eliminate,
    identity_like,
    keep,
    push,
    readable,
    symmetrize,
    valid_steps,
    widen,
)
from torchssm.functional._kalman import reference
from torchssm.functional._kalman.first_order import Exact, first_order
from torchssm.functional._kalman.operands import Operands
from torchssm.functional._kalman.reference import Belief, LinearStep, total_log_density
from torchssm.functional._layout import per_step

_MOST_DRIFT = 1e-2  # in standard deviations, of a bound on rounding that is seldom near the truth
_ROUNDINGS = 64  # how many roundings a value may hold


class _Projection(NamedTuple):
    """An innovation `rows @ e` of standard normal sources e, coordinate by coordinate."""

    inverse: Tensor  # (B, m, m): from the innovation to independent values
    scales: Tensor  # (B, m), conditional standard deviations; 1 where skipped
    kept: Tensor  # (B, m)
    loading: Tensor  # (B, n, m): the regression of u on the independent values
    rest: Tensor  # (B, n, m + n): what is left of u, in terms of the sources


class _Step(NamedTuple):
    """The filter after one step. Given the data so far, u is `shift + rest @ e`."""

    filtered: Belief
    log_density: Tensor
    kept: Tensor
    factor: Tensor
    shift: Tensor
    rest: Tensor
    blur: Tensor  # (B, n, n): the covariance of the mean's error, if each value is off by its size


class _Move(NamedTuple):
    """A prediction's error as `spread @ s`, where s holds the step's sources e, then the noise."""

    spread: Tensor  # (B, n, m + 2n)
    rotation: Tensor  # (B, m + 2n, m + 2n): its first n columns take the next u to s
    singular: Tensor  # (B,), whether the predicted covariance is


def log_likelihood(operands: Operands) -> Tensor:
    total = total_log_density(_forward(operands)[0], operands)
    return _completed(
        [total], operands, lambda given: [reference.log_likelihood(given, audit=False)]
    )[0]


def filter(operands: Operands) -> tuple[Tensor, Tensor, Tensor]:
    steps, _ = _forward(operands)
    means, covs = [step.filtered.mean for step in steps], [step.filtered.cov for step in steps]
    moments = [reference.collect(values, operands) for values in (means, covs)]
    return _completed(
        [*moments, total_log_density(steps, operands)],
        operands,
        partial(reference.filter, audit=False),
    )


def smooth(operands: Operands) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    steps, moves = _forward(operands)
    mean, cov, cross_cov = (reference.collect(x, operands) for x in _backward(steps, moves))
    results = [mean, cov, cross_cov[:, :-1], total_log_density(steps, operands)]
    *moments, total = _completed(results, operands, partial(reference.smooth, audit=False))
    singular = torch.zeros_like(operands.lengths, dtype=torch.bool)
    for index, move in enumerate(moves):
        singular = singular | (move.singular & (index + 1 < operands.lengths))
    # Where a prediction is singular, the rotations have no derivative.
    if total.requires_grad and (not readable(singular) or singular.any()):
        pairs = zip(moments, reference.smooth(operands, audit=False), strict=False)
        moments = [keep(singular, x.detach() + _differential(other), x) for x, other in pairs]
    return first_order([*moments, total], operands, _refuse_second_derivatives)


def _forward(operands: Operands) -> tuple[list[_Step], list[_Move]]:
    y, count = operands.y, operands.y.shape[1]
    valid = valid_steps(operands.lengths, count)
    present, transitions = operands.present(), reference.transition_steps(operands)
    sensors = reference.linear_steps(
        operands.observation, operands.observation_cov, operands.observation_offset, count
    )
    kicks = per_step(cov_factor(operands.transition_cov), count - 1)
    errors = per_step(cov_factor(operands.observation_cov), count)
    factor = cov_factor(operands.initial_cov).expand(len(y), -1, -1)
    belief = Belief(widen(operands.initial_mean), _gram(factor), torch.zeros_like(factor))
    steps: list[_Step] = []
    moves, blur = [], torch.zeros_like(factor)
    for t, value in enumerate(widen(y.where(present, 0.0)).unbind(1)):
        if t:
            kick = keep(valid[:, t], kicks[t - 1])
            belief, factor, move = _predict(steps[-1], transitions[t - 1], kick)
            moves.append(move)
            blur = push(transitions[t - 1].matrix.detach(), steps[-1].blur)
        sensor = reference.restrict(sensors[t], present[:, t])
        error = keep(present[:, t], errors[t])
        steps.append(_update(belief, factor, blur, sensor, error, value, y.dtype))
    return steps, moves


def _predict(step: _Step, transition: LinearStep, kick: Tensor) -> tuple[Belief, Tensor, _Move]:
    spread = torch.cat([transition.matrix @ step.factor @ step.rest, kick], -1)
    rotation, upper = torch.linalg.qr(spread.detach().mT, mode="complete")
    factor = spread @ rotation[..., : kick.shape[-1]]
    belief = Belief(
        apply(transition.matrix, step.filtered.mean) + transition.offset,
        _gram(factor.detach()),
        reference.push_rounding(transition.matrix, step.filtered),
    )
    share, scales = torch.finfo(factor.dtype).eps ** 0.75, deviations(belief.cov)
    dependent = upper.diagonal(dim1=-2, dim2=-1).abs() <= share * scales
    known = scales <= share * deviations(belief.rounding)
    return belief, factor, _Move(spread, rotation, (dependent | known).any(-1))


def _update(
    belief: Belief,
    factor: Tensor,
    blur: Tensor,
    sensor: LinearStep,
    error: Tensor,
    y: Tensor,
    dtype: torch.dtype,
) -> _Step:
    matrix, noise_cov, offset = sensor
    eps, data_eps = torch.finfo(y.dtype).eps, torch.finfo(dtype).eps
    drift = eps * deviations(reference.push_rounding(matrix, belief))
    rounding = 16 * drift + data_eps**0.5 * deviations(noise_cov)
    split = _project(torch.cat([error, matrix @ factor], -1), rounding)
    surprise = apply(split.inverse, y - apply(matrix, belief.mean) - offset)
    white = surprise.where(split.kept, 0.0) / split.scales
    terms = white.square() + 2 * split.scales.log() + math.log(2 * math.pi)

    with torch.no_grad():
        magnitude = y.abs() + apply(matrix.abs(), belief.mean.abs()) + offset.abs()
        slack = apply(split.inverse.abs(), data_eps**0.5 * magnitude + 8 * rounding)
        is_off = surprise.abs() > slack
        without_density = torch.zeros_like(terms).masked_fill(is_off, torch.inf)
        # Exact sensors can amplify rounding, until it may be why a certain value is off.
        exposure = deviations(push(split.inverse @ matrix, blur))
        is_unclear = is_off & (surprise.abs() <= _ROUNDINGS * data_eps * exposure)
        is_swamped = drift + 100 * eps * exposure > _MOST_DRIFT * split.scales
        is_swamped = is_swamped & (y.dtype == torch.float64)  # In float32 the bound says little.
        is_lost = is_swamped.where(split.kept, is_unclear).any(-1)
        gain = factor @ split.loading @ (split.inverse / split.scales[..., None])
        gain_error = _gram(gain * apply(matrix.abs(), deviations(belief.cov))[:, None])
        retained = identity_like(factor) - gain @ matrix
        carried = reference.push_rounding(retained, belief) + gain_error
        blur = push(retained, blur) + _gram(gain * magnitude[:, None])

    shift = apply(split.loading, white)
    filtered = Belief(belief.mean + apply(factor, shift), _gram(factor @ split.rest), carried)
    log_density = -0.5 * terms.where(split.kept, without_density).sum(-1)
    log_density = log_density.masked_fill(is_lost, torch.inf)
    return _Step(filtered, log_density, split.kept, factor, shift, split.rest, blur)


def _project(rows: Tensor, rounding: Tensor) -> _Projection:
    """Orthogonalise (B, m, m + n) by modified Gram-Schmidt, skipping rows that are only rounding.

    The rows of u and an identity matrix ride along, to record what each elimination does.
    """
    size, m, width = rows.shape
    sources = identity_like(rows).expand(size, -1, -1)
    rows, inverse = torch.cat([rows, sources[:, m:]], 1), sources[..., :m]
    weights, scales, kept, loading = [], [], [], []
    for index in range(m):
        weights.append(inverse[:, index])
        norm = torch.linalg.vector_norm(rows[:, index], dim=-1)
        kept.append(~(norm <= (weights[-1].abs() * rounding).sum(-1)))
        scales.append(norm.where(kept[-1], 1.0))
        direction = keep(kept[-1], rows[:, index] / scales[-1][:, None])
        overlap = rows @ direction[..., None]
        rows = rows - overlap * direction[:, None]
        inverse = inverse - overlap * (weights[-1] / scales[-1][:, None])[:, None]
        loading.append(overlap[:, m:width])
    inverse, scale, mask = (torch.stack(x, 1) for x in (weights, scales, kept))
    return _Projection(inverse, scale, mask, torch.cat(loading, -1), rows[:, m:])


def _backward(steps: list[_Step], moves: list[_Move]) -> tuple[list[Tensor], ...]:
    """Smooth u. Return means, covariances, and cross-covariances with a spare one at the end."""
    filtered, _, _, factor, mean, spread, _ = steps[-1]
    later = factor @ spread
    means, covs, crosses = [filtered.mean], [filtered.cov], [filtered.cov]
    for step, move in zip(steps[-2::-1], moves[::-1], strict=True):
        link, unseen = (step.rest @ x[:, : step.rest.shape[-1]] for x in _split_sources(move))
        correction, carried = apply(link, mean), link @ spread
        means.append(step.filtered.mean + apply(step.factor, correction))
        crosses.append(step.factor @ carried @ later.mT)
        mean, spread = step.shift + correction, torch.cat([carried, unseen], -1)
        spread = spread @ torch.linalg.qr(spread.detach().mT).Q
        later = step.factor @ spread
        covs.append(_gram(later))
    return means[::-1], covs[::-1], crosses[::-1]


def _split_sources(move: _Move) -> tuple[Tensor, Tensor]:
    """Return the directions that reach the next state and those that do not, differentiably."""
    seen, unseen = move.rotation.tensor_split([move.spread.shape[-2]], -1)
    if not move.spread.requires_grad:
        return seen, unseen
    factor = move.spread.detach() @ seen
    factor = keep(~move.singular, factor, identity_like(factor))
    tilt = torch.linalg.solve_triangular(factor, _differential(move.spread) @ unseen, upper=False)
    return seen + unseen @ tilt.mT, unseen - seen @ tilt


def _completed(results: Sequence[Tensor], operands: Operands, covariance_form: Exact) -> Any:
    """Add the gradient of singular covariances in the directions that their factors lack."""
    covs = {name: x for name, x in operands._asdict().items() if name.endswith("_cov")}
    growing = {name: beyond_factor(cov) for name, cov in covs.items() if cov.requires_grad}
    growing = {name: cov for name, cov in growing.items() if cov.requires_grad}
    if growing and torch.is_grad_enabled():
        others = covariance_form(Operands(*map(Tensor.detach, operands))._replace(**growing))
        results = [x + _differential(other) for x, other in zip(results, others, strict=True)]
    return first_order(results, operands, _refuse_second_derivatives)


def beyond_factor(cov: Tensor) -> Tensor:
    """Return `cov` with only the part of its gradient that `cov_factor` does not carry."""
    lower, inverse, _, kept = _eliminate(cov.detach())
    if readable(kept) and kept.all():
        return cov.detach()
    order = torch.arange(cov.shape[-1], device=cov.device)
    dropped = ~kept[..., torch.minimum(order[:, None], order)]
    change = push(lower, dropped * push(inverse, _differential(widen(cov))))
    return cov.detach() + change.to(cov.dtype)


def cov_factor(cov: Tensor) -> Tensor:
    """Return a lower-triangular factor in the widest dtype."""
    lower, _, pivots, kept = _eliminate(cov)
    return lower * (kept * pivots.sqrt())[..., None, :]


def _eliminate(cov: Tensor) -> Elimination:
    """Eliminate in the widest dtype, dropping what is rounding in the given one."""
    return eliminate(widen(cov), (4 * torch.finfo(cov.dtype).eps) ** 0.5 * deviations(widen(cov)))


def _gram(factor: Tensor) -> Tensor:
    return symmetrize(factor @ factor.mT)


def _differential(value: Tensor) -> Tensor:
    """Return zeros that have the gradient of `value`."""
    return (value - value.detach()).where(value.isfinite(), 0.0)


def _refuse_second_derivatives(operands: Operands) -> NoReturn:
    raise NotImplementedError(
        "square_root=True gives first derivatives only. For create_graph=True or a Hessian, "
        "use square_root=False."
    )
