"""Starting values and units for an emission that has no closed-form M-step.

Nothing says what its parameters mean, or how far they lie from the data. So they climb by resilient
propagation, which reads only the sign of each slope and finds each entry's step size by itself.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from torchssm._core import Batch, widen
from torchssm.parameters import Constrained, Part, Real
from torchssm.parameters.internal import constrained_in

_MOST_STEPS = 200
_FIRST_STEP, _GROWTH, _SHRINKAGE = 0.1, 1.5, 0.5
_SETTLED = 0.01  # nats that the next step could gain
_FLAT = 0.05  # nats for a unit of a logarithm or a logit, which would otherwise drift for ever
_PROBES = 8


def start_numerically(
    emission: Part, log_prob: Callable[[Batch], Tensor], batch: Batch, weights: Tensor
) -> None:
    """Fit free parameters to weights (B, T, K), and give the real ones units that suit the data."""
    trainable = [p for p in constrained_in(emission) if not p.frozen]
    free = [p for p in trainable if not p.fixed]
    with torch.inference_mode(False), torch.enable_grad():
        # Copies, as no gradient passes a tensor that was made in inference mode.
        batch = batch.select(torch.arange(len(batch.y), device=batch.y.device))
        weights = weights.detach().clone()

        def objective() -> Tensor:
            terms = weights * log_prob(batch).where(weights > 0, 0.0)
            return widen(terms).sum() + emission.log_prior()

        # Locations go first: far from the data, scales and shapes would run to their limits.
        _climb(objective, [p for p in free if isinstance(p, Real)])
        _climb(objective, free)
        if real := [p for p in trainable if type(p) is Real]:
            _set_units(real, log_prob(batch), weights, batch.valid)


def _climb(objective: Callable[[], Tensor], parameters: list[Constrained]) -> None:
    """Leave the parameters at the best point that was seen."""
    if not parameters:
        return
    raws = [p.raw for p in parameters]
    point = best_point = parameters_to_vector(raws).detach()
    kinds = [torch.full_like(p.raw, isinstance(p, Real)) for p in parameters]
    is_real = parameters_to_vector(kinds).bool()
    steps, previous = torch.full_like(point, _FIRST_STEP), torch.zeros_like(point)
    best, has_turned = -math.inf, ~is_real
    for _ in range(_MOST_STEPS):
        _move(raws, point)
        if (found := _value_and_slope(objective, raws)) is None:
            if best == -math.inf:  # The likelihood will show what is wrong.
                return
            point, steps, previous = best_point, steps * _SHRINKAGE**2, torch.zeros_like(point)
            continue
        value, slope = found
        if value > best:
            best, best_point = value, point
        signs = slope.sign().where(is_real | (slope.abs() > _FLAT), 0.0)
        turns = signs * previous < 0
        # A small gain means little until an entry has passed its peak: its steps may be too short.
        has_turned = has_turned | turns
        if (has_turned | (signs == 0)).all() and (slope * signs * steps).sum() < _SETTLED:
            break
        steps = torch.where(signs * previous > 0, steps * _GROWTH, steps)
        steps = torch.where(turns, steps * _SHRINKAGE, steps)
        steps = steps.where(is_real, steps.clamp(max=1))
        previous = signs.masked_fill(turns, 0.0)
        point = point + previous * steps
    _move(raws, best_point)


def _value_and_slope(
    objective: Callable[[], Tensor], raws: list[torch.nn.Parameter]
) -> tuple[float, Tensor] | None:
    """Return None where a step has overflowed, or left a support."""
    try:
        value = objective()
    except (ValueError, torch.linalg.LinAlgError):
        return None
    if not (value.requires_grad and value.isfinite()):
        return None
    slopes = torch.autograd.grad(value, raws, materialize_grads=True)
    slope = torch.cat([each.flatten() for each in slopes])
    return (value.item(), slope) if slope.isfinite().all() else None


@torch.no_grad()
def _move(raws: list[torch.nn.Parameter], point: Tensor) -> None:
    for raw, values in zip(raws, point.split([raw.numel() for raw in raws]), strict=True):
        raw.copy_(values.view_as(raw))


def _set_units(parameters: list[Real], log_probs: Tensor, weights: Tensor, valid: Tensor) -> None:
    """Make each entry's Fisher information 1 for a time step.

    Under random signs, the square of a sum of scores is on average the sum of their squares.
    """
    if not log_probs.requires_grad:
        return
    count, generator = valid.sum(), torch.Generator().manual_seed(0)
    shares = (weights.log() + log_probs.detach()).softmax(-1).nan_to_num(0.0)
    roots = ((shares + 1 / count) * valid[..., None]).sqrt()
    raws, probes = [p.raw for p in parameters], []
    for _ in range(_PROBES):
        signs = 2 * torch.randint(2, roots.shape, generator=generator, device="cpu") - 1
        cotangent = (roots * signs.to(roots)).to(log_probs)
        probes.append(torch.autograd.grad(log_probs, raws, cotangent, True, materialize_grads=True))
    for parameter, scores in zip(parameters, zip(*probes, strict=True), strict=True):
        information = widen(torch.stack(scores)).square().mean(0) / count
        unit = (parameter.unit * information.rsqrt()).to(parameter.unit)
        is_known = unit.isfinite() & (unit != 0)
        parameter.set_units(unit.where(is_known, parameter.unit), parameter().detach())
