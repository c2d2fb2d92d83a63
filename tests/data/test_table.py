import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from torchssm.data import read_table
from torchssm.data._arrays import _sharing

NAN = math.nan


def same(actual, expected):
    assert_close(
        actual, torch.tensor(expected, dtype=torch.float64), rtol=0, atol=0, equal_nan=True
    )


def test_all_columns_by_default(read):
    table = read("\ufeffa, b\r\n0.1,2\r\nNA,-4e3\r\n\r\n")
    same(table.y, [[[0.1, 2], [NAN, -4000]]])
    assert (table.columns, table.lengths.tolist()) == (["a", "b"], [2])
    assert table.times is None
    assert table.inputs is None


def test_columns_come_in_the_order_asked_for(read):
    same(read('a,note,2024\n1,"x, y",2\n', columns=[2024, "a"]).y, [[[2, 1]]])


def test_interleaved_sequences_are_grouped_sorted_and_padded(read):
    text = "id,t,y,u\nz,10,1,5\nNA,3,2,6\nz,9,3,7\n"
    table = read(text, sequence="id", time="t", inputs="u")
    same(table.y[..., 0], [[3, 1], [2, NAN]])
    same(table.times, [[9, 10], [3, NAN]])
    same(table.inputs[..., 0], [[7, 5], [6, 0]])
    assert table.lengths.tolist() == [2, 1]
    assert not table.dated


def test_dates_become_days_in_utc(read):
    table = read("t,y\n1970-01-03 18:00+06:00,1\n1970-01-02,2\n", time="t")
    same(table.times, [[1, 2.5]])
    assert table.dated


def test_an_empty_line_in_a_single_column_is_a_missing_step(read):
    same(read("y\n1\n\n3\n").y[0, :, 0], [1, NAN, 3])


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "holds no data"),
        ("a,b\n", {}, "holds no data"),
        ("wind\n1\n", {"columns": ["Wnd"]}, "no column 'Wnd'. Did you mean 'wind'"),
        ("a,b\n1,2\n\n3,x\n", {}, "line 4, column 'b': got 'x'"),
        ("a\ninf\n", {}, "finite number"),
        ("a\n2024_01\n", {}, "finite number"),
        ("a,b\n1,2,5\n", {}, "line 2: got 3 cells"),
        ("1.5,-2.5\n1,2\n", {}, "names the columns"),
        (",a\n0,1\n", {}, "has no name"),
        ("a,a\n1,2\n", {}, "several columns named 'a'"),
        ('a\n"1\n', {}, "not valid CSV"),
        ("a\n1\n", {"columns": []}, "at least one"),
        ("a,b\n1,2\n", {"columns": ["a"], "inputs": ["a"]}, "named twice"),
        ("a,u\n1,\n", {"inputs": ["u"]}, "line 2, column 'u'.*missing"),
        ("t,a\n1,1\n1,2\n", {"time": "t"}, "line 3.*same time as on line 2"),
        ("t,a\n2024-02-30,1\n", {"time": "t"}, "line 2.*expected a date"),
        ("t,a\n01/02/2024,1\n", {"time": "t"}, "line 2.*date_order"),
        ("t,a\n31/01/24,1\n", {"time": "t"}, "line 2.*two digits.*date_order"),
        ("t,a\n13/01/2024,1\n01/14/2024,1\n", {"time": "t"}, "line 3.*order dmy"),
        ("date,a\n45302,1\n", {"time": "date"}, "line 2.*date_format='excel'"),
        ('a,b\n"1,234",1\n', {}, "line 2.*decimal="),
        ("a;b\n1.234;1\n", {}, "line 2.*decimal="),
        ("a;b\n1.5;1\n2,5;1\n", {}, "line 3.*decimal mark"),
        ("a\n1,5\n2,5\n", {}, "separator=';'"),
        ("a,b\n1,2\n3\n", {}, "line 3: got 1 cells"),
        ("a,b\n1,2\nSee,also,this\n3,4,5\n", {}, "line 3: got 3 cells"),
        ("t,a\n2024.12,1\n2025.01,1\n", {"time": "t"}, "line 2.*year and a month"),
        ('a\n"[1, 2]"\n', {}, "line 2.*finite number"),
        ("1,2\n3,4\n", {}, "names the columns"),
        ("a\n2 kg\n3 kg\n", {}, "line 2.*finite number.*`symbols`"),
        ('a,n\n1,"x\ny"\nlow,z\n', {"columns": "a"}, "line 4.*'low'.*`missing`"),
        ("a\nsun\nSun\n", {}, "line 3.*spelling of 'sun'.*`symbols`"),
        ("a,b\n1,2\n,\n3,4\n", {}, "line 3.*empty_rows"),
        ("n,a\nx,1\nTotal,1\n", {"columns": "a"}, r"skip_rows=\[3\]"),
        ("a\nлёд\n".encode("cp1251"), {}, "line 2.*encoding="),
        ("a\né\n".encode() + b"\xe9t\n", {}, "line 3.*encoding="),
        ("t,a,u\n1,1,1\n2,1,1\n4,1,1\n", {"time": "t", "inputs": "u"}, "line 3.*gap_inputs"),
        ("t,a\n1,1\n2,1\n900,1\n", {"time": "t"}, "line 4.*897 steps.*gaps='fill'"),
        ("t,a\n1,1\n2,1\n1e12,1\n", {"time": "t", "gaps": "fill"}, "limit is 4 GB"),
        ("t,a\n0,1\n3,1\n", {"time": "t", "step": 2}, "line 3.*no whole number"),
        ("a\n1\n", {"max_gigabytes": 1e-9}, "max_gigabytes"),
        ("a\n1\n", {"gaps": "fil"}, "gaps"),
    ],
)
def test_bad_files_are_explained(read, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


def test_a_mistyped_path_gets_a_suggestion(read, tmp_path):
    read("a\n1\n")
    with pytest.raises(FileNotFoundError, match=r"Did you mean 'table\.csv'"):
        read_table(tmp_path / "tabel.csv")


@pytest.mark.filterwarnings("error")
def test_a_read_only_map_is_shared_without_a_warning(tmp_path):
    np.save(tmp_path / "y.npy", np.arange(6.0))
    mapped = np.load(tmp_path / "y.npy", mmap_mode="r")
    address, shared = mapped.ctypes.data, _sharing(mapped)
    del mapped
    assert (shared.data_ptr(), shared.tolist()) == (address, [0, 1, 2, 3, 4, 5])
