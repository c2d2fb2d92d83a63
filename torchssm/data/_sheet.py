"""Columns of cells under a header, whatever the format that they came from."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from torchssm.data._names import suggestion
from torchssm.data._options import Options, as_names

MISSING = frozenset({"", "na", "n/a", "n.a.", "nan", "null", "#n/a", "<na>", "nat"})
LIKE_THOUSANDS = r"[-+]?[1-9]\d{0,2}\.\d{3}"


@dataclass
class Sheet:
    """Each column holds text, numbers or dates. Each row knows its place in the source."""

    source: str
    header: list[str]
    cells: list[pd.Series]
    lines: np.ndarray
    options: Options
    noun: str = "row"  # what `lines` counts
    separator: str | None = None
    index: tuple[str, ...] = ()  # columns that are observed only if named
    habits: dict[str, Any] = field(default_factory=dict)  # `decimal` and `date_order`, once known
    full_names: list[str] = field(default_factory=list)  # other spellings of `header`
    headings: Any = None  # the column that each row came from, in a table with one series a row

    def __contains__(self, name: str) -> bool:
        return name in self.header or bool(self._like(name))

    def position(self, name: str) -> int:
        """Find a column by its exact name, or else regardless of letter case and spaces."""
        found = [index for index, other in enumerate(self.header) if other == name]
        found = found or self._like(name)
        if not found:
            hint = suggestion(name, self.header)
            if len(self.header) == 1 and name in self.header[0].split():
                hint += (
                    " If spaces set the columns off, give each one name, and pass separator=' '."
                )
            raise ValueError(f"{self.source} has no column {name!r}. {hint}")
        if len(found) > 1:
            raise ValueError(f"{self.source} has several columns named {name!r}. Rename them.")
        return found[0]

    def _like(self, name: str) -> list[int]:
        folded = fold(name)
        found = [index for index, other in enumerate(self.header) if fold(other) == folded]
        levels = fold(re.sub(r"^\('|'\)$", "", name).replace("', '", " "))  # a tuple of names
        return found or [i for i, other in enumerate(self.full_names) if fold(other) == levels]

    def column(self, name: str) -> pd.Series:
        return self.cells[self.position(name)]

    def present(self, name: str, missing: frozenset[str] = MISSING) -> pd.Series:
        """Return a column with NaN in place of each spelling of a missing value."""
        cells, extra = self.column(name), as_names(self.options.missing)
        if is_text(cells):
            absent = cells.str.lower().isin([*missing, *map(str.lower, extra)])
        elif extra and cells.dtype.kind in "iuf":
            absent = cells.isin(pd.to_numeric(pd.Series(extra), errors="coerce"))
        else:
            return cells
        return cells.mask(absent) if absent.any() else cells

    def keep(self, rows: np.ndarray) -> None:
        """Keep the rows of a boolean mask."""
        if not rows.all():
            self.cells = [cells[rows].reset_index(drop=True) for cells in self.cells]
            self.lines = self.lines[rows]

    def line(self, row: int) -> str:
        under = "" if self.headings is None else f" under {self.headings[row]!r}"
        return f"{self.noun} {self.lines[row]}{under}"

    def fail(self, row: int, name: str, problem: str) -> NoReturn:
        raise ValueError(f"{self.source}, {self.line(row)}, column {name!r}: {problem}")

    def reject(self, wrong: Any, name: str, problem: str) -> None:
        """Stop at the first cell of a mask, if there is one, and quote it."""
        if wrong.any():
            row = int(np.argmax(wrong))
            self.fail(row, name, f"got {str(self.column(name).iloc[row])[:60]!r}, {problem}")

    def require(self, absent: Any, name: str, role: str) -> None:
        if absent.any():
            self.fail(
                int(np.argmax(absent)),
                name,
                f"the value is missing, which `{role}` does not allow. Fill it in, or leave the "
                "row out with `skip_rows`.",
            )


def fold(name: str) -> str:
    return re.sub(r"[\s_]+", " ", unicodedata.normalize("NFKC", name).casefold()).strip()


def is_text(cells: pd.Series) -> bool:
    return isinstance(cells.dtype, pd.StringDtype)


def is_blank(cells: pd.Series) -> np.ndarray:
    return (cells.isna() | (cells == "") if is_text(cells) else cells.isna()).to_numpy(bool)


def tidy(values: Any) -> pd.Series:
    """Return a column as plain numbers, dates or stripped text."""
    cells = pd.Series(values).reset_index(drop=True)
    if isinstance(cells.dtype, pd.CategoricalDtype):
        cells = cells.astype(object)
    if isinstance(cells.dtype, pd.PeriodDtype):
        return cells.dt.start_time
    if cells.dtype == object:
        cells = cells.infer_objects()
    if cells.dtype.kind == "m":
        return cells.dt.total_seconds()
    if cells.dtype.kind in "biuf":
        if cells.dtype.kind == "f" or cells.hasnans:
            return cells.astype("float64")
        return cells.astype("uint64" if cells.dtype.kind == "u" else "int64")
    if cells.dtype.kind == "M" and not isinstance(cells.dtype, pd.ArrowDtype):
        return cells
    if not is_text(cells):
        cells = cells.astype(object).map(spell, na_action="ignore")
    return cells.astype("str").str.strip()


def spell(value: Any) -> str:
    """Write a typed value as text that reads back as the same value."""
    if value is None:
        return ""
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    text = str(value).strip()
    if isinstance(value, str):
        return text
    return text + "0" if re.fullmatch(LIKE_THOUSANDS, text) else text.removesuffix(".0")


def clean_names(names: Sequence[Any]) -> list[str]:
    return [unicodedata.normalize("NFC", " ".join(spell(name).split())) for name in names]
