"""Numbers as people write them."""

import numpy as np
import pandas as pd
import pyarrow as pa

from torchssm.data._options import as_names
from torchssm.data._sheet import LIKE_THOUSANDS, MISSING, Sheet, is_text

# As categories these may mean something, but in place of a number they cannot.
NO_NUMBER = MISSING | {"none", "missing", "-", "--", "\u2013", "\u2014", "?", ".", ".."}
_SAMPLE = 1000
_REWRITES = {
    "[\u2212\u2010-\u2014\ufe63\uff0d]": "-",
    "[\xa0\u202f\u2009'\u2019]": " ",
    r"^\((.*)\)$": r"-\1",
    r"^(.*\d)-$": r"-\1",
    r"^\+": "",
}


def _grammar(decimal: str, thousands: str) -> str:
    grouped = rf"[1-9]\d{{0,2}}(?:(?:[{thousands}]\d{{3}})+|(?: \d{{3}})+)"
    lakhs = rf"[1-9]\d?(?:[{thousands}]\d\d)+[{thousands}]\d{{3}}"
    number = rf"-?(?:(?:\d+|{grouped}|{lakhs})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?"
    return number.replace(r"\d", "[0-9]")  # Arrow reads no other digits


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}


def read_numbers(sheet: Sheet, name: str) -> np.ndarray:
    """Return a column in float64, with NaN for its missing cells."""
    cells = sheet.present(name, NO_NUMBER)
    if cells.dtype.kind == "M":
        sheet.reject(
            cells.notna(), name, "a date. Name it in `time`, or leave it out of `columns`."
        )
    values = _parse(sheet, name, cells) if is_text(cells) else cells.to_numpy(float)
    if sentinels := as_names(sheet.options.missing):
        numbers = pd.to_numeric(pd.Series(sentinels), errors="coerce")
        values = np.where(np.isin(values, numbers), np.nan, values)
    problem = "expected a finite number. Correct the cell, or list its text in `missing`."
    sheet.reject(np.isinf(values), name, problem)
    return values


def is_number(cells: pd.Series) -> pd.Series:
    point, comma = _fits(_normalised(cells))
    return point | comma


def is_truth(cells: pd.Series) -> bool:
    """Return whether a column of text holds nothing but true and false."""
    parts = (cells.head(_SAMPLE), cells)
    return all(part.dropna().str.lower().isin(["true", "false"]).all() for part in parts)


def _parse(sheet: Sheet, name: str, cells: pd.Series) -> np.ndarray:
    if is_truth(cells):
        return np.where(cells.isna(), np.nan, cells.str.lower() == "true")
    if (plain := _plain(cells, sheet.options.decimal)) is not None:
        return plain
    text = _normalised(cells)
    point, comma = _fits(text)
    sheet.reject(
        cells.notna() & ~point & ~comma,
        name,
        "expected a finite number. Correct the cell, list its text in `missing`, or leave the row "
        "out with `skip_rows`. A column of categories goes in `symbols`, and one of dates in "
        "`time`. If this row names the columns, give its number in `header`.",
    )
    decimal = sheet.options.decimal or _decimal(sheet, name, text, point, comma)
    problem = f"but the decimal mark is {decimal!r}. Correct the cell, or set `decimal`."
    sheet.reject(cells.notna() & ~(point if decimal == "." else comma), name, problem)
    text = text.str.replace("," if decimal == "." else ".", "").str.replace(" ", "")
    return _cast(text.str.replace(",", "."))


def _cast(text: pd.Series) -> np.ndarray:
    return pa.array(text).cast(pa.float64()).to_numpy(zero_copy_only=False)


def _plain(cells: pd.Series, decimal: str | None) -> np.ndarray | None:
    """Convert at once if all cells are plain numbers, and no point can mark thousands."""
    try:
        values = _cast(cells)
    except pa.ArrowInvalid:
        return None
    pointed = cells.str.contains(".", regex=False)
    if decimal == "." or not pointed.any():
        return values
    first = cells.iloc[np.flatnonzero(pointed)[:_SAMPLE]]
    return values if decimal is None and not first.str.fullmatch(LIKE_THOUSANDS).all() else None


def _normalised(text: pd.Series) -> pd.Series:
    if text.str.contains("[^-0-9.,]|.-$").any():
        for pattern, replacement in _REWRITES.items():
            text = text.str.replace(pattern, replacement, regex=True)
    return text


def _fits(text: pd.Series) -> tuple[pd.Series, pd.Series]:
    """Return which cells are numbers with a decimal point, and which with a decimal comma."""
    return text.str.fullmatch(_GRAMMARS["."]), text.str.fullmatch(_GRAMMARS[","])


def _decimal(sheet: Sheet, name: str, text: pd.Series, point: pd.Series, comma: pd.Series) -> str:
    """Take the decimal mark from a cell that allows only one: in this column, or else in others."""
    if (telling := point != comma).any():
        sheet.habits["decimal"] = "." if point[telling].iloc[0] else ","
        return sheet.habits["decimal"]
    marked = text.str.contains("[.,]")
    if not marked.any():
        return "."
    others = [_fits(_normalised(cells.head(_SAMPLE))) for cells in sheet.cells if is_text(cells)]
    marks = {"." for a, b in others if (a & ~b).any()} | {"," for a, b in others if (b & ~a).any()}
    if len(marks) == 1:
        return marks.pop()
    if not marks:
        expects_comma = sheet.separator == ";" or sheet.habits.get("decimal") == ","
        if not expects_comma and not text.str.contains(",").any():
            return "."
        if sheet.habits.get("decimal") and sheet.separator != ",":
            return sheet.habits["decimal"]
    problem = "whose mark may stand for decimals or thousands. Pass decimal='.' or decimal=','."
    sheet.reject(marked, name, problem)
    return "."
