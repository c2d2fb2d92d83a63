"""The place of each row among the steps of a padded batch."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from torchssm.data._calendar import Step, advance, count_steps, find_step, parse_step
from torchssm.data._dates import Times
from torchssm.data._sheet import Sheet
from torchssm.data._time_parts import is_time_part

_MOST_STEPS_A_ROW = 20  # more than this hints at a mistyped date


@dataclass
class Grid:
    """`rows` (B, T) holds the sheet's row at each step, and -1 in gaps and past each length."""

    rows: np.ndarray
    lengths: np.ndarray
    times: np.ndarray | None = None
    step: Step | None = None

    def spread(self, values: np.ndarray, filler: float = np.nan) -> np.ndarray:
        """Lay a column out as (B, T)."""
        return np.append(values, filler)[self.rows]

    def inside(self) -> np.ndarray:
        return np.arange(self.rows.shape[1]) < self.lengths[:, None]

    def latest(self) -> np.ndarray:
        """Return for each step the last one, up to itself, that has a row."""
        steps = np.arange(self.rows.shape[1])
        return np.maximum.accumulate(np.where(self.rows >= 0, steps, 0), axis=1)


def untimed_grid(sheet: Sheet, sequences: np.ndarray, width: int) -> Grid:
    order = np.argsort(sequences, kind="stable")
    return _grid(sheet, order, sequences[order], np.arange(len(order)), width)


def timed_grid(
    sheet: Sheet, sequences: np.ndarray, width: int, name: str, times: Times, schema: dict[str, Any]
) -> Grid:
    """Sort each sequence in time, and leave room for the steps that its calendar misses."""
    order = _time_order(sheet, sequences, name, times.values)
    sequences, values = sequences[order], times.values[order]
    follows = np.flatnonzero(sequences[1:] == sequences[:-1]) + 1
    earlier, later = values[follows - 1], values[follows]
    if sheet.options.step is not None:
        step: Step | None = parse_step(sheet.options.step, values, times.dated)
    else:
        step = schema["step"] if schema.get("time") else find_step(earlier, later, times.dated)
    strides = np.ones(len(order))
    if step and sheet.options.gaps != "ignore":
        strides[follows] = count_steps(earlier, later, step)
        _check_strides(sheet, name, order, strides, step)
    grid = _grid(sheet, order, sequences, strides.cumsum(), width)
    grid.times, grid.step = grid.spread(times.values), step
    if step and strides.max() > 1:
        sequence, position = np.nonzero(grid.inside() & (grid.rows < 0))
        anchor = grid.latest()[sequence, position]
        grid.times[sequence, position] = advance(
            grid.times[sequence, anchor], position - anchor, step
        )
    return grid


def _time_order(sheet: Sheet, sequences: np.ndarray, name: str, values: np.ndarray) -> np.ndarray:
    order = np.argsort(sequences, kind="stable")
    same = np.diff(sequences[order]) == 0
    if (same & (np.diff(values[order]) < 0)).any():
        order = np.lexsort((values, sequences))
    repeated = same & (np.diff(values[order]) == 0)
    if not repeated.any():
        return order
    if sheet.options.duplicates is None:
        first, second = order[repeated.argmax() :][:2]
        advice = _advice_on_repeats(sheet, name, order, repeated)
        sheet.fail(second, name, f"the same time as on {sheet.line(first)}. {advice}")
    keep_first = sheet.options.duplicates == "first"
    return order[~np.insert(repeated, 0 if keep_first else len(repeated), False)]


def _advice_on_repeats(sheet: Sheet, name: str, order: np.ndarray, repeated: np.ndarray) -> str:
    """Offer to drop the repeats only where they could be slips, and not the bulk of the data."""
    own = sheet.header[sheet.position(name)]
    earlier, later = order[:-1][repeated], order[1:][repeated]
    finer = [
        other
        for other, cells in zip(sheet.header, sheet.cells, strict=True)
        if other != own and sheet.header.count(other) == 1 and is_time_part(sheet, other)
        if (cells.iloc[earlier].to_numpy() != cells.iloc[later].to_numpy()).any()
    ]
    joined = [part for part in sheet.index if part in own.split(" ") or f"{part} " in own]
    example = [*(joined or [own]), *finer] if finer else ["Date", "Time"]
    spread = f"If the time is spread over columns, name them all, as in time={example}."
    several = (
        "If the file holds several sequences, name the column that tells them apart in `sequence`."
    )
    if finer or 2 * repeated.sum() > len(order):
        count = f"{repeated.sum()} of the {len(order)} rows repeat a time."
        return " ".join([count, spread, several] if finer else [count, several, spread])
    return (
        f"{several} To keep one row of each time and drop {repeated.sum()} of the {len(order)}, "
        "pass duplicates='first' or 'last'."
    )


def _check_strides(
    sheet: Sheet, name: str, order: np.ndarray, strides: np.ndarray, step: Step
) -> None:
    remedy = "Correct the time, set `step`, or take each row as one step with gaps='ignore'."
    if (off := np.isnan(strides)).any():
        index = int(off.argmax())
        sheet.fail(
            order[index],
            name,
            f"the time is no whole number of steps ({step['size']:g} x {step['unit']}) after that "
            f"on {sheet.line(order[index - 1])}. {remedy}",
        )
    if sheet.options.gaps is None and strides.sum() > _MOST_STEPS_A_ROW * len(strides) + 100:
        index = int(strides.argmax())
        sheet.fail(
            order[index],
            name,
            f"{strides[index] - 1:.0f} steps are missing since {sheet.line(order[index - 1])}, so "
            f"gaps would swamp the data. Pass gaps='fill' if that is right. {remedy}",
        )


def _grid(
    sheet: Sheet, order: np.ndarray, sequences: np.ndarray, counter: np.ndarray, width: int
) -> Grid:
    """Place sorted rows, given a count of steps that runs on through all sequences."""
    starts = np.flatnonzero(np.diff(sequences, prepend=-1))
    positions = counter - counter[starts][sequences]
    lengths = positions[np.append(starts[1:], len(order)) - 1] + 1
    sheet.options.check_size(
        f"{sheet.source}, as {len(lengths)} sequences padded to {lengths.max():.0f} steps,",
        8.0 * len(lengths) * lengths.max() * width,
        "Cut the longest sequences up, pass gaps='ignore',",
    )
    rows = np.full((len(lengths), int(lengths.max())), -1)
    rows[sequences, positions.astype(np.int64)] = order
    return Grid(rows, lengths.astype(np.int64))
