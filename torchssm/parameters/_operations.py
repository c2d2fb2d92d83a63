"""What starts and analyses do to a parameter of any kind.

A kind that needs its own treatment registers it, next to its class.
"""

from functools import singledispatch

import torch
from torch import Tensor
from torch.distributions import InverseGamma

from torchssm import functional as F
from torchssm.parameters._constrained import Constrained, map_tensors
from torchssm.parameters._covariance import DiagonalCovariance
from torchssm.parameters._covariance_base import Covariance


def inflate(cov: Covariance, variances: Tensor) -> None:
    """Add (D,) to the diagonal, unless fixed."""
    if isinstance(cov, DiagonalCovariance):
        cov.update(F.Diagonal(cov.variances() + variances))
    else:
        cov.update(cov() + torch.diag(variances))


@singledispatch
def identified(parameter: Constrained) -> Tensor:
    """Return the value, less any part of it that no data could determine."""
    return parameter()


@singledispatch
@torch.no_grad()
def permute(parameter: Constrained, order: Tensor, axis: int) -> None:
    """Reorder one axis of the value, and of its structure and prior."""

    def reordered(tensor: Tensor) -> Tensor:
        has_axis = tensor.ndim > axis and tensor.shape[axis] == len(order)
        return tensor.index_select(axis, order) if has_axis else tensor

    for tensor in (*parameter.parameters(), *parameter.buffers()):
        tensor.copy_(reordered(tensor))
    if (prior := parameter.prior) is None:
        return
    is_on_variances = isinstance(parameter, Covariance) and isinstance(prior, InverseGamma)
    shape = parameter.raw.shape if is_on_variances else parameter.shape
    if axis >= len(shape) - len(prior.batch_shape + prior.event_shape):  # not shared
        batch_shape = shape[: len(shape) - len(prior.event_shape)]
        parameter.prior = map_tensors(prior.expand(batch_shape), reordered)
