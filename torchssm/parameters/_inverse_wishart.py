"""The conjugate prior of a covariance matrix."""

import math
from typing import Any, Self

import torch
from torch import Tensor
from torch.distributions import Chi2, Distribution, constraints

from torchssm._core import log_determinant, validates
from torchssm.parameters._constrained import as_default_tensor


class InverseWishart(Distribution):
    """Matrices (..., D, D) whose inverse is Wishart. The mode is `scale / (df + D + 1)`.

    Args:
        df: Degrees of freedom (...), above D - 1.
        scale: A positive definite matrix (..., D, D).
    """

    arg_constraints = {"df": constraints.positive, "scale": constraints.positive_definite}  # noqa: RUF012
    support = constraints.positive_definite

    def __init__(self, df: Any, scale: Any, validate_args: bool | None = None) -> None:
        scale = as_default_tensor(scale)
        df = torch.as_tensor(df, dtype=scale.dtype, device=scale.device)
        if scale.ndim < 2 or scale.shape[-1] != scale.shape[-2]:
            raise ValueError(f"scale must be a square matrix, got shape {tuple(scale.shape)}.")
        if not (df > scale.shape[-1] - 1).all():
            raise ValueError(f"df must exceed D - 1 = {scale.shape[-1] - 1}, got {df.min():g}.")
        batch_shape = torch.broadcast_shapes(df.shape, scale.shape[:-2])
        self.df, self.scale = df.expand(batch_shape), scale.expand(*batch_shape, -1, -1)
        super().__init__(batch_shape, scale.shape[-2:], validate_args)

    @property
    def mode(self) -> Tensor:
        return self.scale / (self.df[..., None, None] + self.event_shape[0] + 1)

    @property
    def mean(self) -> Tensor:
        """NaN where `df <= D + 1`, as there is then no mean."""
        excess = self.df[..., None, None] - self.event_shape[0] - 1
        return self.scale / excess.where(excess > 0, torch.nan)

    def expand(self, batch_shape: Any, _instance: Any = None) -> Self:
        return type(self)(self.df.expand(batch_shape), self.scale, validates(self))

    def sample(self, sample_shape: Any = ()) -> Tensor:
        # Bartlett's triangle T makes T T' a standard Wishart draw.
        steps = torch.arange(self.event_shape[0], device=self.df.device)
        squares = Chi2(self.df[..., None] - steps).sample(sample_shape)
        triangle = torch.diag_embed(squares.sqrt())
        triangle = triangle + torch.randn_like(triangle).tril(-1)
        root = torch.linalg.cholesky(self.scale.detach())
        factor = torch.linalg.solve_triangular(triangle, root.mT, upper=False)
        return factor.mT @ factor

    def log_prob(self, value: Tensor) -> Tensor:
        """Return the log-density, which is -inf at a singular matrix."""
        dim, half = self.event_shape[0], self.df / 2
        factor, failed = torch.linalg.cholesky_ex(value)
        root = torch.linalg.cholesky(self.scale)
        trace = torch.linalg.solve_triangular(factor, root, upper=False).square().sum((-2, -1))
        constant = self.df * log_determinant(root) - half * dim * math.log(2) - half.mvlgamma(dim)
        density = constant - (self.df + dim + 1) * log_determinant(factor) - trace / 2
        return density.where(failed == 0, -torch.inf)
