"""Which column is for what."""

from dataclasses import dataclass
from typing import Any, Self

from torchssm.data._options import as_names

REMEMBERED = ("missing", "gaps", "gap_inputs", "duplicates", "date_format", "empty_rows", "layout")
"""The options that a schema passes on: they describe the data, and not one file."""


@dataclass(frozen=True)
class Roles:
    """The names of the columns in each role. `columns` is None for all that have no other.

    If the time is spread over `time_columns`, then `time` names the column that joins them.
    """

    columns: list[str] | None
    time: str | None
    sequence: str | None
    inputs: list[str]
    labels: str | None
    time_columns: list[str]

    @classmethod
    def given(
        cls, columns: Any, time: Any, sequence: Any, inputs: Any, labels: Any, schema: dict
    ) -> Self:
        """Take each role from the caller, or else from the schema."""

        def one(role: str, name: Any) -> str | None:
            names = as_names(schema.get(role) if name is None else name)
            if len(names) > 1:
                raise ValueError(f"{role} must name one column, got {names}.")
            return names[0] if names else None

        columns = schema.get("columns") if columns is None else columns
        parts = as_names(schema.get("time_columns") or schema.get("time") if time is None else time)
        return cls(
            None if columns is None else as_names(columns),
            " ".join(parts) if parts else None,
            one("sequence", sequence),
            as_names(schema.get("inputs") if inputs is None else inputs),
            one("labels", labels),
            parts if len(parts) > 1 else [],
        )

    def unobserved(self) -> list[str]:
        singles = [name for name in (self.time, self.sequence, self.labels) if name is not None]
        return [*singles, *self.inputs]

    def names(self) -> list[str]:
        """Name the columns to look for in a file."""
        names = [*(self.columns or []), *self.unobserved()]
        return [
            name for name in names if not self.time_columns or name != self.time
        ] + self.time_columns
