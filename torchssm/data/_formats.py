"""Files of each format, and DataFrames, as a `Sheet`."""

import io
import json
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from torchssm.data._csv import read_csv
from torchssm.data._encoding import read_utf8
from torchssm.data._headings import flattened
from torchssm.data._layout import TOP, find_header, no_data
from torchssm.data._names import suggestion
from torchssm.data._options import Options
from torchssm.data._sheet import Sheet, clean_names, fold, tidy


def read_file(path: Path, wanted: list[str], options: Options) -> Sheet:
    """Read a file by its extension. `wanted` names columns, which helps to find the header."""
    size, suffix = path.stat().st_size, path.suffix.lower()
    options.check_size(str(path), size)
    if not size:
        raise no_data(path)
    if suffix in (".xlsx", ".xlsm"):
        return _read_workbook(path, wanted, options)
    if suffix in (".parquet", ".pq"):
        return read_frame(_read_parquet(path, options), str(path), options)
    if suffix in (".jsonl", ".ndjson", ".json"):
        return read_frame(_read_json_lines(path, options), str(path), options)
    return read_csv(path, wanted, options)


def read_frame(frame: Any, source: str, options: Options) -> Sheet:
    """Take a DataFrame's columns, and its index where that has names or holds dates."""
    if isinstance(frame, pd.Series):
        frame = frame.to_frame()
    elif not isinstance(frame, pd.DataFrame):
        if not hasattr(frame, "to_pandas"):
            raise TypeError(
                f"path must be a file's path or a DataFrame, got {type(frame).__name__}."
            )
        frame = frame.to_pandas()
    header, cells = clean_names(frame.columns), [tidy(column) for _, column in frame.items()]
    index, full_names = [], list[str]()
    if options.header is False and not all(map(str.isdigit, header)):
        header = [str(number) for number in range(len(header))]
    elif frame.columns.nlevels > 1:
        header, full_names = flattened([clean_names(levels) for levels in frame.columns])
    for level, name in enumerate(frame.index.names):
        values = frame.index.get_level_values(level)
        if name is None and isinstance(values, pd.DatetimeIndex | pd.PeriodIndex):
            name = "time"
        if name is not None and str(name) not in header:
            index.append(str(name))
            cells.append(tidy(values))
    lines = np.arange(1, len(frame) + 1)
    header += index
    return Sheet(
        source, header, cells, lines, options, "record", index=tuple(index), full_names=full_names
    )


@contextmanager
def parsing(path: Path, kind: str) -> Iterator[None]:
    """Name the file in whatever a format's library raises on a damaged one."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(f"Cannot read {path} as {kind} ({error}). Save it again.") from error


def check_unpacked_size(path: Path, kind: str, options: Options) -> None:
    with parsing(path, kind), zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
    options.check_size(f"{path}, unpacked,", size)


def _read_parquet(path: Path, options: Options) -> pd.DataFrame:
    from pyarrow import parquet

    with parsing(path, "Parquet"):
        about = parquet.read_metadata(path)
    options.check_size(f"{path}, unpacked,", 8 * about.num_rows * about.num_columns)
    with parsing(path, "Parquet"):
        return pd.read_parquet(path)


def _read_json_lines(path: Path, options: Options) -> pd.DataFrame:
    from pyarrow import json as arrow_json

    data = read_utf8(path, options.encoding)
    try:
        table = arrow_json.read_json(pa.BufferReader(data))
        # Arrow's own reading of dates would lose their time zones.
        dates = [
            (each.name, pa.string()) for each in table.schema if pa.types.is_temporal(each.type)
        ]
        if dates:
            as_text = arrow_json.ParseOptions(explicit_schema=pa.schema(dates))
            table = arrow_json.read_json(pa.BufferReader(data), None, as_text).select(
                table.schema.names
            )
        return table.to_pandas()
    except pa.ArrowException:  # a column of mixed types, or a line to find and name
        return pd.DataFrame(list(_json_records(path, data)), dtype=object)


def _json_records(path: Path, data: bytes) -> Iterator[dict[str, Any]]:
    for number, line in enumerate(io.BytesIO(data), 1):
        if not line.strip():
            continue
        try:
            record = json.loads(line)
        except (ValueError, RecursionError):
            record = None
        if not isinstance(record, dict):
            raise ValueError(
                f"{path}, line {number}: got {line.decode().strip()[:60]!r}, expected JSON Lines: "
                'one object a line, such as {"day": "2024-01-31", "sold": 3}.'
            )
        yield record


def _read_workbook(path: Path, wanted: list[str], options: Options) -> Sheet:
    import openpyxl

    check_unpacked_size(path, "xlsx", options)
    with parsing(path, "xlsx"):
        book = openpyxl.load_workbook(path, read_only=True, data_only=True)
    with closing(book):
        with parsing(path, "xlsx"):
            tops = {page.title: _top(page, options) for page in book.worksheets}
        title = _choose_page(path, tops, wanted, options)
        source = f"{path}, sheet {title!r}"
        header, start, full_names = find_header(source, tops[title], wanted, options)
        with parsing(path, "xlsx"):
            rows = list(book[title].iter_rows(min_row=start + 1, values_only=True))
    options.check_size(source, 8 * len(rows) * max(map(len, rows), default=0))
    width = max(len(header), *map(len, rows), 0)
    padded = [(*row, *[None] * (width - len(row))) for row in rows]
    body = pd.DataFrame(padded, columns=range(width), dtype=object)
    cells = [tidy(column) for _, column in body.items()]
    is_numbered = options.header is False and options.layout == "wide"
    header = header + [str(index) if is_numbered else "" for index in range(len(header), width)]
    lines = start + 1 + np.arange(len(rows))
    return Sheet(source, header, cells, lines, options, full_names=full_names)


def _top(page: Any, options: Options) -> dict[int, list[str]]:
    page.reset_dimensions()  # some programs state them wrongly, which would cut the table short
    rows = islice(page.iter_rows(values_only=True), TOP + (options.header or 0))
    return {number: clean_names(row) for number, row in enumerate(rows, 1)}


def _choose_page(
    path: Path, tops: dict[str, dict[int, list[str]]], wanted: list[str], options: Options
) -> str:
    """Return the sheet that was asked for, or else the only one that can be meant."""
    if options.sheet is not None:
        if (title := str(options.sheet)) not in tops:
            raise ValueError(f"{path} has no sheet {title!r}. {suggestion(title, tops)}")
        return title
    names = set(map(fold, wanted))

    def promise(title: str) -> tuple[bool, bool, bool]:
        rows = [row for row in tops[title].values() if any(row)]
        named = any(names <= set(map(fold, row)) for row in rows)
        numeric = sum(any(cell.lstrip("-")[:1].isdigit() for cell in row) for row in rows)
        return named, numeric > 1, len(rows) > 1

    if not tops:
        raise no_data(path)
    best = max(map(promise, tops))
    titles = [title for title in tops if promise(title) == best]
    if len(titles) > 1 and any(best):
        raise ValueError(f"{path} has tables on the sheets {titles}. Name one in `sheet`.")
    return titles[0]
