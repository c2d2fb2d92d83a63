"""Resampling by entropic optimal transport: a smooth function of particles and weights.

The plan moves the weighted particles onto the same points with equal weights, and each new
particle is the average of what it receives. Row i of the plan, normalised, is
`softmax_j(potential[j] + log_weights[j] - cost[i, j])`.
"""

import math
import warnings
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchssm._core import check_memory
from torchssm.filters._engine.warnings import ConvergenceWarning

_MAX_SWEEPS = 2000
_PLAN_ENTRIES = 2**20  # Sequences are solved in groups whose plans hold about this many entries.


def transport(particles: Tensor, log_weights: Tensor, epsilon: float) -> Tensor:
    """Turn particles (B, N, n) with log-weights (B, N) into equally weighted ones (B, N, n).

    The cost is the mean squared difference of standardised coordinates, so `epsilon` has no unit.
    The weighted mean is kept, and the spread shrinks by more as `epsilon` grows. A sweep takes
    O(N²) time; the graph keeps O(N) numbers a sequence, however many sweeps were needed.
    """
    count = particles.shape[1]
    check_memory("Transport", 3 * count**2 * particles.itemsize, particles, num_particles=count)
    centre = particles.mean(1, keepdim=True)
    centred = particles - centre
    variance = centred.square().mean(1, keepdim=True)
    scale = (torch.where(variance > 0, variance, 1) * particles.shape[2] * epsilon).sqrt()
    size = max(1, _PLAN_ENTRIES // particles.shape[1] ** 2)
    groups = zip((centred / scale).split(size), log_weights.log_softmax(1).split(size), strict=True)
    return centre + scale * torch.cat([_Transport.apply(*group) for group in groups])


class _Transport(torch.autograd.Function):
    """Differentiates Sinkhorn's fixed point implicitly, so that no sweep is stored."""

    @staticmethod
    def forward(ctx: Any, points: Tensor, log_weights: Tensor) -> Tensor:
        cost = _cost(points)
        potential = _solve(cost, log_weights)
        ctx.save_for_backward(points, log_weights, potential)
        return _plan(potential, cost, log_weights) @ points

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, ...]:
        points, log_weights, potential = (x.detach().requires_grad_() for x in ctx.saved_tensors)
        with torch.enable_grad():
            cost = _cost(points)
            plan = _plan(potential, cost, log_weights)
            moved = plan @ points
            log_columns = _log_columns(potential, cost, log_weights)
            swept = -log_columns.logsumexp(1)
        (direct,) = torch.autograd.grad(moved, potential, grad, retain_graph=True)
        adjoint = _solve_adjoint(direct, plan, log_columns.softmax(1))
        return torch.autograd.grad((moved, swept), (points, log_weights), (grad, adjoint))


def _cost(points: Tensor) -> Tensor:
    """(B, N, N): squared distances."""
    norms = points.square().sum(2, keepdim=True)
    return torch.baddbmm(norms + norms.mT, points, points.mT, alpha=-2)


def _plan(potential: Tensor, cost: Tensor, log_weights: Tensor) -> Tensor:
    """(B, N, N): the share of new particle i that comes from old particle j."""
    return ((potential + log_weights)[:, None] - cost).softmax(2)


def _log_columns(potential: Tensor, cost: Tensor, log_weights: Tensor) -> Tensor:
    """(B, N, N): the log-plan with rows of mass 1 / N, less each column's weight and potential."""
    row_totals = ((potential + log_weights)[:, None] - cost).logsumexp(2, keepdim=True)
    return -(row_totals + math.log(cost.shape[1])) - cost


def _solve(cost: Tensor, log_weights: Tensor) -> Tensor:
    """Adjust the log-domain potential until each particle gives away its weight."""
    weights, potential = log_weights.exp(), torch.zeros_like(log_weights)
    tiny = torch.finfo(cost.dtype).tiny  # Leaves alone a particle with no weight that gives none.
    for _ in range(_MAX_SWEEPS):
        given = _plan(potential, cost, log_weights).mean(1)
        potential += ((weights + tiny) / (given + tiny)).log()
        if not ((given - weights).abs().sum(1) > _tolerance(cost)).any():
            return potential
    _warn_unconverged()
    return potential


def _solve_adjoint(direct: Tensor, by_row: Tensor, by_column: Tensor) -> Tensor:
    """Sum the effects of `direct` (B, N) through every earlier sweep, a geometric series.

    `by_row` and `by_column` are the plan, normalised along each axis.
    """
    # A constant potential changes nothing, so each term sums to 0 but for rounding, which the
    # series would pile up.
    marginal = by_row.mean(1)
    limit = _tolerance(direct) * direct.abs().sum(1)
    total, term = torch.zeros_like(direct), direct
    for _ in range(_MAX_SWEEPS):
        term = term - marginal * term.sum(1, keepdim=True)
        total += term
        if not (term.abs().sum(1) > limit).any():
            return total
        term = (term[:, None] @ by_column.mT @ by_row)[:, 0]
    _warn_unconverged()
    return total


def _tolerance(like: Tensor) -> float:
    return math.sqrt(torch.finfo(like.dtype).eps)


def _warn_unconverged() -> None:
    warnings.warn(
        f"Optimal transport did not converge in {_MAX_SWEEPS} sweeps, so the resampled particles "
        "or their gradients are off. Raise epsilon.",
        ConvergenceWarning,
        stacklevel=2,
    )
