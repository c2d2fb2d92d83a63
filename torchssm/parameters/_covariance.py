"""Full, diagonal and spherical covariance matrices."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import InverseGamma

from torchssm import functional as F
from torchssm._core import (
    as_tensor,
    check_choice,
    definite_factor,
    deviations,
    has_weight,
    psd_cholesky,
    widen,
)
from torchssm.parameters._constrained import as_default_tensor, finite_log
from torchssm.parameters._covariance_base import Covariance
from torchssm.parameters._inverse_wishart import InverseWishart

_NEGLIGIBLE = 1e-4


class FullCovariance(Covariance):
    """Any covariance (..., D, D).

    Its factor is a unit triangle with scaled rows, so `raw` has no units.
    """

    support: Tensor  # (..., D, D): entries of the factor that may differ from zero

    def __init__(self, value: Any, *, singular: bool = False) -> None:
        value = _as_matrices(value)
        dim = value.shape[-1]
        super().__init__(value, dim * (dim + 1) // 2, singular)
        self.register_buffer("support", torch.ones_like(value, dtype=torch.bool))
        self._start_at(value)

    def factor(self) -> Tensor:
        rows, columns = torch.tril_indices(self.dim, self.dim, -1, device=self.raw.device)
        log_scales, slopes = self.raw[..., : self.dim], self.raw[..., self.dim :]
        triangle = torch.diag_embed(torch.ones_like(log_scales))
        triangle[..., rows, columns] = slopes
        scales = log_scales.exp().clamp(min=self.floor)
        return scales[..., None] * triangle * self.support

    @property
    def num_free(self) -> int:
        return int(self.support.sum())

    def _assign_factor(self, factor: Tensor, name: str) -> None:
        used = factor != 0
        self.support.copy_((used.any(-1)[..., :, None] & used.any(-2)[..., None, :]).tril())
        self._store(factor)

    def _update(self, estimate: Tensor) -> None:
        factor = definite_factor(widen(estimate))
        if factor is not None and (factor.diagonal(dim1=-2, dim2=-1) >= self.floor).all():
            self._store(factor * self.support)
            return
        # A Gaussian is a chain of regressions, each coordinate on those before it. Raising their
        # residual variances to the floor, slopes unchanged, is the exact constrained optimum.
        # A coordinate far below its floor holds only rounding, and slopes on that would be huge.
        varies = (deviations(estimate) > _NEGLIGIBLE * self.floor)[..., None]
        factor = psd_cholesky(widen(estimate) * (varies & varies.mT))
        pivots = factor.diagonal(dim1=-2, dim2=-1)
        slopes = (factor / pivots.where(pivots > 0, 1.0)[..., None, :]).tril(-1)
        raised = pivots.maximum(self.floor)
        self._store((slopes * raised[..., None, :] + torch.diag_embed(raised)) * self.support)

    def _store(self, factor: Tensor) -> None:
        pivots = factor.diagonal(dim1=-2, dim2=-1)
        active = self.support.diagonal(dim1=-2, dim2=-1)
        scales = pivots.where(active, factor.norm(dim=-1))
        triangle = factor / scales.where(scales > 0, 1.0)[..., None]
        rows, columns = torch.tril_indices(self.dim, self.dim, -1, device=factor.device)
        log_scales = finite_log(scales).where(self.support.any(-1), 0.0)
        self.raw.copy_(torch.cat([log_scales, triangle[..., rows, columns]], dim=-1))


class DiagonalCovariance(Covariance):
    """Diagonal matrices (..., D, D): independent coordinates, each with its own variance."""

    support: Tensor  # (..., D): coordinates whose variance is not zero
    is_diagonal = True

    def __init__(self, value: Any, *, singular: bool = False) -> None:
        """`value` is the matrices, or `F.Diagonal(variances)`, which forms none."""
        if isinstance(value, F.Diagonal):
            variances = as_default_tensor(value.variances)
            like = variances[..., None].expand(*variances.shape, variances.shape[-1])
        else:
            value = like = _as_matrices(value)
        super().__init__(like, self._num_raw(like.shape[-1]), singular)
        self.register_buffer("support", torch.ones_like(self.floor, dtype=torch.bool))
        self._start_at(value)

    @torch.no_grad()
    def assign(self, value: Any, name: str = "value") -> None:
        """Take a matrix, a number or `F.Diagonal(variances)`. The last two form no matrix."""
        if isinstance(value, int | float):
            value = F.Diagonal(torch.full_like(self.floor, value))
        if not isinstance(value, F.Diagonal):
            super().assign(value, name)
            return
        scales = as_tensor(name, value.variances).to(self.raw).sqrt()
        if scales.shape != self.floor.shape:
            raise ValueError(
                f"{name} must have variances of shape {tuple(self.floor.shape)}, "
                f"got {tuple(scales.shape)}."
            )
        if not scales.isfinite().all() or not (self.singular or scales.all()):
            kind = "semi-definite" if self.singular else "definite"
            raise ValueError(f"{name} must be finite and positive {kind}; check its variances.")
        self._assign_scales(scales, name)
        self.floor.copy_(self.floor.minimum(scales))
        self._written.fill_(True)

    def update_from_scatter(self, scatter: Tensor | F.Diagonal, weight: Tensor) -> None:
        """Take the M-step. `F.Diagonal(squares)` comes with a weight (..., D) a coordinate."""
        if isinstance(scatter, F.Diagonal):
            squares, weights = scatter.variances, weight
        else:
            squares, weights = scatter.diagonal(dim1=-2, dim2=-1), weight[..., None]
        if isinstance(self.prior, InverseWishart):
            squares = squares + self.prior.scale.diagonal(dim1=-2, dim2=-1)
            weights = weights + self.prior.df[..., None] + self.dim + 1
        elif isinstance(self.prior, InverseGamma):
            share = 2 * self.raw.shape[-1] / self.dim  # a shared variance has its prior once
            squares = squares + share * self.prior.rate
            weights = weights + share * (self.prior.concentration + 1)
        squares, weights = self._pooled(squares), self._pooled(weights)
        self.update(
            F.Diagonal(torch.where(has_weight(weights), squares / weights, self.variances()))
        )

    def forward(self) -> Tensor:
        return torch.diag_embed(self.variances())

    def factor(self) -> Tensor:
        return torch.diag_embed(self.scales())

    def variances(self) -> Tensor:
        return self.scales().square()

    def scales(self) -> Tensor:
        """Return the standard deviations (..., D), without forming a matrix."""
        return self.raw.exp().clamp(min=self.floor) * self.support

    @property
    def num_free(self) -> int:
        return int(self.support[..., : self.raw.shape[-1]].sum())

    @staticmethod
    def _num_raw(dim: int) -> int:
        return dim

    def _pivots(self) -> Tensor:
        return self.scales()

    def _assign_factor(self, factor: Tensor, name: str) -> None:
        if factor.tril(-1).any():
            raise ValueError(
                f"{name} must be diagonal, got entries off the diagonal. "
                "Build the model with a full covariance to use them."
            )
        self._assign_scales(factor.diagonal(dim1=-2, dim2=-1), name)

    def _assign_scales(self, scales: Tensor, name: str) -> None:
        self.support.copy_(scales > 0)
        self._store(scales)

    def _update(self, estimate: Tensor | F.Diagonal) -> None:
        variances = (
            estimate.diagonal(0, -2, -1) if isinstance(estimate, Tensor) else estimate.variances
        )
        self._store(self._pooled(variances).sqrt().maximum(self.floor))

    def _pooled(self, variances: Tensor) -> Tensor:
        return variances.clamp(min=0)

    def _store(self, scales: Tensor) -> None:
        self.raw.copy_(finite_log(scales).where(self.support, 0.0)[..., : self.raw.shape[-1]])


class SphericalCovariance(DiagonalCovariance):
    """Multiples of the identity (..., D, D): independent coordinates with one variance."""

    def set_floor(self, variances: Tensor) -> None:
        super().set_floor(self._pooled(variances))

    @staticmethod
    def _num_raw(dim: int) -> int:
        return 1

    def _assign_scales(self, scales: Tensor, name: str) -> None:
        if (scales != scales[..., :1]).any():
            raise ValueError(
                f"{name} must be a multiple of the identity, got unequal variances. "
                "Build the model with a diagonal or full covariance to use them."
            )
        super()._assign_scales(scales, name)

    def _pooled(self, variances: Tensor) -> Tensor:
        return variances.mean(-1, keepdim=True).clamp(min=0)


STRUCTURES = {
    "full": FullCovariance,
    "diagonal": DiagonalCovariance,
    "spherical": SphericalCovariance,
}


def identity_covariance(
    structure: str, shape: tuple[int, ...], *, name: str = "covariance", singular: bool = False
) -> Covariance:
    """Build a covariance of a named structure for vectors of shape (..., D)."""
    kind: Any = STRUCTURES[check_choice(name, structure, STRUCTURES)]
    ones, is_diagonal = torch.ones(shape), kind.is_diagonal
    return kind(F.Diagonal(ones) if is_diagonal else torch.diag_embed(ones), singular=singular)


def _as_matrices(value: Any) -> Tensor:
    value = as_default_tensor(value)
    if value.ndim < 2 or value.shape[-1] != value.shape[-2]:
        raise ValueError(
            f"value must be a square matrix (..., D, D), got shape {tuple(value.shape)}. "
            "For variances, use torch.diag_embed."
        )
    return value
