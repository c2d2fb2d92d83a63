"""Text as instruments and Fortran write it: columns set off by spaces, under `#` comments."""

import io
import re
import warnings
from collections import Counter
from itertools import islice
from pathlib import Path

from torchssm.data._layout import TOP, is_value
from torchssm.data._options import Options
from torchssm.data._sheet import fold

_COMMENT = re.compile(rb'^ *"?#(?!N/A|[A-Z/0]+[!?]).*', re.MULTILINE)
_SURE_COMMENT = re.compile(rb'^ *"?#(?:[ \t#].*)?$', re.MULTILINE)  # and no name such as #days
_ANY_SPACE, _WIDE_SPACE = rb"[ \t]+", rb"[ \t]{2,}|\t"
_PASTED_SPACE = rb"(?:[ \t]|\xc2\xa0)+"  # no-break spaces, as from a web page
_QUOTED = rb'("[^"\n]*")|'
_NUMBER = re.compile(r"[-+\u2212(]?[.,]?\d[\d.,]*(?:[eE][-+]?\d+)?\)?")
_NUMBER_CELL = re.compile(rb'[,;|\t] *"?-?[\d.]+"?(?:[,;|\t]|$)')
_GROUPED = re.compile(rb"-?(?:0|[1-9]\d{0,2}(?:(?: |\xc2\xa0)\d{3})*)(?:[.,]\d+)?")


def without_comments(data: bytes) -> tuple[bytes, dict[int, bytes]]:
    """Blank the comments of a file that starts with one, and return them by line."""
    comments: dict[int, bytes] = {}
    start = 0
    for number, line in enumerate(io.BytesIO(data), 1):
        if _COMMENT.match(line):
            comments[number] = line.strip()
        elif line.strip(b" \t\n,;"):
            break
        start += len(line)
    if not comments:
        return data, comments
    number, position = data.count(b"\n", 0, start) + 1, start
    top = b"\n" * (number - 1)
    if not any(map(is_sure_comment, comments.values())):
        last = comments[max(comments)]  # it may be data, such as an order or a colour
        is_data = _NUMBER_CELL.search(last) or (len(comments) > 1 and b" " not in last)
        return (data, {}) if is_data or start == len(data) else (top + data[start:], comments)
    for match in _SURE_COMMENT.finditer(data, start):
        number += data.count(b"\n", position, match.start())
        comments[number], position = match[0], match.start()
    return top + _SURE_COMMENT.sub(b"", data[start:]), comments


def is_sure_comment(line: bytes) -> bool:
    return bool(_SURE_COMMENT.match(line))


def find_spacing(
    path: Path, data: bytes, wanted: list[str], options: Options, rival: str | None
) -> bytes | None:
    """Return the pattern of the spaces between columns, or None if spaces lie within cells.

    `rival` is another separator that cuts the rows evenly.
    """
    lines = list(islice(filter(None, map(bytes.strip, io.BytesIO(data))), TOP))
    names = set() if options.header is False else set(map(fold, wanted))
    if not options.separator and names and names <= {fold(x.decode().strip('"')) for x in lines}:
        return None
    merits = {}
    for spacing in (_ANY_SPACE, _WIDE_SPACE, _PASTED_SPACE):
        rows = [as_tabs(line, spacing).decode().split("\t") for line in lines]
        start = _table_start(rows, options)
        if start is not None and (not rival or _holds_marks_only(rows[start:], rival, options)):
            is_named = names <= {fold(cell.strip('"')) for cell in rows[start]}
            merits[spacing] = is_named, len(set(map(len, rows[start:]))) == 1, -start
    if not merits:
        return _ANY_SPACE if options.separator else None
    spacing = max(merits, key=lambda spacing: merits[spacing])
    _, is_even, above = merits[spacing]
    body = lines[(options.header is not False) - above :]
    if wanted or options.separator or options.layout or not all(map(_GROUPED.fullmatch, body)):
        return spacing
    if is_even:
        warnings.warn(
            f"{path} is read as one column, with spaces between thousands. If they set off "
            "columns, pass separator=' '.",
            stacklevel=5,
        )
    return None


def as_tabs(data: bytes, spacing: bytes) -> bytes:
    """Put one tab between cells, and none at the ends of lines."""
    if b'"' in data:
        data = re.sub(_QUOTED + spacing, lambda match: match[1] or b"\t", data)
    else:
        data = re.sub(spacing, b"\t", data)
    return data.replace(b"\t\n", b"\n").replace(b"\n\t", b"\n").strip(b"\t")


def _table_start(rows: list[list[str]], options: Options) -> int | None:
    """Return where most rows begin to have the same number of cells, numbers among them."""
    numeric = [row for row in rows if any(_NUMBER.fullmatch(cell.strip('"')) for cell in row)]
    if not numeric:
        return None
    width, count = Counter(map(len, numeric)).most_common(1)[0]
    if options.layout == "wide":  # series differ in length
        width, count = max(map(len, numeric)), len(numeric)
    first = next(index for index, row in enumerate(rows) if len(row) == width and row in numeric)
    if width < 2 or 2 * count <= len(rows) - first:
        return None
    if options.header is False or first == 0:
        return first
    if len(rows[first - 1]) == width:
        return first - 1
    # Under a narrower heading the spaces lie within cells, as in "31 Jan 2024".
    return first if not is_value(rows[first][0]) and options.layout == "wide" else None


def _holds_marks_only(rows: list[list[str]], separator: str, options: Options) -> bool:
    """Tell whether a rival separator is but the decimal mark or the thousands mark of numbers."""
    if separator != "," or (options.header is not False and "," in "".join(rows[0])):
        return False
    cells = (cell for row in rows for cell in row if "," in cell)
    return all(re.fullmatch(r"-?[\d.]+,\d+|-?\d{1,3}(,\d{3})+(\.\d+)?", cell) for cell in cells)
