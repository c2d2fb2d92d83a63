"""Moving between a model's dtype and the widest, and warning where rounding may spoil a result."""

import warnings
from typing import Any

import torch
from torch import Tensor

from torchssm._core import after, value_check

ROUNDING_SHARE = 5e-3
"""The largest harmless rounding of a value, in standard deviations of its noise."""

CANCELLED = (
    "The update at {where} shrinks a variance so far that rounding may spoil the results. Use "
    "float64, start less vaguely, or give the observations more noise. For a linear system, "
    "LinearGaussianSSM has no such limit."
)


def in_dtype(record: Any, dtype: torch.dtype) -> Any:
    """Cast a real tensor, or those of a tuple."""
    if isinstance(record, Tensor):
        return record.to(dtype) if record.is_floating_point() else record
    if isinstance(record, tuple):
        return getattr(record, "_make", tuple)(in_dtype(field, dtype) for field in record)
    return record


def caution(value: Tensor, doubtful: Tensor, message: str) -> Tensor:
    """Return `value`, and warn if any of `doubtful` (B, T, ...) is set.

    In the message, {where} names its first sequence and step, and {column} its last index.
    """
    return after(_warn_if_any(doubtful, message), value)


def warn_of_rounding(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=2)


@value_check
def _warn_if_any(doubtful: Tensor, message: str) -> None:
    if doubtful.any():
        index = doubtful.nonzero()[0].tolist()
        where = f"sequence {index[0]}, step {index[1]}"
        warn_of_rounding(message.format(where=where, column=index[-1]))
