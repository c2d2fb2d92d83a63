"""Arrays, lists and lengths as tensors."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import PackedSequence, pad_sequence

from torchssm._core.guards import after, value_check

Array: TypeAlias = Tensor | np.ndarray | Sequence[Any]


def as_tensor(name: str, value: Any) -> Tensor:
    """Convert real numbers without rounding them: Python floats become float64."""
    tensor = value if isinstance(value, Tensor) else _convert(name, value)
    if tensor.is_complex():
        raise TypeError(f"{name} must hold real numbers, got {tensor.dtype}.")
    if tensor.is_nested:
        raise TypeError(f"{name} is a nested tensor. Pass its sequences: list({name}.unbind()).")
    return tensor


def as_sequences(name: str, value: Any, lengths: Any = None) -> tuple[Tensor, Tensor | None]:
    """Return sequences as (*batch, T, D), and their int64 lengths if they have any.

    (T,) is read as (T, 1). A list of arrays, of tensors or of unequal lists is a list of
    sequences, which are padded with 0. `check_lengths` checks the lengths' shape and range.
    """
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        remedy = (
            "Unpack it with pad_packed_sequence(..., batch_first=True)."
            if isinstance(value, PackedSequence)
            else f"Pass one of its fields: {', '.join(value._fields)}."
        )
        raise TypeError(f"{name} must hold sequences, got a {type(value).__name__}. {remedy}")
    if _is_sequence_list(value):
        if lengths is not None:
            raise ValueError(
                f"{name} is a list of sequences, which have their own lengths. "
                "Leave out lengths, or pass one padded tensor."
            )
        return _pad(name, value)
    tensor = _with_features(name, value)
    return tensor, None if lengths is None else as_lengths(lengths)


def as_lengths(lengths: Any) -> Tensor:
    tensor = as_tensor("lengths", lengths)
    if tensor.is_floating_point() or tensor.dtype == torch.bool:
        raise TypeError(
            f"lengths must hold integers, got {tensor.dtype}. Give each sequence's number of steps."
        )
    return tensor.long()


def check_lengths(
    lengths: Any, batch_shape: Sequence[int], num_steps: int, device: torch.device
) -> Tensor:
    """Return int64 lengths of shape `batch_shape`. None means that every sequence is full."""
    shape = tuple(batch_shape)
    if lengths is None:
        return torch.full(shape, num_steps, dtype=torch.int64, device=device)
    lengths = as_lengths(lengths)
    if broadcast_shape(lengths.shape, shape) != shape:
        remedy = (
            "Give one length for each sequence."
            if shape
            else "If the data join several sequences end to end, pass a list of them instead: "
            "np.split(y, np.cumsum(lengths)[:-1])."
        )
        raise ValueError(
            f"lengths must have the batch shape {shape}, got {tuple(lengths.shape)}. {remedy}"
        )
    lengths = after(_check_range(lengths, num_steps), lengths).to(device)
    return lengths if lengths.shape == shape else lengths.expand(shape)


@value_check
def _check_range(lengths: Tensor, num_steps: int) -> None:
    for extreme in map(int, lengths.aminmax() if lengths.numel() else ()):
        if not 1 <= extreme <= num_steps:
            raise ValueError(
                f"lengths must be from 1 to the number of steps, {num_steps}; got {extreme}."
            )


def valid_steps(lengths: Tensor, num_steps: int) -> Tensor:
    """Return which steps (..., T) lie within their sequence."""
    return torch.arange(num_steps, device=lengths.device) < lengths[..., None]


def broadcast_shape(first: Sequence[int], second: Sequence[int]) -> tuple[int, ...] | None:
    """Return the shape that both broadcast to, or None if there is none."""
    extra = len(first) - len(second)
    sizes = list(zip((1,) * -extra + tuple(first), (1,) * extra + tuple(second), strict=True))
    if any(one != other and one != 1 and other != 1 for one, other in sizes):
        return None
    return tuple(other if one == 1 else one for one, other in sizes)


def _convert(name: str, value: Any) -> Tensor:
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(np.result_type(value.dtype, np.float32)), np.nan)
    array = None
    try:
        if _holds_tensors(value):  # NumPy would cut them from the graph
            return torch.stack([as_tensor(name, item) for item in value])
        array = np.asarray(value)
        if torch.compiler.is_compiling():  # The array is a tensor in disguise already.
            return torch.as_tensor(array)
        if array.dtype == object and _is_numeric_frame(value):  # with nullable or mixed columns
            array = value.to_numpy(np.float64, na_value=np.nan)
        # The copy is writable, with positive strides and native byte order, as torch requires.
        return torch.from_numpy(array.astype(array.dtype.newbyteorder("="), order="C"))
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(
            f"{name} must be a tensor or a rectangular array of numbers, "
            f"got a {type(value).__name__} that is neither.{_advice(array)}"
        ) from error


def _is_numeric_frame(value: Any) -> bool:
    dtypes = getattr(value, "dtypes", ()) if hasattr(value, "columns") else ()
    return len(dtypes) > 0 and all(getattr(dtype, "kind", "O") in "biuf" for dtype in dtypes)


def _advice(array: np.ndarray | None) -> str:
    if array is None:
        return ""
    if array.dtype.kind in "mM" or any(hasattr(item, "isoformat") for item in array.flat[:1]):
        return " Give times as numbers, such as (dates - dates[0]) / np.timedelta64(1, 'D')."
    return f" It holds {array.dtype} values. Convert them to numbers, with NaN where missing."


def _holds_tensors(value: Any) -> bool:
    if not isinstance(value, list | tuple):
        return False
    return any(isinstance(item, Tensor) or _holds_tensors(item) for item in value)


def _is_sequence_list(value: Any) -> bool:
    if not isinstance(value, list | tuple):
        return False
    if any(getattr(item, "ndim", 0) > 0 for item in value):
        return True
    return len({len(item) for item in value if isinstance(item, list | tuple)}) > 1


def _with_features(name: str, value: Any) -> Tensor:
    tensor = as_tensor(name, value)
    if tensor.ndim == 0 or tensor.numel() == 0:
        raise ValueError(
            f"{name} must have shape (*batch, T, D) or (T,) with no empty axis, "
            f"got {tuple(tensor.shape)}."
        )
    return tensor[:, None] if tensor.ndim == 1 else tensor


def _pad(name: str, items: Sequence[Any]) -> tuple[Tensor, Tensor]:
    sequences = [_with_features(f"{name}[{index}]", item) for index, item in enumerate(items)]
    first, dtype = sequences[0], sequences[0].dtype
    for index, sequence in enumerate(sequences):
        if sequence.shape[1:] != first.shape[-1:]:
            raise ValueError(
                f"{name}[{index}] must be one sequence of shape (T, {first.shape[-1]}), "
                f"got {tuple(sequence.shape)}."
            )
        dtype = torch.promote_types(dtype, sequence.dtype)
    padded = pad_sequence([item.to(first.device, dtype) for item in sequences], batch_first=True)
    return padded, torch.tensor([len(item) for item in sequences], device=first.device)


def keep(mask: Tensor, values: Tensor, otherwise: Any = 0) -> Tensor:
    """Select by a mask over the leading axes. What is dropped, even NaN, gets zero gradient."""
    return torch.where(mask[(..., *(None,) * (values.ndim - mask.ndim))], values, otherwise)
