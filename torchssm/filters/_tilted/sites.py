"""Sites: Gaussian-shaped stand-ins for likelihoods. Their precision may be singular or negative."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchssm._core import apply, identity_like, push, symmetrize
from torchssm.filters._engine.angles import Angles, wrap
from torchssm.filters._gaussian.moments import square_root
from torchssm.filters._tilted.summaries import Tilted
from torchssm.functional.internal import Gaussian


class Sites(NamedTuple):
    """Factors exp(slope @ d - d @ precision @ d / 2), where d = x - centre.

    A centre near the posterior keeps large states from cancelling.
    """

    centre: Tensor  # (B, T, n)
    slope: Tensor  # (B, T, n)
    precision: Tensor  # (B, T, n, n)

    def inverse(self) -> "Sites":
        return Sites(self.centre, -self.slope, -self.precision)

    def towards(self, other: "Sites", share: Tensor) -> "Sites":
        """Move by `share` (B, T) to sites with the same centres. At 0 they are not read."""

        def blend(old: Tensor, new: Tensor, share: Tensor) -> Tensor:
            return old.lerp(new.where(share > 0, old), share)

        slope = blend(self.slope, other.slope, share[..., None])
        precision = blend(self.precision, other.precision, share[..., None, None])
        return Sites(self.centre, slope, precision)


class Product(NamedTuple):
    """A normal distribution times a site."""

    belief: Gaussian
    log_mass: Tensor  # (B, T)
    is_proper: Tensor  # (B, T): where it is not, the other fields are finite and mean nothing


def multiply(belief: Gaussian, sites: Sites, angles: Angles) -> Product:
    """Multiply and normalise, with no inverse of the covariance, which may be singular."""
    root, offset = square_root(belief.cov)[0], wrap(belief.mean - sites.centre, angles)
    slope = sites.slope - apply(sites.precision, offset)
    identity = identity_like(root)
    precision = identity + push(root.mT, sites.precision)
    is_proper = torch.linalg.cholesky_ex(precision.detach()).info == 0
    factor = torch.linalg.cholesky_ex(precision.where(is_proper[..., None, None], identity)).L
    new_root = torch.linalg.solve_triangular(factor, root.mT, upper=False).mT
    pull = apply(new_root.mT, slope).where(is_proper[..., None], 0.0)
    heights = 0.5 * ((sites.slope + slope) * offset + pull.square())
    log_mass = (heights - factor.diagonal(dim1=-2, dim2=-1).log()).sum(-1)
    product = Gaussian(belief.mean + apply(new_root, pull), new_root @ new_root.mT)
    return Product(product, log_mass, is_proper)


def matching(
    mean: Tensor, inverse_root: Tensor, tilted: Tilted, centre: Tensor, angles: Angles
) -> Sites:
    """Return the sites that turn a normal distribution into one with the tilted moments."""
    identity = identity_like(mean)
    whole = torch.linalg.inv_ex(tilted.cov.where(tilted.is_sound[..., None, None], identity))[0]
    precision = symmetrize(push(inverse_root.mT, whole - identity))
    slope = apply(inverse_root.mT @ whole, tilted.mean)
    return Sites(centre, slope + apply(precision, wrap(mean - centre, angles)), precision)


@torch.no_grad()
def distance(belief: Gaussian, other: Gaussian) -> Tensor:
    """Return the largest gap (B, T) in a mean or covariance, in units of the first's deviations."""
    inverse_root = square_root(belief.cov)[1]
    means = apply(inverse_root, other.mean - belief.mean).abs().amax(-1)
    return means.maximum(push(inverse_root, other.cov - belief.cov).abs().amax((-2, -1)))
