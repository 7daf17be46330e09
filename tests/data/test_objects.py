"""What pandas, xarray and polars objects say of time; dates, durations and inputs."""

import datetime
import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxfp
from jaxfp.data.convert import as_record
from jaxfp.data.dates import to_numbers
from jaxfp.errors import DataError, InputError
from tests import exact

X = np.array([1.5, 0.5, 2.0, 4.0])
DATES = pd.to_datetime(["2024-02-01", "2024-02-02", "2024-02-03", "2024-02-06"])
INDEXES = [
    DATES,
    DATES.tz_localize("Asia/Tokyo"),
    DATES.to_period("D"),
    DATES - DATES[0],
    pd.Index(DATES.date),
    DATES.strftime("%Y-%m-%d"),
    pd.Index([0, 1, 2, 5], name="frame"),
    pd.Index([5.0, 4, 3, 0], name="age"),
]


@pytest.mark.parametrize("index", INDEXES)
def test_an_index_of_time_is_used_and_never_contradicted(index):
    series = pd.Series(X, index)
    assert_allclose(as_record(series, time_unit="day").pairs().lag, [1, 1, 3])
    assert "1 of the index's steps" in as_record(series, dt=1).notes[0]
    with pytest.raises(DataError, match=r"backwards in time.*sort_index"):
        as_record(series.iloc[::-1], dt=1)
    with pytest.raises(DataError, match="out of order"):
        as_record([series, series.iloc[[0, 2, 1, 3]].to_frame()], dt=1)


def test_row_labels_mean_nothing():
    for index in ([3, 1, 2, 0], list("dcba")):
        assert_array_equal(as_record(pd.Series(X, index), dt=1).values, X)


def test_a_multiindex_of_tracks_is_an_ensemble():
    frame = pd.DataFrame({"track": [1, 2, 1, 2], "frame": [0, 0, 1, 1], "x": X})
    for levels in (["track", "frame"], ["frame", "track"]):
        pairs = as_record(frame.set_index(levels).x, dt=1).pairs()
        assert (pairs.x0.tolist(), pairs.x1.tolist()) == ([1.5, 0.5], [2, 4])
    with pytest.raises(DataError, match=r"levels \['a', 'b'\]"):
        as_record(frame.set_index(["track", "frame"]).rename_axis(["a", "b"]), dt=1)


def test_a_multiindex_of_years_and_months_is_one_series():
    index = pd.MultiIndex.from_product([[2000, 2001], [1, 7]], names=["year", "month"])
    assert as_record(pd.Series(X, index), dt=0.5).n_transitions == 3
    with pytest.raises(DataError, match="out of order"):
        as_record(pd.Series(X, index[::-1]), dt=0.5)


def test_xarray():
    xarray = pytest.importorskip("xarray")
    array = xarray.DataArray([X, -X], {"time": DATES}, ("axis", "time"))
    for data in (array, xarray.Dataset({"a": array[0], "b": array[1]})):
        record = as_record(data, time_unit="day", dim=2)
        assert_array_equal(record.values.T, [X, -X])
        assert record.clock().tolist() == [31, 32, 33, 36]
    with pytest.raises(DataError, match="backwards"):
        as_record(array[0, ::-1], dt=1)


def test_polars():
    polars = pytest.importorskip("polars")
    frame = polars.DataFrame({"date": list(DATES.date), "x": [1.5, None, 2, 4]})
    for data, times in ((frame, None), (frame.lazy(), None), (frame["x"], frame["date"])):
        assert as_record(data, times=times, time_unit="day").pairs().lag.tolist() == [2, 3]
    with pytest.raises(DataError, match="backwards"):
        as_record(frame.reverse(), dt=1)


def test_centuries_in_nanoseconds():
    dates = np.array(["1700-01-01", "1900-01-02", "2100-01-03"], "M8[ns]")
    days = [
        (datetime.date.fromisoformat(str(d)[:10]) - datetime.date(1700, 1, 1)).days for d in dates
    ]
    assert to_numbers(dates, "day").tolist() == days
    close = np.datetime64("2024-12-01", "ns") + np.array([0, 1, 3], "m8[ns]")
    assert_allclose(as_record(X[:3], times=close, time_unit="ns").pairs().lag, [1, 2])


@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/New_York", "Australia/Sydney"])
@pytest.mark.parametrize(("first", "step"), [("01-01", "MS"), ("07-01", "MS"), ("07-31", "ME")])
def test_months_with_summer_time(zone, first, step):
    dates = pd.date_range(f"2020-{first}", periods=30, freq=step, tz=zone)
    for times in (dates, dates.astype(str)):
        clock = as_record(np.ones(30), times=times, time_unit="month").clock()
        assert_array_equal(clock, int(first[:2]) - 1 + np.arange(30))
    assert_allclose(to_numbers(dates, "hour"), (dates - dates[0]).total_seconds() / 3600)


def test_series_of_an_ensemble_share_one_calendar():
    record = as_record([X, X], times=[DATES + pd.Timedelta(days=366), DATES], time_unit="day")
    assert record.clock().tolist() == [397, 398, 399, 402, 31, 32, 33, 36]
    assert record.stretch(slice(5, 7)).clock().tolist() == [32, 33]
    assert as_record(X, dt=2, time_unit="day", t0=DATES[0]).clock().tolist() == [31, 33, 35, 37]


@pytest.mark.parametrize(
    "dt", [datetime.timedelta(hours=6), np.timedelta64(6, "h"), pd.Timedelta("6h"), "360 min"]
)
def test_dt_may_be_a_duration(dt):
    assert as_record(X, dt=dt, time_unit="day").dt == 0.25
    assert as_record(jaxfp.Transitions(X, X, dt), time_unit="hour").dt == 6
    with pytest.raises(DataError, match="time_unit"):
        as_record(X, dt=dt)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "input u has no value"),
        ({"inputs": {"u": X[:3]}}, "length 3.*4 rows"),
        ({"inputs": {"u": [1, np.nan, 2, 3]}}, "missing or infinite at index 1"),
        ({"inputs": {"u": X, "g": X}}, "g is given as an input"),
        ({"inputs": {"u": list("abcd")}}, "real numbers"),
        ({"inputs": {"u": pd.Series(X, DATES[::-1])}}, "index of the input u differs"),
        ({"inputs": X}, "must be a dict"),
    ],
)
def test_bad_inputs(options, message):
    with pytest.raises(InputError, match=message):
        jaxfp.fit(jaxfp.Model("u - g*x", "D", inputs="u"), pd.Series(X, DATES), dt=1, **options)


def test_an_input_is_no_parameter():
    with pytest.raises(InputError, match="both an input and a parameter"):
        jaxfp.Model("u - g*x", "D", inputs="u", params={"u": 1})


def test_a_column_of_dates_does_not_join_tracks():
    frame = pd.DataFrame({"cell": [1, 1, 2, 2], "frame": [0, 1, 0, 1], "x": X, "seen": DATES})
    for tracks in (
        frame.set_index(["cell", "frame"]),
        frame.drop(columns="frame").set_index("cell"),
    ):
        assert as_record(tracks, dt=1).pairs().x1.tolist() == [0.5, 4]
        assert as_record(tracks, time_unit="day").pairs().lag.tolist() == [1, 3]
    timed = pd.DataFrame({"x": X, "entered": DATES[[3, 3, 0, 1]]}, DATES)
    assert as_record(timed, time_unit="day").pairs().lag.tolist() == [1, 1, 3]


def test_bounds_and_scalars_of_a_dataset_are_no_data():
    xarray = pytest.importorskip("xarray")
    edges = ("time", "side"), np.stack([DATES, DATES], axis=1)
    time = "time", DATES, {"bounds": "edges"}
    data = xarray.Dataset(
        {"x": ("time", X), "edges": edges, "time_bnds": edges, "crs": 0}, {"time": time}
    )
    assert_array_equal(as_record(data, dt=1).values, X)
    with pytest.raises(DataError, match="Give dt"):
        as_record(xarray.DataArray(X, dims="time"))


def test_an_axis_in_a_climate_models_calendar():
    xarray, cftime = pytest.importorskip("xarray"), pytest.importorskip("cftime")
    dates = cftime.num2date([57, 58, 59, 62], "days since 2000-01-01", "noleap")
    array = xarray.DataArray(X, {"when": dates}, "when")
    assert_allclose(as_record(array, time_unit="year").clock() * 365, [57, 58, 59, 62])
    assert "1 of the index's steps" in as_record(array, dt=1).notes[0]
    with pytest.raises(DataError, match="backwards"):
        as_record(array[::-1], dt=1)
    with pytest.raises(DataError, match="index of the input u differs"):
        as_record(array[:3], dt=1, inputs={"u": array[1:]})
    with pytest.raises(DataError, match="several calendars"):
        as_record([X, X], times=[dates, DATES], time_unit="day")


@pytest.mark.parametrize("zone", ["Asia/Tokyo", "America/Los_Angeles"])
def test_polars_zones_and_arrays(zone):
    polars = pytest.importorskip("polars")
    dates = polars.Series("date", DATES.to_numpy()).dt.replace_time_zone(zone)
    frame = polars.DataFrame([dates, polars.Series("xy", np.stack([X, -X], axis=1))])
    for data, times in ((frame, None), (frame["xy"], dates)):
        record = as_record(data, times=times, time_unit="day", dim=2)
        assert record.clock().tolist() == [31, 32, 33, 36]
        assert_array_equal(record.values.T, [X, -X])


def test_beside_frames_dt_is_the_time_of_one():
    table = jaxfp.read(io.StringIO("frame,x\n3,1\n4,2\n5,4\n8,3\n"), time="frame")
    indexed = pd.Series(X, pd.Index([3, 4, 5, 8], name="frame"))
    for data, times in ((table, None), (X, [3, 4, 5, 8]), (indexed, None)):
        assert_allclose(as_record(data, dt=0.1, times=times).clock(), [0.3, 0.4, 0.5, 0.8])
    dated = jaxfp.read(io.StringIO("t,x\n2024-01-01,1\n2024-01-02,2\n"), time="t", time_unit="day")
    for data, times in ((dated, None), (X, DATES), (X, X.cumsum()), (X, [0, 5, 10, 20])):
        with pytest.raises(DataError, match="leave out dt"):
            as_record(data, dt=5, times=times, time_unit="day")


def test_an_exposure_does_not_reach_across_absent_frames():
    frames = [[0, 1, 4, 5], [9, 11, 12, 13]]
    record = as_record([X, X], dt=0.5, times=frames, inputs={"u": X}).with_every_frame()
    assert (2 * record.clock()).tolist() == [0, 1, 3, 4, 5, 9, 10, 11, 12, 13]
    assert np.flatnonzero(np.isnan(record.values)).tolist() == [2, 6]
    assert record.starts.tolist() == [0, 5]
    assert record.inputs["u"].tolist() == [1.5, 0.5, 0.5, 2, 4, 1.5, 1.5, 0.5, 2, 4]


def test_fit_many_takes_the_series_of_a_table():
    x = exact.ou_path(0, 199, 0.5, g=1, D=1).reshape(2, -1)
    rows = "".join(f"{k},{j / 2},{x[k, j]}\n" for j in range(100) for k in (0, 1))
    table = jaxfp.read(io.StringIO(f"id,t,x\n{rows}"), id="id", time="t")
    fits = jaxfp.fit_many(jaxfp.Model("-g*x", "D"), table, method="euler")
    rates = -2 * (x[:, :-1] * np.diff(x)).sum(axis=1) / (x[:, :-1] ** 2).sum(axis=1)
    assert_allclose([fit.params["g"] for fit in fits], rates, rtol=1e-3)
    assert as_record(table.series()[1]).locate(1) == "line 5"
    with pytest.raises(DataError, match="must be a list"):
        jaxfp.fit_many(jaxfp.Model("-g*x", "D"), jaxfp.Transitions(X, X, 1))
