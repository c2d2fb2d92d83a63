"""Columns computed from others, named as `column:function`."""

from collections.abc import Callable

import numpy as np

from torchssm.data._dates import read_times
from torchssm.data._grid import Grid
from torchssm.data._names import suggestion
from torchssm.data._numbers import read_numbers
from torchssm.data._sheet import Sheet

_DAYS_A_YEAR = 365.2425


def _diff(values: np.ndarray) -> np.ndarray:
    return np.diff(values, prepend=np.nan)


# Each takes the steps of all sequences, (B, T).
_OF_NUMBERS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "log": np.log,
    "diff": _diff,
    "growth": lambda values: 100 * _diff(np.log(values)),
}
OF_DATES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "year_sin": lambda days: np.sin(2 * np.pi * days / _DAYS_A_YEAR),
    "year_cos": lambda days: np.cos(2 * np.pi * days / _DAYS_A_YEAR),
}


def column_values(sheet: Sheet, name: str, grid: Grid, time: str | None) -> np.ndarray:
    """Return a plain or derived column as (B, T). Those of the `time` column have no gaps."""
    source, _, function = name.rpartition(":")
    if name in sheet or not source:
        return grid.spread(read_numbers(sheet, name))
    functions = _OF_NUMBERS | OF_DATES
    if function not in functions:
        raise ValueError(
            f"{sheet.source} has no column {name!r}, and there is no function {function!r} to "
            f"derive one. {suggestion(function, functions)}"
        )
    if function in OF_DATES:
        days = read_times(sheet, source)
        if not days.dated:
            sheet.fail(0, source, f"got a number, but `{function}` needs a date.")
        is_time = time is not None and sheet.position(time) == sheet.position(source)
        values = grid.times if is_time and grid.times is not None else grid.spread(days.values)
    else:
        values = column_values(sheet, source, grid, time)
    if function in ("log", "growth") and (wrong := values <= 0).any():
        problem = f"got {values[wrong][0]:g}, but `{function}` needs positive values."
        sheet.fail(grid.rows[wrong][0], source, f"{problem} Use `diff`, or correct the cell.")
    return functions[function](values)
