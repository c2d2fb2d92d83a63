"""From a sheet with one row a time step to a padded batch of sequences."""

import warnings
from collections import Counter
from contextlib import suppress
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch

from torchssm.data._calendar import count_steps, find_step
from torchssm.data._categories import holds_words, is_declared, read_categories, read_sequences
from torchssm.data._dates import Times, read_times
from torchssm.data._derived import column_values
from torchssm.data._grid import Grid, timed_grid, untimed_grid
from torchssm.data._layout import TOP, trim
from torchssm.data._options import as_names
from torchssm.data._roles import REMEMBERED, Roles
from torchssm.data._sheet import Sheet, is_blank
from torchssm.data._table import Table
from torchssm.data._time_parts import join_time
from torchssm.data._wide import left_out, lengthen, warn_if_wide

_HABITS = ("decimal", "date_order")


def assemble(sheet: Sheet, roles: Roles, schema: dict[str, Any]) -> Table:
    sheet.habits = {name: getattr(sheet.options, name) or schema.get(name) for name in _HABITS}
    roles = _available(sheet, roles, schema)
    is_wide = sheet.options.layout == "wide"
    trim(sheet, keyed=is_wide or roles.time is not None or roles.sequence is not None)
    sequences, sequence_names = np.zeros(len(sheet.lines), np.int64), tuple[str, ...]()
    not_steps = left_out(sheet, roles, schema) if is_wide else []
    if is_wide:
        sheet, roles, sequences = lengthen(sheet, roles, schema)
    elif roles.time_columns:
        join_time(sheet, roles.time_columns, str(roles.time))
    elif sheet.options.layout is None and not schema:
        warn_if_wide(sheet, roles)
    columns = _observed(sheet, roles)
    if roles.sequence is not None:
        sequences, sequence_names = read_sequences(sheet, roles.sequence)
    grid, times = _arrange(sheet, roles, sequences, len(columns), schema)
    y, symbols = _observations(sheet, roles, columns, grid, schema)
    labels, label_names = _labels(sheet, roles.labels, grid, schema)
    inputs = [_input(sheet, name, grid, roles.time) for name in roles.inputs]
    learned = {
        "symbols": {name: list(names) for name, names in symbols.items()},
        "label_names": list(label_names),
        "dated": times.dated,
        "timezone": times.timezone,
        "step": grid.step,
        "separator": sheet.separator,
        "header": False if sheet.options.header is False else None,  # a row's number is one file's
        "not_steps": not_steps,
    }
    options = {name: getattr(sheet.options, name) for name in REMEMBERED}
    options["missing"] = as_names(sheet.options.missing)
    return Table(
        y=torch.from_numpy(y),
        lengths=torch.from_numpy(grid.lengths),
        times=None if grid.times is None else torch.from_numpy(grid.times),
        inputs=torch.from_numpy(np.stack(inputs, axis=-1)) if inputs else None,
        columns=columns,
        dated=times.dated,
        labels=None if labels is None else torch.from_numpy(labels),
        label_names=label_names,
        schema=asdict(replace(roles, columns=columns)) | learned | sheet.habits | options,
        symbols=symbols,
        sequence_names=sequence_names,
    )


def _available(sheet: Sheet, roles: Roles, schema: dict[str, Any]) -> Roles:
    """Let a later file do without labels and sequence names, and take dates in an index as time."""
    for role in ("labels", "sequence"):
        name = getattr(roles, role)
        if name is not None and name == schema.get(role) and name not in sheet:
            roles = replace(roles, **{role: None})  # type: ignore[arg-type]
    dates = [name for name in sheet.index if sheet.column(name).dtype.kind == "M"]
    is_long = sheet.options.layout != "wide"
    if is_long and roles.time is None and len(dates) == 1 and dates[0] not in roles.names():
        return replace(roles, time=dates[0])
    return roles


def _observed(sheet: Sheet, roles: Roles) -> list[str]:
    def own_name(name: str) -> str:
        return sheet.header[sheet.position(name)] if name in sheet or ":" not in name else name

    for name in as_names(sheet.options.symbols):
        sheet.position(name)
    others = {own_name(name) for name in roles.unobserved()}
    names = roles.columns
    if names is None:
        for index, name in enumerate(sheet.header):
            if not name and not is_blank(sheet.cells[index]).all():
                raise ValueError(
                    f"Column {index + 1} of {sheet.source} has no name, so it may be a row index. "
                    "Name the observed columns in `columns`, or the row of names in `header`."
                )
        taken = {"", *others, *sheet.index}
        names = [name for name in dict.fromkeys(sheet.header) if name not in taken]
    if not names:
        raise ValueError(f"columns must name at least one of {', '.join(sheet.header)}; got none.")
    for name, count in Counter([*map(own_name, names), *others]).items():
        if count > 1:
            raise ValueError(f"Column {name!r} is named twice. Give each observed column one role.")
    return names


def _arrange(
    sheet: Sheet, roles: Roles, sequences: np.ndarray, num_columns: int, schema: dict[str, Any]
) -> tuple[Grid, Times]:
    width = num_columns + len(roles.unobserved())
    if roles.time is None:
        grid = untimed_grid(sheet, sequences, width)
        _warn_if_dates_disagree(sheet, grid.rows[0, : min(grid.lengths[0], TOP)])
        return grid, Times(np.empty(0), dated=False)
    times = read_times(sheet, roles.time, bool(schema.get("time")) and not schema["dated"])
    sheet.require(np.isnan(times.values), roles.time, "time")
    if schema.get("time") and times.dated != schema["dated"]:
        kinds = ("numbers", "dates")
        sheet.fail(
            0,
            roles.time,
            f"got {kinds[times.dated]}, but the model's times are {kinds[not times.dated]}. For a "
            "spreadsheet's serial dates pass date_format='excel'; for plain numbers, 'number'.",
        )
    return timed_grid(sheet, sequences, width, roles.time, times, schema), times


def _warn_if_dates_disagree(sheet: Sheet, rows: np.ndarray) -> None:
    """Look for dates out of order or with gaps, in the first columns and rows of a sequence."""
    cells = [column.iloc[rows].reset_index(drop=True) for column in sheet.cells[:5]]
    top = replace(sheet, cells=cells, header=sheet.header[:5], habits=dict(sheet.habits))
    for name in top.header if len(rows) > 1 else []:
        doubt = None
        with suppress(ValueError):
            times = read_times(top, name)
            doubt = _doubt(times.values[:-1], times.values[1:], sheet) if times.dated else None
        if doubt:
            warnings.warn(f"{sheet.source} seems to {doubt}, pass time={name!r}.", stacklevel=5)


def _doubt(earlier: np.ndarray, later: np.ndarray, sheet: Sheet) -> str | None:
    if (later < earlier).all():
        return "be newest first. To sort it"
    if sheet.options.gaps != "ignore" and (later > earlier).all():
        step = find_step(earlier, later, dated=True)
        if step and (count_steps(earlier, later, step) > 1).any():
            return "skip dates. Unless gaps='ignore' is meant"
    return None


def _observations(
    sheet: Sheet, roles: Roles, columns: list[str], grid: Grid, schema: dict[str, Any]
) -> tuple[np.ndarray, dict[str, tuple[str, ...]]]:
    y, symbols = np.empty((*grid.rows.shape, len(columns))), {}
    for index, name in enumerate(columns):
        known = schema.get("symbols", {}).get(name)
        if name in schema.get("columns", ()):
            categorical = known is not None
        else:
            categorical = name in sheet and (is_declared(sheet, name) or holds_words(sheet, name))
        if categorical:
            codes, symbols[name] = read_categories(sheet, name, known)
            y[..., index] = grid.spread(np.where(codes < 0, np.nan, codes))
        else:
            y[..., index] = column_values(sheet, name, grid, roles.time)
    unasked = [name for name in symbols if not is_declared(sheet, name)]
    if roles.columns is None and unasked and len(symbols) < len(columns):
        warnings.warn(
            f"The text in {unasked} of {sheet.source} is observed as symbols 0, 1, ... beside "
            "numbers. If that is not meant, set `columns`, `sequence` or `labels`.",
            stacklevel=4,
        )
    return y, symbols


def _labels(
    sheet: Sheet, name: str | None, grid: Grid, schema: dict[str, Any]
) -> tuple[np.ndarray | None, tuple[str, ...]]:
    known = schema.get("label_names") or None
    if name is None:
        return None, tuple(known or ())
    codes, names = read_categories(sheet, name, known, unknown="-1")
    if not names:
        raise ValueError(f"Column {name!r} of {sheet.source} holds no label. Leave `labels` out.")
    return grid.spread(codes, -1), names


def _input(sheet: Sheet, name: str, grid: Grid, time: str | None) -> np.ndarray:
    values, inside = column_values(sheet, name, grid, time), grid.inside()
    absent = np.isnan(values) & inside
    in_rows = np.zeros(len(sheet.lines), bool)
    in_rows[grid.rows[absent & (grid.rows >= 0)]] = True
    sheet.require(in_rows, name, "inputs")
    if absent.any() and sheet.options.gap_inputs != "zero":
        latest = grid.latest()
        if sheet.options.gap_inputs is None:
            sheet.fail(
                np.take_along_axis(grid.rows, latest, 1)[absent][0],
                name,
                "the calendar has a gap after this row, in which the input is unknown. Pass "
                "gap_inputs='previous' or 'zero', or take each row as one step with gaps='ignore'.",
            )
        values = np.where(absent, np.take_along_axis(values, latest, 1), values)
    return np.where(inside & ~np.isnan(values), values, 0.0)
