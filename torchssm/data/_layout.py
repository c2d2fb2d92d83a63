"""Where a table starts and ends, among titles, empty rows and totals."""

import re
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from torchssm.data._headings import are_counts, are_times, flattened, time_named
from torchssm.data._options import Options, as_list
from torchssm.data._sheet import MISSING, Sheet, fold, is_blank, is_text

TOP = 100  # the rows in which a header is looked for
_VALUE = re.compile(r"[-+\u2212(]?[.,]?\d[-+\d.,:/ eETZ)]*")
_TOTAL = re.compile(r"(grand |sub)?totals?:?|sum:?|summe:?|gesamt:?|average:?", re.IGNORECASE)


class Header(NamedTuple):
    names: list[str]
    line: int  # the last above the data
    full_names: list[str] = []  # noqa: RUF012 (never changed)


def no_data(source: object) -> ValueError:
    return ValueError(f"{source} holds no data. Expected a header row, then one row a time step.")


def find_header(
    source: str, rows: dict[int, list[str]], wanted: list[str], options: Options
) -> Header:
    """Return the names of the columns, given the first rows by number."""
    rows = {number: row for number, row in rows.items() if any(row)}
    if not rows:
        raise no_data(source)
    if options.header is False:
        return _numbered(source, rows, options)
    if options.header is None and (stacked := _stacked(rows)):
        return stacked
    line = _header_line(source, rows, wanted, options)
    return Header(rows[line], line)


def _numbered(source: str, rows: dict[int, list[str]], options: Options) -> Header:
    """Number the columns, and start below any titles: rows of words narrower than the data."""
    kept = {n: row for n, row in rows.items() if n not in as_list(options.skip_rows)}
    if not kept:
        raise no_data(source)
    widths = {n: sum(map(bool, row)) for n, row in kept.items()}
    usual = sorted(widths.values())[len(widths) // 2]
    first = next(n for n in kept if widths[n] >= usual or any(map(_VALUE.fullmatch, kept[n])))
    width = max(i + 1 for n in kept if n >= first for i, cell in enumerate(kept[n]) if cell)
    width = max(width, min(len(row) - 1 for n, row in kept.items() if n >= first))
    return Header([str(index) for index in range(width)], first - 1)


def _stacked(rows: dict[int, list[str]]) -> Header | None:
    """Read names in several levels, as pandas writes them for yfinance.

    Each level is a row that starts with its own name. A last row holds the name of the index alone.
    """
    above: list[list[str]] = []
    line, index = 0, None
    for number, row in rows.items():
        if (_VALUE.fullmatch(row[0]) or time_named(row[0])) and len(above) > 1:
            break
        is_level = bool(row[0]) and any(row[1:]) and not is_value(row[0])
        if is_level and (fold(row[0]) == "ticker" or not any(map(_VALUE.fullmatch, row))):
            above = [*above, row] if index is None else [row]
            index = None
        elif row[0] and not any(row[1:]) and len(above) > 1 and index is None:
            index = row[0]
        else:
            above, index = [], None
        line = number
    else:
        return None
    is_yahoo = sorted(fold(level[0]) for level in above[-2:]) == ["price", "ticker"]
    above = above[-2:] if is_yahoo else above
    if not is_yahoo and (index is None or {len(level) for level in above} != {len(row)}):
        return None
    width = max(i + 1 for level in above for i, cell in enumerate(level) if cell)
    # A spreadsheet merges the cells of a name that repeats.
    levels = [accumulate((level + [""] * width)[1:width], _latest) for level in above]
    brief, full = flattened(list(zip(*levels, strict=True)))
    return Header([index or "Date", *brief], line, ["", *full])


def _latest(earlier: str, cell: str) -> str:
    return cell or earlier


def _header_line(
    source: str, rows: dict[int, list[str]], wanted: list[str], options: Options
) -> int:
    filled = {number: [cell for cell in row if cell] for number, row in rows.items()}
    if options.header is not None:
        if options.header not in filled:
            raise ValueError(f"{source} has no names in row {options.header}. Correct `header`.")
        return options.header
    names = {fold(name) for name in wanted}
    named = [n for n, row in filled.items() if names and names <= set(map(fold, row))]
    if named:
        return max(named, key=lambda number: len(filled[number]))
    if (number := _line_of_steps(filled, options.layout == "wide")) is not None:
        return number
    # Titles are narrower than the header, so a row as wide as it is never passed over.
    width = _header_width(list(filled.values()))
    number = next(number for number, row in filled.items() if len(row) >= width)
    row = filled[number]
    values = [cell for cell in row if _VALUE.fullmatch(cell)]
    counted = len(row) > 1 and row == [str(index) for index in range(len(row))]
    # Beside words, whole numbers may be names. In a table of series they are the first series.
    are_names = all(map(str.isdigit, values)) and (options.layout != "wide" or not values)
    if not counted and (len(values) == len(row) or not are_names):
        raise ValueError(
            f"{source} starts with values, such as {values[0]!r} in row {number}. If no row names "
            "the columns, pass header=False to call them '0', '1' and so on. Otherwise give the "
            "number of that row in `header`."
        )
    return number


def _line_of_steps(filled: dict[int, list[str]], is_wide: bool) -> int | None:
    """Return the first of the widest rows, if after its words it holds nothing but steps."""
    number = max(filled, key=lambda number: len(filled[number]))
    row = filled[number]
    words = next((index for index, cell in enumerate(row) if _VALUE.fullmatch(cell)), len(row))
    steps = row[words:]
    if is_wide:
        return number if len(steps) > 1 and (are_times(steps) or are_counts(steps)) else None
    is_widest = all(len(filled[other]) < len(row) - 1 for other in filled if other < number)
    return number if words and is_widest and len(steps) > 2 and are_times(steps) else None


def trim(sheet: Sheet, keyed: bool) -> None:
    """Drop what is no data. `keyed` says that each step has a time or a sequence name."""
    if skipped := as_list(sheet.options.skip_rows):
        sheet.keep(~np.isin(sheet.lines, skipped))
    if not sheet.cells:
        raise no_data(sheet.source)
    if sheet.noun != "record":  # in formats that programs write, every record is meant
        _drop_empty_rows(sheet, keyed)
        if len(sheet.lines) and sheet.options.skip_rows is None:
            _check_total(sheet)
    if not len(sheet.lines):
        raise no_data(sheet.source)


def _header_width(rows: list[list[str]]) -> int:
    """Return the width of the widest row of words above the data."""
    width = 0
    for row in rows:
        values = [is_value(cell) for cell in row]
        if not any(values):
            width = max(width, len(row))
        elif len(row) <= width and (values[0] or sum(values) > 1):
            break
    return width


def is_value(cell: str) -> bool:
    return bool(_VALUE.fullmatch(cell)) or cell.lower() in MISSING


def _drop_empty_rows(sheet: Sheet, keyed: bool) -> None:
    filled = np.zeros(len(sheet.lines), bool)
    for cells in sheet.cells:
        filled |= ~is_blank(cells)
        if filled.all():
            return
    rule = "skip" if keyed else sheet.options.empty_rows
    if rule is None:
        inside = np.logical_or.accumulate(filled[::-1])[::-1]
        if sum(map(bool, sheet.header)) > 1 and (inside & ~filled).any():
            raise ValueError(
                f"{sheet.source}, {sheet.line(int(np.argmax(inside & ~filled)))}: every cell is "
                "empty, and no `time` column tells whether that is a step. Pass "
                "empty_rows='missing' if it is, or empty_rows='skip'."
            )
        sheet.keep(inside)  # with a single column, an empty row is how a missing value is written
    elif rule == "skip":
        sheet.keep(filled)


def _check_total(sheet: Sheet) -> None:
    for name, cells in zip(sheet.header, sheet.cells, strict=True):
        last = cells.iloc[-1]
        if is_text(cells) and _TOTAL.fullmatch(str(last)) and (cells == last).sum() == 1:
            sheet.fail(
                -1,
                name,
                f"{last!r} seems to mark a row of totals. Leave it out with "
                f"skip_rows=[{sheet.lines[-1]}], or keep it with skip_rows=[].",
            )
