"""Least squares under a flat prior, for equations that may not yet fix every unknown."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchssm._core import apply, identity_like, invert_triangle

CANCELLED = 1e-8  # a sum this small beside its terms is rounding error
_UNSEEN = 1e-12  # so is an eigenvalue this small of an information matrix scaled to about 1


class Estimate(NamedTuple):
    """What the data say about d unknowns."""

    mean: Tensor  # (..., d)
    factor: Tensor  # (..., d, d), of the finite part of the covariance
    unseen: Tensor  # (..., d, d): the directions still flat as orthonormal columns, then zeros
    log_det: Tensor  # (...), of the information in the other directions


def estimate(information: Tensor, score: Tensor, sizes: Tensor) -> Estimate:
    """Solve normal equations that may be singular; `sizes` bounds their diagonal.

    Whatever counts as 0 is judged after scaling by `sizes`, so the unknowns' units have no say.
    """
    identity = identity_like(information)
    scale = sizes.where(sizes > 0, 1.0).sqrt()[..., None]
    scaled = information.detach() / scale / scale.mT
    singular = torch.linalg.cholesky_ex(scaled - _UNSEEN * identity).info > 0
    scaled = scaled[singular]
    # Eigenvalues of their own keep the unknowns that no equation holds apart from all others.
    apart = (scaled == 0) * identity.sum(0).cumsum(0).diag()
    values, vectors = torch.linalg.eigh(scaled - apart)
    null = values < _UNSEEN
    # Any constant filling of the null space gives the same answers, so derivatives are exact.
    filling = scale[singular] * vectors * null[:, None]
    lower = torch.linalg.cholesky(
        information.index_put((singular,), filling @ filling.mT, accumulate=True)
    )
    factor = invert_triangle(lower).mT
    basis = factor[singular] @ (factor[singular].mT @ filling)
    basis = basis - basis.detach() * (scale[singular] * basis.abs() < CANCELLED)
    basis, triangle = _orthonormal(basis, null)
    unseen = torch.zeros_like(factor).index_put((singular,), basis)
    factor = factor - unseen @ (unseen.mT @ factor)
    log_det = _log_det(lower).index_put((singular,), _log_det(triangle), accumulate=True)
    return Estimate(apply(factor, apply(factor.mT, score)), factor, unseen, log_det)


def _orthonormal(columns: Tensor, used: Tensor) -> tuple[Tensor, Tensor]:
    """Return the QR factors of the used columns; the others are 0 and stay so.

    Rows may differ vastly in size. Sorting them, and solving for Q, keeps the small ones' digits.
    """
    order = columns.abs().amax(-1, keepdim=True).argsort(-2, descending=True)
    rows = [columns.take_along_dim(order, -2), torch.diag_embed(~used).to(columns)]
    triangle = torch.linalg.qr(torch.cat(rows, -2)).R
    return torch.linalg.solve_triangular(triangle, columns, upper=True, left=False), triangle


def _log_det(triangle: Tensor) -> Tensor:
    return 2 * triangle.diagonal(dim1=-2, dim2=-1).abs().log().sum(-1)
