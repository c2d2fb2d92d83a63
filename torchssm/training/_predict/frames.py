"""Results as data frames in the user's own names, and as CSV that a spreadsheet opens safely."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchssm.data import Table

Column = tuple[str, Any]
"""A heading, and a tensor or an array (B, T) to go under it."""

_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@\uff1d\uff0b\uff0d\uff20]")  # and their wide forms
_NEGATIVE_NUMBER = re.compile(r"-[0-9]+([.,][0-9]+)?")
_PROBABILITY_DIGITS = 6


def step_times(table: Table) -> Tensor:
    """(B, T): the table's times, or its step numbers if it has none."""
    if table.times is not None:
        return table.times
    return torch.arange(table.y.shape[1], dtype=torch.float64).expand(table.y.shape[:2])


def by_step(table: Table, times: Tensor, rows: Tensor, columns: Iterable[Column]) -> pd.DataFrame:
    """Return a row for each step in the mask `rows` (B, T), led by its sequence and its time."""
    if table.times is None:
        clock = "step", times[rows].long().numpy()
    else:
        clock = table.schema.get("time") or "time", table.stamps(times[rows])
    keys = [*_sequence_key(table, rows.nonzero()[:, 0]), clock]
    cut = [(name, np.asarray(values)[rows.numpy()]) for name, values in columns]
    return _frame([*keys, *cut])


def by_sequence(table: Table, columns: Iterable[Column]) -> pd.DataFrame:
    """Return a row for each sequence, from columns (B,)."""
    keys = _sequence_key(table, torch.arange(len(table.y)))
    return _frame([*keys, *((name, np.asarray(values)) for name, values in columns)])


def as_read(table: Table, y: Tensor) -> list[Column]:
    """Return values (B, T, D) under the table's headings, with symbols as the text they were."""
    return [
        (name, named(values, table.symbols[name]) if name in table.symbols else values)
        for name, values in zip(table.columns, y.unbind(-1), strict=True)
    ]


def named(numbers: Tensor, names: Sequence[str]) -> np.ndarray:
    """Replace numbers by their names, and -1 or NaN by None."""
    index = numbers.nan_to_num(-1).round().long().clamp(-1, len(names) - 1)
    return np.array([*names, None], dtype=object)[index.numpy()]


def chances(prefix: str, probs: Tensor, names: Sequence[str]) -> list[Column]:
    """Return a column for each of the probabilities (..., K)."""
    rounded = probs.round(decimals=_PROBABILITY_DIGITS).unbind(-1)
    return [(f"P({prefix}{name})", p) for name, p in zip(names, rounded, strict=True)]


def write_csv(frame: pd.DataFrame, path: Path, separator: str, decimal: str) -> None:
    """Write UTF-8 with a byte-order mark, without which Excel assumes a legacy code page."""
    frame = frame.copy(deep=False)
    for name in frame:
        if pd.api.types.is_string_dtype(frame[name].dtype):
            frame[name] = frame[name].map({x: inert(x) for x in frame[name].dropna().unique()})
    frame.to_csv(
        path,
        sep=separator,
        decimal=decimal,
        header=[inert(name) for name in frame.columns],
        index=False,
        float_format="%.15g",  # all that a spreadsheet keeps
        encoding="utf-8-sig",
        lineterminator="\r\n",
    )


def inert(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return f"'{text}" if _FORMULA.match(text) and not _NEGATIVE_NUMBER.fullmatch(text) else text


def _sequence_key(table: Table, sequences: Tensor) -> list[Column]:
    if table.sequence_names:
        heading = table.schema.get("sequence") or "sequence"
        return [(heading, named(sequences, table.sequence_names))]
    return [("sequence", sequences.numpy())] if len(table.y) > 1 else []


def _frame(columns: Iterable[Column]) -> pd.DataFrame:
    """A heading that is taken, as "state" is by a column of US states, gains an underscore."""
    distinct: dict[str, Any] = {}
    for name, values in columns:
        while name in distinct:
            name += "_"
        distinct[name] = values
    return pd.DataFrame(distinct)
