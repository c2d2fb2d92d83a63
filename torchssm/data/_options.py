"""The options that settle how a file is read."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

from torchssm._core import check_choice, check_count, check_memory, check_nonnegative

Names = str | Sequence[str]

_CHOICES = {
    "layout": ("long", "wide"),
    "gaps": ("fill", "ignore"),
    "gap_inputs": ("previous", "zero"),
    "duplicates": ("first", "last"),
    "empty_rows": ("skip", "missing"),
    "decimal": (".", ","),
    "date_order": ("dmy", "mdy"),
}
_MAX_GIGABYTES = 4


@dataclass(frozen=True)
class Options:
    """None leaves a choice to the reader, which stops where the file does not settle it."""

    symbols: Names | None = None
    missing: Names | None = None
    step: str | float | None = None
    gaps: str | None = None
    gap_inputs: str | None = None
    duplicates: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    date_format: str | None = None
    encoding: str | None = None
    separator: str | None = None
    sheet: str | None = None
    header: int | None = None  # False: there is none
    layout: str | None = None
    skip_rows: int | Sequence[int] | None = None
    empty_rows: str | None = None
    max_gigabytes: float | None = None

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if getattr(self, name) is not None:
                check_choice(name, getattr(self, name), choices)
        if self.header is not None and self.header is not False:
            check_count("header, unless it is False,", self.header)
        for row in as_list(self.skip_rows):
            check_count("A row of skip_rows", row, least=0)
        if self.max_gigabytes is not None:
            check_nonnegative("max_gigabytes", self.max_gigabytes)
        if self.separator is not None and len(str(self.separator).encode()) != 1:
            raise ValueError(f"separator must be one ASCII character, got {self.separator!r}.")

    def check_size(self, what: str, num_bytes: float, remedy: str = "") -> None:
        limit = _MAX_GIGABYTES if self.max_gigabytes is None else self.max_gigabytes
        if num_bytes > limit * 1e9:
            raise ValueError(
                f"{what} takes {num_bytes / 1e9:.3g} GB, and the limit is {limit:g} GB. "
                + (remedy or "Save the values as a .npy file of floats, which has no limit,")
                + " or raise `max_gigabytes`."
            )
        check_memory(what, int(num_bytes))


READING_OPTIONS = tuple(field.name for field in fields(Options))


def as_list(values: Any) -> list[Any]:
    if values is None:
        return []
    return [values] if isinstance(values, str | int | float) else list(values)


def as_names(names: Any) -> list[str]:
    # A command line turns a name such as 2024 into a number.
    return [str(name) for name in as_list(names)]
