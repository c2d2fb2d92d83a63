"""The location and scale of data with missing values, and the precision to compute them in."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor


def widest_dtype(device: torch.device) -> torch.dtype:
    """Return float64, or float32 on a device that lacks it."""
    return torch.float32 if device.type == "mps" else torch.float64


def full_precision(device: torch.device) -> AbstractContextManager[Any]:
    """Switch autocast off: a recursion would pile up its rounding errors."""
    if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return nullcontext()


def widen(values: Tensor) -> Tensor:
    return values.to(widest_dtype(values.device))


def has_weight(weight: Tensor) -> Tensor:
    """A state with next to no weight has sums that underflow; it keeps its values."""
    return weight > torch.finfo(weight.dtype).tiny ** 0.5


def state_variance(record: Any) -> Tensor:
    """Return the variances (..., n) of a filtered or smoothed record, forming no covariance."""
    return record.variance if hasattr(record, "variance") else record.cov.diagonal(dim1=-2, dim2=-1)


def center_and_scale(values: Tensor) -> tuple[Tensor, Tensor]:
    """Return the mean and standard deviation (D,) of the columns of (..., D), skipping NaN.

    The scale is always positive: a constant column gets its magnitude, or else 1.
    """
    columns = widen(_columns(values))
    counts = _counts(columns)
    center = (columns.nansum(-1) / counts).nan_to_num(0.0)
    scale = ((columns - center[:, None]).square_().nansum(-1) / counts).sqrt().nan_to_num(0.0)
    constant = scale <= 64 * torch.finfo(columns.dtype).eps * center.abs()
    scale = torch.where(constant, torch.where(center == 0, 1.0, center.abs()), scale)
    return center.to(values.dtype), scale.to(values.dtype)


def robust_scale(values: Tensor) -> Tensor:
    """Return each column's standard deviation (D,), unless outliers have plainly inflated it."""
    return center_and_scales(values)[2]


def center_and_scales(values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the results of `center_and_scale` and of `robust_scale`, sharing their work."""
    columns = _columns(values)
    center, scale = center_and_scale(columns.T)
    if _suits_numpy(columns) and all(map(_is_spread, columns, center.tolist(), scale.tolist())):
        return center, scale, scale
    bound = 10 * _medians((columns - _medians(columns)[:, None]).abs_())
    return center, scale, scale.minimum(bound).where(bound > 0, scale)


def standardized(values: Tensor) -> Tensor:
    """Give each column of (..., D) mean 0 and variance 1. NaN stays NaN."""
    center, scale = center_and_scale(values)
    return (values - center) / scale


def moving_average(values: Tensor, reach: int) -> Tensor:
    """Average (B, T, F) over `reach` steps on each side, skipping NaN. NaN stays NaN."""
    padded = torch.nn.functional.pad(values, (0, 0, reach, reach), value=torch.nan)
    return padded.unfold(1, 2 * reach + 1, 1).nanmean(-1).where(~values.isnan(), torch.nan)


def _columns(values: Tensor) -> Tensor:
    """Copy (..., D) to (D, N), since torch reduces a last axis many times faster."""
    return values.detach().flatten(0, -2).T.contiguous()


def _counts(columns: Tensor) -> Tensor:
    """Count the values of (D, N) that are not NaN, without a slow pass through booleans."""
    return widen(columns).clamp(1, 1).nansum(-1)


def _suits_numpy(columns: Tensor) -> bool:
    return columns.is_cpu and columns.shape[1] > 1000 and columns.itemsize >= 4


def _is_spread(column: Tensor, center: float, scale: float) -> bool:
    """Try to show that the median deviation exceeds `scale` / 10, by counting alone.

    If it did not, half of the values would lie in two adjacent bins of width `scale` / 4.
    """
    values = column.numpy()
    edges = (center + scale * np.arange(-3, 4) / 4).astype(values.dtype)
    below = np.array([0, *(np.count_nonzero(values <= edge) for edge in [*edges, np.inf])])
    resolved = (edges[1:] > edges[:-1] + scale / 5).all()  # Rounding may have narrowed the bins.
    return bool(resolved and 2 * (below[2:] - below[:-2]).max() < below[-1])


def _medians(columns: Tensor) -> Tensor:
    """Return `nanmedian` over (D, N). For long columns, NumPy's vectorised selection is faster."""
    if not _suits_numpy(columns):
        return columns.nanmedian(-1).values
    ranks = [max(int(count) - 1, 0) // 2 for count in _counts(columns).tolist()]
    pairs = zip(columns.numpy(), ranks, strict=True)
    return columns.new_tensor([np.partition(column, rank)[rank] for column, rank in pairs])
