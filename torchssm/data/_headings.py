"""What the names of columns tell: that they are steps in time, or come in several levels."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from torchssm.data._dates import MONTH_NUMBERS, day_of

_NUMBER = re.compile(r"-?\d+(\.\d+)?")
_YEAR = re.compile(r"(?:X|Y|YR|F|FY)?((?:1[6-9]|2[01])\d\d)(?: ?\[YR\d{4}\])?", re.IGNORECASE)
_CLOCK = re.compile(r"[T ]\d\d?:\d\d.*")
_COUNTDOWN = re.compile(r"lag|\bt ?-#", re.IGNORECASE)
_COUNTED = re.compile(r"(\D+)\d+")


def time_named(heading: str) -> str | None:
    """Return the year or the date that a heading names, without ornaments as in "X2001"."""
    if year := _YEAR.fullmatch(heading):
        return year[1]
    text = _CLOCK.sub("", heading.upper())
    if _NUMBER.fullmatch(text) and not (text.isdigit() and text[:2] in ("19", "20")):
        return None
    is_date = text[-1:].isdigit() or text[:1].isdigit()
    known = is_date and not all(np.isnan(day_of(text, order)) for order in ("dmy", "mdy"))
    return heading if known else None


def are_times(headings: Sequence[str]) -> bool:
    """Tell whether these are distinct dates, or years in order, which observations seldom are."""
    times = [time for heading in headings if (time := time_named(heading))]
    if len(times) < len(headings) or len(set(times)) < max(len(times), 2):
        return False
    return not all(map(str.isdigit, times)) or sorted(times) in (times, times[::-1])


def are_counts(headings: Sequence[str]) -> bool:
    """Tell whether these count up from 0 or 1."""
    return any(list(headings) == [str(n + start) for n in range(len(headings))] for start in (0, 1))


def step_headings(header: Sequence[str]) -> list[str]:
    """Return the largest family of headings that could be steps: times, V1, V2, ... or months."""
    families = list(map(_family, header))
    sizes = Counter(filter(None, families))
    if not sizes or max(sizes.values()) < 2:
        return []
    # Among numbered steps, a few may look like years.
    largest = sizes.most_common(1)[0][0]
    if largest != "time" or any(not time_named(name) for name in header if _NUMBER.fullmatch(name)):
        families = [_family(name, times=False) for name in header]
        largest = max(filter(None, set(families)), key=families.count, default=largest)
    steps = [name for name, family in zip(header, families, strict=True) if family == largest]
    if largest.endswith("#") and not _COUNTDOWN.search(largest):  # so V10 follows V9
        steps.sort(key=lambda name: int(name[len(largest) - 1 :]))
    return steps


def _family(heading: str, times: bool = True) -> str | None:
    if times and time_named(heading):
        return "time"
    if _NUMBER.fullmatch(heading):
        return "number"
    if heading.upper() in MONTH_NUMBERS:
        return "month"
    counted = _COUNTED.fullmatch(heading)
    return f"{counted[1]}#" if counted else None


def flattened(columns: Sequence[Sequence[str]]) -> tuple[list[str], list[str]]:
    """Name columns that have a name at each of several levels, briefly and in full.

    The brief name leaves out the levels that all share, such as the only ticker.
    """
    levels = [set(level) - {""} for level in zip(*(c for c in columns if all(c)), strict=True)]
    telling = [index for index, level in enumerate(levels) if len(level) > 1] or [0]
    full = [" ".join(filter(None, column)) for column in columns]
    brief = [
        " ".join(column[index] for index in telling) if all(column) else name
        for column, name in zip(columns, full, strict=True)
    ]
    return brief, full
