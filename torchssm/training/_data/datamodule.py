"""One DataModule for all models."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Self

import torch
from pytorch_lightning import LightningDataModule
from torch import Tensor

from torchssm._core import center_and_scale, check_choice, check_count
from torchssm.data import Table, load_dataset, read_chorales, read_table, transpose_randomly
from torchssm.data.internal import READING_OPTIONS, Names
from torchssm.training._data.batches import Batches, TrainingBatches
from torchssm.training._data.splits import split_in_time, split_sequences
from torchssm.training._data.subset import Arguments, Subset

_SPLITS = {"time": split_in_time, "sequences": split_sequences}


class SequenceDataModule(LightningDataModule):
    """Divides a table into a training, a validation and a test part, and serves them in batches.

    Args:
        val_fraction, test_fraction: The shares to hold out. With 0 there is no such part.
        steps_per_epoch: The training batches of an epoch, or None for one pass. Lightning's work
            between epochs costs more than an optimiser step on a short series.
        split: "time" holds out the end of each sequence, and "sequences" holds out whole ones.
        held_out: Tables for "val" or "test", which take the place of that fraction.
        batch_size: The most sequences in a batch, over all processes. None takes all, or as many
            as hold about 4 million values.
        augment: Changes the observations (B, T, D) of each training batch.
        window: Cuts each training batch into windows of so many steps, which run side by side.
        burn_in: The steps before each window that the model sees first, unscored. It forgets all
            earlier ones, which biases the fit unless the model's memory is shorter.
        carry_state: Run the windows one after another, each from the state that the last left.
            Scores are then exact, and gradients stop at each window's start.

    Attributes:
        parts: A model's keyword arguments for "train", and for "val" and "test" where they exist.
            Each is a `Subset`, which reads from the table only when asked.
    """

    def __init__(
        self,
        table: Table,
        val_fraction: float = 0.15,
        test_fraction: float = 0.15,
        *,
        steps_per_epoch: int | None = 20,
        split: str = "time",
        held_out: Mapping[str, Table] | None = None,
        batch_size: int | None = None,
        augment: Callable[[Tensor], Tensor] | None = None,
        window: int | None = None,
        burn_in: int = 0,
        carry_state: bool = False,
    ) -> None:
        super().__init__()
        self.table, self.augment = table, augment
        self.steps_per_epoch = _optional_count("steps_per_epoch", steps_per_epoch)
        self.batch_size = _optional_count("batch_size", batch_size)
        self.window = _optional_count("window", window)
        self.burn_in = check_count("burn_in", burn_in, least=0)
        self.carry_state = _check_carrying(carry_state, window, burn_in, augment)
        given = {
            check_choice("A key of held_out", name, ("val", "test")): Subset(_like(table, other))
            for name, other in (held_out or {}).items()
        }
        self.parts = given | _SPLITS[check_choice("split", split, _SPLITS)](
            table, 0 if "val" in given else val_fraction, 0 if "test" in given else test_fraction
        )
        self.parts = {k: self.parts[k] for k in ("train", "val", "test") if k in self.parts}
        _check_observed(self.parts["train"], table.columns)

    @classmethod
    def from_file(
        cls,
        path: str,
        columns: Names | None = None,
        time: Names | None = None,
        sequence: str | None = None,
        inputs: Names | None = None,
        labels: str | None = None,
        test_path: str | None = None,
        **options: Any,
    ) -> Self:
        """Split what `read_table` reads. A file at `test_path` is the test part."""
        reading = {name: options.pop(name, None) for name in READING_OPTIONS}
        table, held_out = read_table(path, columns, time, sequence, inputs, labels, **reading), {}
        if test_path is not None:
            reading |= {"header": None, "skip_rows": None}  # these number the first file's rows
            held_out["test"] = read_table(test_path, schema=table.schema, **reading)
        return cls(table, held_out=held_out, **options)

    @classmethod
    def from_dataset(
        cls,
        name: str,
        columns: Names | None = None,
        inputs: Names | None = None,
        labels: str | None = None,
        test_name: str | None = None,
        **options: Any,
    ) -> Self:
        """Split a bundled data set. The one called `test_name` is the test part."""
        load = partial(load_dataset, columns=columns, inputs=inputs, labels=labels)
        held_out = {} if test_name is None else {"test": load(test_name)}
        return cls(load(name), held_out=held_out, **options)

    @classmethod
    def from_chorales(cls, path: str, max_transposition: int = 0, **options: Any) -> Self:
        """Serve the JSB Chorales, shifting each training one by up to so many semitones."""
        tables = read_chorales(str(path))
        if check_count("max_transposition", max_transposition, least=0):
            options["augment"] = partial(transpose_randomly, max_transposition=max_transposition)
        return cls(tables.pop("train"), held_out=tables, **options)

    def measure(self) -> dict[str, Any]:
        """Return what model configs need to know of the data, as plain values."""
        center, scale = center_and_scale(self.parts["train"].sample()["y"])
        # The alphabet is a size and no estimate, so it covers the held-out parts too.
        pieces = (piece for part in self.parts.values() for piece in part.pieces())
        largest = max(piece["y"].nan_to_num(0).max().item() for piece in pieces)
        return {
            "obs_dim": len(self.table.columns),
            "input_dim": 0 if self.table.inputs is None else self.table.inputs.shape[-1],
            "num_symbols": max([int(max(largest, 0)) + 1, *map(len, self.table.symbols.values())]),
            "num_labels": len(self.table.label_names),
            "center": center.tolist(),
            "scale": scale.tolist(),
        }

    def loader(self, part: str) -> Batches | list[Arguments]:
        """Return one pass over a part as it is; an empty one if there is no such part."""
        if part not in self.parts:
            return []
        carried = self.window if self.carry_state else None
        return Batches(self.parts[part], self.batch_size, carried)

    def train_dataloader(self) -> TrainingBatches:
        return TrainingBatches(
            self.parts["train"],
            self.batch_size,
            carried=self.window if self.carry_state else None,
            num_batches=self.steps_per_epoch,
            augment=self.augment,
            window=None if self.carry_state else self.window,
            burn_in=self.burn_in,
        )

    def val_dataloader(self) -> Batches | list[Arguments]:
        return self.loader("val")

    def test_dataloader(self) -> Batches | list[Arguments]:
        return self.loader("test")


def _optional_count(name: str, value: int | None) -> int | None:
    return None if value is None else check_count(name, value)


def _check_carrying(carry_state: bool, window: int | None, burn_in: int, augment: Any) -> bool:
    if not isinstance(carry_state, bool):
        raise TypeError(f"carry_state must be true or false, got {carry_state!r}.")
    if carry_state and window is None:
        raise ValueError("carry_state needs windows to carry it between. Set window, as in 1000.")
    if carry_state and (burn_in or augment is not None):
        raise ValueError(
            "With carry_state each window continues the last, so it takes no burn_in and no "
            "augment. Leave them out."
        )
    return carry_state


def _like(table: Table, other: Table) -> Table:
    """Check a held-out table against the training one, and number its labels as that does."""
    if other.columns != table.columns:
        raise ValueError(
            f"A held-out table must have the columns {table.columns}, got {other.columns}."
        )
    if other.labels is None or other.label_names == table.label_names:
        return other
    if unseen := sorted(set(other.label_names) - set(table.label_names)):
        raise ValueError(
            f"The held-out label {unseen[0]!r} is not among those of the training table, "
            f"{list(table.label_names)}. Correct it, or leave its cells empty."
        )
    numbers = torch.tensor([*map(table.label_names.index, other.label_names), -1])
    return other._replace(labels=numbers[other.labels], label_names=table.label_names)


def _check_observed(part: Subset, columns: list[str]) -> None:
    empty = torch.ones(len(columns), dtype=torch.bool)
    for piece in part.pieces():
        empty &= piece["y"].isnan().flatten(0, 1).all(0)
        if not empty.any():
            return
    name = columns[int(empty.nonzero()[0])]
    raise ValueError(
        f"Column {name!r} has no value in the training part. Leave it out of `columns`."
    )
