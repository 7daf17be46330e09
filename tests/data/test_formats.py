"""Files of named arrays, written by their own libraries."""

import datetime
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

from jaxfp import DataError, read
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
    [(b"PAR1", "pyarrow.parquet"), (b"\x89HDF\r\n", "h5py"), (b"CDF\x01", "xarray")],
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
