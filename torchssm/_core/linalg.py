"""Batched, differentiable linear algebra for covariances that may be singular."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchssm._core.guards import refuse


class Elimination(NamedTuple):
    """A covariance as `lower @ diag(pivots) @ lower.mT`: each coordinate given those before it."""

    lower: Tensor  # (..., n, n), unit lower triangular
    inverse: Tensor  # (..., n, n), the inverse of `lower`
    pivots: Tensor  # (..., n), conditional variances; 1 where not kept
    kept: Tensor  # (..., n), False where the conditional variance is zero to rounding

    def solve(self, rhs: Tensor) -> Tensor:
        """Solve for (..., n, k) on the kept coordinates, leaving 0 on the others."""
        return self.inverse.mT @ ((self.kept / self.pivots)[..., None] * (self.inverse @ rhs))


def cholesky(cov: Tensor, name: str) -> Tensor:
    """Factor (B, ..., D, D). `torch.linalg.cholesky` would wait to hear whether it succeeded."""
    factor, status = torch.linalg.cholesky_ex(cov)
    problem = f"{name} must have a positive definite covariance. Check its scales."
    return refuse(factor, status != 0, problem)


def psd_cholesky(cov: Tensor) -> Tensor:
    """Return a lower-triangular factor of positive semi-definite matrices (..., n, n).

    A column is zero where its pivot is zero to rounding, whatever each coordinate's units.
    """
    lower, _, pivots, kept = eliminate(cov)
    return lower * (kept * pivots.sqrt())[..., None, :]


def definite_factor(matrix: Tensor) -> Tensor | None:
    """Return what `psd_cholesky` would, in far fewer operations, or None if near singular."""
    factor, failed = torch.linalg.cholesky_ex(symmetrize(matrix))
    least = 8 * torch.finfo(matrix.dtype).eps ** 0.5 * matrix.diagonal(dim1=-2, dim2=-1)
    clear = factor.diagonal(dim1=-2, dim2=-1).square() > least
    return factor if clear.all() and not failed.any() else None


def psd_solve(cov: Tensor, rhs: Tensor) -> Tensor:
    """Apply a generalised inverse of (..., n, n) to (..., n, k).

    Coordinates that `psd_cholesky` gives a zero column are left out, and get 0.
    """
    return eliminate(cov).solve(rhs)


def eliminate(cov: Tensor, rounding: Tensor | None = None) -> Elimination:
    """Condition each coordinate on those before it, skipping the ones that they determine.

    Entry [i, j] is taken to be uncertain by `rounding[i] * rounding[j]`; by default, by a few
    units in the last place of the two standard deviations' product.
    """
    size, eps = cov.shape[-1], torch.finfo(cov.dtype).eps
    if rounding is None:
        rounding = (4 * eps) ** 0.5 * deviations(cov)
    identity = identity_like(cov)
    below = torch.ones_like(identity, dtype=torch.bool).triu(1)
    remainder, inverse = symmetrize(cov), identity.expand_as(cov)
    columns, pivots, kept = [], [], []
    for index in range(size):
        row, weights = remainder[..., index, :], inverse[..., index, :]
        # Small earlier pivots amplify the error. The cap keeps real variance from being lost.
        error = (weights.detach().abs() * rounding).sum(-1).square()
        error = error.minimum(rounding[..., index].square() * eps**-0.5)
        kept.append(~(row[..., index] <= error))  # NaN is kept, so that it shows
        pivots.append(row[..., index].where(kept[-1], 1.0))
        column = (row / pivots[-1][..., None]).where(kept[-1][..., None] & below[index], 0.0)
        remainder = remainder - column[..., None] * row[..., None, :]
        inverse = inverse - column[..., None] * weights[..., None, :]
        columns.append(column)
    lower = torch.stack(columns, -1) + identity
    return Elimination(lower, inverse, torch.stack(pivots, -1), torch.stack(kept, -1))


def symmetrize(matrix: Tensor) -> Tensor:
    return (matrix + matrix.mT) / 2


def deviations(cov: Tensor) -> Tensor:
    """Return standard deviations (..., n) to use as a scale, without gradient."""
    return cov.detach().diagonal(dim1=-2, dim2=-1).abs().sqrt()


def apply(matrix: Tensor, vector: Tensor) -> Tensor:
    """Multiply (..., m, n) by (..., n). Unlike `@`, this never copies a shared matrix."""
    return torch.einsum("...ij,...j->...i", matrix, vector)


def push(matrix: Tensor, cov: Tensor) -> Tensor:
    """Return the covariance of `matrix @ x`, given that of x."""
    return matrix @ cov @ matrix.mT


def identity_like(like: Tensor) -> Tensor:
    """Return the identity (n, n) for a tensor (..., n), in its dtype and on its device."""
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


def invert_triangle(triangle: Tensor, upper: bool = False) -> Tensor:
    return torch.linalg.solve_triangular(triangle, identity_like(triangle), upper=upper)


def spectral_radius(matrix: Tensor) -> float:
    """Return the largest modulus of any eigenvalue of (..., n, n)."""
    return torch.linalg.eigvals(matrix.detach().cpu().double()).abs().max().item()


def log_determinant(triangle: Tensor) -> Tensor:
    """Return the log-determinant (...) of a factor (..., n, n): half that of its covariance."""
    return triangle.diagonal(dim1=-2, dim2=-1).log().sum(-1)
