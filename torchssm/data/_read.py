"""The one entry for users' data."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchssm.data._names import did_you_mean, suggestion
from torchssm.data._options import READING_OPTIONS, Names, Options
from torchssm.data._roles import REMEMBERED, Roles
from torchssm.data._table import Table

if TYPE_CHECKING:
    import pandas as pd


def read_table(
    path: "str | os.PathLike[str] | pd.DataFrame",
    columns: Names | None = None,
    time: Names | None = None,
    sequence: str | None = None,
    inputs: Names | None = None,
    labels: str | None = None,
    *,
    schema: Mapping[str, Any] | None = None,
    **options: Any,
) -> Table:
    """Read CSV, TSV, xlsx, Parquet, JSON Lines, npy, npz or a DataFrame, with one row a time step.

    Args:
        columns: The observed columns; by default all that have no other role. Text becomes symbols.
        time: A column of numbers or dates, by which each sequence is sorted. Gaps in a regular
            calendar become missing steps. A list names its parts, such as a date and a time of
            day, or a year and a month.
        sequence: A column that says which sequence a row belongs to. Sequences come in the order
            of their first rows.
        inputs: Columns of known inputs, with no missing value.
        labels: A column of known states, or of each sequence's class, which may have gaps. Its
            distinct values are numbered from 0 in sorted order.
        schema: That of an earlier table, whose roles, numbering and calendar then apply.
        options: Settle what a file leaves open; an error names the one that it needs. They are
            symbols, missing, step, gaps, gap_inputs, duplicates, decimal, date_order, date_format,
            encoding, separator, sheet, header, layout, skip_rows, empty_rows and max_gigabytes.
            With `header=False` the columns are "0", "1" and so on. With `layout="wide"` each row is
            a series, whose observed column is called "value".

    A name in `columns` or `inputs` may derive a column from another, as "price:log" does. The
    functions are log, diff, growth (100 times the change of the log), and year_sin and year_cos of
    dates.
    """
    # These load pandas, which the rest of the package does without.
    from torchssm.data._arrays import read_arrays
    from torchssm.data._assemble import assemble
    from torchssm.data._formats import read_file, read_frame

    schema = dict(schema or {})
    chosen = _options(options, schema)
    roles = Roles.given(columns, time, sequence, inputs, labels, schema)
    if not isinstance(path, str | os.PathLike):
        source = read_frame(path, "The DataFrame", chosen)
    elif (file := _existing(path)).suffix.lower() not in (".npy", ".npz"):
        wanted = roles.names()
        if chosen.layout == "wide":  # its value and its time are no columns of the file
            wanted = [name for name in (roles.sequence, roles.labels) if name is not None]
        source = read_file(file, wanted, chosen)
    elif isinstance(found := read_arrays(file, roles, chosen, schema), Table):
        return found
    else:
        source = read_frame(found, str(file), chosen)
    return assemble(source, roles, schema)


def _options(options: dict[str, Any], schema: dict[str, Any]) -> Options:
    for name in options:
        if name not in READING_OPTIONS:
            raise TypeError(f"There is no option {name!r}. {suggestion(name, READING_OPTIONS)}")
    given = {name: value for name, value in options.items() if value is not None}
    return Options(**{name: schema.get(name) for name in (*REMEMBERED, "header")} | given)


def _existing(path: str | os.PathLike[str]) -> Path:
    file = Path(path).expanduser()
    if not file.is_file():
        neighbours = [other.name for other in file.parent.glob("*") if other.is_file()]
        hint = did_you_mean(file.name, neighbours) or f"Relative paths start at {Path.cwd()}."
        raise FileNotFoundError(f"There is no file {file}. {hint}")
    return file
