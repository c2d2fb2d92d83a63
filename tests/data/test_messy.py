"""A file as people save it equals the clean one, in every format."""

import io
import json

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from torchssm.data import read_table

NAN = np.nan
CLEAN = "day,size,sky\n2024-01-12,1234.5,été\n2024-01-13,-0.25,rain\n2024-01-15,,été\n"
ROLES = {"columns": ["size", "sky"], "time": "day"}
SEMICOLONS = CLEAN.replace(",", ";")
HEADER, *ROWS = CLEAN.splitlines(keepends=True)


def dated(pattern):
    return HEADER + "".join(pd.Timestamp(row[:10]).strftime(pattern) + row[10:] for row in ROWS)


def check(table):
    assert_array_equal(table.y[0], [[1234.5, 1], [-0.25, 0], [NAN, NAN], [NAN, 1]])
    assert table.symbols == {"sky": ("rain", "été")}
    assert table.stamps(table.times).tolist() == pd.date_range("2024-01-12", periods=4).tolist()


MESSY = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    **{pattern: dated(pattern) for pattern in ("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y%m%d")},
    **{pattern: dated(pattern) for pattern in ("%d %b %Y", '"%a, %B %d, %Y"', "%Y/%m/%d 12:00 AM")},
    "tabs and CR": CLEAN.replace(",", "\t").replace("\n", "\r"),
    "decimal comma": SEMICOLONS.replace(".", ",").replace("1234", "1.234"),
    "spaced thousands": SEMICOLONS.replace(".", ",").replace("1234", "1\u202f234"),
    "thousands commas": CLEAN.replace(",", ", ").replace("1234.5", '"1,234.5"'),
    "minus": CLEAN.replace("-0.", "\u22120."),
    "brackets": CLEAN.replace("-0.25", "(0.25)"),
    "header": CLEAN.replace("day,size", " Day , SIZE"),
    "title": "Sizes, by day\nExported:,2024-02-01\n\n" + CLEAN,
    "separator line": "sep=;\n" + SEMICOLONS,
    "empty rows": HEADER + ",,\n\n  \n".join(ROWS) + ",,\n",
    "missing": CLEAN.replace(",,", ",#N/A,"),
    "newest first": HEADER + "".join(reversed(ROWS)),
    "decomposed": CLEAN.replace("été", "e\u0301te\u0301", 1),
}


@pytest.mark.parametrize("name", MESSY)
def test_a_messy_file_equals_the_clean_one(read, name):
    check(read(MESSY[name], **ROLES))


@pytest.mark.parametrize("kind", ["frame", "index", "xlsx", "parquet", "jsonl", "npz"])
def test_every_format_gives_the_same_table(tmp_path, kind):
    frame, path = pd.read_csv(io.StringIO(CLEAN), parse_dates=["day"]), tmp_path / f"a.{kind}"
    if kind == "xlsx":
        with pd.ExcelWriter(path) as book:
            pd.DataFrame({"Notes": ["none"]}).to_excel(book, sheet_name="About", index=False)
            frame.to_excel(book, index=False, startrow=2, startcol=1)
    elif kind == "parquet":
        frame.astype({"sky": "category"}).to_parquet(path)
    elif kind == "jsonl":
        frame.to_json(path, orient="records", lines=True, date_format="iso")
    elif kind == "npz":
        np.savez(path, day=frame["day"], size=frame["size"], sky=frame["sky"].to_numpy(str))
    if kind == "index":
        check(read_table(frame.set_index("day"), symbols="sky"))
    else:
        check(read_table(frame if kind == "frame" else path, **ROLES))


@pytest.mark.parametrize("kind", ["xlsx", "parquet", "jsonl", "npy", "npz"])
def test_a_damaged_file_is_named(tmp_path, kind):
    (tmp_path / f"a.{kind}").write_text(CLEAN)
    with pytest.raises(ValueError, match=rf"a\.{kind}"):
        read_table(tmp_path / f"a.{kind}")


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ('a\n"1,234"\n', {"decimal": ","}, [1.234]),
        ('a\n"1,234"\n', {"decimal": "."}, [1234]),
        ("a;b\n1.234;0,5\n", {"columns": "a"}, [1234]),
        ("a\n1,5\n2\n", {"separator": ";"}, [1.5, 2]),
        ("a\n-999.0\nbroken\n1\n", {"missing": [-999, "broken"]}, [NAN, NAN, 1]),
        ("a\n2b\n1a\n", {"symbols": "a"}, [1, 0]),
        ("a\nTRUE\nfalse\nNA\n", {}, [1, 0, NAN]),
        ("Title\na\nkg\n1\n", {"header": 2, "skip_rows": [3]}, [1]),
        ("a,b\n1,2\n,\n3,4\n", {"empty_rows": "missing"}, [1, NAN, 3]),
        ("a,b\n1,2\n,\n3,4\n", {"empty_rows": "skip"}, [1, 3]),
        ("t,a\n2,1\n1,2\n2,3\n", {"time": "t", "duplicates": "first"}, [2, 1]),
        ("t,a\n2,1\n1,2\n2,3\n", {"time": "t", "duplicates": "last"}, [2, 3]),
        ("t,a\n01/02/2024,1\n02/01/2024,2\n", {"time": "t", "date_order": "dmy"}, [2, 1]),
        ("t,a\n01/02/2024,1\n02/01/2024,2\n", {"time": "t", "date_order": "mdy"}, [1, 2]),
        ("t,a\n24|02,1\n24|01,2\n", {"time": "t", "date_format": "%y|%m"}, [2, 1]),
        ("t,a\n1,1\n2,2\n4,3\n", {"time": "t", "gaps": "ignore"}, [1, 2, 3]),
        (
            "t,a\n45302,1\n45304,2\n",
            {"time": "t", "date_format": "excel", "step": "D"},
            [1, NAN, 2],
        ),
        ("a\nлёд\n".encode("cp1251"), {"encoding": "cp1251"}, [0]),
    ],
)
def test_an_option_settles_it(read, text, options, expected):
    assert_array_equal(read(text, **options).y[0, :, 0], expected)


def test_the_detector_finds_a_code_page_in_enough_text(read):
    words = "сегодня вечером ожидается сильный дождь завтра утром будет ясная погода и слабый ветер"
    table = read("\n".join(["sky", *words.split()]).encode("cp1251"))
    assert table.symbols["sky"] == tuple(sorted(words.split()))


@pytest.mark.slow
@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.lists(st.floats(-1e9, 1e9), min_size=1, max_size=5), st.sampled_from([",.", ".,", " ,"]))
def test_written_numbers_read_back(values, marks):
    cells = [f"{value:,.2f}".translate(str.maketrans(",.", marks)) for value in values]
    y = read_table(pd.DataFrame({"a": cells})).y
    assert y.flatten().tolist() == [float(f"{value:.2f}") for value in values]


def test_likely_oversights_get_a_warning(read):
    with pytest.warns(UserWarning, match="newest first.*time='day'"):
        read(MESSY["newest first"], columns="size")
    with pytest.warns(UserWarning, match="skip dates.*time='day'"):
        read("day,size\n2024-01-01,1\n2024-01-02,2\n2024-01-04,3\n", columns="size")
    with pytest.warns(UserWarning, match="'sky'.*symbols"):
        read(CLEAN, time="day")


def test_a_schema_reads_a_later_file_the_same_way(read):
    text = "id;day;size;sky;s\nx;13/01/2024;1,5;sun;u\nx;14/01/2024;-9;rain;v\n"
    first = read(text, **ROLES, sequence="id", labels="s", missing=-9)
    assert first.sequence_names == ("x",)
    schema = json.loads(json.dumps(first.schema))
    later = read("SKY;size;day;more\nsun;1,234;01/02/2024;1\n;-9;03/02/2024;1\n", schema=schema)
    assert_array_equal(later.y[0], [[1.234, 1], [NAN, NAN], [NAN, NAN]])
    assert (later.symbols, later.labels, later.label_names) == (first.symbols, None, ("u", "v"))
    assert read("day,size,sky,s\n2024-03-01,,,v\n", schema=schema).labels.tolist() == [[1]]
    with pytest.raises(ValueError, match=r"line 2.*'snow'.*has not seen"):
        read("day,size,sky\n2024-03-01,1,snow\n", schema=schema)
    with pytest.raises(ValueError, match=r"line 2.*'high'.*finite number"):
        read("day,size,sky\n2024-03-01,high,sun\n", schema=schema)


@pytest.mark.parametrize("shape", [(6,), (3, 2), (2, 3, 1)])
def test_npy_is_mapped_and_never_written(tmp_path, shape):
    path = tmp_path / "a.npy"
    np.save(path, np.arange(6, dtype=np.float32).reshape(shape))
    y = read_table(path, max_gigabytes=0).y
    assert (y.ndim, y.dtype, y.flatten().tolist()) == (3, torch.float32, [0, 1, 2, 3, 4, 5])
    np.load(path, mmap_mode="r+").flat[0] = 7
    assert y[0, 0, 0] == 7
    y += 1
    assert np.load(path).flat[0] == 7


def test_npz_holds_a_ragged_batch(tmp_path):
    path, ones = tmp_path / "a.npz", np.ones((2, 2))
    np.savez(path, y=ones[..., None], lengths=[2, 1], inputs=ones, labels=[[5, 3], [-1, 9]])
    table = read_table(path)
    assert_array_equal(table.y[..., 0], [[1, 1], [1, NAN]])
    assert table.inputs[..., 0].tolist() == [[1, 1], [1, 0]]
    assert (table.labels.tolist(), table.label_names) == ([[1, 0], [-1, -1]], ("3", "5"))
    np.savez(path, y=[1, 2], times=[0, 3])
    assert read_table(path, schema=read_table(path).schema).times.tolist() == [[0, 3]]
    np.savez(path, y=ones[..., None], lengths=[3, 1])
    with pytest.raises(ValueError, match="lengths"):
        read_table(path)
    np.savez(path, y=np.array([{}]))
    with pytest.raises(ValueError, match="pickle"):
        read_table(path)
