"""Checks and conversions that turn a caller's arguments into the fields of a `Batch`."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchssm._core import (
    Batch,
    State,
    after,
    as_sequences,
    as_tensor,
    broadcast_shape,
    check_count,
    check_index,
    check_lengths,
    check_memory,
    is_negligible,
    refuse,
    valid_steps,
    value_check,
    widest_dtype,
)

Data = Any
"""A tensor, a NumPy array, or a list of sequences that may differ in length."""


def observations(
    y: Data, lengths: Data | None, dim: int, like: Tensor, *, check_dates: bool = True
) -> Batch:
    """Start a batch with the dtype and device of `like`. A `dim` of 0 takes any width.

    A caller that also takes times turns `check_dates` off, as uneven dates may then be right.
    """
    _check_precision(like)
    given, lengths = as_sequences("y", y, lengths)
    dim = dim or given.shape[-1]
    if isinstance(y, list) and dim == 1 and given.ndim == 2 and given.shape[-1] > 1:
        given = given[..., None]  # lists of single values whose lengths happen to be equal
    if given.shape[-1] != dim:
        lacks_axis = dim == 1 and given.ndim == 2
        hint = " Sequences of single values need y[..., None]." if lacks_axis else ""
        raise ValueError(f"y must have shape (*batch, T, {dim}), got {tuple(given.shape)}.{hint}")
    *shape, num_steps, _ = given.shape
    counts = check_lengths(lengths, shape, num_steps, like.device).flatten()
    if check_dates:
        check_index({"y": y}, counts)
    y = given.to(like).reshape(-1, num_steps, dim)
    # A copy either way, so that nothing returned shares the caller's memory.
    y = (
        y.clone(memory_format=torch.contiguous_format)
        if lengths is None
        else y.where(valid_steps(counts, num_steps)[..., None], torch.nan)
    )
    return Batch(after(_check_finite(y), y), counts, tuple(shape))


def unobserved(shape: tuple[int, ...], num_steps: int, dim: int, like: Tensor) -> Batch:
    """Start a batch in which every value is missing."""
    _check_precision(like)
    size = torch.Size(shape).numel()
    lengths = torch.full((size,), num_steps, device=like.device)
    return Batch(like.new_full((size, num_steps, dim), torch.nan), lengths, shape)


def check_simulation(
    shape: Sequence[int], like: Tensor, name: str, num_samples: int | None = None
) -> None:
    """Refuse to simulate or predict a batch (B, T, D) that cannot fit. `name` is that of T."""
    size, steps, dim = shape
    count = 1 if num_samples is None else check_count("num_samples", num_samples)
    # A blank, a working value and a result for each coordinate; a state and an index for each step.
    num_bytes = count * size * steps * (3 * dim * like.itemsize + 16)
    if not is_negligible(num_bytes):
        sizes = {name: steps} if num_samples is None else {name: steps, "num_samples": count}
        check_memory("Simulating or predicting", num_bytes, like, **sizes, sequences=size)


def check_results(batch: Batch, width: int, **sizes: int) -> None:
    """Refuse results of `width` numbers a step that cannot fit. `sizes` make up that width."""
    size, steps, _ = batch.y.shape
    num_bytes = size * steps * width * batch.y.itemsize
    if not is_negligible(num_bytes):
        check_memory("Inference", num_bytes, batch.y, **sizes, sequences=size, steps=steps)


def inputs(name: str, value: Data | None, input_dim: int | None, batch: Batch) -> Tensor | None:
    """Return (B, T, U). A model whose `input_dim` is None takes any inputs, or none."""
    if value is None:
        if input_dim:
            raise ValueError(
                f"This model needs {name} of shape (*batch, T, {input_dim}), got None."
            )
        return None
    given, lengths = as_sequences(name, value, None)
    if input_dim is not None and given.shape[-1] != input_dim:
        raise ValueError(
            f"{name} must have input_dim={input_dim} columns, got shape {tuple(given.shape)}. "
            "Build the model with the input_dim of the data."
        )
    flat = aligned(name, given, lengths, batch).to(batch.y).where(batch.valid[..., None], 0.0)
    remedy = "Inputs cannot be missing; fill them in first."
    return refuse(flat, ~flat.isfinite(), _must_be(name, "finite", remedy))


def times(name: str, value: Data | None, batch: Batch) -> Tensor | None:
    """Return (B, T) in float64."""
    if value is None:
        return None
    flat = per_step(name, value, batch).to(widest_dtype(batch.y.device))
    flat = flat.where(batch.valid, batch.last(flat)[:, None])
    flat = refuse(
        flat, ~flat.isfinite(), _must_be(name, "finite", "Drop the steps that have no time.")
    )
    start = flat[:, 0] if batch.state is None or batch.state.time is None else batch.state.time
    backwards = flat.diff(dim=1, prepend=start[:, None]) < 0
    return refuse(flat, backwards, _must_be(name, "in increasing order", "Sort the steps by time."))


def per_step(name: str, value: Data, batch: Batch) -> Tensor:
    """Convert one number a step, (*batch, T) or a list of sequences, to (B, T)."""
    return aligned(name, *as_column(name, value), batch)[..., 0].to(batch.y.device)


def batch_shape(inputs: Data | None, times: Data | None) -> tuple[int, ...]:
    """Return the batch axes of whichever has more of them."""
    shapes: list[tuple[int, ...]] = [()]
    if inputs is not None:
        shapes.append(as_sequences("inputs", inputs, None)[0].shape[:-2])
    if times is not None:
        shapes.append(as_column("times", times)[0].shape[:-2])
    return max(shapes, key=len)


def check_labels(labels: Tensor, count: int) -> Tensor:
    """Return labels as integers, once each is known to be -1 or below `count`."""
    wrong = (labels < -1) | (labels >= count) | (labels != labels.long())
    expected = f"labels must be whole numbers from 0 to {count - 1}, or -1 where unknown"
    return refuse(labels, wrong, expected + "; got {value}.").long()


def step_labels(labels: Data, count: int, batch: Batch) -> Tensor:
    """Return checked labels (B, T), -1 past each length."""
    given = per_step("labels", labels, batch)
    given = given if given.is_floating_point() else given.long()
    return check_labels(given.where(batch.valid, -1), count)


def state(value: State | None, batch: Batch, owner: str) -> State | None:
    if value is not None and not isinstance(value, State):
        raise TypeError(
            f"state must be None or the State that `step` returned, got {type(value).__name__}."
        )
    if value is not None and value.owner not in ("", owner):
        raise ValueError(f"state must come from this {owner}, got one from a {value.owner}.")
    if value is not None and len(value.past) != len(batch.y):
        raise ValueError(
            f"state follows {len(value.past)} sequences, but y holds {len(batch.y)}. "
            "Pass state=None to start new ones."
        )
    return value


def one_step(name: str, value: Data | None, core_axes: int) -> Tensor | None:
    """Give one step's value a time axis of size 1, before its `core_axes` last axes."""
    if value is None:
        return None
    tensor = as_tensor(name, value)
    return (torch.atleast_1d(tensor) if core_axes else tensor).unsqueeze(-1 - core_axes)


def as_column(name: str, value: Data) -> tuple[Tensor, Tensor | None]:
    if isinstance(value, list | tuple) and any(as_tensor(name, item).ndim for item in value[:1]):
        return as_sequences(name, [as_tensor(name, item)[..., None] for item in value], None)
    return as_tensor(name, value)[..., None], None


def aligned(name: str, given: Tensor, lengths: Tensor | None, batch: Batch) -> Tensor:
    """Broadcast (..., T, U) over the batch axes of `y`, and flatten those."""
    target = (*batch.shape, batch.y.shape[1])
    axes = given.shape[:-1]
    if axes[-1:] != target[-1:] or broadcast_shape(axes, target) != target:
        is_stray = axes[-1:] == (1,) and axes[-2:-1] == target[-1:]
        hint = " Drop the axis of size 1 that follows time, with squeeze." if is_stray else ""
        raise ValueError(
            f"{name} must cover the batch and time axes {target}, got axes {tuple(axes)}.{hint}"
        )
    if lengths is not None and (lengths.to(batch.lengths) < batch.lengths.view(batch.shape)).any():
        raise ValueError(
            f"{name} must be as long as y in each sequence, {batch.lengths.tolist()}; "
            f"got lengths {lengths.tolist()}."
        )
    return given.expand(*target, -1).reshape(*batch.y.shape[:2], given.shape[-1])


def _check_precision(like: Tensor) -> None:
    if like.dtype in (torch.float16, torch.bfloat16):
        raise TypeError(
            f"The model must be float32 or float64, got {like.dtype}, which is too coarse for a "
            "likelihood. Call model.float(), and use torch.autocast for the layers around it."
        )


@value_check
def _check_finite(y: Tensor) -> None:
    if not math.isfinite(y.detach().nansum()):
        refuse(
            y, y.isinf(), _must_be("y", f"finite in {y.dtype}", "Mark a missing value with NaN.")
        )


def _must_be(name: str, expected: str, remedy: str) -> str:
    return (
        f"{name} must be {expected}, but is not at sequence {{sequence}}, step {{step}}. {remedy}"
    )
