"""An untidy file gives what the clean one does, and an ambiguous one gives its cause."""

import argparse
import bz2
import datetime
import gzip
import io
import subprocess
import sys
import zipfile
from importlib.resources import files

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxfp.cli import source
from jaxfp.data.dates import to_numbers
from jaxfp.data.reading import opening
from jaxfp.data.reading.read import read
from jaxfp.errors import DataError

nan = np.nan
X = [1.25, -0.5, 1234.75, 3.0, 2.5]
DAYS = [0, 1, 2, 5, 33]
DATES = [datetime.date(2024, 1, 11) + datetime.timedelta(days=d) for d in DAYS]


def table(row="{d},{x}", head="date,rate"):
    return "".join(f"{s}\n" for s in [head, *map(lambda d, x: row.format(d=d, x=x), DATES, X)])


CLEAN = table()
GERMAN = table("{d};{x}", "date;rate").replace(".", ",")


def parse(content, *args, **options):
    return read(
        io.BytesIO(content.encode() if isinstance(content, str) else content), *args, **options
    )


def said(result):
    return " ".join(result.notes)


def zipped(text):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("a.csv", text)
    return buffer.getvalue()


UNTIDY = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16": CLEAN.encode("utf-16"),
    "utf16 unmarked": CLEAN.encode("utf-16-le"),
    "latin1": ("% Röthlisberger\n" + CLEAN).encode("latin-1"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode(), 1),
    "dollars": table('{d},"${x:,}"'),
    "euros": table("{d};{x}\xa0€", "date;rate").replace(".", ","),
    "percent": table("{d},{x}%"),
    "spaced percent": table("{d}\t{x} %", "date\trate"),
    "trailing comment": CLEAN.replace("-0.5", "-0.5 # moved, twice"),
    "trailing comments": table("{d} {x}  // a b", "date rate # names"),
    "labels with marks": table("{d},Well #3,#FF0000,{x}", "date,well,colour,rate"),
    "lines within cells": table('{d},{x},"a\n\n1, 2"', 'date,"rate\n(%)",remark'),
    "four header lines": table(head="date,rate\nDay,Level\nDay,Value\n(UTC),(%)"),
    "xvg": table("{d} {x}", '@ xaxis  label "Date"\n@ yaxis  label "Rate (%)"\n@TYPE xy'),
    "xvg legend": table("{d} {x}", '@ xaxis label "Date"\n@ yaxis label "y"\n@ s0 legend "Rate"'),
    "zip": zipped(CLEAN),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "double spaced": CLEAN.replace("\n", "\n \n"),
    "tabs": CLEAN.replace(",", "\t"),
    "aligned tabs": table("{d}\t\t{x}", "date\trate"),
    "spaces": table("  {d}   {x} ", "date rate"),
    "spaces and clock": table("{d} 00:00:00 {x}", "date rate"),
    "spaces and decimal comma": GERMAN.replace(";", " "),
    "semicolons": GERMAN,
    "thousands points": GERMAN.replace("1234", "1.234"),
    "thousands commas": CLEAN.replace("1234.75", '"1,234.75"'),
    "quoted": table('"{d}", "{x}"', '"date", "rate"'),
    "trailing separator": table("{d},{x},"),
    "separator rows": CLEAN.replace("-0.5\n", "-0.5\n,\n") + ",\n,\n",
    "capitals": table(head="DATE , Rate (%)"),
    "title": "Rates, 2024 edition\nRows,5\n\n" + CLEAN,
    "long comment": "# 1, 2\n" * 2000 + CLEAN,
    "comment inside": CLEAN.replace("-0.5\n", "-0.5\n# restart, 2\n"),
    "names in comment": table("{d} {x}", "# date rate"),
    "names in plumed": table("{d} {x}", "#! FIELDS date rate\n#! SET min -pi"),
    "names in legend": table("{d}\t{x}", "% 1 : Date (UTC)\n% 2 : Rate (%)"),
    "units row": table(head="date,rate\n(UTC),(%)"),
    "group row": table(head="Market,\ndate,rate"),
    "sep line": "sep=;\n" + GERMAN,
    "footer": CLEAN + "Total,1241\n\nSource: a bank\n",
    "typographic minus": CLEAN.replace("-0.5", "−0.5"),
    "full-width digits": CLEAN.replace("1.25", "１．２５"),
    "fortran exponent": CLEAN.replace("1234.75", "1.23475D+03"),
    **{
        spelling: table(f'"{{d:{spelling}}}",{{x}}')
        for spelling in (
            *("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%Y/%m/%d", "%Y%m%d", "%d %b %Y", "%B %d, %Y"),
            *("%d-%b-%y", "%Y-%m-%dT%H:%M:%SZ", "%m/%d/%Y %I:%M %p"),
            *("%A, %B %d, %Y", "%a, %d %b %Y %H:%M:%S", "%a %Y-%m-%d", "%dth %B %Y"),
        )
    },
}


@pytest.mark.parametrize("name", UNTIDY)
def test_untidy_file_reads_as_the_clean_one(name):
    result = parse(UNTIDY[name], "rate", time="date", time_unit="day")
    assert_array_equal(result.values, X)
    assert_array_equal(result.times, DAYS)
    assert_array_equal(parse(UNTIDY[name], time=1, time_unit="day").values, X)


@pytest.mark.parametrize(
    "content",
    [
        "1.25\n-0.5\n1234.75\n3\n2.5",
        "\nx\n1.25\n-0.5\n\n1234.75\n3\n2.5\n\n",
        "level\n1,25\n-0,5\n1234,75\n3\n2,5\n",
        "1.25,-0.5,1234.75,3,2.5\n",
        "A title\nx 1.25 -0.5 1234.75 3 2.5\n",
        "1,25;-0,5;1234,75;3;2,5",
        CLEAN,
        pd.Series(X).to_csv(),
        '"x"\n' + "".join(f'"{i + 1}" {x}\n' for i, x in enumerate(X)),
    ],
)
def test_one_series_needs_no_column(content):
    assert_array_equal(np.asarray(parse(content)), X)


def test_digits_are_kept():
    x = np.random.default_rng(0).normal(size=50) * 1e-12
    assert_array_equal(parse("\n".join(f"{v:.35f}" for v in x)).values, x)


def test_missing_values_stay_in_place_and_are_counted():
    result = parse('x\n1.5\n.\nNA\n""\n#N/A\n-999.0\nbad\n2\n', missing=[-999, "bad"])
    assert_array_equal(result.values, [1.5, *[nan] * 6, 2])
    assert "6 values missing, the first in line 3" in said(result)
    assert "--missing=-999" in said(parse("1.5\n-999\n2\n2.5\n"))
    assert_array_equal(parse("x,y\n2,1\n,\n1,3\n5,2\n", "y").values, [1, nan, 3, 2])


def test_infinity_may_mark_a_missing_value():
    assert_array_equal(parse("1.5,-Inf,2,3\n", missing="-Inf").values, [1.5, nan, 2, 3])


@pytest.mark.parametrize("separator", [",", "\t", " "])
def test_a_label_is_no_comment(separator):
    text = "t,tag,x\n0,a,1.5\n1,#b,2.5\n2,//c,3.5\n".replace(",", separator)
    assert_array_equal(parse(text, "x").values, [1.5, 2.5, 3.5])


def test_signs_of_units():
    result = parse('x\n"$1,250"\n-$3\n($4)\n"$1,23,456"\n')
    assert_array_equal(result.values, [1250, -3, -4, 123456])
    assert "values are in $" in said(result)
    assert_array_equal(parse("price,change\n1.5,2%\n2.5,3%\n").values, [1.5, 2.5])
    assert_array_equal(parse("5%,95%\n1.5,2.5\n2,3.5\n", "95%").values, [2.5, 3.5])


def test_blank_lines_have_three_meanings():
    text = "1\n2\n\n3\n4\n"
    assert_array_equal(parse(text).values, [1, 2, 3, 4])
    assert "1 blank line (the first is line 3)" in said(parse(text))
    assert_array_equal(parse(text, blank_lines="missing").values, [1, 2, nan, 3, 4])
    assert_array_equal(parse(text, blank_lines="split").values, [[1, 2], [3, 4]])


def test_workbook(tmp_path):
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        frame = pd.DataFrame({"date": DATES, "rate": X})
        frame.to_excel(book, sheet_name="Rates", index=False, startrow=2, startcol=1)
        pd.DataFrame({"x": [1, nan, 3, 4]}).to_excel(book, sheet_name="Other", index=False)
    result = read(path, sheet="rates", time="date", time_unit="day")
    assert_array_equal([result.values, result.times], [X, DAYS])
    assert_array_equal(read(path, sheet=2).values, [1, nan, 3, 4])
    with pytest.raises(DataError, match="several sheets: Rates, Other"):
        read(path)


def test_npy(tmp_path):
    path = tmp_path / "a.npy"
    for array in (np.array(X), np.array([X], ">f4")):
        np.save(path, array)
        assert_array_equal(read(path).values, X)
    np.save(path, np.column_stack([DAYS, X]))
    assert_array_equal(read(path, time=1).times, DAYS)
    np.save(path, np.array([{}], object))
    with pytest.raises(DataError, match="Python objects"):
        read(path)


def test_ensembles():
    wide = "t,a,b\n0,1,5\n1,3,4\n3,2,\n"
    result = parse(wide, time="t", ensemble=True)
    assert_array_equal(result.values, [[1, 3, 2], [5, 4, nan]])
    assert_array_equal(result.times, [[0, 1, 3]] * 2)
    assert len(parse(wide, ensemble=True)) == 2
    assert parse(wide, "2-3").values.shape == (3, 2)
    with pytest.raises(DataError, match="ensemble"):
        np.asarray(result)
    result = parse("id,t,x\nb,0,1\na,0,5\nb,1,2\na,2,6\nb,4,3\n", id="id", time="t")
    assert [v.tolist() for v in result.values] == [[1, 2, 3], [5, 6]]
    assert [t.tolist() for t in result.times] == [[0, 1, 4], [0, 2]]
    turned = parse("1 3 2 4\n5 4 6 1\n", transpose=True, ensemble=True)
    assert_array_equal(turned.values, [[1, 3, 2, 4], [5, 4, 6, 1]])


@pytest.mark.parametrize(
    "content",
    [
        "id,x\nZürich,1\n".encode() + "Zürich,2\nb,3\nb,4\n".encode("cp1252"),
        "id,x\na,1\na,2\nb,3\nb,4\nTotal,10\n",
        "id,x\na,1\na,2\nTotal,3\nTotal,4\n",
    ],
)
def test_untidy_ids_make_no_extra_series(content):
    assert_array_equal(parse(content, id="id").values, [[1, 2], [3, 4]])


def test_points_that_may_group_thousands_are_not_guessed():
    text = "t,x\n" + "0,1.038\n0,998\n0,1.190\n" * 4
    with pytest.raises(DataError, match="could group thousands"):
        parse(text, "x")
    assert_array_equal(parse(text, "x", decimal=",").values[:3], [1038, 998, 1190])
    assert_array_equal(parse(text, "x", decimal=".").values[:3], [1.038, 998, 1.19])


def test_a_number_means_a_position_even_where_it_is_a_name():
    result = parse("month,3,6\n2020-01,1.5,2.5\n2020-02,1.6,2.6\n", "3")
    assert_array_equal(result.values, [2.5, 2.6])
    assert "the column named so is number 2" in said(result)


def test_flags_reach_the_reader(monkeypatch):
    parser = argparse.ArgumentParser()
    source.add_arguments(parser)
    text = "x,y\n" + "".join(f"{-999 if i == 5 else i},0\n" for i in range(1, 11))
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
    flags = "- --column X --rows 2:9 --every 2 --reverse --log --missing -999"
    result = source.read_table(parser.parse_args(flags.split()))
    assert_allclose(result.values, np.log([9, 7, nan, 3]))
    assert (result.stride, result.columns) == (2, ("x",))


def test_flags_import_neither_pandas_nor_jax():
    code = "import sys, jaxfp.cli.source; sys.exit(bool({'pandas', 'jax'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_direction_of_time():
    ages = "Age_BP,x\n10,1\n20,2\n40,3\n"
    assert "--reverse" in said(parse(ages, time=1))
    assert "--reverse" in said(parse(ages, "x"))
    assert "--reverse" not in said(parse(ages.replace("Age_BP", "voltage"), time=1))
    oldest_first = "age,x\n40,3\n20,2\n10,1\n"
    newest_first = "t,x\n30,1\n20,2\n0,3\n"
    for text, reverse in [(ages, 1), (newest_first, 1), (oldest_first, 0), (oldest_first, 1)]:
        result = parse(text, time=1, reverse=reverse)
        assert_array_equal(result.values, [3, 2, 1])
        assert_array_equal(np.diff(result.times), [20, 10])
    assert "backwards" in said(parse("date,x\n2020-01-03,1\n2020-01-02,2\n2020-01-01,4\n"))


def test_rounded_times_are_pointed_out():
    def track(digits):
        return "".join(f"{i / 150:.{digits}f} {i % 7}\n" for i in range(301))

    with pytest.raises(DataError, match=r"repeats at line 3.*--dt 0.00666667"):
        parse(track(2), time=1)
    assert "--dt 0.00666667" in said(parse(track(3), time=1))
    assert "--dt" not in said(parse(track(7), time=1))


@pytest.mark.parametrize(
    ("text", "options", "times"),
    [
        ("date,x\n01/02/2024,1\n01/03/2024,2\n", {"date_order": "dmy"}, [0, 29]),
        ("date,x\n01/02/2024,1\n01/03/2024,2\n", {"date_order": "mdy"}, [0, 1]),
        ("date,x\n30/12/68,1\n02/01/69,2\n", {}, [0, 3]),
        ("date,x\n45000,1\n45000.5,2\n", {"time_unit": "hour"}, [0, 12]),
        ("timestamp,x\n1700000000,1\n1700043200,2\n", {}, [0, 0.5]),
        ("day,clock,x\n2024-01-01,18:00,1\n2024-01-02,06:00,2\n", {}, [0, 0.5]),
        ("date,x\n30 Aug 2020,1\n2 Sept 2020,2\n", {}, [0, 3]),
        (
            "t,x\n" + "".join(f"{1871 + i // 12}.{i % 12 + 1:02},1\n" for i in range(24)),
            {"time_unit": "month"},
            range(24),
        ),
        ("t,x\n0 days 12:00:00,1\n2 days 00:00:00,2\n3 days,2\n", {}, [0.5, 2, 3]),
        ('t,x\n12:00:00,1\n"1 day, 6:00:00",2\n1200:00,2\n', {}, [0.5, 1.25, 50]),
        ("q,x\n1959Q4,1\n1960Q1,2\n", {"time_unit": "year"}, [0, 0.25]),
        ("m,x\n195912,1\n196001,2\n", {"time_unit": "month"}, [0, 1]),
    ],
)
def test_spellings_of_time(text, options, times):
    assert_allclose(parse(text, time=1, **{"time_unit": "day", **options}).times, times)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("a,b\n1,2\n3,4\n", {}, "none was chosen: 1 a, 2 b"),
        (CLEAN, {"column": "price"}, "no column 'price'.*1 date, 2 rate"),
        (CLEAN, {"column": 0}, "number from 1"),
        (CLEAN, {"column": 1}, "holds dates"),
        (CLEAN, {"time": 1}, "--time-unit.*day, week"),
        (CLEAN, {"rows": "2:9"}, "from 1 to 5"),
        (CLEAN, {"rows": 5}, "not a range"),
        (CLEAN, {"column": 1.5}, "no column '1.5'"),
        ('{"x": [1, 2, 3]}', {}, "is JSON"),
        (CLEAN, {"log": True}, "line 3.*-0.5.*no logarithm"),
        (CLEAN, {"separator": 9}, "must be text"),
        (CLEAN, {"sort": ["id", "t"]}, "True or False"),
        (CLEAN, {"every": 0}, "whole number"),
        (CLEAN.replace("1.25", "about 1.25"), {}, "'about 1.25' in line 2"),
        (CLEAN.replace("3.0", "inf"), {}, "line 5.*inf"),
        (CLEAN.replace("3.0", "3,0"), {}, "Line 5 .* more cells"),
        (CLEAN.replace("01-13", "01-33"), {"time": 1, "time_unit": "d"}, "line 4"),
        ("x\nabout 0.25\n1.5\n2.5\n", {}, "'about 0.25' in line 2"),
        ("1 2 3\n4 5\n6 7 8\n9 1 2\n", {"column": 2}, "Line 2 .* fewer cells"),
        ("12,5\n13,25\n11,5\n15,5\n12,5\n12,25\n", {}, "decimal comma"),
        ("d,x\n01/02/2024,1\n01/03/2024,2\n", {"time": 1, "time_unit": "d"}, "--date-order"),
        ("# c\nt,x\n0,1\n\n2,1\n1,1\n3,1\n", {"time": 1}, "out of order at line 6"),
        ("t,x\n3,1\n2,1\n1,1\n", {"time": 1}, "line 3.*--reverse"),
        ("t,x\n0,1\n1,1\n1,2\n", {"time": 1}, "repeats at line 4"),
        ("t,x\n0,1\n,1\n2,2\n", {"time": 1}, "no time in line 3"),
        ("x\n4%\n0.05\n6%\n", {}, "'0.05' in line 3.*one unit"),
        ("x\n$4\n5€\n$6\n", {}, "line 3.*one unit"),
        ("", {}, "is empty"),
        ("date,rate\n", {}, "no rows of numbers"),
        ("x\n1\n2\0\n3\n", {}, "line 3 holds a zero byte"),
        (bytes(range(256)), {}, "not text"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], {}, "damaged"),
    ],
)
def test_refusals_name_the_cause(content, options, message):
    with pytest.raises(DataError, match=message):
        parse(content, **options)


def test_limits_and_absent_files(tmp_path, monkeypatch):
    with pytest.raises(DataError, match="No such file"):
        read(tmp_path / "absent.csv")
    monkeypatch.setattr(opening, "MAX_ROWS", 1000)
    with pytest.raises(DataError, match="limit of 1,000 rows"):
        parse(gzip.compress(b"1\n" * 2000))


@pytest.mark.parametrize(
    "times",
    [
        DATES,
        [str(d) for d in DATES],
        np.array(DATES, "M8[D]"),
        np.array(DAYS, "m8[D]"),
        pd.DatetimeIndex(DATES, tz="Asia/Tokyo"),
        pd.Series(pd.DatetimeIndex(DATES), index=range(5, 10)),
        pd.PeriodIndex(DATES, freq="D"),
        [datetime.timedelta(days=d) for d in DAYS],
    ],
)
def test_dates_become_numbers(times):
    assert_allclose(to_numbers(times, "hours"), 24 * np.array(DAYS))
    assert_allclose(to_numbers(times, "year"), np.array(DAYS) / 365.25)
    with pytest.raises(DataError, match="second, minute"):
        to_numbers(times, None)


def test_the_shipped_record_is_quarterly():
    result = read(str(files("jaxfp") / "data/records/tbill.csv"), time="date", time_unit="year")
    assert_allclose(result.times, np.arange(203) / 4)
    assert (result.values > 0).all()


def test_ids_that_may_be_one_are_pointed_out():
    assert_array_equal(
        parse("id,x\nSüd,1\nSu\u0308d,2\nＮ,3\nN,4\n", id="id").values, [[1, 2], [3, 4]]
    )
    for other in ("north", "North."):
        assert f"'North' and '{other}' count as two" in said(
            parse(f"id,x\nNorth,1\n{other},2\n", id=1)
        )
