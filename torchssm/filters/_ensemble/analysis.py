"""The Kalman update in terms of N members, for whitened observations.

Operands are (B, G, rows, columns): G separate analyses for each sequence. G is 1, or with
localisation the size of the state.
"""

import math

import torch
from torch import Tensor

from torchssm._core import Noise, check_memory, identity_like, log_determinant, refuse

# Scaled Newton steps take a ratio of singular values of 1e3 to 1 + 1e-16, and 1e8 to 1 + 1e-6.
# Beyond that, the Cholesky factor does not exist in float64.
_NEWTON_STEPS = 6


class Analysis:
    """What D observations with unit noise say about any quantity that the members carry.

    With Y the spread over sqrt(N - 1), all follows from I + Y Yᵀ (N, N) or I + Yᵀ Y (D, D).
    The smaller of the two is factored.

    Args:
        spread: (B, G, N, D), each member's predicted observation less their mean.
        innovation: (B, G, 1, D), the observation less that mean.
        failure: what to say if rounding leaves no factor.
    """

    def __init__(self, spread: Tensor, innovation: Tensor, failure: str) -> None:
        count, size = spread.shape[-2:]
        self._unit = math.sqrt(count - 1)
        self._spread, self._innovation = spread / self._unit, innovation
        self._by_member = count < size
        short = self._spread if self._by_member else self._spread.mT
        self._gram = short @ short.mT + identity_like(short.mT)
        factor, status = torch.linalg.cholesky_ex(self._gram)
        self._factor = refuse(factor, status != 0, failure)
        self._weights = self._weigh(innovation)

    def cost(self) -> Tensor:
        """Return minus the log-density (B, G) of the innovation, less its constant."""
        # A sum of squares, where the Woodbury identity would subtract two large numbers.
        residual = self._innovation - self._weights @ self._spread
        squares = self._weights.square().sum((-2, -1)) + residual.square().sum((-2, -1))
        return squares / 2 + log_determinant(self._factor)

    def shift(self, anomalies: Tensor) -> Tensor:
        """Return the move (B, G, 1, m) of the mean of a quantity with anomalies (B, G, N, m)."""
        return self._weights @ anomalies / self._unit

    def perturbed(self, anomalies: Tensor, noise: Tensor) -> Tensor:
        """Return the anomalies once each member has seen the observation plus its own noise."""
        misfit = noise / self._unit - self._spread
        if self._by_member:
            return anomalies + self._weigh(misfit) @ anomalies
        return anomalies + misfit @ self._solve(self._spread.mT @ anomalies)

    def square_root(self, anomalies: Tensor) -> Tensor:
        """Multiply the anomalies by the symmetric (I + Y Yᵀ)^(-1/2), which keeps their mean 0."""
        root = symmetric_root(self._factor)
        if self._by_member:
            return self._solve(root @ anomalies)
        # (1 + s)^(-1/2) = 1 - s / (1 + s + (1 + s)^(1/2)), for each eigenvalue s of Yᵀ Y.
        solved = torch.linalg.solve_ex(self._gram + root, self._spread.mT @ anomalies).result
        return anomalies - self._spread @ solved

    def _weigh(self, rows: Tensor) -> Tensor:
        """Express innovations (..., D) as weights on the members (..., N)."""
        if self._by_member:
            return self._solve(self._spread @ rows.mT).mT
        return self._solve(rows.mT).mT @ self._spread.mT

    def _solve(self, columns: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(self._factor, columns, upper=False)
        return torch.linalg.solve_triangular(self._factor.mT, half, upper=True)


def symmetric_root(factor: Tensor) -> Tensor:
    """Return the symmetric square root of `factor @ factor.mT`, whose eigenvalues are 1 or more.

    Newton's iteration finds the orthogonal part of the factor. `eigh` would make the host wait,
    and has no gradient at repeated eigenvalues, which every missing observation brings.
    """
    polar, bound = factor, torch.linalg.matrix_norm(factor.detach(), keepdim=True)
    for _ in range(_NEWTON_STEPS):  # The singular values of `polar` lie between 1 and `bound`.
        scale = bound.sqrt()
        polar = (polar / scale + torch.linalg.inv_ex(polar).inverse.mT * scale) / 2
        bound = (scale + 1 / scale) / 2
    return factor @ polar.mT


def rotated(anomalies: Tensor, noise: Noise) -> Tensor:
    """Mix anomalies (B, N, m) by a uniformly random rotation that keeps their mean and spread."""
    size, count = anomalies.shape[:2]
    check_memory("Rotating", 2 * size * count**2 * anomalies.itemsize, anomalies, num_members=count)
    columns = noise.normal((size, count, count), anomalies.dtype, anomalies.device)
    columns[..., 0].fill_(1)
    basis, triangle = torch.linalg.qr(columns)
    basis = basis * triangle.diagonal(dim1=-2, dim2=-1).sign()[:, None]
    # A reflection gives the anomalies' coordinates among the vectors that sum to 0.
    return basis[..., 1:] @ (anomalies[:, 1:] - anomalies[:, :1] / (math.sqrt(count) + 1))
