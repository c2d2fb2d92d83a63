"""From the shapes that callers may pass to the one that back ends take, and back."""

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchssm._core import after, broadcast_shape, check_index, check_lengths, readable

_CPU = torch.device("cpu")


class Axes(NamedTuple):
    """An operand's core axes, a letter each, and the length of its time axis if it may have one."""

    core: str
    time: Literal["T", "T-1"] | None = None


class Layout(NamedTuple):
    """The caller's batch axes, which back ends see flattened into one."""

    batch_shape: tuple[int, ...]

    def restore(self, result: Tensor, receipt: Tensor | None = None, axis: int = 0) -> Tensor:
        """Replace a result's flat batch axis by the caller's, after the check of `receipt`."""
        result = after(receipt, result)
        if len(self.batch_shape) == 1:
            return result
        return result.reshape((*result.shape[:axis], *self.batch_shape, *result.shape[axis + 1 :]))

    def restore_samples(
        self, samples: Tensor, num_samples: int | None, receipt: Tensor | None = None
    ) -> Tensor:
        """Restore (S, B, ...), without the sample axis if no number was asked for."""
        if num_samples is None:
            return self.restore(samples[0], receipt)
        return self.restore(samples, receipt, axis=1)

    def sequence(self, index: int) -> str:
        """Name a sequence as the caller would index it."""
        if len(self.batch_shape) > 1:
            return f"sequence {tuple(map(int, np.unravel_index(index, self.batch_shape)))}"
        return f"sequence {index}"


class _Route(NamedTuple):
    """The steps that flatten one operand's batch axes. None skips a step."""

    empty_axis: int | None
    expanded: tuple[int, ...] | None
    flat: tuple[int, ...] | None


def arrange(
    operands: Mapping[str, Tensor],
    axes: Mapping[str, Axes],
    sizes: Mapping[str, int],
    lengths: Tensor | None,
) -> tuple[dict[str, Tensor], Tensor, Layout]:
    """Check shapes, and give all operands one dtype, one device and one batch axis.

    The first operand is the data, which gets the full batch size; the others keep size 1 where
    they are shared. `sizes` gives T and each letter of `axes`.
    """
    shapes = tuple([(name, axes[name], value.shape) for name, value in operands.items()])
    plan = _cached_plan if readable() else _plan  # Traced sizes may be symbols.
    routes, layout = plan(shapes, tuple(sizes.items()), None if lengths is None else lengths.shape)
    dtype, device = _common_dtype(operands), _common_device(operands)
    flat = {}
    for (name, value), (empty_axis, expanded, shape) in zip(operands.items(), routes, strict=True):
        if value.dtype != dtype or device is not _CPU:
            value = value.to(device, dtype)
        if empty_axis is not None:  # no transitions at T=1: leave one of zeros, still in the graph
            value = value.sum(empty_axis, keepdim=True)
        if expanded is not None:
            value = value.expand(*expanded)
        flat[name] = value if shape is None else value.reshape(*shape)
    if lengths is None:
        count = math.prod(layout.batch_shape)
        return flat, constant(sizes["T"], (count,), torch.int64, device), layout
    lengths = check_lengths(lengths, layout.batch_shape, sizes["T"], device)
    return flat, lengths if lengths.ndim == 1 else lengths.reshape(-1), layout


def check_rows(name: str, data: Any, lengths: Tensor, *moves: Tensor) -> None:
    """Warn of a pandas index that contradicts one step a row.

    Uneven dates may be right where one of the arranged `moves` varies in time.
    """
    if not isinstance(data, Tensor):
        check_index({name: data}, lengths, lambda: any(move.shape[1] > 1 for move in moves))


def constant(
    value: int, shape: tuple[int, ...], dtype: torch.dtype, device: torch.device
) -> Tensor:
    """Return a filled tensor that nobody may write to: small ones are shared between calls."""
    if readable() and device == _CPU and math.prod(shape) <= 1024:
        return _shared_constant(value, shape, dtype)
    return torch.full(shape, value, dtype=dtype, device=device)


def per_step(operand: Tensor, count: int) -> tuple[Tensor, ...]:
    """Split (B, 1|count, ...) into `count` steps.

    Indexing step by step instead would make the backward pass quadratic in T.
    """
    steps = operand.unbind(1)
    return steps * count if len(steps) == 1 else steps


@lru_cache(maxsize=256)
def _shared_constant(value: int, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    with torch.inference_mode(False):  # A later call may need to save it for the backward pass.
        return torch.full(shape, value, dtype=dtype, device=_CPU)


def _plan(
    operands: tuple[tuple[str, Axes, torch.Size], ...],
    sizes: tuple[tuple[str, int], ...],
    lengths: torch.Size | None,
) -> tuple[list[_Route], Layout]:
    """Do all of `arrange` that depends on shapes alone."""
    own = {name: _batch_shape(name, shape, axes, dict(sizes)) for name, axes, shape in operands}
    batch_shape = _broadcast(own)
    if lengths is not None:
        _check_stray_axis(tuple(lengths), batch_shape)
        batch_shape = _broadcast({**own, "lengths": tuple(lengths)})
    routes = [
        _route(tuple(shape), axes, own[name], batch_shape, is_data=index == 0)
        for index, (name, axes, shape) in enumerate(operands)
    ]
    return routes, Layout(batch_shape)


_cached_plan = lru_cache(maxsize=256)(_plan)


def _batch_shape(
    name: str, shape: torch.Size, axes: Axes, sizes: Mapping[str, int]
) -> tuple[int, ...]:
    core = tuple(sizes[letter] for letter in axes.core)
    leading = tuple(shape)[: -len(core)]
    if shape[-len(core) :] != core:
        raise ValueError(
            f"{name} must end in axes ({', '.join(axes.core)}) = {core}, got shape {tuple(shape)}."
            + (" For a diagonal covariance, use torch.diag_embed." if name.endswith("cov") else "")
        )
    if axes.time is None or not leading:
        return leading
    count = sizes["T"] - (axes.time == "T-1")
    if leading[-1] != 1 and leading[-1] != count:  # Dynamo's `in` never matches a symbolic size.
        raise ValueError(
            f"{name} must have a time axis of size 1 or {axes.time} = {count} before its last "
            f"{len(core)}, got shape {tuple(shape)}. For one value per sequence, "
            f"use shape {(*leading, 1, *core)}."
        )
    return leading[:-1]


def _broadcast(shapes: Mapping[str, tuple[int, ...]]) -> tuple[int, ...]:
    common: tuple[int, ...] = ()
    for name, shape in shapes.items():
        merged = broadcast_shape(common, shape) if shape else common
        if merged is None or 0 in merged:
            listing = ", ".join(f"{key} {tuple(value)}" for key, value in shapes.items() if value)
            raise ValueError(
                f"The batch axes of {name} must be non-empty and broadcast with the others; "
                f"got {listing}."
            )
        common = merged
    return common


def _check_stray_axis(given: tuple[int, ...], shape: tuple[int, ...]) -> None:
    """A column of lengths would broadcast against the batch, pairing each with every sequence."""
    if len(given) == len(shape) + 1 and given == (*shape, 1) and math.prod(shape) > 1:
        raise ValueError(
            f"lengths must have the batch shape {shape}, got {given}. Drop the last axis with "
            "lengths.squeeze(-1). To pair every length with every sequence, expand that axis."
        )


def _common_dtype(operands: Mapping[str, Tensor]) -> torch.dtype:
    floats = {value.dtype for value in operands.values() if value.is_floating_point()}
    wide = torch.float64 in (floats or {torch.get_default_dtype()})
    return torch.float64 if wide else torch.float32


def _common_device(operands: Mapping[str, Tensor]) -> torch.device:
    """Arrays, lists and CPU tensors follow the operands that are on an accelerator."""
    placed = {value.device: name for name, value in operands.items() if not value.is_cpu}
    if len(placed) > 1:
        listing = ", ".join(f"{name} on {device}" for device, name in placed.items())
        raise ValueError(f"All operands must be on one device, got {listing}.")
    return next(iter(placed)) if placed else _CPU


def _route(
    shape: tuple[int, ...], axes: Axes, own: tuple[int, ...], batch: tuple[int, ...], is_data: bool
) -> _Route:
    tail = shape[len(own) :]
    if axes.time is not None and len(tail) == len(axes.core):
        return _Route(None, None, (1, 1, *tail))
    empty_axis, expanded = None, None
    if tail[0] == 0:
        empty_axis, tail = len(own), (1, *tail[1:])
    if own != batch and (is_data or math.prod(own) > 1):
        own, expanded = batch, (*batch, *tail)
    return _Route(empty_axis, expanded, None if len(own) == 1 else (-1, *tail))
