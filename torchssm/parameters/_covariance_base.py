"""What covariance matrices of every structure share."""

import torch
from torch import Tensor
from torch.distributions import Distribution, InverseGamma

from torchssm._core import definite_factor, full_precision, has_weight, psd_cholesky, undefined
from torchssm.parameters._constrained import Constrained
from torchssm.parameters._inverse_wishart import InverseWishart


class Covariance(Constrained):
    """Matrices (..., D, D) that stay symmetric and positive semi-definite.

    `update` takes a sample covariance and moves to the likeliest matrix of this structure that
    respects the floor. With `singular=True` an assigned matrix may be rank deficient; it then
    keeps its rank under training.

    An `InverseGamma` prior is one on the variances (..., D), which must then be all there is.
    """

    floor: Tensor  # (..., D): the least standard deviation of a coordinate, given those before it
    is_diagonal = False
    _conjugate_priors = (InverseWishart, InverseGamma)

    def __init__(self, value: Tensor, num_raw: int, singular: bool) -> None:
        super().__init__(value, (*value.shape[:-2], num_raw))
        self.dim, self.singular = value.shape[-1], singular
        self.register_buffer("floor", value.new_zeros(value.shape[:-1]))

    def forward(self) -> Tensor:
        factor = self.factor()
        with full_precision(factor.device):
            return factor @ factor.mT

    def factor(self) -> Tensor:
        """Return the lower-triangular (..., D, D) square root."""
        raise undefined(self, "factor")

    def variances(self) -> Tensor:
        """Return the diagonal (..., D)."""
        return self.factor().square().sum(-1)

    @property
    def is_singular(self) -> bool:
        return bool((self._pivots() == 0).any())

    def log_prior(self) -> Tensor:
        if not isinstance(self.prior, InverseGamma):
            return super().log_prior()
        variances = self.variances()[..., : self._prior_shape(self.prior)[-1]]
        used = variances > 0
        return (self.prior.log_prob(variances.where(used, 1.0)) * used).sum()

    def update_from_scatter(self, scatter: Tensor, weight: Tensor) -> None:
        """Take the M-step from summed squares (..., D, D) and their weight (...)."""
        weight = weight[..., None, None]
        if isinstance(self.prior, InverseWishart):
            scatter = scatter + self.prior.scale
            weight = weight + self.prior.df[..., None, None] + self.dim + 1
        elif isinstance(self.prior, InverseGamma):
            scatter = scatter + 2 * self.prior.rate[..., None]
            weight = weight + 2 * self.prior.concentration[..., None] + 2
        used, estimate = has_weight(weight), scatter / weight
        self.update(estimate if used.all() else estimate.where(used, self()))

    @torch.no_grad()
    def set_floor(self, variances: Tensor) -> None:
        """Keep training above these variances (D,), or above a chosen value that is lower."""
        if not self.frozen:
            floor = variances.sqrt()
            self.floor[...] = floor.minimum(self._pivots()) if self.held else floor

    def _pivots(self) -> Tensor:
        return self.factor().diagonal(dim1=-2, dim2=-1)

    def _prior_shape(self, prior: Distribution) -> torch.Size:
        return self.raw.shape if isinstance(prior, InverseGamma) else self.shape

    def _check_prior(self, prior: Distribution, name: str) -> None:
        if isinstance(prior, InverseGamma) and not (self.is_diagonal or self.dim == 1):
            raise ValueError(
                f"An InverseGamma prior suits a diagonal or spherical covariance, and {name} is "
                "neither. Use parameters.InverseWishart."
            )
        super()._check_prior(prior, name)

    def _from_number(self, number: Tensor) -> Tensor:
        return torch.diag_embed(number.expand(self.shape[:-1]))

    def _assign(self, value: Tensor, name: str) -> None:
        factor = _checked_factor(value, name)
        pivots = factor.diagonal(dim1=-2, dim2=-1)
        if not self.singular and (pivots == 0).any():
            raise ValueError(
                f"{name} must be positive definite, got a singular matrix. "
                "Add a small variance to its diagonal."
            )
        self._assign_factor(factor, name)
        self.floor.copy_(self.floor.minimum(pivots))

    def _assign_factor(self, factor: Tensor, name: str) -> None:
        raise undefined(self, "_assign_factor")


def _checked_factor(value: Tensor, name: str) -> Tensor:
    """Return the triangular factor, once the matrix is known to be a covariance."""
    scales = value.diagonal(dim1=-2, dim2=-1).abs().sqrt()
    if value.count_nonzero() == (value.diagonal(dim1=-2, dim2=-1) > 0).sum():
        return torch.diag_embed(scales)  # every default, without the cubic work below
    tolerance = 1e-4 * scales[..., :, None] * scales[..., None, :]
    if ((value - value.mT).abs() > tolerance).any():
        raise ValueError(
            f"{name} must be symmetric, got an asymmetric matrix. "
            "If it is a Cholesky factor L, pass L @ L.mT."
        )
    factor = definite_factor(value)
    factor = psd_cholesky((value + value.mT) / 2) if factor is None else factor
    if not ((factor @ factor.mT - value).abs() <= 10 * tolerance).all():
        least = torch.linalg.eigvalsh(value).min().item()
        raise ValueError(f"{name} must be positive semi-definite, got an eigenvalue of {least:g}.")
    return factor
