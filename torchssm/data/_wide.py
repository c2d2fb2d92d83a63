"""Tables with one series a row, and a column for each step."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from torchssm.data._categories import holds_words
from torchssm.data._headings import are_counts, are_times, step_headings, time_named
from torchssm.data._numbers import NO_NUMBER, is_number
from torchssm.data._roles import Roles
from torchssm.data._sheet import MISSING, Sheet, is_blank, is_text, tidy

_VALUE, _TIME = "value", "time"


def lengthen(sheet: Sheet, roles: Roles, schema: dict[str, Any]) -> tuple[Sheet, Roles, np.ndarray]:
    """Return a sheet with one row a step, its roles, and the series that each row came from."""
    _check_distinct(sheet, roles.sequence)
    described = [name for name in _sources(roles) if name in sheet]
    steps = _steps(sheet, roles, described, schema)
    if _chooses_steps(sheet, roles):
        roles = replace(roles, columns=None)
    times = _times(sheet, steps)
    if roles.time is not None and (times is None or roles.time in sheet or roles.time_columns):
        raise ValueError(
            f"With layout='wide' the times are the headings, and `time` only gives them a name. "
            f"Those of {sheet.source} start with {steps[0]!r}. Leave `time` out."
        )
    count = len(sheet.lines)
    sheet.options.check_size(f"{sheet.source}, one step a row,", 8 * count * len(steps))
    columns = dict(zip(sheet.header, sheet.cells, strict=True))
    values = _stacked([columns[name] for name in steps])
    lengths = np.full(count, len(steps))
    if times is None:  # the empty cells that end a row are padding
        absent = values.str.lower().isin(MISSING) if is_text(values) else values.isna()
        seen = ~(absent.to_numpy(bool) | is_blank(values)).reshape(len(steps), count)
        lengths = (seen * np.arange(1, len(steps) + 1)[:, None]).max(0).clip(min=1)
    series, step = np.nonzero(np.arange(len(steps)) < lengths[:, None])
    cells = {sheet.header[sheet.position(x)]: sheet.column(x).iloc[series] for x in described}
    cells[_VALUE] = values.iloc[step * count + series]
    if times is not None:
        roles = replace(roles, time=roles.time or _TIME)
        cells[str(roles.time)] = tidy(times).iloc[step]
    long = replace(
        sheet,
        header=list(cells),
        cells=[column.reset_index(drop=True) for column in cells.values()],
        lines=sheet.lines[series],
        index=tuple(name for name in cells if name != _VALUE),
        full_names=[],
        headings=pd.Categorical.from_codes(step, steps),
    )
    return long, roles, series


def left_out(sheet: Sheet, roles: Roles, schema: dict[str, Any]) -> list[str]:
    """Name the columns that a choice of steps passes over, for a later file to do the same."""
    if not _chooses_steps(sheet, roles):
        return list(schema.get("not_steps", ()))
    chosen = set(_steps(sheet, roles, [], schema))
    return [name for name in sheet.header if name and name not in chosen]


def warn_if_wide(sheet: Sheet, roles: Roles) -> None:
    """Say so if a table that is read with one row a step seems to have one row a series."""
    if sheet.options.header is False or (roles.time is not None and roles.time in sheet):
        steps = []
    else:
        steps = step_headings(sheet.header if roles.columns is None else roles.columns)
    sign = None
    if len(steps) > 2 and are_times(steps):
        sign = f"its headings {steps[0]!r} to {steps[-1]!r} are times"
    elif roles.sequence is not None:
        others = len(roles.columns or sheet.header[len(roles.unobserved()) :])
        if roles.time is None and others > 1 and sheet.column(roles.sequence).is_unique:
            sign = "each sequence has a single row"
    elif len(steps) > 2 and roles.columns is None and _starts_with_names(sheet):
        sign = f"each row has a name of its own, and then {steps[-2]!r}, {steps[-1]!r} and so on"
    if sign:
        warnings.warn(
            f"{sheet.source} seems to hold one series a row: {sign}. To read it so, pass "
            "layout='wide'. If each row is one step, pass layout='long'.",
            stacklevel=4,
        )


def _starts_with_names(sheet: Sheet) -> bool:
    first = sheet.header[0]
    return sheet.header.count(first) == 1 and holds_words(sheet, first) and sheet.cells[0].is_unique


def _sources(roles: Roles) -> list[str]:
    """Name the columns that describe a whole series."""
    derived = [name.partition(":")[0] for name in roles.inputs]
    return [*filter(None, (roles.sequence, roles.labels)), *roles.inputs, *derived]


def _chooses_steps(sheet: Sheet, roles: Roles) -> bool:
    """Tell whether `columns` names steps, and not the observed value or functions of it."""
    return any(name.partition(":")[0] != _VALUE for name in roles.columns or ())


def _check_distinct(sheet: Sheet, name: str | None) -> None:
    if name is not None:
        sheet.require(is_blank(sheet.column(name)), name, "sequence")
        sheet.reject(
            sheet.column(name).duplicated(),
            name,
            "as in an earlier row, but with layout='wide' each row is a series of its own. Name a "
            "column that tells all rows apart in `sequence`, or leave `sequence` out.",
        )


def _steps(sheet: Sheet, roles: Roles, described: list[str], schema: dict[str, Any]) -> list[str]:
    """Return the headings of the steps. Columns of words before or after them are descriptions."""
    if _chooses_steps(sheet, roles):
        chosen = {sheet.position(name) for name in roles.columns or ()}
        return [sheet.header[index] for index in sorted(chosen)]
    taken = {"", *sheet.index, *schema.get("not_steps", ())}
    taken |= {sheet.header[sheet.position(name)] for name in described}
    free = [name for name in sheet.header if name not in taken]
    steps = step_headings(free) or free
    if repeated := pd.Index(steps)[pd.Index(steps).duplicated()].tolist():
        sheet.position(repeated[0])
    first = next((i for i, name in enumerate(steps) if _holds_numbers(sheet, name)), 0)
    start = next((i for i in range(first, 0, -1) if holds_words(sheet, steps[i - 1])), 0)
    if not steps:
        raise ValueError(f"{sheet.source} has no column of steps. Leave out layout='wide'.")
    return steps[start:]


def _holds_numbers(sheet: Sheet, name: str) -> bool:
    cells = sheet.present(name, NO_NUMBER).dropna()
    return len(cells) > 0 and (not is_text(cells) or bool(is_number(cells).any()))


def _times(sheet: Sheet, steps: list[str]) -> list[str] | None:
    """Return the times that the headings name, or None if they only count or label the steps."""
    if sheet.options.header is False or are_counts(steps):
        return None
    times = [time for name in steps if (time := time_named(name))]
    if len(times) == len(steps):
        return times
    return steps if sheet.options.date_format or is_number(tidy(steps)).all() else None


def _stacked(columns: list[pd.Series]) -> pd.Series:
    if len({is_text(column) for column in columns}) > 1:
        columns = [column.astype(object) for column in columns]
    return tidy(pd.concat(columns, ignore_index=True))
