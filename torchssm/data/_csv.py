"""Text separated by commas, semicolons, tabs, bars or spaces."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

from torchssm.data._encoding import read_utf8
from torchssm.data._layout import TOP, find_header, is_value, no_data
from torchssm.data._options import Options, as_list
from torchssm.data._sheet import Sheet, clean_names, tidy
from torchssm.data._spaces import as_tabs, find_spacing, is_sure_comment, without_comments

_SEPARATORS = "\t;|,"  # commas last: they also occur within numbers
_CHUNK = 50_000


def read_csv(path: Path, wanted: list[str], options: Options) -> Sheet:
    data = read_utf8(path, options.encoding)
    if declared := re.match(rb'"?sep=([ -~\t])"?\n', data):  # Excel's own hint
        data = data[declared.end() - 1 :]
        options = replace(options, separator=options.separator or declared[1].decode())
    data, comments = without_comments(data)
    top = TOP + (options.header or 0) + len(comments)
    separator, is_even = (options.separator, False) if options.separator else _separator(data, top)
    spacing = None
    if options.separator in (None, " "):
        spacing = find_spacing(path, data, wanted, options, separator if is_even else None)
    if spacing:
        data, separator = as_tabs(data, spacing), "\t"
    rows = {line: clean_names(row) for line, row in islice(_records(path, data, separator), top)}
    rows |= _commented_header(rows, comments, separator, spacing, options)
    header, start, full_names = find_header(str(path), rows, wanted, options)
    if start in comments:  # "# day" answers to "day"
        full_names = [name.lstrip("# ") for name in header]
    if options.header is False and options.layout == "wide":  # the longest series may come late
        width = max(len(row) for _, row in _records(path, data, separator))
        header = [str(index) for index in range(width)]
    columns, lines = _plain_body(data, separator, start, len(header)) or _careful_body(
        path, data, separator, start, header, options
    )
    del data
    cells = [tidy(column.to_pandas()) for column in columns]
    separator = " " if spacing else separator
    sheet = Sheet(
        str(path), header, cells, lines, options, "line", separator, full_names=full_names
    )
    sheet.keep(~np.isin(lines, list(comments)))
    return sheet


def _commented_header(
    rows: dict[int, list[str]],
    comments: dict[int, bytes],
    separator: str,
    spacing: bytes | None,
    options: Options,
) -> dict[int, list[str]]:
    """Return the comment that names the columns, as in a file of NumPy's `savetxt`, if one does."""
    first = next((line for line, row in rows.items() if any(row)), 0)
    line = options.header or max((line for line in comments if line < first), default=0)
    if line not in comments or options.header is False:
        return {}
    text = as_tabs(comments[line].lstrip(b"# "), spacing) if spacing else comments[line]
    names = clean_names(next(_records(None, text, separator), (0, []))[1])
    needs_names = any(map(is_value, rows.get(first, ()))) or not is_sure_comment(comments[line])
    fits = len(names) == len(rows.get(first, ())) and needs_names
    return {line: names} if fits or options.header else {}


def _records(
    path: Path | None, data: bytes, separator: str, strict: bool = False
) -> Iterator[tuple[int, list[str]]]:
    """Yield each record with the number of its last line."""
    text = io.TextIOWrapper(io.BytesIO(data), "utf-8", newline="")
    reader = csv.reader(text, delimiter=separator, skipinitialspace=True, strict=strict)
    line = 0
    try:
        for cells in reader:
            line = reader.line_num
            yield line, cells
    except csv.Error as error:
        raise ValueError(
            f"{path}, line {line + 1}: not valid CSV ({error}). Look for a stray quotation mark."
        ) from None


def _separator(data: bytes, top: int) -> tuple[str, bool]:
    """Return the separator that cuts most of the first rows alike, and whether those are half."""

    def agreement(separator: str) -> int:
        widths: Counter[int] = Counter()
        with suppress(ValueError):  # a wrong separator may leave a quotation open
            widths.update(len(row) for _, row in islice(_records(None, data, separator), top))
        return max((count for width, count in widths.items() if width > 1), default=0)

    best = max(_SEPARATORS, key=agreement)
    return best, 2 * agreement(best) >= sum(bool(x.strip()) for x in islice(io.BytesIO(data), top))


def _plain_body(
    data: bytes, separator: str, start: int, width: int
) -> tuple[list[pa.ChunkedArray], np.ndarray] | None:
    """Read the rows below line `start` in compiled code, if each is one line of `width` cells."""
    if data.count(b'"') % 2 or f'{separator} "'.encode() in data:
        return None
    ends = np.flatnonzero(np.frombuffer(data, np.uint8) == ord("\n"))
    if not data.endswith(b"\n"):
        ends = np.append(ends, len(data))
    ends = np.insert(ends, 0, -1)[start:]
    sizes = np.diff(ends) - 1
    lines = start + 1 + np.flatnonzero((sizes > 0) | (width == 1))
    if not len(lines):
        return None
    names = [str(index) for index in range(width)]
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(pa.py_buffer(data)[int(ends[0]) + 1 :]),
            arrow_csv.ReadOptions(column_names=names),
            arrow_csv.ParseOptions(
                delimiter=separator, newlines_in_values=True, ignore_empty_lines=width > 1
            ),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        )
    except pa.ArrowInvalid:
        return None
    return (table.columns, lines) if len(table) == len(lines) else None


def _careful_body(
    path: Path, data: bytes, separator: str, start: int, header: list[str], options: Options
) -> tuple[list[pa.ChunkedArray], np.ndarray]:
    """Read row by row, which copes with line breaks in cells and finds the row that is wrong."""
    skipped, is_wide = as_list(options.skip_rows), options.layout == "wide"
    rows = (
        (line, _fitted(path, line, cells, header, is_wide))
        for line, cells in _records(path, data, separator, strict=True)
        if line > start and line not in skipped
        if len(header) == 1 or len(cells) > 1 or "".join(cells).strip()
    )
    chunks, lines = [], []
    while chunk := list(islice(rows, _CHUNK)):
        lines.append(np.array([line for line, _ in chunk]))
        columns = zip(*(cells for _, cells in chunk), strict=True)
        chunks.append([pa.array(cells, pa.large_string()) for cells in columns])
    if not chunks:
        raise no_data(path)
    return [pa.chunked_array(parts) for parts in zip(*chunks, strict=True)], np.concatenate(lines)


def _fitted(path: Path, line: int, cells: list[str], header: list[str], is_wide: bool) -> list[str]:
    """Return a row at the header's width, where the two differ by empty cells or a series ends."""
    width = len(header)
    if len(cells) == width:
        return cells
    is_short = (
        not (is_wide and len(cells) > 1) and any(header[len(cells) :]) and "".join(cells).strip()
    )
    if "".join(cells[width:]).strip() or is_short:
        raise ValueError(
            f"{path}, line {line}: got {len(cells)} cells, expected the header's {width}. Quote "
            f"cells that hold the separator, leave the line out with skip_rows=[{line}], or set "
            "`separator` or `header`. One column with decimal commas needs separator=';', and one "
            "series a row needs layout='wide'."
        )
    return (cells + [""] * width)[:width]
