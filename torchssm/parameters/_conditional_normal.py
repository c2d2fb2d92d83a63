"""The conjugate prior of a Gaussian's mean, given its covariance."""

from typing import Any, Self

import torch
from torch import Tensor
from torch.distributions import Distribution, MultivariateNormal, constraints

from torchssm._core import as_tensor, validates


class ConditionalNormal(Distribution):
    """A mean that is N(loc, cov / count), where `cov` is the same emission's covariance.

    Together with an `InverseWishart` prior on `cov`, this is the normal-Wishart prior.

    Args:
        loc: The prior guess (..., D).
        count: How many observations (...) the guess is worth, above 0.
    """

    arg_constraints = {"loc": constraints.real_vector, "count": constraints.positive}  # noqa: RUF012
    support = constraints.real_vector

    def __init__(self, loc: Any, count: Any, validate_args: bool | None = None) -> None:
        if not (isinstance(loc, Tensor) and loc.is_floating_point()):
            loc = as_tensor("loc", loc).to(torch.get_default_dtype())
        count = torch.as_tensor(count, dtype=loc.dtype, device=loc.device)
        if loc.ndim == 0:
            raise ValueError("loc must be a vector (..., D), got a number.")
        if not ((count > 0) & count.isfinite()).all():
            raise ValueError(f"count must be finite and above 0, got {count.tolist()}.")
        batch_shape = torch.broadcast_shapes(count.shape, loc.shape[:-1])
        self.loc, self.count = loc.expand(*batch_shape, -1), count.expand(batch_shape)
        super().__init__(batch_shape, loc.shape[-1:], validate_args)

    @property
    def mean(self) -> Tensor:
        return self.loc

    def expand(self, batch_shape: Any, _instance: Any = None) -> Self:
        return type(self)(self.loc, self.count.expand(batch_shape), validates(self))

    def given(self, factor: Tensor) -> MultivariateNormal:
        """Return the distribution under a covariance with this lower-triangular factor."""
        loc = self.loc.expand(*self.batch_shape, factor.shape[-1])
        root = factor / self.count.sqrt()[..., None, None]
        return MultivariateNormal(loc, scale_tril=root, validate_args=False)

    def log_prob(self, value: Tensor) -> Tensor:
        raise ValueError(_NEEDS_COVARIANCE)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        raise ValueError(_NEEDS_COVARIANCE)


_NEEDS_COVARIANCE = (
    "A ConditionalNormal depends on a covariance. Use model.log_prior(), or prior.given(factor)."
)
