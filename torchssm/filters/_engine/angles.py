"""Coordinates that lie on a circle."""

import math
from collections.abc import Iterable
from functools import cache
from numbers import Integral

import torch
from torch import Tensor

from torchssm._core import lasting
from torchssm.functional.internal import Components
from torchssm.models import Law

Angles = tuple[int, ...]


def wrap(values: Tensor, angles: Angles) -> Tensor:
    """Bring the coordinates `angles` of (..., size) into [-pi, pi]."""
    if not angles:
        return values
    is_angle = _mask(angles, values.shape[-1], values.device)
    return values - math.tau * (values.detach() / math.tau).round().where(is_angle, 0.0)


def aligned(parts: Components, angles: Angles) -> Components:
    """Put angles within half a turn of the heaviest component's, so that they can be averaged."""
    if not angles:
        return parts
    heaviest = parts.mean.take_along_dim(parts.log_weights.argmax(-1)[..., None, None], dim=-2)
    return parts._replace(mean=heaviest + wrap(parts.mean - heaviest, angles))


def as_angles(name: str, angles: Iterable[int]) -> Angles:
    indices = tuple(angles) if isinstance(angles, Iterable) else (None,)
    if not all(isinstance(i, Integral) and not isinstance(i, bool) for i in indices):
        raise TypeError(
            f"{name} must list the indices of coordinates, such as [2]; got {angles!r}."
        )
    return tuple(map(int, indices))  # type: ignore[arg-type]


def check_angles(name: str, angles: Angles, *laws: Law) -> None:
    for law in laws:
        if not all(-law.size <= index < law.size for index in angles):
            raise ValueError(
                f"{name} must index the {law.size} values of {law.name}, got {list(angles)}."
            )
        if law.is_circular and len({index % law.size for index in angles}) < law.size:
            raise ValueError(
                f"{law.name} returns a VonMises, so pass {name}={list(range(law.size))}."
            )


@cache
def _mask(chosen: Angles, size: int, device: torch.device) -> Tensor:
    with lasting():
        return torch.tensor([i in chosen or i - size in chosen for i in range(size)], device=device)
