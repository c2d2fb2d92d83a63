"""The peak of a standard normal density times a likelihood, and the curvature there.

Points are whitened, so that one set of tolerances serves every model. They have shape
(B, N, K, n): K trial points for each of N components of B sequences.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.func import grad, vjp

from torchssm._core import identity_like, iterate, readable, untraced

LogDensity = Callable[[Tensor], Tensor]
"""From points (B, N, K, n) to their unnormalised log-densities (B, N, K)."""

# Bounds on Newton's decrement: the squared distance to the peak, in its standard deviations.
_SETTLED = 1e-3
_SAFE = 1e-2
_FLATTEST = 1e-3  # the least curvature that the search divides by; the prior's is 1


class Mode(NamedTuple):
    """A peak. Where none was found, the best point seen, with the prior's curvature if need be."""

    point: Tensor  # (B, N, n)
    root: Tensor  # (B, N, n, n): triangular, and root @ root.mT is the inverse curvature
    is_found: Tensor  # (B, N)


def find_mode(
    log_density: LogDensity, origin: Tensor, eps: float, max_iter: int, polish: bool = True
) -> Mode:
    """Climb from `origin` (B, N, n). Log-densities have the relative error `eps`.

    The search is cut from the graph. With `polish`, two Newton steps follow it: from a peak, they
    give the first three derivatives of its position.
    """
    with torch.no_grad():
        point = _search(log_density, origin, eps, max_iter).detach()
    for _ in range(2 if polish else 0):
        step, _, decrement = _newton(log_density, point)
        point = point + step.where(decrement[..., None] < _SAFE, 0.0)
    _, root, decrement = _newton(log_density, point)
    return Mode(point, root, decrement < _SETTLED)


def _search(log_density: LogDensity, point: Tensor, eps: float, max_iter: int) -> Tensor:
    def climb(point: Tensor) -> tuple[Tensor, Tensor]:
        step, decrement = _ascent(*_derivatives(log_density, point))
        is_settled = decrement < _SETTLED
        if point.is_cpu and readable(point) and is_settled.all():  # to spare the line search
            return point + step, is_settled
        best = _best_along(log_density, point, step, eps)
        return (point + step).where(is_settled[..., None], best), is_settled

    return iterate(climb, point, max_iter)


@untraced
def _derivatives(log_density: LogDensity, point: Tensor) -> tuple[Tensor, Tensor]:
    """Return the slope and minus the Hessian. Each of n copies of the point yields one row."""
    size = point.shape[-1]
    copies = point[..., None, :].repeat(1, 1, size, 1)
    slopes, pull_back = vjp(grad(lambda points: log_density(points).sum()), copies)[:2]
    return slopes[..., 0, :], pull_back(-identity_like(point).expand_as(slopes))[0]


def _ascent(slope: Tensor, curvature: Tensor) -> tuple[Tensor, Tensor]:
    """Return a step that leads uphill whatever the curvature, and its decrement."""
    values, vectors = _conjugate_axes(curvature.nan_to_num(0.0, 0.0, 0.0))
    pull = (slope[..., None] * vectors).sum(-2)
    moves = pull / values.abs().clamp(min=_FLATTEST)
    is_convex = values < 0
    # At the bottom of a valley there is no slope to follow, so leave it by a whole deviation.
    moves = moves.abs().clamp(min=1.0).copysign(pull).where(is_convex, moves)
    decrement = (pull * moves).sum(-1).masked_fill(is_convex.any(-1), torch.inf)
    return (vectors * moves[..., None, :]).sum(-1), decrement


def _conjugate_axes(curvature: Tensor) -> tuple[Tensor, Tensor]:
    """Return the curvatures along unit columns that diagonalise the matrix, and those columns.

    Eigenvectors would serve too, but `eigh` makes the host wait for an accelerator.
    """
    axes = identity = identity_like(curvature)
    for column in range(curvature.shape[-1] - 1):
        pivot = curvature[..., column, column, None]
        shares = curvature[..., column, :] / pivot.abs().clamp(min=_FLATTEST).copysign(pivot)
        sweep = identity - (identity[:, column, None] * shares[..., None, :]).triu(1)
        axes, curvature = axes @ sweep, sweep.mT @ curvature @ sweep
    lengths = axes.norm(dim=-2)
    return curvature.diagonal(dim1=-2, dim2=-1) / lengths.square(), axes / lengths[..., None, :]


def _best_along(log_density: LogDensity, point: Tensor, step: Tensor, eps: float) -> Tensor:
    """Try many lengths of a step in one call, and return the highest point.

    Powers of two mend a step that overshoots or crawls. An even scan over eight prior deviations
    finds the second peak that an outlier raises under a heavy-tailed likelihood.
    """
    counts = torch.arange(32, dtype=point.dtype, device=point.device)
    powers = torch.cat([0.5**counts, 2 ** counts[1:6], counts[:1]])
    length = step.norm(dim=-1, keepdim=True).clamp(min=torch.finfo(step.dtype).tiny)
    scan = (counts[:, None] + 1) / 4 * (step / length)[..., None, :]
    trials = point[..., None, :] + torch.cat([powers[:, None] * step[..., None, :], scan], dim=-2)
    heights = log_density(trials).nan_to_num(-torch.inf, -torch.inf, -torch.inf)
    # Near the peak, heights differ by rounding alone. The full step then wins.
    heights[..., 0] += 100 * eps**0.5
    return trials.take_along_dim(heights.argmax(-1)[..., None, None], dim=-2)[..., 0, :]


def _newton(log_density: LogDensity, point: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return Newton's step, a root of the inverse curvature, and the decrement: inf if convex."""
    slope, curvature = _derivatives(log_density, point)
    identity = identity_like(point)
    is_concave = torch.linalg.cholesky_ex(curvature.detach()).info == 0
    factor = torch.linalg.cholesky_ex(curvature.where(is_concave[..., None, None], identity)).L
    root = torch.linalg.solve_triangular(factor.mT, identity, upper=True)
    pull = (slope[..., None] * root).sum(-2)
    decrement = pull.detach().square().sum(-1).where(is_concave, torch.inf)
    return (root * pull[..., None, :]).sum(-1), root, decrement
