"""The covariance of factor analysis."""

from typing import Any

import torch
from torch import Tensor

from torchssm._core import as_tensor, check_count, full_precision, widen
from torchssm.parameters._constrained import as_default_tensor, finite_log
from torchssm.parameters._covariance_base import Covariance

_ASSIGN_TOLERANCE = 1e-5


class LowRankCovariance(Covariance):
    """`loadings @ loadings.mT + diag(noise)`, for loadings (..., D, rank) and noise (..., D).

    The floor bounds the noise. There is no closed-form estimate: `update` climbs, and never ends
    at a worse fit than it started from.
    """

    def __init__(self, loadings: Any, noise: Any) -> None:
        loadings = as_default_tensor(loadings)
        if loadings.ndim < 2:
            raise ValueError(
                f"loadings must have shape (..., D, rank), got {tuple(loadings.shape)}."
            )
        dim, rank = loadings.shape[-2:]
        if check_count("rank", rank) >= dim:
            raise ValueError(f"rank must be below dim={dim}, got {rank}. Use a full covariance.")
        like = loadings[..., :1].expand(*loadings.shape[:-1], dim)  # forms no matrix
        super().__init__(like, dim * (rank + 1), singular=False)
        self.rank = rank
        self.assign_factors(loadings, noise)
        self._mark_default()

    def forward(self) -> Tensor:
        with full_precision(self.raw.device):
            return _matrix(self.loadings(), self.noise())

    def loadings(self) -> Tensor:
        """Return (..., D, rank)."""
        return self._pivots()[..., None] * self.raw[..., self.dim :].unflatten(-1, (self.dim, -1))

    def noise(self) -> Tensor:
        """Return the variances (..., D) that the loadings leave."""
        return self._pivots().square()

    def factor(self) -> Tensor:
        matrix = _matrix(widen(self.loadings()), widen(self.noise()))
        return torch.linalg.cholesky_ex(matrix).L.to(self.raw.dtype)

    def variances(self) -> Tensor:
        return self.loadings().square().sum(-1) + self.noise()

    @property
    def num_free(self) -> int:
        rotations = self.rank * (self.rank - 1) // 2
        each = min(self.raw.shape[-1] - rotations, self.dim * (self.dim + 1) // 2)
        return each * self.shape[:-2].numel()

    @torch.no_grad()
    def assign_factors(self, loadings: Any, noise: Any) -> None:
        """Set the matrix exactly, from loadings (..., D, rank) and noise variances (..., D)."""
        loadings = as_tensor("loadings", loadings).to(self.raw)
        noise = as_tensor("noise", noise).to(self.raw)
        shapes = (*self.shape[:-1], self.rank), tuple(self.shape[:-1])
        if (given := (tuple(loadings.shape), tuple(noise.shape))) != shapes:
            raise ValueError(f"loadings and noise must have shapes {shapes}, got {given}.")
        if not (loadings.isfinite().all() and noise.log().isfinite().all()):
            raise ValueError("loadings must be finite and noise positive; got other values.")
        self.floor.copy_(self.floor.minimum(noise.sqrt()))
        self._store(loadings, noise)
        self._written.fill_(True)

    def _pivots(self) -> Tensor:
        return self.raw[..., : self.dim].exp().clamp(min=self.floor)

    def _assign_factor(self, factor: Tensor, name: str) -> None:
        target = widen(factor) @ widen(factor).mT
        noise = target.diagonal(dim1=-2, dim2=-1)
        units = (noise[..., :, None] * noise[..., None, :]).sqrt()
        for _ in range(200):
            loadings, noise = self._climb(target, noise, torch.zeros_like(noise))
            if ((_matrix(loadings, noise) - target).abs() <= _ASSIGN_TOLERANCE * units).all():
                return self.assign_factors(loadings, noise)
        raise ValueError(
            f"{name} must be a diagonal matrix plus one of rank {self.rank}, and no such split was "
            f"found. Give it with constrained({name!r}).assign_factors(loadings, noise)."
        )

    def _update(self, estimate: Tensor) -> None:
        # A second climb, from independent coordinates, owes nothing to the current units.
        target, floor = widen(estimate), widen(self.floor).square()
        fresh = target.diagonal(dim1=-2, dim2=-1).maximum(floor)
        starts = torch.stack([fresh.where(fresh > 0, self.noise()), widen(self.noise())])
        loadings, noise = self._climb(target, starts, floor)
        factor = torch.linalg.cholesky_ex(_matrix(loadings, noise)).L
        terms = torch.cholesky_solve(target, factor) + 2 * factor.log()
        misfit = terms.diagonal(dim1=-2, dim2=-1).sum(-1)
        stay = (misfit[1] < misfit[0] - 1e-12)[..., None]
        self._store(loadings[1].where(stay[..., None], loadings[0]), noise[1].where(stay, noise[0]))

    def _climb(self, target: Tensor, noise: Tensor, floor: Tensor) -> tuple[Tensor, Tensor]:
        """Alternate the best loadings given the noise with an EM step for the noise."""
        for _ in range(20):
            scales = noise.sqrt()[..., None]
            values, vectors = torch.linalg.eigh(target / scales / scales.mT)
            strengths = (values[..., None, -self.rank :] - 1).clamp(min=0).sqrt()
            loadings = scales * vectors[..., -self.rank :] * strengths
            left = (target.diagonal(dim1=-2, dim2=-1) - loadings.square().sum(-1)).maximum(floor)
            noise = left.where(left > 0, noise)
        return loadings, noise

    def _store(self, loadings: Tensor, noise: Tensor) -> None:
        scales = noise.sqrt()
        self.raw.copy_(
            torch.cat([finite_log(scales), (loadings / scales[..., None]).flatten(-2)], -1)
        )


def _matrix(loadings: Tensor, noise: Tensor) -> Tensor:
    return loadings @ loadings.mT + torch.diag_embed(noise)
