"""Whether a dtype can resolve the data, the inputs and the times.

Checks at every verb read a sample of the steps, and skip tensors that a graph traces.
"""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from torchssm._core import Batch, as_sequences, hold_values
from torchssm.models._protocol.prepare import Data, aligned, as_column
from torchssm.models._protocol.rounding import warn_of_rounding

_SHARE = 0.05  # the largest harmless spacing of numbers, beside the noise or a step in time
_EPS = torch.finfo(torch.float32).eps
_FAR = 1e3  # standard deviations
_NUM_WINDOWS = 32
# Third and fourth differences, scaled to keep the variance of white noise, and the first.
_DIFFERENCES = np.array([[1, -3, 3, -1, 0], [1, -4, 6, -4, 1], [0, 0, 0, -1, 1]]) / np.sqrt(
    [[20], [70], [1]]
)
_COARSE = (
    "Column {column} of y is so large beside its noise that float32 rounds the noise away. Keep y "
    "in float64 and call model.double(), or subtract a constant from y while it is in float64."
)
_FLAT = (
    "Column {column} of {name} varies too little around its mean for a torch.float32 model. "
    "Call model.double() first, or subtract the mean."
)


def check_resolution(y: Data, inputs: Data | None, batch: Batch) -> None:
    """Refuse to learn from data whose variation was lost in conversion to the model's dtype.

    Warn if only their noise was.
    """
    if batch.y.dtype != torch.float32:
        return
    given = as_sequences("y", y, None)[0].reshape(batch.y.shape)
    columns = {"y": _lost_column(given, batch.y, batch.observed)}
    if inputs is not None and batch.inputs is not None:
        given = aligned("inputs", *as_sequences("inputs", inputs, None), batch)
        columns["inputs"] = _lost_column(given, batch.inputs, batch.valid[..., None])
    for name, column in columns.items():
        if column is not None:
            raise ValueError(_FLAT.format(column=column, name=name))
    check_apparent_noise(y, batch)


def check_noise(y: Tensor, least: Tensor, whole: Callable[[], np.ndarray]) -> None:
    """Warn if y (B, T, D) is too coarse for a model's noise, where it has any.

    `least` (..., D) bounds the noise's variances from below. Only if that does not settle it is
    `whole` asked for them, (1|B, D).
    """
    if not _is_narrow(y) or not hold_values(least):
        return
    sample = np.abs(y[:, :: max(1, y.shape[1] // 8)].numpy(force=True)) * (_EPS / _SHARE)
    if not (sample**2 > least.numpy(force=True).reshape(-1, y.shape[2]).min(0)).any():
        return
    variances = whole()[:, None]
    if (coarse := (sample**2 > variances) & (variances > 0)).any():
        warn_of_rounding(_COARSE.format(column=coarse.any((0, 1)).argmax()))


def check_apparent_noise(y: Data, batch: Batch) -> None:
    """Warn if the noise that differences show is too fine for a float32 batch."""
    if batch.y.shape[1] < _DIFFERENCES.shape[1] or not _is_narrow(batch.y):
        return
    kept = _windows(batch.y)
    resolved = np.abs(kept[:, 2]) * (_EPS / _SHARE)
    if (np.abs(_DIFFERENCES[1] @ kept) < resolved).sum(0).max() <= 1:
        return
    given = as_sequences("y", y, None)[0]
    if not given.is_floating_point():
        given = given.double()
    exact = np.where(np.isnan(kept), np.nan, _windows(given.reshape(batch.y.shape)))
    third, fourth, first = np.abs(_DIFFERENCES @ exact).swapaxes(0, 1)
    used = ~np.isnan(fourth)
    middle, count = np.where(used, exact[:, 2], 0.0), used.sum(0).clip(min=1)
    spread = np.sqrt((np.square(middle - middle.sum(0) / count) * used).sum(0) / count)
    # A smooth curve has small differences too, and once rounded it looks like noise.
    is_noise = (first < resolved) | (np.abs(middle) > _FAR * spread)
    if given.dtype == torch.float64:
        is_noise |= fourth > third / 3
    is_lost = is_noise & (fourth < resolved) & (fourth > 1e-13 * np.abs(middle))
    if (coarse := is_lost.sum(0) > np.maximum(count / 3, 1)).any():
        warn_of_rounding(_COARSE.format(column=coarse.argmax()))


def check_conditions(inputs: Data | None, times: Data | None, batch: Batch) -> None:
    """Warn of inputs that a float32 batch flattens, and of times that came too coarse."""
    if batch.inputs is not None and batch.inputs.shape[1] > 1 and _is_narrow(batch.inputs):
        _check_inputs(inputs, batch.inputs, batch)
    if batch.times is not None and hold_values(batch.times):
        dtype = as_column("times", times)[0].dtype
        if dtype.is_floating_point and dtype != torch.float64:
            _check_times(batch.times, dtype, batch)


def _check_inputs(inputs: Data, kept: Tensor, batch: Batch) -> None:
    if isinstance(inputs, Tensor) and inputs.element_size() <= kept.element_size():
        return
    given = aligned("inputs", *as_sequences("inputs", inputs, None), batch)
    sample = (slice(_NUM_WINDOWS), slice(None, None, max(1, kept.shape[1] // _NUM_WINDOWS)))
    column = _lost_column(given[sample], kept[sample], batch.valid[sample][..., None])
    if column is not None:
        warn_of_rounding(_FLAT.format(column=column, name="inputs"))


def _check_times(times: Tensor, dtype: torch.dtype, batch: Batch) -> None:
    before = None if batch.state is None else batch.state.time
    first, last = times[:, 0] if before is None else before, times[:, -1]
    spacing = torch.finfo(dtype).eps * first.abs().maximum(last.abs())
    num_gaps = batch.lengths - (1 if before is None else 0)
    is_exact = (spacing <= 2) & (times == times.round()).all(1)  # whole numbers, such as counts
    may_differ = (last > first) | (spacing > 2)
    if ((num_gaps * spacing > _SHARE * (last - first)) & may_differ & ~is_exact).any():
        warn_of_rounding(
            f"times came in {dtype}, which resolves only {float(spacing.max()):.2g} at their size: "
            "too coarse for the gaps between them. Pass them as float64 or as integers, or "
            "subtract the first time before rounding them."
        )


def _lost_column(given: Tensor, kept: Tensor, used: Tensor) -> int | None:
    """Return the first column of (B, T, D) that rounding moved by a hundredth of its spread."""
    if given.element_size() <= kept.element_size():
        return None
    exact = given.detach().to(kept.device).double().where(used, torch.nan).flatten(0, 1)
    spread = (exact - exact.nanmean(0)).square().nanmean(0)
    lost = (exact - kept.flatten(0, 1)).square().nanmean(0) > 1e-4 * spread
    lost &= exact.nan_to_num(-torch.inf).amax(0) > exact.nan_to_num(torch.inf).amin(0)
    return int(lost.nonzero()[0]) if lost.any() else None


def _is_narrow(values: Tensor) -> bool:
    return values.dtype == torch.float32 and hold_values(values)


def _windows(values: Tensor) -> np.ndarray:
    """Return runs of five steps (N, 5, D), spread over (B, T, D)."""
    index = _places(*values.shape[:2])
    if values.is_cpu and values.element_size() >= 4:
        return values.numpy(force=True)[index].astype(float)
    rows, steps = (torch.from_numpy(x).to(values.device) for x in index)
    return values.detach()[rows, steps].cpu().double().numpy()


@lru_cache(maxsize=64)
def _places(size: int, num_steps: int) -> tuple[np.ndarray, np.ndarray]:
    width = _DIFFERENCES.shape[1]
    starts = num_steps - width + 1
    count = min(_NUM_WINDOWS, math.ceil(size * starts / 2))
    places = np.arange(count)[:, None]
    return places * size // count, places * 13 % count * starts // count + np.arange(width)
