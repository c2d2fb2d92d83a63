"""A time that is spread over columns: a date and a clock, or a year, a month and so on."""

from dataclasses import replace

import numpy as np
import pandas as pd

from torchssm.data._calendar import to_moments
from torchssm.data._dates import MONTH_NUMBERS, read_times
from torchssm.data._numbers import is_number, read_numbers
from torchssm.data._sheet import Sheet, fold, is_text

_NAMES = {
    "year": "year years yr yyyy yy",
    "quarter": "quarter qtr q",
    "month": "month months mon mo mnth mth",
    "week": "week wk",
    "day": "day days dd dy doy dayofyear",
    "hour": "hour hours hr hh",
    "minute": "minute minutes min mi",
    "second": "second seconds sec ss",
}
_UNIT_OF = {name: unit for unit, names in _NAMES.items() for name in names.split()}
_NEXT = {
    None: "year",
    "year": "month",
    "month": "day",
    "day": "hour",
    "date": "hour",
    "hour": "minute",
    "minute": "second",
}
_DAYS = [{"date"}, {"year", "month", "day"}, {"year", "day"}]
_PERIODS = [{"year", "month"}, {"year", "quarter"}, {"year", "week"}]
_CLOCKS = [set(), {"clock"}, {"hour"}, {"hour", "minute"}, {"hour", "minute", "second"}]
_SECONDS = {"hour": (3600, 24), "minute": (60, 59), "second": (1, 60)}  # in one, and the most
_CLOCK = r"\d\d?(?::\d\d|\.\d\d\.\d\d$)"
_PATTERN = "give a pattern for the cells joined by spaces, such as date_format='%Y %j %H%M'"


def is_time_part(sheet: Sheet, name: str) -> bool:
    return _named_unit(name) is not None or _is_clock(sheet.column(name))


def join_time(sheet: Sheet, names: list[str], joined: str) -> None:
    """Add the column `joined`, and observe its parts only where they are asked for."""
    for name in names:
        sheet.require(sheet.present(name).isna(), name, "time")
    if joined in sheet:
        raise ValueError(f"{sheet.source} has a column {joined!r} beside {names}. Rename it.")
    if "%" in str(sheet.options.date_format):
        first, *others = (_text(sheet.column(name)) for name in names)
        cells = first.str.cat(others, sep=" ")
    else:
        cells = _joined(sheet, _units(sheet, names), joined)
    sheet.index += tuple(sheet.header[sheet.position(name)] for name in names)
    sheet.header, sheet.cells = [*sheet.header, joined], [*sheet.cells, cells]


def _units(sheet: Sheet, names: list[str]) -> dict[str, str]:
    """Find each column's unit from its cells, its name, or else its place after the last."""
    units: dict[str, str] = {}
    for name in names:
        cells = sheet.column(name)
        unit = "clock" if _is_clock(cells) else _unit_of_cells(sheet, name) or _named_unit(name)
        if unit is None:
            unit = _NEXT.get(next(reversed(units), None), "")
            _check_guess(sheet, name, unit, units)
        units[unit] = name
    whole_days = (day | clock for day in _DAYS for clock in _CLOCKS)
    if len(units) < len(names) or set(units) not in [*_PERIODS, *whole_days]:
        raise ValueError(
            f"The columns {names} of {sheet.source} do not make up a time. Name a date and a time "
            f"of day, or the year, month, day, hour and so on; or {_PATTERN}."
        )
    return units


def _named_unit(name: str) -> str | None:
    return _UNIT_OF.get(fold(name).replace(" ", ""))


def _is_clock(cells: pd.Series) -> bool:
    return is_text(cells) and bool(cells.head(1).str.match(_CLOCK).all())


def _unit_of_cells(sheet: Sheet, name: str) -> str | None:
    first = _text(sheet.column(name).head(1)).str.upper()
    if first.isin(MONTH_NUMBERS).all() or first.str.fullmatch(r"M\d\d").all():
        return "month"
    if first.str.fullmatch("Q[1-4]").all():
        return "quarter"
    if first.str.fullmatch(r"W\d\d?").all():
        return "week"
    is_date = first.str.fullmatch(r"\d{8}").all() or not is_number(first).all()
    return "date" if is_date or (sheet.options.date_format and "dat" in fold(name)) else None


def _check_guess(sheet: Sheet, name: str, unit: str, units: dict[str, str]) -> None:
    """Numbers up to 4 in each of several years may as well be quarters."""
    if unit == "month" and sheet.column(units["year"]).nunique() > 1:
        numbers = read_numbers(sheet, name)
        problem = "which may be a month or a quarter. Call the column `month` or `quarter`."
        sheet.reject(np.full(len(numbers), numbers.max() <= 4), name, problem)


def _joined(sheet: Sheet, units: dict[str, str], joined: str) -> pd.Series:
    dates = _dates(sheet, units)
    if "clock" in units:
        clock = sheet.column(units["clock"]).str.replace(
            r"^(\d\d?)\.(\d\d)\.(\d\d)$", r"\1:\2:\3", regex=True
        )
        return _text(dates) + " " + clock
    if "hour" not in units:
        return dates
    days = read_times(replace(sheet, header=[joined], cells=[dates], full_names=[]), joined).values
    seconds = sum(
        size * _within(sheet, units[unit], unit, 0, most)
        for unit, (size, most) in _SECONDS.items()
        if unit in units
    )
    return pd.Series(to_moments(days) + np.rint(1e6 * seconds).astype("m8[us]"))


def _dates(sheet: Sheet, units: dict[str, str]) -> pd.Series:
    """Return the dates, typed or in a spelling that `read_times` knows."""
    if "date" in units:
        days = read_times(sheet, units["date"])
        if not days.dated:
            sheet.fail(
                0, units["date"], f"got a number, expected a date. Correct it, or {_PATTERN}."
            )
        return pd.Series(to_moments(np.floor(days.values)))
    years = _within(sheet, units["year"], "year", 1000, 9999).astype(np.int64)
    if "day" in units and "month" not in units:
        starts = (years - 1970).astype("M8[Y]")
        counts = _within(sheet, units["day"], "day of the year", 1, 366).astype(np.int64)
        dates = starts.astype("M8[D]") + (counts - 1).astype("m8[D]")
        sheet.reject(dates.astype("M8[Y]") != starts, units["day"], "but that is no leap year.")
        return pd.Series(dates.astype("M8[us]"))
    text = _text(pd.Series(years))
    for unit, letter, digits in (("quarter", "Q", 1), ("week", "W", 2), ("month", "", 1)):
        if unit in units:
            part = _text(sheet.column(units[unit])).str.upper().str.removeprefix(letter)
            text = text + f"-{letter}" + part.str.zfill(digits)
    return text + "-" + _text(sheet.column(units["day"])) if "day" in units else text


def _within(sheet: Sheet, name: str, unit: str, least: int, most: int) -> np.ndarray:
    numbers = read_numbers(sheet, name)
    fits = (numbers >= least) & (numbers <= most) & ((numbers % 1 == 0) | (unit in _SECONDS))
    problem = f"expected the {unit}, from {least} to {most}. Correct the cell, or {_PATTERN}."
    sheet.reject(~fits, name, problem)
    return numbers


def _text(cells: pd.Series) -> pd.Series:
    if cells.dtype.kind == "M":
        return pd.Series(cells.dt.tz_localize(None).to_numpy().astype("M8[D]").astype(str))
    return cells.astype("str").str.removesuffix(".0")
