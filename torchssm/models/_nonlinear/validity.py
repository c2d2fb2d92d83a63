"""Finding a distribution's invalid parameters without raising, as torch's validation would.

The edge of a range counts as valid, so a scale or a rate may be 0.
"""

from collections.abc import Iterator
from functools import reduce
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints
from torch.distributions.utils import lazy_property

from torchssm._core import broadcast_shape, readable

_ROUNDING = 1e-3  # the departure from a symmetric or triangular matrix that is let pass
_DEPENDENT = type(constraints.dependent)  # `is_dependent` would break a compiled graph
_SYMMETRIC = (constraints.positive_definite, constraints.positive_semidefinite)


def invalid_entries(distribution: Distribution, with_nan: bool = False) -> Tensor | None:
    """Return a mask that broadcasts to the batch shape, or None if all is seen to be valid.

    `with_nan` also marks NaN in parameters that may be any real number.
    """
    batch = distribution.batch_shape
    masks = [
        mask if broadcast_shape(mask.shape, batch) == batch else mask.any()
        for mask in _masks(distribution, with_nan)
        if mask is not None and not (_may_look(mask) and not mask.any())
    ]
    return reduce(torch.logical_or, masks) if masks else None


def negative_entries(values: Tensor) -> Tensor | None:
    """Do the same for one parameter that must be 0 or more."""
    if _may_look(values) and values.numel():
        is_broadcast = values.untyped_storage().nbytes() == values.element_size()
        if (values.as_strided((), ()) if is_broadcast else values.min()).item() >= 0:
            return None
    return ~(values >= 0)


def _may_look(values: Tensor) -> bool:
    return values.is_cpu and readable(values)


def _masks(distribution: Distribution, with_nan: bool) -> Iterator[Tensor | None]:
    stored = dict(vars(distribution))
    try:
        ranges = distribution.arg_constraints
    except NotImplementedError:
        ranges = {}
    for name, constraint in ranges.items():
        if name in stored or not isinstance(getattr(type(distribution), name, None), lazy_property):
            value = getattr(distribution, name, None)
            if isinstance(value, Tensor) and not isinstance(constraint, _DEPENDENT):
                yield _outside(constraint, value, with_nan)
    for part in stored.values():
        if isinstance(part, Distribution) and (mask := invalid_entries(part, with_nan)) is not None:
            # A part's further axes are the last: a mixture's components, or an event's entries.
            yield _any_of_last(mask, len(part.batch_shape) - len(distribution.batch_shape))


def _outside(constraint: Any, value: Tensor, with_nan: bool) -> Tensor | None:
    if isinstance(constraint, constraints.independent):
        mask = _outside(constraint.base_constraint, value, with_nan)
        return None if mask is None else _any_of_last(mask, constraint.reinterpreted_batch_ndims)
    if constraint is constraints.real:
        return value.isnan() if with_nan else None
    if constraint is constraints.positive or constraint is constraints.nonnegative:
        return negative_entries(value)
    if constraint is constraints.simplex:  # Torch has normalised it.
        return _outside(constraints.independent(constraints.nonnegative, 1), value, with_nan)
    if constraint is constraints.lower_cholesky:
        factor = _distinct(value)
        is_above = factor.triu(1).abs() > _ROUNDING * factor.abs().amax(-1, keepdim=True)
        return (is_above.any(-1) | (factor.diagonal(dim1=-2, dim2=-1) < 0)).any(-1)
    if constraint in _SYMMETRIC:  # Factoring it shows the rest, but reads only one triangle.
        matrix = _distinct(value)
        scale = matrix.diagonal(dim1=-2, dim2=-1).sqrt()
        allowed = _ROUNDING * scale[..., None] * scale[..., None, :]
        return _any_of_last(~((matrix - matrix.mT).abs() <= allowed), 2)
    low, high = getattr(constraint, "lower_bound", None), getattr(constraint, "upper_bound", None)
    if constraint.is_discrete or (low is None and high is None):
        return ~constraint.check(value)
    low, high = -torch.inf if low is None else low, torch.inf if high is None else high
    return ~((value >= low) & (value <= high))


def _distinct(matrices: Tensor) -> Tensor:
    """Undo the broadcasting of one matrix to every particle."""
    index = tuple(slice(None if stride else 1) for stride in matrices.stride()[:-2])
    return matrices.detach()[index]


def _any_of_last(mask: Tensor, count: int) -> Tensor:
    count = min(count, mask.ndim)
    return mask.flatten(-count).any(-1) if count > 0 else mask
