"""Files of named arrays, each through its own library: Parquet, HDF5, netCDF, MATLAB and npz.

Arrays of one length make a table. A vector is a column, and a matrix `x` gives `x_1`, `x_2`, ...
"""

import importlib
import io
import re
import warnings
import zipfile
from collections import defaultdict
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from jaxfp.data.dates import SECONDS, as_stamps, unit_name
from jaxfp.data.reading.opening import check_size
from jaxfp.data.reading.sheet import Sheet
from jaxfp.errors import DataError

Arrays = dict[str, np.ndarray]

_HDF = b"\x89HDF\r\n"


def format_of(raw: bytes) -> str | None:
    if raw.startswith(b"PAR1") and b"\0" in raw:
        return "Parquet"
    if raw.startswith(b"MATLAB") and raw[126:128] in (b"IM", b"MI"):
        return "MATLAB"
    if raw.startswith(_HDF):
        return "HDF5"
    if raw.startswith((b"CDF\x01", b"CDF\x02")):
        return "netCDF"
    if raw.startswith(b"PK\x03\x04"):
        with suppress(zipfile.BadZipFile), zipfile.ZipFile(io.BytesIO(raw)) as archive:
            names = archive.namelist()
            return "npz" if names[1:] and all(n.endswith(".npy") for n in names) else None
    return None


def parse(
    raw: bytes, name: str, part: str | int | None, wanted: Any, transpose: bool, notes: list[str]
) -> Sheet:
    """The table that holds the `wanted` columns, within the variable or group `part`."""
    kind = str(format_of(raw))
    try:
        with warnings.catch_warnings(action="ignore"):  # of metadata that are not used here
            arrays = _READERS[kind](raw, name)
    except DataError:
        raise
    except Exception as error:  # each library has exceptions of its own
        raise DataError(f"{name} cannot be read as {kind} ({error}). Save it again.") from None
    shapes = ", ".join(f"{key} {array.shape}" for key, array in list(arrays.items())[:30])
    if part is not None:
        inside = re.compile(rf"{re.escape(str(part).strip('/'))}(/.*)?")
        arrays = {key: array for key, array in arrays.items() if inside.fullmatch(key)}
    tables: dict[int, Arrays] = defaultdict(dict)
    for key, array in arrays.items():
        array = array.squeeze().T if transpose else array.squeeze()
        if array.ndim in (1, 2) and array.dtype.kind in "iufbmMOUS":
            tables[len(array)][key] = array
    requests = {str(r).casefold() for r in np.array(wanted, dtype=object, ndmin=1)}
    holding = [t for t in tables.values() if any(requests & _aliases(key) for key in t)]
    if len(candidates := holding or list(tables.values())) != 1:
        raise DataError(
            f"{name} has {'arrays of several lengths' if candidates else 'no such series'}. Choose "
            "a vector with --column, or a matrix or a group with --sheet (sheet=), from: "
            f"{shapes or 'nothing'}."
        )
    if left := len(arrays) - len(candidates[0]):
        notes.append(f"Left out {left} of the file's arrays, which have other shapes.")
    return _sheet(candidates[0], name)


def _aliases(key: str) -> set[str]:
    return {key.casefold(), key.rpartition("/")[2].casefold()}


def _sheet(arrays: Arrays, name: str) -> Sheet:
    check_size(name, columns=sum(array[:1].size for array in arrays.values()))
    names, columns = [], []
    for key, array in arrays.items():
        array = array.astype(array.dtype.newbyteorder("="), copy=False)
        array = array.astype(str) if array.dtype.kind == "S" else array
        array = array.astype(float) if array.dtype.kind == "b" else array
        names += [key] if array.ndim == 1 else [f"{key}_{k + 1}" for k in range(array.shape[1])]
        columns += [array] if array.ndim == 1 else list(array.T)
    check_size(name, rows=len(columns[0]))
    headers = [names, [key.rpartition("/")[2] for key in names]]
    frame = pd.DataFrame(dict(enumerate(columns)))
    return Sheet(frame, np.arange(1, len(frame) + 1), headers, place="row")


def _library(module: str, name: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise DataError(
            f"Reading {name} needs {module.partition('.')[0]}. Install it, alone or with the other "
            "formats' libraries: pip install 'jaxfp[formats]'."
        ) from None


def _parquet(raw: bytes, name: str) -> Arrays:
    file = _library("pyarrow.parquet", name).ParquetFile(io.BytesIO(raw))
    check_size(name, rows=file.metadata.num_rows, columns=file.metadata.num_columns)
    frame, arrays = file.read().to_pandas(), {}
    if any(frame.index.names) or frame.index.dtype.kind not in "iu":
        frame = frame.reset_index(allow_duplicates=True)
    for key, column in frame.items():
        zoned = isinstance(column.dtype, pd.DatetimeTZDtype | pd.PeriodDtype)
        if column.dtype.kind in "iuf" and not isinstance(column.dtype, np.dtype):
            column = column.astype(float)
        arrays[str(key)] = as_stamps(column) if zoned else column.to_numpy()
    return arrays


def _hdf5(raw: bytes, name: str) -> Arrays:
    h5py, found = _library("h5py", name), {}
    with h5py.File(io.BytesIO(raw), "r") as file:
        file.visititems(lambda key, item: found.update({key: item}))
        if any("pandas_type" in item.attrs for item in found.values()):
            raise DataError(
                f"{name} is a pandas store. Load it with pandas.read_hdf and pass the result to "
                "jaxfp.fit, or save it as Parquet."
            )
        if "_NCProperties" in file.attrs or any("_Netcdf4Dimid" in i.attrs for i in found.values()):
            _library("h5netcdf", name)
            return _netcdf(raw, name, "h5netcdf")
        datasets = {k: i for k, i in found.items() if isinstance(i, h5py.Dataset) and i.shape}
        check_size(name, size=sum(item.nbytes for item in datasets.values()))
        arrays: Arrays = {}
        for key, item in datasets.items():
            kind = item.attrs.get("MATLAB_class")
            if (
                key.startswith("#")
                or kind in (b"char", b"cell")
                or item.external
                or item.is_virtual
            ):
                continue
            array = item.asstr()[()] if h5py.check_string_dtype(item.dtype) else item[()]
            if (fill := item.attrs.get("_FillValue")) is not None and array.dtype.kind in "iuf":
                array = np.where(array == fill, np.nan, array)
            arrays |= _fields(key, array.T if kind else array)  # MATLAB stores by columns
        return arrays


def _netcdf(raw: bytes, name: str, engine: str = "scipy") -> Arrays:
    xarray = _library("xarray", name)
    with xarray.open_dataset(io.BytesIO(raw), engine=engine, decode_times=False) as coded:
        check_size(name, size=coded.nbytes)
        arrays = {}
        for key, variable in coded.variables.items():
            if not re.search(r"_b(ou)?nds$", str(key)):
                timed = [d for d in variable.dims if str(d).lower() in ("time", "t")]
                arrays[str(key)] = _dates(xarray, variable.load().transpose(*timed, ...))
        return arrays


def _dates(xarray: Any, variable: Any) -> np.ndarray:
    """Values in "days since ..." as dates, or as durations if the calendar is not the usual one."""
    unit, since, _ = str(variable.attrs.get("units", "")).partition(" since ")
    if not since:
        return variable.values
    with suppress(Exception):
        if (dates := xarray.decode_cf(xarray.Dataset({"v": variable})).v.values).dtype.kind == "M":
            return dates
    seconds = np.asarray(variable.values, dtype=float) * SECONDS[unit_name(unit)]
    return np.round(1e3 * (seconds - np.nanmin(seconds))).astype("m8[ms]")


def _matlab(raw: bytes, name: str) -> Arrays:
    if raw[512:].startswith(_HDF):
        return _hdf5(raw, name)
    from scipy.io import loadmat

    arrays: Arrays = {}
    for key, value in loadmat(io.BytesIO(raw)).items():
        arrays |= {} if key.startswith("__") else _fields(key, value)
    return {key: array for key, array in arrays.items() if array.dtype.kind in "iufb"}


def _fields(key: str, array: Any) -> Arrays:
    """A structure as one array for each of its fields."""
    if not isinstance(array, np.ndarray):
        return {}
    if array.dtype == object and array.size == 1:
        return _fields(key, array.item())
    if not array.dtype.names:
        return {key: array}
    parts = (_fields(f"{key}/{field}", array[field]) for field in array.dtype.names)
    return {name: values for part in parts for name, values in part.items()}


def _npz(raw: bytes, name: str) -> Arrays:
    with np.load(io.BytesIO(raw), allow_pickle=False) as archive:
        check_size(name, size=sum(member.file_size for member in archive.zip.infolist()))
        return {k: v for key in archive.files for k, v in _fields(key, archive[key]).items()}


_READERS: dict[str, Any] = {
    "Parquet": _parquet,
    "HDF5": _hdf5,
    "netCDF": _netcdf,
    "MATLAB": _matlab,
    "npz": _npz,
}
