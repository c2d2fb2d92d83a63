"""Dates as people write them."""

import re
from contextlib import suppress
from datetime import date
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from torchssm.data._calendar import to_days
from torchssm.data._numbers import is_number, read_numbers
from torchssm.data._sheet import Sheet, is_text

_EXPECTED = (
    "expected a date such as 2024-01-31 or 2024-01-31 12:00. Correct the cell, leave the row out "
    "with `skip_rows`, or give a pattern such as date_format='%d/%m/%y %H.%M'."
)
_YEAR_AND_MONTH = (
    "which has no year of four digits. Give its pattern, such as date_format='%y{0}%m' for a year "
    "and a month."
)
_STAMP = (
    r"^(?P<date>.+?)(?:[T ,]+(?P<hour>[01]?\d|2[0-3]):(?P<minute>[0-5]\d)"
    r"(?::(?P<second>[0-5]\d(?:\.\d+)?))? ?(?P<half>[AP]M)? ?"
    r"(?P<zone>Z|UTC|GMT|[+-][01]\d(?::?[0-5]\d)?)?)?$"
)
_MONTHS = "JANUARY FEBRUARY MARCH APRIL MAY JUNE JULY AUGUST SEPTEMBER OCTOBER NOVEMBER DECEMBER"
MONTH_NUMBERS = {
    name[:size]: number for number, name in enumerate(_MONTHS.split(), 1) for size in (3, 4, 9)
}
_YEAR, _NAME = r"(?P<year>\d{4})", r"(?P<month>[A-Z]{3,})"
_MONTH, _DAY = r"(?P<month>\d\d?)", r"(?P<day>\d\d?)"
_SPELLINGS = [
    f"{_YEAR} M?{_MONTH}(?: {_DAY})?",
    f"{_YEAR}M{_MONTH}",
    rf"{_YEAR}(?P<month>\d\d)(?P<day>\d\d)?",
    f"{_YEAR} {_NAME}(?: {_DAY})?",
    f"(?:{_DAY} ?)?{_NAME} ?{_YEAR}",
    f"{_NAME} {_DAY} {_YEAR}",
    f"{_MONTH} {_YEAR}",
    f"{_YEAR} ?Q(?P<quarter>[1-4])",
    f"Q(?P<quarter>[1-4]) {_YEAR}",
    rf"{_YEAR} ?W(?P<week>\d\d)",
]
_ORNAMENTS = re.compile(r"^(MON|TUE|WED|THU|FRI|SAT|SUN)[A-Z]*|(?<=\d)(ST|ND|RD|TH)\b")
_DIGIT = r"\b(\d)\b"
_EPOCH = date(1970, 1, 1).toordinal()
_EXCEL_EPOCH = 25_569  # the serial number of 1 January 1970


class Times(NamedTuple):
    values: np.ndarray  # NaN where missing
    dated: bool = True
    timezone: str | None = None


def read_times(sheet: Sheet, name: str, numbers_expected: bool = False) -> Times:
    """Return a column of numbers as it is, and one of dates as days since 1970."""
    cells, pattern = sheet.present(name), sheet.options.date_format
    if cells.dtype.kind == "M":
        return _typed(cells)
    numeric = not is_text(cells) or is_number(cells.dropna().head(1)).all()
    if pattern in ("number", "excel") or (numeric and pattern is None):
        values = read_numbers(sheet, name)
        if pattern == "excel":
            return Times(np.rint((values - _EXCEL_EPOCH) * 86_400) / 86_400)
        if pattern == "number" or numbers_expected:
            return Times(values, dated=False)
        if not _are_compact_dates(values):
            _check_disguised_dates(sheet, name, values)
            return Times(values, dated=False)
        cells = pd.Series(values)
    if not is_text(cells):
        cells = cells.astype("str").str.removesuffix(".0")
    if pattern is not None:
        return _by_pattern(sheet, name, cells, str(pattern))
    with suppress(pa.ArrowInvalid):
        return Times(
            to_days(pa.array(cells).cast(pa.timestamp("us")).to_numpy(zero_copy_only=False))
        )
    return _written(sheet, name, cells)


def _check_disguised_dates(sheet: Sheet, name: str, values: np.ndarray) -> None:
    if ((values > 1800) & (values < 2200)).all():
        months = np.round(values % 1 * 100, 6)
        if np.isin(months, range(1, 13)).all():
            problem = "which may be a year and a month. Pass date_format='%Y.%m' or 'number'."
            sheet.reject(months > 0, name, problem)
    if re.search("dat|time|day", name.lower()) and ((values > 30_000) & (values < 60_000)).all():
        problem = "which may be a spreadsheet's serial date. Pass date_format='excel' or 'number'."
        sheet.reject(values > 0, name, problem)


def _by_pattern(sheet: Sheet, name: str, cells: pd.Series, pattern: str) -> Times:
    if "%" not in pattern:
        raise ValueError(
            f"date_format must be excel, number or a pattern such as %d/%m/%Y; got {pattern!r}."
        )
    parse = partial(pd.to_datetime, format=pattern, errors="coerce", utc="%z" in pattern)
    moments = parse(cells)
    if "%y" in pattern and moments.hasnans:  # %y, unlike %m and %d, insists on a leading zero
        moments = parse(cells.where(moments.notna(), cells.str.replace(_DIGIT, r"0\1", regex=True)))
    if (wrong := moments.isna() & cells.notna()).any():
        with suppress(ValueError):  # a later file may be in plain ISO form
            return _typed(pd.to_datetime(cells, format="%Y-%m-%d"))
        sheet.reject(wrong, name, f"expected a date like {pattern}. Correct it or `date_format`.")
    return _typed(moments)


def _typed(cells: pd.Series) -> Times:
    wall = to_days(cells.dt.tz_localize(None).to_numpy())
    if cells.dt.tz is None:
        return Times(wall)
    zone = str(cells.dt.tz)
    try:
        pd.Timestamp(0, tz=zone)
    except (KeyError, ValueError):  # a zone object with no name to save
        zone = "UTC"
    return _zoned(wall, to_days(cells.dt.tz_convert(None).to_numpy()), zone)


def _zoned(wall: np.ndarray, utc: np.ndarray, zone: str) -> Times:
    """Count in UTC, unless all are at one time of day: summer time would make such days uneven."""
    known = ~np.isnan(wall)
    clock, offsets = wall[known] % 1, (wall - utc)[known]
    if not clock.any() or np.ptp(clock) < 1e-9 < np.ptp(offsets) < 0.05:
        return Times(wall)
    return Times(utc, timezone=zone)


def _are_compact_dates(values: np.ndarray) -> bool:
    """Return whether all are like 20240131 or 202401, whose gaps as numbers would be false."""
    if not (190_001 <= values.min() <= values.max() <= 21_001_231) or (values % 1).any():
        return False
    distinct = pd.unique(values).astype(np.int64)
    return all(
        1900 <= int(str(value)[:4]) <= 2100 and not np.isnan(day_of(str(value), "dmy"))
        for value in distinct
    )


def _written(sheet: Sheet, name: str, cells: pd.Series) -> Times:
    found = pc.extract_regex(pa.array(cells.str.upper()), _STAMP)
    keys = ("date", "hour", "minute", "second", "half", "zone")
    parts = {key: pc.struct_field(found, key).to_pandas() for key in keys}
    hour, minute, second = (
        pa.array(parts[key].replace("", "0")).cast(pa.float64()).to_numpy(zero_copy_only=False)
        for key in ("hour", "minute", "second")
    )
    hour = np.where(parts["half"] == "", hour, hour % 12 + 12 * (parts["half"] == "PM"))
    days, seconds = _days(sheet, name, parts["date"]), 3600 * hour + 60 * minute + second
    sheet.reject(np.isnan(days + seconds) & cells.notna(), name, _EXPECTED)
    codes, zones = pd.factorize(parts["zone"])
    if not any(zones):
        return Times(days + seconds / 86_400)
    offsets = np.array([_offset(zone) for zone in zones])[codes]
    carry, rest = np.divmod(seconds - offsets, 86_400)
    utc = days + carry + rest / 86_400
    latest = int(offsets[np.nanargmax(utc)]) // 60
    zone = f"{'-' if latest < 0 else '+'}{abs(latest) // 60:02}:{abs(latest) % 60:02}"
    return _zoned(days + seconds / 86_400, utc, zone)


def _offset(zone: str) -> int:
    digits = zone[1:].replace(":", "").ljust(4, "0")
    if not digits.isdigit() or zone[:1] not in ("+", "-"):
        return 0
    return (3600 * int(digits[:2]) + 60 * int(digits[2:])) * (-1 if zone[0] == "-" else 1)


def _days(sheet: Sheet, name: str, written: pd.Series) -> np.ndarray:
    """Parse each distinct date once, day first and month first, and see which the column allows."""
    codes, distinct = pd.factorize(written)
    both = np.full((2, len(distinct) + 1), np.nan)  # the last is for missing cells
    for index, text in enumerate(distinct):
        both[:, index] = day_of(text, "dmy"), day_of(text, "mdy")
        if np.isnan(both[:, index]).all():
            is_short = re.fullmatch(r"\d\d?(\W)\d\d?", text)
            problem = _YEAR_AND_MONTH.format(is_short[1]) if is_short else _EXPECTED
            sheet.reject(codes == index, name, problem)
    readings = dict(zip(("dmy", "mdy"), both, strict=True))
    differ = np.append(both[0, :-1] != both[1, :-1], False)
    order = sheet.options.date_order
    if order is None and written.str.fullmatch(r"\d\d?\W\d\d?\W\d\d").any():
        order = sheet.habits.get("date_order")
        if order is None:
            problem = (
                "with a year of two digits. Pass date_order='dmy' or 'mdy', or a `date_format`."
            )
            sheet.reject(written.str.fullmatch(r"\d\d?\W\d\d?\W\d\d"), name, problem)
    if not differ.any():
        return both[0][codes]
    if order is None and (telling := np.isnan(both[:, :-1]).any(0)).any():
        order = "mdy" if np.isnan(both[0, telling.argmax()]) else "dmy"
    # No country writes the month first with dots.
    order = order or ("dmy" if "." in distinct[differ.argmax()] else sheet.habits.get("date_order"))
    if order is None:
        problem = "which may have the day or the month first. Pass date_order='dmy' or 'mdy'."
        sheet.reject(differ[codes], name, problem)
    sheet.habits["date_order"] = order
    days = readings[str(order)][codes]
    problem = f"but the dates are in the order {order}. Correct the cell, or set `date_order`."
    sheet.reject(np.isnan(days) & (codes >= 0), name, problem)
    return days


def day_of(text: str, order: str) -> float:
    """Return the day since 1970 that upper-case text names, or NaN."""
    text = re.sub("[-/.,\\s年月日]+", " ", _ORNAMENTS.sub("", text)).strip()
    first = f"{_DAY} {_MONTH}" if order == "dmy" else f"{_MONTH} {_DAY}"
    short = r"(?P<year>\d\d)"
    patterns = [*_SPELLINGS, f"{first} {_YEAR}", f"{first} {short}", f"{_DAY} {_NAME} {short}"]
    match = next(filter(None, (re.fullmatch(pattern, text) for pattern in patterns)), None)
    if match is None:
        return np.nan
    parts = match.groupdict()
    year = int(parts["year"])
    if len(parts["year"]) == 2:
        year += 1900 if year >= 69 else 2000
    try:
        if "week" in parts:
            return date.fromisocalendar(year, int(parts["week"]), 1).toordinal() - _EPOCH
        month = parts.get("month") or str(3 * int(parts["quarter"]) - 2)
        day = date(year, MONTH_NUMBERS.get(month) or int(month), int(parts.get("day") or 1))
    except ValueError:
        return np.nan
    return day.toordinal() - _EPOCH
