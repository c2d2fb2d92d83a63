"""Regular steps in time: finding one, counting by it and continuing it.

Times are numbers, or dates as days since 1970. A step is `{"unit": ..., "size": ...}`, whose unit
is "number", "second", "business_day", "month", "month_end", "first_working_day", "last_working_day"
or "half_month". The last also has "days": its two days of the month, with 31 for the month's end.
"""

import re
from typing import Any

import numpy as np

Step = dict[str, Any]

_DAY = 86_400_000_000  # in microseconds
_BLOCK = 1 << 16  # date arithmetic makes many temporary arrays, which this keeps small
_TOLERANCE = 1e-3  # of a step: times are often written with few digits
_WEEKEND_SLACK = 3  # days by which a monthly date moves to stay on a working day
_LAST = 30  # days after its first by which any month has ended
_WORKING_DAYS: dict[str, Any] = {
    "last_working_day": (_LAST, "backward"),
    "first_working_day": (0, "forward"),
}
_UNITS = {
    "ms": ("second", 1e-3),
    "s": ("second", 1),
    "min": ("second", 60),
    "h": ("second", 3600),
    "D": ("second", 86_400),
    "W": ("second", 604_800),
    "B": ("business_day", 1),
    "M": ("month", 1),
    "Q": ("month", 3),
    "Y": ("month", 12),
}


def to_days(moments: np.ndarray) -> np.ndarray:
    days, rest = np.divmod(moments.astype("M8[us]").view(np.int64), _DAY)
    return np.where(np.isnat(moments), np.nan, days + rest / _DAY)


def to_moments(days: np.ndarray) -> np.ndarray:
    known = np.nan_to_num(days)
    whole = np.floor(known)
    grain = np.where(abs(whole) < 2**15, 1, 100)  # far from 1970, float64 holds no microseconds
    rest = np.rint((known - whole) * _DAY / grain).astype(np.int64) * grain
    moments = (whole.astype(np.int64) * _DAY + rest).view("M8[us]")
    return np.where(np.isnan(days), np.datetime64("NaT", "us"), moments)


def parse_step(step: str | float, times: np.ndarray, dated: bool) -> Step:
    """Return the step that a user wrote, such as 0.5 or "15min"."""
    if not dated and isinstance(step, int | float) and 0 < step < np.inf:
        return {"unit": "number", "size": step}
    match = re.fullmatch(rf"([1-9]\d*)?({'|'.join(_UNITS)})", str(step))
    if not (dated and match):
        expected = f"one of {', '.join(_UNITS)}, or a multiple such as 15min"
        raise ValueError(f"step must be {expected if dated else 'a number above 0'}; got {step!r}.")
    unit, size = _UNITS[match[2]]
    if unit == "month" and (_month_parts(times)[2] == 0).all():
        unit = "month_end"
    elif unit == "month" and (_month_parts(times)[1] > 0).any():
        unit = _working_day_unit(times) or unit
    return {"unit": unit, "size": size * int(match[1] or 1)}


def find_step(earlier: np.ndarray, later: np.ndarray, dated: bool) -> Step | None:
    """Return the step of these neighbours: half are one step apart, and the rest a whole number."""
    if not len(earlier):
        return None
    for kind, slack in _candidates(earlier, later) if dated else [({"unit": "number"}, 0)]:
        distances = _distances(earlier, later, kind, slack)
        if not (distances > 0).all():
            continue
        single = distances[distances <= distances.min() * (1 + _TOLERANCE)]
        size = float(f"{single.mean():.10g}")
        if 2 * len(single) < len(distances) or np.isnan(_whole(distances / size)).any():
            continue
        # Weekdays are a calendar only if they pass over a weekend.
        is_weekly = kind["unit"] == "business_day"
        if not is_weekly or (size == 1 and (later - earlier > distances + 1).any()):
            return kind | {"size": int(size) if size.is_integer() else size}
    return None


def count_steps(earlier: np.ndarray, later: np.ndarray, step: Step) -> np.ndarray:
    """Return how many steps lie between times, or NaN where that is no whole number above 0."""
    return _whole(_distances(earlier, later, step, _WEEKEND_SLACK) / step["size"])


def advance(times: np.ndarray, counts: np.ndarray, step: Step) -> np.ndarray:
    """Return the times so many steps later."""
    unit, amounts = step["unit"], counts * step["size"]
    if unit == "number":
        return times + amounts
    if unit == "second":
        return to_days(to_moments(times) + np.rint(amounts * 1e6).astype("m8[us]"))
    if unit == "business_day":
        dates = np.busday_offset(_dates(times), amounts.astype(np.int64), roll="backward")
    elif unit == "half_month":
        months, half = np.divmod(_halves(times, step["days"])[0] + amounts.astype(np.int64), 2)
        dates = _day_in(months.astype("M8[M]"), np.array(step["days"])[half] - 1)
    else:
        months, day, _ = _month_parts(times)
        months = months + amounts.astype("m8[M]")
        if unit in _WORKING_DAYS:
            dates = _working_day_in(months, unit)
        else:
            dates = _day_in(months, day if unit == "month" else _LAST)
    return dates.view(np.int64) + times % 1


def _candidates(earlier: np.ndarray, later: np.ndarray) -> list[tuple[Step, int]]:
    """Return the units worth trying, each with its slack in days, in order of preference."""
    shortest = (later - earlier).min()
    units = [("business_day", 0), ("second", 0)] if shortest > 0.99 else [("second", 0)]
    if shortest < 10:
        return [({"unit": unit}, slack) for unit, slack in units]
    times = np.union1d(earlier, later)
    if shortest < 25:
        _, day, left = _month_parts(times)
        is_last = (left[day > day.min()] == 0).all()
        days = [int(day.min()) + 1, _LAST + 1 if is_last else int(day.max()) + 1]
        halves = [({"unit": "half_month", "days": days}, 0)] if 12 < days[1] - days[0] < 18 else []
        return [*(({"unit": unit}, slack) for unit, slack in units), *halves]
    working = _working_day_unit(times)
    units = [("month_end", 0), ("month", 0), *([(working, _WEEKEND_SLACK)] if working else [])]
    units += [("second", 0), ("month_end", _WEEKEND_SLACK), ("month", _WEEKEND_SLACK)]
    return [({"unit": unit}, slack) for unit, slack in units]


def _working_day_unit(times: np.ndarray) -> str | None:
    """Name the working day of the month on which most times fall. Holidays move the others."""
    dates, months = _dates(times), _month_parts(times)[0]
    for unit in _WORKING_DAYS if np.is_busday(dates).all() else ():
        if (dates == _working_day_in(months, unit)).mean() > 0.5:
            return unit
    return None


def _working_day_in(months: np.ndarray, unit: str) -> np.ndarray:
    day, roll = _WORKING_DAYS[unit]
    return np.busday_offset(_day_in(months, day), 0, roll=roll)


def _day_in(months: np.ndarray, day: np.ndarray | int) -> np.ndarray:
    """Return the date so many days after each month's first, or else its last."""
    last = (months + np.timedelta64(1, "M")).astype("M8[D]") - np.timedelta64(1, "D")
    return np.minimum(last, months.astype("M8[D]") + np.asarray(day).astype("m8[D]"))


def _halves(times: np.ndarray, days: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """Return the half months since 1970, and whether each time falls on one of the two days."""
    months, day, _ = _month_parts(times)
    is_second = _dates(times) >= _day_in(months, days[1] - 1)
    fits = (day == days[0] - 1) | (_dates(times) == _day_in(months, days[1] - 1))
    return 2 * months.view(np.int64) + is_second, fits


def _distances(earlier: np.ndarray, later: np.ndarray, step: Step, slack: int) -> np.ndarray:
    """Return the distances in a unit, with NaN for times that are not on its calendar."""
    distances = np.empty(len(earlier))
    for start in range(0, len(earlier), _BLOCK):
        block = slice(start, start + _BLOCK)
        distances[block] = _block_distances(earlier[block], later[block], step, slack)
    return distances


def _block_distances(earlier: np.ndarray, later: np.ndarray, step: Step, slack: int) -> np.ndarray:
    unit = step["unit"]
    if unit == "number":
        return later - earlier
    if unit == "second":
        return (to_moments(later) - to_moments(earlier)) / np.timedelta64(1, "s")
    if unit == "business_day":
        start, end = _dates(earlier), _dates(later)
        fits = np.is_busday(start) & np.is_busday(end) & (abs(later % 1 - earlier % 1) < 1e-9)
        return np.where(fits, np.busday_count(start, end), np.nan)
    if unit == "half_month":
        (start, fits), (end, next_fits) = (_halves(x, step["days"]) for x in (earlier, later))
        return np.where(fits & next_fits, end - start, np.nan)
    (start, day, left), (end, next_day, next_left) = _month_parts(earlier), _month_parts(later)
    at_end = unit in ("month_end", "last_working_day")
    off = np.maximum(left, next_left) if at_end else abs(next_day - day)
    return np.where(off <= slack, (end - start).view(np.int64), np.nan)


def _whole(counts: np.ndarray) -> np.ndarray:
    nearest = np.rint(counts)
    return np.where((abs(counts - nearest) <= _TOLERANCE) & (nearest > 0), nearest, np.nan)


def _dates(times: np.ndarray) -> np.ndarray:
    return np.floor(times).astype(np.int64).view("M8[D]")


def _month_parts(times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the month, the days since its first and the days until its last."""
    dates = _dates(times)
    months = dates.astype("M8[M]")
    left = (months + np.timedelta64(1, "M")).astype("M8[D]") - dates
    return months, (dates - months.astype("M8[D]")).view(np.int64), left.view(np.int64) - 1
