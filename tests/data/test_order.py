"""Rows that are shuffled, restarted, rolled up or dated in parts; inputs and the origin of time."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxfp import DataError, Model, ModelError
from jaxfp.data.convert import as_record
from jaxfp.data.inputs import check_columns
from tests.data.test_read import parse, said

TRACKS = (
    "TRACK_ID,POSITION_X,FRAME\nTrack ID,X,Frame\nTrack,X,Frame\n,(micron),\n"
    "7,0.5,2\n3,1.5,0\n7,2.5,0\n3,3.5,1\n7,4.5,1\n"
)
RUNS = (0.25, range(10)), (0.5, range(6, 15))
MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec"


def lists(arrays):
    return [array.tolist() for array in arrays]


def years(*labels, tail=""):
    rows = ((y, " ".join(f"{12 * k + m}.5" for m in range(12))) for k, y in enumerate(labels))
    return "".join(f"{year} {row}{tail}\n" for year, row in rows)


@pytest.mark.parametrize("time", [None, "frame"])
def test_sort_orders_by_id_and_time(time):
    table = parse(TRACKS, "POSITION_X", id="Track ID", time=time, sort=True)
    assert lists(table.values) == [[1.5, 3.5], [2.5, 4.5, 0.5]]
    assert table.places.numbers.tolist() == [6, 8, 7, 9, 5]


def test_disorder_is_named():
    assert "out of order by column 3 (Frame), first at line 7" in said(parse(TRACKS, "X", id=1))
    assert "out of order" not in said(parse("id,t,x\n1,0,5\n2,0,3\n1,1,4\n2,1,2\n", "x", id=1))
    assert "out of order" not in said(parse("T,x\n280,1\n270,2\n290,3\n", "x"))
    with pytest.raises(DataError, match=r"out of order.*--sort"):
        parse(TRACKS, "X", id=1, time="frame")
    with pytest.raises(DataError, match="No column of times"):
        parse(TRACKS, "X", sort=True)


def test_sorted_ages_run_from_the_oldest():
    for options in ({}, {"time": "age"}, {"reverse": True}):
        assert parse("age,x\n2,5\n1,6\n3,4\n", "x", sort=True, **options).values.tolist() == [
            4,
            5,
            6,
        ]


def test_a_restart_is_named_and_the_later_rows_can_be_kept():
    first, second = ("".join(f"{t} {t + k}\n" for t in ts) for k, ts in RUNS)
    text = f"#! FIELDS time x\n{first}#! FIELDS time x\n{second}"
    with pytest.raises(DataError, match=r"line 13.*restart.*--drop-overlap"):
        parse(text, time="time")
    assert "restart" in said(parse(text, "x"))
    for time in (None, "time"):
        kept = parse(text, "x", time=time, drop_overlap=True).values
        assert_array_equal(kept, np.arange(15) + np.repeat([0.25, 0.5], [6, 9]))


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (years(1901, 1902, 1903), {}),
        ("  1901  1903\n" + years(1901, 1902, 1903) + "  -99.99\n An index\n http://a.b/c\n", {}),
        (f"Year {MONTHS} Annual\n" + years(1901, 1902, 1903, tail=" 9.5"), {}),
        (years(1901, 1902, 1903, tail=" 9.5"), {"column": "2-13"}),
        ("".join(years(1901, 1902, 1903).splitlines(True)[::-1]), {"reverse": True}),
        ("".join(years(1901, 1902, 1903).splitlines(True)[::-1]), {"sort": True}),
    ],
)
def test_years_by_months(text, options):
    assert_array_equal(parse(text, unroll=True, **options).values, np.arange(36) + 0.5)


def test_unrolled_times_and_absent_years():
    text = years(1901, 1902, 1904, 1905)
    expected = 1901 + np.r_[0:24, 36:60] / 12
    assert_allclose(parse(text, unroll=True, time=1, every=5).times, expected[::5])
    assert "1 longer step" in said(parse(text, unroll=True))
    with pytest.raises(DataError, match="--column 2-13"):
        parse(years(1901, 1902, tail=" 9.5"), unroll=True)


@pytest.mark.parametrize(
    ("text", "time"),
    [
        ("year,month,day,x\n2000,2,28,1\n2000,3,1,2\n", "year,month,day"),
        ("Day,Month,Year,x\n28,Feb,2000,1\n1,March,2000,2\n", "1-3"),
        ("2000 2 28 1.0\n2000 3 1 2.0\n", [1, 2, 3]),
        ("yr,doy,x\n2000,59,1\n2000,61,2\n", ("yr", "doy")),
        ("clock,day,x\n00:00,2000-02-28,1\n00:00,2000-03-01,2\n", ("day", "clock")),
        ("t,x\n2000-02-28T00:00+09:00,1\n2000-03-01T01:00+10:00,2\n", "t"),
    ],
)
def test_dates_in_parts_count_from_new_year(text, time):
    table = parse(text, time=time, time_unit="day")
    assert (table.values.tolist(), table.times.tolist()) == ([1, 2], [0, 2])
    assert as_record(table).clock().tolist() == [58, 60]


def test_bad_parts_of_a_date():
    text = "year,month,day,x\n2001,2,28,1\n2001,2,29,2\n"
    with pytest.raises(DataError, match="line 3 does not exist"):
        parse(text, time="1-3", time_unit="day")
    with pytest.raises(DataError, match="--time 1,2,3"):
        parse(text, "x", time="year")
    with pytest.raises(DataError, match=r"28 in line 1.*not a year"):
        parse("28 2 2001 1.0\n1 3 2001 2.0\n", time="1-3", time_unit="day")


def test_newest_first_keeps_its_calendar():
    table = parse("d,x\n2021-01-02,1\n2020-12-30,2\n", time=1, time_unit="day", reverse=True)
    assert as_record(table).clock().tolist() == [364, 367]


def test_inputs_follow_their_rows():
    text = "id,t,x,Rain (mm)\na,1,2,20\nb,0,3,30\na,0,1,10\nb,1,4,40\n"
    table = parse(text, id="id", time="t", inputs={"u": "rain"}, sort=True, log=True)
    assert_allclose(np.exp(table.values), [[1, 2], [3, 4]])
    assert as_record(table).inputs["u"].tolist() == [10, 20, 30, 40]
    assert parse(text, "x", inputs="rain", reverse=True, every=2).inputs["rain"].tolist() == [
        40,
        30,
    ]
    with pytest.raises(DataError, match=r"input in column 4.*missing.*line 3"):
        parse(text, "x", inputs="rain", missing=30)
    with pytest.raises(DataError, match="no column 'wind'"):
        parse(text, "x", inputs="wind")


def test_a_column_is_not_fitted_as_a_parameter():
    table = parse("Time,level,rain,D\n0,1,5,1\n1,3,2,1\n", "level", time="time")
    for drift, remedy in [("cos(time)", "--clock time"), ("b*rain", "--inputs rain")]:
        with pytest.raises(ModelError, match=remedy):
            check_columns(Model(drift, "c"), table)
    assert check_columns(Model("time*rain", "c", time="time", params={"rain": 1}), table) is table
    assert "--inputs D" in said(check_columns(Model("-x", "D"), table))


@pytest.mark.parametrize(
    "text",
    [
        '# a\r\n\r\nt,x,remark\r\n0,1,"two\r\nlines"\r\n1,oops,\r\n2,3,\r\n3,4,\r\n',
        "Title\r\rx\r1\r# remark\roops\r3\r4\r",
    ],
)
def test_lines_are_counted_as_in_an_editor(text):
    with pytest.raises(DataError, match="'oops' in line 6"):
        parse(text, "x")
    assert as_record(parse(text, "x", missing="oops"), dt=1).locate(2) == "line 7"


def test_replicates_are_read_unless_they_may_be_a_slip():
    twice = "t,x\n" + "".join(f"{k // 2},{k % 7}\n" for k in range(24))
    assert "12 repeats" in said(table := parse(twice, "x", time="t")) and len(table) == 24
    once = "t,x\n0,1\n1,3\n1,2\n2,5\n"
    with pytest.raises(DataError, match=r"line 4.*replicates=True"):
        parse(once, "x", time="t")
    assert parse(once, "x", time="t", replicates=True).times.tolist() == [0, 1, 1, 2]
