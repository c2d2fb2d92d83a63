"""Dividing a table into training, validation and test parts."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchssm._core import check_nonnegative
from torchssm.data import Table
from torchssm.training._data.subset import Subset

_FIELDS = ("y", "lengths", "inputs", "times", "labels")


def model_arguments(batch: Mapping[str, Tensor], labelled: bool = True) -> dict[str, Any]:
    """Return the entries of a batch that a model's verbs take."""
    return {
        name: batch[name] for name in _FIELDS if name in batch and (labelled or name != "labels")
    }


def scored_lengths(batch: Mapping[str, Tensor]) -> Tensor:
    """(B,): the number of steps that a batch is scored on."""
    return batch["lengths"] - batch.get("context", 0)


def split_in_time(table: Table, val_fraction: float, test_fraction: float) -> dict[str, Subset]:
    """Hold out the last steps of every sequence."""
    held_out = _held_out(val_fraction, test_fraction)
    train_end, val_end = (_end(table.lengths, share) for share in (held_out, test_fraction))
    parts = {"train": Subset(table, lengths=train_end)}
    spans = {
        "val": (val_fraction, train_end, val_end),
        "test": (test_fraction, val_end, table.lengths),
    }
    for name, (fraction, start, end) in spans.items():
        if fraction and (start == end).all():
            raise ValueError(
                f"{name}_fraction={fraction} leaves no step in sequences of at most "
                f"{int(table.lengths.max())} steps. Raise it, or set it to 0."
            )
        if fraction:
            parts[name] = Subset(table, lengths=end, context=start)
    return parts


def split_sequences(table: Table, val_fraction: float, test_fraction: float) -> dict[str, Subset]:
    """Hold out whole sequences: always the same ones, and about the same share of every class."""
    held_out = _held_out(val_fraction, test_fraction)
    positions = _positions_in_class(table)
    chosen = {"train": positions >= held_out}
    if val_fraction:
        chosen["val"] = (positions >= test_fraction) & (positions < held_out)
    if test_fraction:
        chosen["test"] = positions < test_fraction
    for name, members in chosen.items():
        if not members.any():
            raise ValueError(
                f"val_fraction={val_fraction} and test_fraction={test_fraction} leave none of the "
                f"{len(members)} sequences in the {name} part. Change them, or use split=time."
            )
    return {name: Subset(table, members.nonzero()[:, 0]) for name, members in chosen.items()}


def _positions_in_class(table: Table) -> Tensor:
    """(B,): spread each class's sequences evenly over (0, 1), in a fixed random order."""
    classes = torch.zeros_like(table.lengths) if table.labels is None else table.labels.amax(1)
    positions, generator = torch.empty(len(classes)), torch.Generator().manual_seed(0)
    for label in classes.unique():
        size = int((classes == label).sum())
        positions[classes == label] = (torch.randperm(size, generator=generator) + 0.5) / size
    return positions


def _held_out(val_fraction: float, test_fraction: float) -> float:
    total = check_nonnegative("val_fraction", val_fraction)
    total += check_nonnegative("test_fraction", test_fraction)
    if total >= 1:
        raise ValueError(
            f"val_fraction and test_fraction must add up to less than 1, got {val_fraction} and "
            f"{test_fraction}."
        )
    return total


def _end(lengths: Tensor, share_after: float) -> Tensor:
    return (lengths - (share_after * lengths.double()).round().long()).clamp(min=1)
