"""Files that are no plain header over one step a row."""

import io
import json
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from torchssm.data import read_table

pytestmark = pytest.mark.filterwarnings("error")

NAN = np.nan
NUMBERED = {"header": False, "time": "0", "columns": ["2"]}
NAMED = {"time": "n", "columns": ["flow"]}
NOTES = '# Gauge 7, lower weir, "provisional\n#\n# -1 means: no reading\n'


@pytest.fixture
def twice(read):
    """Read a file, and check that its schema alone reads it the same way."""

    def twice(content, **options):
        table = read(content, **options)
        again = read(content, schema=json.loads(json.dumps(table.schema)))
        assert_array_equal(again.y, table.y)
        assert again.schema == table.schema
        return table

    return twice


def stamps(table):
    return list(table.stamps(table.times[0]))


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("n site flow\n 1   8   0.5\n 2   8  12.25 \n 4 \t8   3\n", NAMED),
        ("n\xa0site\xa0flow\n1 8\xa00.5\n2 8 12.25\n4 8 3\n", NAMED),
        ("River log\n\nn site flow\n1 8 0,5\n2 8 12,25\n4 8 3\n", NAMED),
        ('n site flow\n1 "a b" 0.5\n2 "" 12.25\n4 c 3', NAMED),
        ("n  site name  flow\n1  Low weir  0.5\n2  Low weir  12.25\n4  Mill  3\n", NAMED),
        (NOTES + "n,flow\n1,0.5\n# cleaned, twice\n2,12.25\n4,3\n# end\n", NAMED),
        (NOTES + "# n site flow\n1 8 0.5\n2 8 12.25\n4 8 3\n", NAMED),
        ("#n site flow\n1 8 0.5\n2 8 12.25\n4 8 3\n", NAMED),
        ("# n,flow\n1,0.5\n2,12.25\n4,3\n", NAMED),
        (NOTES * 50 + "# a b c\n1 8 0.5\n2 8 12.25\n4 8 3\n", NUMBERED),
        ("1,x,0.5\n2,x,12.25\n4,x,3\n", NUMBERED),
        ("River log\n1;x;0,5;\n2;x;12,25;\n4;x;3;\n", NUMBERED),
    ],
)
def test_spaces_comments_and_no_header(twice, text, options):
    table = twice(text, **options)
    assert_array_equal(table.y[0, :, 0], [0.5, 12.25, NAN, 3])
    assert stamps(table) == [1, 2, 3, 4]


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("Total sales\n1 234\n987\n2 000\n", {}, [1234, 987, 2000]),
        ("Total sales\n1 234\n2 000\n", {"columns": "Total sales"}, [1234, 2000]),
        ("day sold\n1 234\n2 100\n", {"columns": "sold"}, [234, 100]),
        ("sky\nlight rain\nsun\n", {}, [0, 1]),
        ("#,v\n1,5\n2,6\n", {"columns": "v"}, [5, 6]),
        ("#order,v\n#1,5\nnew,6\n", {"columns": "v"}, [5, 6]),
        ("# note\nv\n1\n# note\n\n3\n", {}, [1, NAN, 3]),
        ("#N/A,1\n2,3\n", {"header": False}, [NAN, 2]),
        ("7\n8\n", {"header": False}, [7, 8]),
    ],
)
def test_spaces_and_hashes_may_belong_to_cells(read, text, options, expected):
    assert_array_equal(read(text, **options).y[0, :, 0], expected)


@pytest.mark.parametrize("kind", ["frame", "csv", "xlsx", "parquet"])
@pytest.mark.parametrize("tickers", [["XY"], ["XY", "600519"]])
def test_prices_under_two_levels_of_names(tmp_path, kind, tickers):
    days = pd.bdate_range("2023-06-01", periods=4, name="Date")
    names = pd.MultiIndex.from_product([["Close", "Open"], tickers], names=["Price", "Ticker"])
    source = frame = pd.DataFrame(np.arange(4.0 * len(names)).reshape(4, -1), days, names)
    if kind != "frame":
        source = tmp_path / f"prices.{kind}"
        getattr(frame, f"to_{kind.replace('xlsx', 'excel')}")(source)
    table = read_table(source, time="Date")
    brief = ["Close", "Open"] if len(tickers) == 1 else list(map(" ".join, names))
    assert (table.columns, stamps(table)) == (brief, list(days))
    assert_array_equal(table.y[0], frame)
    for name in ("Open XY", ("Open", "XY")):
        assert_array_equal(read_table(source, [name], "Date").y[0, :, 0], frame["Open", "XY"])


HOURS = pd.date_range("2022-12-31 22:00", periods=4, freq="h")
DAYS = pd.date_range("2022-12-30", periods=4)
MONTHS = pd.date_range("2022-11-01", periods=4, freq="MS")


@pytest.mark.parametrize(
    ("header", "pattern", "times", "options"),
    [
        ("Date,Time", "%d/%m/%Y,%H:%M:%S", HOURS, {}),
        ("Time,Date", "%H.%M.%S,%Y%m%d", HOURS, {}),
        ("d,t", "%Y-%m-%d,%I:%M %p", HOURS, {}),
        ("date,hr", "%Y-%m-%d,%H", HOURS, {}),
        ("YY,MM,DD,hh,mi", "%Y,%m,%d,%H,%M", HOURS, {}),
        ("d,t", "%y%j,%H%M", HOURS, {"date_format": "%y%j %H%M"}),
        ("day,month,year", "%d,%b,%Y", DAYS, {}),
        ("Year,Day", "%Y,%j", DAYS, {}),
        ("Jahr,Monat", "%Y,%m", MONTHS, {}),
        ("year,period", "%Y,M%m", MONTHS, {}),
        ("year,week", "%G,%V", pd.date_range("2022-12-19", periods=4, freq="7D"), {}),
    ],
)
def test_a_time_in_several_columns(twice, header, pattern, times, options):
    rows = [f"{times[step].strftime(pattern)},{step}" for step in (3, 0, 1)]
    table = twice("\n".join([f"{header},v", *rows]), time=header.split(","), **options)
    assert (table.columns, stamps(table)) == (["v"], list(times))
    assert_array_equal(table.y[0, :, 0], [0, 1, NAN, 3])


def test_typed_parts_of_a_time_and_an_empty_last_cell(tmp_path):
    frame = pd.DataFrame({"d": HOURS.normalize(), "t": HOURS.time, "v": [NAN, 1, 2, NAN]})
    frame.to_excel(tmp_path / "a.xlsx", index=False)
    table = read_table(tmp_path / "a.xlsx", time=["d", "t"])
    assert stamps(table) == list(HOURS)
    assert_array_equal(table.y[0, :, 0], frame["v"])


def test_quarters_and_years_of_one_digit(twice):
    table = twice("year,qtr,v\n2022,4,1\n2023,1,2\n", time=["year", "qtr"])
    assert stamps(table) == list(pd.to_datetime(["2022-10-01", "2023-01-01"]))
    table = twice("m,v\n9-12,1\n10-01,2\n", time="m", date_format="%y-%m")
    assert stamps(table) == list(pd.to_datetime(["2009-12-01", "2010-01-01"]))


def test_dropping_repeats_is_advised_only_where_they_are_few(read):
    rows = [f"2022-05-0{day},{hour}:00,1" for day in (1, 2) for hour in range(24)]
    for header, advice in (("Date,At,v", r"time=\['Date', 'At'\]"), ("Date,v", "`sequence`")):
        lines = rows if "At" in header else [row[:10] + ",1" for row in rows]
        with pytest.raises(ValueError, match=f"46 of the 48 rows.*{advice}") as caught:
            read("\n".join([header, *lines]), time="Date", columns="v")
        assert "duplicates" not in str(caught.value)
    with pytest.raises(ValueError, match="drop 1 of the 3, pass duplicates="):
        read("t,v\n1,1\n2,1\n2,1\n", time="t")


RAGGED = "V1,V2,V3,V4\nH1,3,,4.5\nH2,7,8,\n"
YEARS = 'From,Us,\n\nName,Code,Lat,1999,2000,2002,\n"Ur, East",URE,3.5,1,2,4,\nUz,UZZ,9,,6,,\n'


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (RAGGED, {"sequence": "V1"}),
        (RAGGED, {}),
        ("V1,V10,V8,V9\nH1,4.5,3,\nH2,,7,8\n", {"sequence": "V1"}),
        ("id,lag3,lag2,lag1\nH1,3,,4.5\nH2,7,8,\n", {}),
        (RAGGED.replace("8,", "8"), {"sequence": "V1"}),
        (RAGGED.replace("8,", "8,NA"), {"sequence": "V1"}),
        ("id,N,1,2,3\nH1,3,3,,4.5\nH2,2,7,8,\n", {}),
        ("id,Jan,Feb,Mar,Sum\nH1,3,,4.5,7.5\nH2,7,8,,15\n", {"sequence": "id"}),
        ("id,n,a,b,c\nH1,3,3,,4.5\nH2,2,7,8,\n", {"columns": ["a", "b", "c"]}),
        ("H1,3,,4.5\nH2,7,8\n", {"header": False, "sequence": "0"}),
        ("3 NA 4.5\n7 8\n", {"header": False}),
    ],
)
def test_one_series_a_row(twice, text, options):
    table = twice(text, layout="wide", **options)
    assert_array_equal(table.y[..., 0], [[3, NAN, 4.5], [7, 8, NAN]])
    assert (table.lengths.tolist(), table.times, table.columns) == ([3, 2], None, ["value"])
    assert table.sequence_names == (("H1", "H2") if "sequence" in options else ())


@pytest.mark.parametrize("spelling", ["{}", "{0} [YR{0}]", "X{}", "12/31/{}"])
@pytest.mark.parametrize("sequence", ["Code", None])
def test_headings_are_the_times(twice, spelling, sequence):
    text = YEARS.replace("1999,2000,2002", ",".join(map(spelling.format, (1999, 2000, 2002))))
    table = twice(text, layout="wide", sequence=sequence, inputs="Lat", gap_inputs="previous")
    assert_array_equal(table.y[..., 0], [[1, 2, NAN, 4], [NAN, 6, NAN, NAN]])
    assert [getattr(time, "year", time) for time in stamps(table)] == [1999, 2000, 2001, 2002]
    assert table.inputs[..., 0].tolist() == [[3.5] * 4, [9] * 4]


def test_frames_and_arrays_may_be_wide_too(tmp_path):
    frame = pd.read_csv(io.StringIO(RAGGED))
    table = read_table(frame, "value:diff", labels="V1", layout="wide")
    assert_array_equal(table.y[1, :, 0], [NAN, 1, NAN])
    assert table.labels.tolist() == [[0, 0, 0], [1, 1, -1]]
    np.save(tmp_path / "a.npy", np.arange(6.0).reshape(2, 3))
    assert read_table(tmp_path / "a.npy", layout="wide").y[1, :, 0].tolist() == [3, 4, 5]


@pytest.mark.parametrize(
    ("text", "sequence"), [(RAGGED, "V1"), (RAGGED, None), (YEARS, "Code"), (YEARS, None)]
)
def test_a_wide_file_read_as_long_says_so(read, text, sequence):
    with pytest.warns(UserWarning, match="layout='wide'|The text in") as caught:
        read(text, sequence=sequence)
    assert "layout='wide'" in str(caught[0].message)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The text in")
        assert read(text, sequence=sequence, layout="long").y.shape[-1] > 1


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("1 2.5\n2 3.5\n", {}, "header=False"),
        ("a b\n1 2.5\n2\n3 4\n", {}, "line 3: got 1 cells"),
        ("m,v\n1-11,1\n", {"time": "m"}, "date_format='%y-%m'"),
        ("y,p,v\n2001,4,1\n2002,1,1\n", {"time": ["y", "p"]}, "month or a quarter"),
        ("year,month,v\n2001,13,1\n", {"time": ["year", "month"]}, "line 2.*'2001-13'"),
        ("year,month,v\n2001,,1\n", {"time": ["year", "month"]}, "'month'.*missing"),
        ("year,hour,v\n2001,1,1\n", {"time": ["year", "hour"]}, "do not make up a time"),
        ("d,t,v\n2001-01-01,1530,1\n", {"time": ["d", "t"]}, "expected the hour.*date_format"),
        ("H1,3,4,5\nH2,7,8,9\n", {"layout": "wide"}, "header=False"),
        (RAGGED.replace("H2", "H1"), {"layout": "wide", "sequence": "V1"}, "line 3.*earlier row"),
        (RAGGED.replace("8", "8x"), {"layout": "wide"}, "line 3 under 'V3'.*'8x'"),
        (RAGGED, {"layout": "wide", "time": "V2"}, "Leave `time` out"),
        (RAGGED.replace("8", "\uff18"), {"layout": "wide"}, "line 3.*finite number"),
        (RAGGED + "The end\n", {"layout": "wide"}, "line 4: got 1 cells"),
        (RAGGED, {"layout": "tall"}, "'long', 'wide'"),
    ],
)
def test_what_cannot_be_read_is_explained(read, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **options)


@pytest.mark.parametrize("frequency", ["BME", "BMS", "BQE", "SMS", "SME", "SMS-16"])
@pytest.mark.parametrize("start", ["2023-01-01", "2024-02-10"])
def test_working_days_and_half_months_carry_on(frequency, start):
    dates = pd.date_range(start, periods=36, freq=frequency)
    table = read_table(pd.DataFrame({"t": dates[:12].delete(4), "v": 1}), time="t")
    assert table.y[0, :, 0].isnan().nonzero().tolist() == [[4]]
    assert [*stamps(table), *table.stamps(table.future_times(24))] == list(dates)


def test_a_holiday_may_move_a_last_working_day(read):
    text = "t,v\n2024-02-29,1\n2024-03-28,1\n2024-04-30,1\n2024-05-31,1\n"
    for table in (read(text, time="t"), read(text, time="t", step="M")):
        assert table.stamps(table.future_times(1))[0] == pd.Timestamp("2024-06-28")
