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

from torchssm._core import check_memory, widen
from torchssm.filters._engine.warnings import ConvergenceWarning

_MAX_ROUNDS = 500  # of Newton's method
_MAX_SWEEPS = 2000  # of conjugate gradients for a gradient; each multiplies by the plan twice
_SWEEPS_A_ROUND = 32
_SWEEPS_A_CHECK = 2  # A check makes a device wait.
_REACH = 8.0  # the most that a Newton step moves a potential
_PLAN_ENTRIES = 2**20  # Sequences are solved in groups whose plans hold about this many entries.


def transport(particles: Tensor, log_weights: Tensor, epsilon: float) -> Tensor:
    """Turn particles (B, N, n) with log-weights (B, N) into equally weighted ones (B, N, n).

    The cost is the mean squared difference of standardised coordinates, so `epsilon` has no unit.
    The weighted mean is kept, and the spread shrinks by more as `epsilon` grows. A sweep takes
    O(N²) time; the graph keeps O(N) numbers a sequence, however many sweeps were needed.
    """
    count = particles.shape[1]
    check_memory(
        "Transport", 3 * count**2 * widen(particles[:0]).itemsize, particles, num_particles=count
    )
    centre = particles.mean(1, keepdim=True)
    centred = particles - centre
    variance = centred.square().mean(1, keepdim=True)
    scale = (torch.where(variance > 0, variance, 1) * particles.shape[2] * epsilon).sqrt()
    size = max(1, _PLAN_ENTRIES // particles.shape[1] ** 2)
    # Gradients hang on flows between distant particles, which float32's tolerance would miss.
    points, log_weights = widen(centred / scale), widen(log_weights).log_softmax(1)
    groups = zip(points.split(size), log_weights.split(size), strict=True)
    return centre + scale * torch.cat([_Transport.apply(*group) for group in groups]).to(centre)


class _Transport(torch.autograd.Function):
    """Differentiates the optimal plan implicitly, so that no sweep is stored."""

    @staticmethod
    def forward(ctx: Any, points: Tensor, log_weights: Tensor) -> Tensor:
        potential, moved = _solve(points, log_weights)
        ctx.save_for_backward(points, log_weights, potential)
        return moved

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, ...]:
        points, log_weights, potential = ctx.saved_tensors
        plan = _plan(potential, _cost(points), log_weights)
        given, as_source = plan.mean(1), _average(plan.mT, grad)
        along = (grad * _average(plan, points)).sum(2)
        direct = (as_source * points).sum(2) - _times(along, plan)
        adjoint = _solve_adjoint(direct, plan, given, along.abs().sum(1, keepdim=True))
        # Each share pays for what it moves, less what the potential must do to keep the weights.
        price = adjoint / plan.shape[1]
        of_logits = torch.baddbmm(-price[:, None], grad, points.mT)
        of_logits.sub_((along - _times(price, plan.mT))[..., None]).mul_(plan)
        of_cost = _average(of_logits, points) + _average(of_logits.mT, points)
        of_cost -= of_logits.sum(1)[..., None] * points
        return as_source + 2 * of_cost, adjoint * given


def _cost(points: Tensor) -> Tensor:
    """(B, N, N): squared distances."""
    norms = points.square().sum(2, keepdim=True)
    return (norms + norms.mT).baddbmm_(points, points.mT, alpha=-2)


def _plan(potential: Tensor, cost: Tensor, log_weights: Tensor) -> Tensor:
    """(B, N, N): the share of new particle i that comes from old particle j."""
    return ((potential + log_weights)[:, None] - cost).softmax(2)


def _average(shares: Tensor, points: Tensor) -> Tensor:
    """`shares @ points`, in the layout that is several times faster for few coordinates."""
    return (points.mT.contiguous() @ shares.mT).mT


def _times(rows: Tensor, matrices: Tensor) -> Tensor:
    return torch.bmm(rows[:, None], matrices)[:, 0]


def _solve(points: Tensor, log_weights: Tensor) -> tuple[Tensor, Tensor]:
    """Return the potential with which each particle gives away its weight, and the new points.

    A round is a Newton step and then a Sinkhorn sweep. Neither lowers the dual objective, so it
    converges wherever Sinkhorn's method does. Both only rescale the round's plan, which is formed
    afresh in the log domain, so that no scale can overflow.
    """
    potential, moved = torch.zeros_like(log_weights), torch.empty_like(points)
    rows, cost = torch.arange(len(points), device=points.device), _cost(points)
    tiny = torch.finfo(cost.dtype).tiny  # Leaves alone a particle with no weight that gives none.
    for _ in range(_MAX_ROUNDS):
        plan = _plan(potential[rows], cost, log_weights[rows])
        given, weights = plan.mean(1), log_weights[rows].exp()
        is_open = (given - weights).abs().sum(1) > _tolerance(cost)
        if not is_open.all():  # Most sequences are done some rounds before the last.
            moved[rows], left = _average(plan, points[rows]), is_open.nonzero()[:, 0]
            if not len(left):
                return potential, moved
            rows, cost, plan, given, weights = (
                x.index_select(0, left) for x in (rows, cost, plan, given, weights)
            )
        row_totals = _newton_step(plan, given, weights)
        columns = _times(row_totals.reciprocal(), plan) / plan.shape[1]
        potential[rows] += (weights + tiny).log() - (columns + tiny).log()
    _warn_unconverged()
    moved[rows] = _average(_plan(potential[rows], cost, log_weights[rows]), points[rows])
    return potential, moved


def _newton_step(plan: Tensor, given: Tensor, weights: Tensor) -> Tensor:
    """Return the totals (B, N) of the plan's rows after a step on the potential."""
    excess = weights - given
    error = excess.abs().sum(1, keepdim=True)
    limit = (error * error.sqrt().clamp(max=0.1)).clamp(min=_tolerance(plan) / 30)
    # This damping keeps the step within reach, and fades as fast as the error does.
    diagonal = given + excess.abs() / _REACH
    step = _conjugate_gradients(plan, diagonal, excess, limit, _SWEEPS_A_ROUND)[0]
    shares = torch.linspace(0, 1, 5, dtype=plan.dtype, device=plan.device).square()
    trials = shares[:, None] * step.clamp(-_REACH, _REACH)[:, None]
    growth = trials.expm1() @ plan.mT
    gains = (trials * weights[:, None]).sum(2) - growth.log1p().mean(2)
    best = gains.nan_to_num(-torch.inf).argmax(1)
    return 1 + growth.take_along_dim(best[:, None, None], dim=1)[:, 0]


def _solve_adjoint(direct: Tensor, plan: Tensor, given: Tensor, size: Tensor) -> Tensor:
    """Turn a gradient (B, N) in the potential into one in the weights that the particles give.

    `direct` is a difference of terms of `size` (B, 1), below whose rounding it means nothing.
    """
    # A constant potential changes nothing, so `direct` sums to 0 but for rounding.
    direct = direct - given * direct.sum(1, keepdim=True)
    limit = _tolerance(plan) / 30 * direct.abs().sum(1, keepdim=True)
    limit = limit + 4 * torch.finfo(plan.dtype).eps * size
    adjoint, has_converged = _conjugate_gradients(plan, given, direct, limit, _MAX_SWEEPS)
    if not has_converged:
        _warn_unconverged()
    return adjoint


def _conjugate_gradients(
    plan: Tensor, diagonal: Tensor, target: Tensor, limit: Tensor, max_sweeps: int
) -> tuple[Tensor, bool]:
    """Solve `(diag(diagonal) - plan' plan / N) x = target`, and say whether that converged.

    With the weights given as `diagonal`, the matrix is their derivative in the potential. A
    sequence stops once its residuals (B, N) add up to no more than `limit` (B, 1).
    """
    info, transposed, count = torch.finfo(plan.dtype), plan.mT, plan.shape[1]
    diagonal = diagonal * (1 + 4 * info.eps) + info.tiny  # Rounding must not make it indefinite.
    solution, residual = torch.zeros_like(target), target
    direction, previous = torch.zeros_like(target), torch.ones_like(limit)
    for sweep in range(max_sweeps):
        is_open = residual.abs().sum(1, keepdim=True) > limit
        if sweep % _SWEEPS_A_CHECK == 0 and not is_open.any():
            return solution, True
        scaled = residual / diagonal
        norm = (residual * scaled).sum(1, keepdim=True)
        direction = scaled.addcmul((norm / previous).where(is_open, 0.0), direction)
        image = (diagonal * direction).sub_(
            _times(_times(direction, transposed), plan), alpha=1 / count
        )
        curvature = (direction * image).sum(1, keepdim=True)
        rate = (norm / curvature).where(is_open & (curvature > 0), 0.0)
        solution.addcmul_(rate, direction)
        residual, previous = residual.addcmul(rate, image, value=-1), norm
    return solution, False


def _tolerance(like: Tensor) -> float:
    return math.sqrt(torch.finfo(like.dtype).eps)


def _warn_unconverged() -> None:
    warnings.warn(
        "Optimal transport did not converge, so the resampled particles or their gradients are "
        "off. Raise epsilon.",
        ConvergenceWarning,
        stacklevel=2,
    )
