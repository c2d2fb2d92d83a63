"""Warnings about a pandas index that contradicts how a model reads the rows: one step each.

Results line up with the caller's rows, so nothing is sorted or filled in here. pandas is imported
only once one of its objects has been seen.
"""

import inspect
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchssm._core.batch import Batch
from torchssm._core.seeding import random_scope

_DAY = 86_400.0
_UNEVEN = 1.4  # times the usual step. Months, paydays and summer time all stay within it.
_LONGEST_HOLIDAY = 4  # working days in a row
_HOLIDAY_SHARE = 0.1
_SHORTEST_NIGHT = 6 * 3600.0
_MOST_STEPS_A_ROW = 20  # beyond it, filling the gaps would swamp the data
_LIBRARIES = ("torchssm", "torch", "contextlib")


def check_index(
    arguments: dict[str, Any],
    lengths: Tensor | None = None,
    is_timed: Callable[[], bool] = lambda: False,
) -> None:
    """Warn unless a call's Series and DataFrames have one index, with even steps forward in time.

    `is_timed` tells whether the model takes the size of each step from `times`.
    """
    indexed = []
    for name, value in arguments.items():
        if found := _indexes(name, value):
            indexed.append(found)
    if not indexed:
        return
    counts = dict(enumerate([] if lengths is None else lengths.tolist()))
    listed: list[Any] = sorted({key for each in indexed for key in each if key is not None})
    for position in listed or [None]:
        # One Series may serve a whole list of sequences.
        present = [each.get(position) or each.get(None) for each in indexed]
        named = [pair for pair in present if pair is not None]
        count = max(counts.values(), default=None) if position is None else counts.get(position)
        if doubt := _mismatch(named) or _disorder(named, count, is_timed):
            _warn(doubt)
            return


def check_sequel(y: Any, name: str, future: Any, is_timed: Callable[[], bool]) -> None:
    """Warn if the dates of future values do not carry on from those of `y`."""
    later = _indexes(name, future)
    for position, (own, index) in _indexes("y", y).items() if later else ():
        label, ahead = later.get(position) or later.get(None) or (name, None)
        if ahead is None:
            continue
        past, coming = _dates(index), _dates(ahead)
        if past is None or coming is None or (past.tz is None) != (coming.tz is None):
            continue
        both = past.append(coming if past.tz is None else coming.tz_convert(past.tz))
        is_after = both[len(past)] > past[-1]
        skips = is_after and both.is_monotonic_increasing and _first_gap(both) == len(past) - 1
        if not is_after or (skips and not is_timed()):
            _warn(
                f"{label} starts at {_spelt(ahead[0])}, but is read as the step after the last of "
                f"{own}, {_spelt(index[-1])}. Pass the rows that follow it, or {label}.to_numpy() "
                "if that is meant."
            )
            return


class _GapsAskedError(Exception):
    pass


class _Probe(Batch):
    def gaps(self) -> Tensor:
        raise _GapsAskedError


def reads_times(model: Any, batch: Batch) -> bool:
    """Tell whether a model asks for the time between steps. One in discrete time never does."""
    if batch.times is None:
        return False
    try:
        with torch.no_grad(), random_scope(None, 0, batch.y.device):
            start = batch.window(0, min(2, batch.y.shape[1]), batch.state)
            model.log_likelihood_batch(_Probe(**vars(start)))
    except (_GapsAskedError, NotImplementedError, TypeError, ValueError):
        return True  # it asked, or it cannot score these steps, and then the times are trusted
    return False


def _indexes(name: str, value: Any) -> dict[int | None, tuple[str, Any]]:
    """Return each pandas index with its owner's name, by place in a list, or else under None."""
    if value is None or isinstance(value, Tensor):
        return {}
    if isinstance(value, list | tuple):
        items = enumerate(value)
        return {i: (f"{name}[{i}]", item.index) for i, item in items if hasattr(item, "iloc")}
    return {None: (name, value.index)} if hasattr(value, "iloc") and len(value) else {}


def _dates(index: Any) -> Any:
    """Return an index as a DatetimeIndex, or None if it holds no dates."""
    import pandas as pd

    if isinstance(index, pd.MultiIndex):
        levels = [_dates(index.get_level_values(level)) for level in range(index.nlevels)]
        dated = [level for level in levels if level is not None]
        return dated[0] if len(dated) == 1 else None
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if isinstance(index, pd.TimedeltaIndex):
        return pd.Timestamp(0) + index
    with suppress(ValueError, TypeError):
        if index.dtype.kind == "M" or index.inferred_type in ("date", "datetime"):
            return pd.DatetimeIndex(index)
        if index.inferred_type == "string" and index[:1].str.match(r"\d{4}-\d\d").all():
            return pd.to_datetime(index, format="ISO8601")
    return None


def _mismatch(named: list[tuple[str, Any]]) -> str | None:
    """Compare dates with dates. Other labels count only where they are the same, reordered."""
    for position, (name, index) in enumerate(named):
        for first, reference in named[:position]:
            if len(index) != len(reference) or index.equals(reference):
                continue
            ours, theirs = _dates(reference), _dates(index)
            if ours is not None and theirs is not None:
                differ = ours.to_numpy(object) != theirs.to_numpy(object)
            elif index.is_unique and index.isin(reference).all():
                differ = index != reference
            else:
                continue
            if differ.any():
                row = int(differ.argmax())
                return (
                    f"The index of {name} differs from that of {first}: row {row} is "
                    f"{_spelt(index[row])}, against {_spelt(reference[row])}. Rows are paired by "
                    f"position. Align them with `{name}.reindex({first}.index)`, or pass "
                    f"{name}.to_numpy() if that is meant."
                )
    return None


def _disorder(
    named: list[tuple[str, Any]], count: int | None, is_timed: Callable[[], bool]
) -> str | None:
    """Look at the first index of dates; the others equal it."""
    for name, index in named:
        if (dates := _dates(index[:count])) is not None:
            return _fault(name, index[:count], dates, is_timed)
    return None


def _fault(name: str, index: Any, dates: Any, is_timed: Callable[[], bool]) -> str | None:
    keep = f"To take the rows as they are, pass {name}.to_numpy()."
    if dates.hasnans:
        row = int(dates.isna().argmax())
        return f"{name} has no date in row {row}. Correct its index, or drop the row. {keep}"
    if not dates.is_unique:
        if dates.is_monotonic_increasing and is_timed():  # two readings at one moment
            return None
        return (
            f"The index of {name} repeats {_spelt(index[dates.duplicated().argmax()])}, but each "
            "row is read as a step of its own. Pass several sequences as a list, or merge the "
            f"repeats with `{name}.groupby(level={_level(index)}).mean()`. {keep}"
        )
    if not dates.is_monotonic_increasing:
        row = int((dates[1:] < dates[:-1]).argmax())
        fault = "runs newest first" if dates.is_monotonic_decreasing else "is not in order"
        return (
            f"The index of {name} {fault}: {_spelt(index[row + 1])} follows {_spelt(index[row])}. "
            f"Rows are read from the top down, so pass `{name}.sort_index()`. {keep}"
        )
    gap = _first_gap(dates)
    if gap is None or is_timed():
        return None
    return (
        f"The index of {name} goes from {_spelt(index[gap])} to {_spelt(index[gap + 1])}, out of "
        f"step with its other dates, but each row is read as one step. "
        f"{_filling(name, index, dates)} Only a model in continuous time takes uneven steps, from "
        f"`times`. {keep}"
    )


def _level(index: Any) -> int:
    levels = range(index.nlevels)
    return next(level for level in levels if _dates(index.get_level_values(level)) is not None)


def _first_gap(dates: Any) -> int | None:
    """Return the row before the first uneven step. Weekends, holidays and closed nights pass."""
    if dates.freq is not None or len(dates) < 3:
        return None
    distances, step = _distances(dates)
    uneven = (distances > _UNEVEN * step) | (distances < step / _UNEVEN)
    if not uneven.any():
        return None
    days = dates.tz_localize(None).to_numpy().astype("M8[D]")
    overnight = np.flatnonzero(days[1:] != days[:-1])
    if step < _DAY / _UNEVEN and _are_sessions(dates, distances, step, overnight):
        uneven[overnight] = np.diff(days)[overnight] > np.timedelta64(1, "D")
    elif not _DAY / _UNEVEN <= step <= _DAY * _UNEVEN:
        return int(uneven.argmax())
    if _are_working_days(days):
        skipped = np.busday_count(days[:-1], days[1:]) - 1
        are_few = skipped[overnight].sum() <= _LONGEST_HOLIDAY + _HOLIDAY_SHARE * len(overnight)
        is_long = skipped > _LONGEST_HOLIDAY
        uneven[overnight] = (is_long if are_few or is_long.any() else skipped > 0)[overnight]
    return int(uneven.argmax()) if uneven.any() else None


def _distances(dates: Any) -> tuple[np.ndarray, float]:
    """Return the seconds between rows, and the usual step: gaps only ever lengthen it."""
    distances = (dates[1:] - dates[:-1]).total_seconds().to_numpy()
    return distances, float(np.quantile(distances, 0.25, method="lower"))


def _are_sessions(dates: Any, distances: np.ndarray, step: float, overnight: np.ndarray) -> bool:
    """Tell whether every day ends in a night without rows, and the next opens at the same time."""
    openings = set(dates[overnight + 1].time)
    return len(openings) == 1 and bool((distances[overnight] >= step + _SHORTEST_NIGHT).all())


def _are_working_days(days: np.ndarray) -> bool:
    """Tell whether these pass over a weekend, and never fall on one."""
    weekdays = np.busday_count(days[0], days[-1])
    return bool(np.is_busday(days).all() and weekdays < (days[-1] - days[0]).astype(int))


def _filling(name: str, index: Any, dates: Any) -> str:
    """Return the advice that gives these dates even steps."""
    import pandas as pd

    if isinstance(index, pd.PeriodIndex):
        remedy = f"{name}.reindex(pd.period_range({name}.index[0], {name}.index[-1]))"
        return f"Make the absent steps missing values with `{remedy}`."
    if isinstance(index, pd.MultiIndex):
        others = [level for level in range(index.nlevels) if level != _level(index)]
        name = f"{name}.droplevel({others})"
    elif not isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        name = f"{name}.set_axis(pd.to_datetime({name}.index))"
    step = _distances(dates)[1]
    if (dates[-1] - dates[0]).total_seconds() / step <= _MOST_STEPS_A_ROW * len(dates) + 100:
        for offset in _offsets(dates, step):
            if dates.isin(pd.date_range(dates[0], dates[-1], freq=offset)).all():
                spelt = repr(offset.freqstr)
                if type(offset) is pd.DateOffset:
                    spelt = f"pd.DateOffset(months={offset.months})"
                is_elapsed = isinstance(index, pd.TimedeltaIndex)
                call = f"resample({spelt}).asfreq()" if is_elapsed else f"asfreq({spelt})"
                return f"Make the absent steps missing values with `{name}.{call}`."
    usual = pd.Timedelta(seconds=np.median(_distances(dates)[0]))
    unit = next((u for u in ("D", "h", "min", "s", "ms") if usual >= pd.Timedelta(1, u)), "us")
    count = round(usual / pd.Timedelta(1, unit))
    return f"Give it even steps, as with `{name}.resample('{count}{unit}').mean()`."


def _offsets(dates: Any, step: float) -> Iterator[Any]:
    """Yield the calendars that have about this step, in seconds."""
    import pandas as pd
    from pandas.tseries.frequencies import to_offset

    if step >= 25 * _DAY:
        months = round(step / _DAY / 30.44)
        yield from (to_offset(f"{months}{unit}") for unit in ("MS", "ME", "BME", "BMS"))
        yield pd.DateOffset(months=months)
    elif 12 * _DAY < step < 18 * _DAY:
        yield from map(to_offset, ("SMS", "SME"))
    elif round(step / _DAY) == 1 and _are_working_days(dates.date.astype("M8[D]")):
        yield to_offset("B")
    if step >= _DAY / _UNEVEN:
        yield to_offset(f"{round(step / _DAY)}D")
    yield to_offset(pd.Timedelta(microseconds=max(round(step * 1e6), 1)))


def _spelt(label: Any) -> str:
    return str(label).removesuffix(" 00:00:00")


def _warn(message: str) -> None:
    """Blame the caller's own line, so that a fit, which checks its data often, warns once."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
