"""Files of named arrays, written by their own libraries."""

import datetime
import sys
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

from jaxfp import DataError, read
from jaxfp.data.reading import opening
from tests.data.test_read import DATES, DAYS, X, parse

GAPPED = np.where(np.arange(5) == 2, np.nan, X)


def test_matlab_and_npz(tmp_path):
    arrays = {"t": DAYS, "x": GAPPED, "dt": 0.1, "runs": np.outer(np.arange(8), [1, 2])}
    scipy.io.savemat(tmp_path / "a.mat", arrays | {"about": "text"})
    scipy.io.savemat(tmp_path / "b.mat", {"data": arrays})
    np.savez(tmp_path / "c.npz", **arrays)
    for name, runs in (("a.mat", "runs"), ("b.mat", "data/runs"), ("c.npz", "runs")):
        table = read(tmp_path / name, "x", time="t")
        assert_array_equal([table.values, table.times], [GAPPED, DAYS])
        assert_array_equal(read(tmp_path / name, "1-2", sheet=runs).values, arrays["runs"])
        with pytest.raises(DataError, match=r"several lengths.*runs \(8, 2\)"):
            read(tmp_path / name)


def test_parquet(tmp_path):
    pytest.importorskip("pyarrow")
    index = pd.DatetimeIndex(DATES, tz="Europe/Berlin", name="date")
    frame = pd.DataFrame({"x": pd.array(GAPPED, "Float64"), "id": "a", "day": DATES}, index)
    frame.to_parquet(tmp_path / "a")
    for time in ("date", "day"):
        table = read(tmp_path / "a", time=time, time_unit="day", id="id")
        assert_array_equal([*table.values, *table.times], [GAPPED, DAYS])
        assert table.t0 == 10


def test_hdf5(tmp_path):
    h5py = pytest.importorskip("h5py")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["run/t"], file["run/x"], file["other/y"] = DAYS, np.array(X, ">f8"), np.arange(9.0)
    for options in ({"column": "x"}, {"column": "run/x"}, {"sheet": "run"}):
        table = read(tmp_path / "a.h5", time="t", **options)
        assert_array_equal([table.values, table.times], [X, DAYS])


def test_matlab_in_hdf5_is_stored_by_columns(tmp_path):
    h5py = pytest.importorskip("h5py")
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        file["m"] = [DAYS, X]
        file["m"].attrs["MATLAB_class"] = np.bytes_("double")
    raw = b"MATLAB 7.3".ljust(126) + b"IM" + (tmp_path / "a.mat").read_bytes()[128:]
    assert_array_equal(parse(raw, time=1).values, X)


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_netcdf(tmp_path, engine, calendar):
    xarray, _ = pytest.importorskip("xarray"), pytest.importorskip(engine)
    time = "time", DAYS, {"units": "days since 2024-01-11", "calendar": calendar}
    packed = {"x": {"dtype": "int32", "scale_factor": 0.25, "_FillValue": -9999}}
    data = xarray.Dataset({"x": (("lat", "time"), [GAPPED])}, {"time": time, "lat": [3.0]})
    data.to_netcdf(tmp_path / "a.nc", engine=engine, encoding=packed)
    table = read(tmp_path / "a.nc", time="time", time_unit="hour")
    assert_array_equal([table.values, table.times / 24], [GAPPED, DAYS])


@pytest.mark.parametrize(
    ("start", "library"),
    [(b"PAR1", "pyarrow.parquet"), (b"\x89HDF\r\n", "h5py"), (b"CDF\x01", "netCDF4")],
)
def test_damaged_files_and_absent_libraries(monkeypatch, start, library):
    with pytest.raises(DataError):
        parse(start + bytes(range(200)))
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(DataError, match=rf"needs {library.split('.')[0]}.*jaxfp\[formats\]"):
        parse(start + bytes(200))


@pytest.mark.parametrize("spelling", ["[h]:mm:ss", "h:mm"])
def test_durations_in_a_workbook(tmp_path, spelling):
    book, days = openpyxl.Workbook(), [0.25, 0.5, 1, 2.5, 70]
    book.active.append(["elapsed", "x"])
    for row, (day, x) in enumerate(zip(days, X, strict=True), 2):
        book.active.append([datetime.timedelta(days=day), x])
        book.active.cell(row, 1).number_format = spelling
    book.save(tmp_path / "a.xlsx")
    assert_allclose(read(tmp_path / "a.xlsx", time=1, time_unit="day").times, days)


@pytest.fixture
def netcdf(tmp_path):
    """Writes variables, each given as (dimensions, stored values, attributes)."""
    with warnings.catch_warnings(action="ignore"):  # of the NumPy that it was built with
        library = pytest.importorskip("netCDF4")

    def write(form="NETCDF4", **variables):
        with library.Dataset(tmp_path / "a.nc", "w", format=form) as file:
            for name, (dims, values, attributes) in variables.items():
                values = np.asarray(values)
                for dim, size in zip(dims.split(), values.shape, strict=True):
                    if dim not in file.dimensions:
                        file.createDimension(dim, size)
                variable = file.createVariable(name, values.dtype, dims.split())
                variable[:] = values
                variable.setncatts(attributes)
        return tmp_path / "a.nc"

    return write


@pytest.mark.parametrize(
    ("units", "calendar", "counts", "unit", "clock"),
    [
        ("days since 1850-01-01", "360_day", [180, 210, 36180], "year", [0.5, 7 / 12, 100.5]),
        ("days since 1850-01-01", "noleap", [73, 74, 36573], "year", [0.2, 74 / 365, 100.2]),
        ("days since 1850-01-01", "noleap", [30, 58, 89], "month", [0, 1, 2]),
        ("days since 1852-02-28", "noleap", [0, 1, 3], "day", [58, 59, 61]),
        ("common_years since 0001-01-01", "noleap", [0, 1, 3], "year", [0, 1, 3]),
        ("months since 1960-01-01", "standard", [606, 607, 609], "month", [6, 7, 9]),
        ("months since 1960-01-01", "standard", [1, 2, 3], "day", [31, 60, 91]),
        ("months since 1960-01-01", "360_day", [0.5, 1.5, 2.5], "day", [15, 45, 75]),
        ("hours since 1-1-1 0:0:0.0", "standard", [17067096, 17067120, 17067168], "day", [1, 2, 4]),
        ("days since 1600-01-01", "standard", [182, 183, 185], "day", [182, 183, 185]),
        ("seconds since start", "standard", [0, 0.0014, 0.0028], "ms", [0, 1.4, 2.8]),
    ],
)  # fmt: skip
def test_netcdf_times(netcdf, units, calendar, counts, unit, clock):
    time = "time", np.array(counts, float), {"units": units, "calendar": calendar}
    rain = "time", X[:3], {"units": "mm since last reset"}
    table = read(netcdf(time=time, rain=rain), "rain", time="time", time_unit=unit)
    assert_allclose(table.t0 + table.times, clock, atol=1e-12)
    assert_array_equal(table.values, X[:3])


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
def test_a_missing_netcdf_time_is_not_the_origin(netcdf, calendar):
    attributes = {"units": "days since 1850-01-01", "calendar": calendar, "missing_value": -1.0}
    path = netcdf(time=("time", [1.0, -1, 3], attributes), x=("time", X[:3], {}))
    with pytest.raises(DataError, match="no time in row 2"):
        read(path, time="time", time_unit="day")


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA", "early"])
def test_netcdf_packing_default_fill_and_valid_range(netcdf, form):
    packing = {"scale_factor": 0.25, "add_offset": 1.0}
    path = netcdf(
        "NETCDF4" if form == "early" else form,
        packed=("n", np.array([1, -6, -32767, 8, 6], "i2"), packing),
        ranged=("n", X, {"valid_range": [-1.0, 5.0]}),
    )
    if form == "early":
        with pytest.importorskip("h5py").File(path, "a") as file:
            for item in (file, *file.values()):
                for mark in {"_NCProperties", "_Netcdf4Dimid", "_Netcdf4Coordinates"} & {
                    *item.attrs
                }:
                    del item.attrs[mark]
    assert_array_equal(read(path, "packed,ranged").values.T, [GAPPED, GAPPED])


def test_a_matrix_is_read_with_its_times(netcdf):
    x = np.outer(X, [1, 2, 3])
    days, stations = ("time", np.array(DAYS, float), {}), ("station", [10.0, 20, 30], {})
    path = netcdf(x=("station time", x.T, {}), time=days, station=stations)
    for options in ({"column": "x_2"}, {"column": 2}, {"column": 2, "sheet": "x"}):
        table = read(path, time="time", **options)
        assert_array_equal([table.values, table.times], [x[:, 1], DAYS])
    assert_array_equal(read(path, "x", time="time").values, x)
    assert_array_equal(read(path, time="time", ensemble=True).values, x.T)


def test_hdf5_links_user_block_and_fill_value(tmp_path):
    h5py = pytest.importorskip("h5py")
    with h5py.File(tmp_path / "a.h5", "w", userblock_size=1024) as file:
        file.create_dataset("raw/x", (5,), float, fillvalue=-1.0)[[0, 1, 3, 4]] = np.delete(X, 2)
        file["soft"], file["z"], file["dead"] = (
            h5py.SoftLink("/raw/x"),
            file["raw/x"],
            h5py.SoftLink("/no"),
        )
        file["counts"] = DAYS
    assert_array_equal(read(tmp_path / "a.h5", "x,soft,z,counts").values.T, [*[GAPPED] * 3, DAYS])


def test_matlab_objects_are_not_numbers(tmp_path):
    h5py = pytest.importorskip("h5py")

    def written(**variables):
        with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
            for name, (values, kind, attributes) in variables.items():
                file[name] = values
                file[name].attrs.update(attributes, MATLAB_class=np.bytes_(kind))
        return b"MATLAB 7.3".ljust(126) + b"IM" + (tmp_path / "a.mat").read_bytes()[128:]

    handle = [[0xDD000000, 2, 1, 1, 1, 1]], "table", {}
    with pytest.raises(DataError, match="table2array"):
        parse(written(T=handle))
    empty = [0, 0], "double", {"MATLAB_empty": 1}
    assert_array_equal(parse(written(T=handle, e=empty, x=([X], "double", {}))).values, X)


def test_matlab_version_4(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"a": X, "b": DAYS, "theta": [1.0, 2.0]}, format="4")
    assert_array_equal(read(tmp_path / "a.mat", "a,b").values.T, [X, DAYS])


def test_the_limit_holds_after_unpacking(tmp_path, monkeypatch):
    pytest.importorskip("pyarrow")
    zeros = np.zeros(20_000)
    scipy.io.savemat(tmp_path / "a", {"s": {"x": zeros}}, appendmat=False, do_compression=True)
    pd.DataFrame({"x": zeros}).to_parquet(tmp_path / "b")
    for path in tmp_path.iterdir():
        monkeypatch.setattr(opening, "MAX_BYTES", 170_000)
        assert len(read(path)) == 20_000 > path.stat().st_size
        monkeypatch.setattr(opening, "MAX_BYTES", 150_000)
        with pytest.raises(DataError, match="limit of 150,000 bytes"):
            read(path)


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])
@pytest.mark.parametrize("rows", [2, 50, 2000])
def test_netcdf_that_was_cut_short(netcdf, form, rows):
    raw = netcdf(form, x=("n", np.arange(rows, dtype=float), {"note": "a" * 300})).read_bytes()
    assert_array_equal(parse(raw).values, range(rows))
    if rows == 2 and form != "NETCDF4":  # what little is lost counts as missing
        assert_array_equal(parse(raw[:-8]).values, [0, np.nan])
    else:
        with pytest.raises(DataError, match="cannot be read"):
            parse(raw[:-8])
