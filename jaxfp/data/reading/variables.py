"""Files of named arrays, each through its own library: Parquet, HDF5, netCDF, MATLAB and npz.

Arrays of one length make a table. A vector is a column, and a matrix `x` gives `x_1`, `x_2`, ...
"""

import importlib
import io
import re
import struct
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxfp.data.date_text import durations
from jaxfp.data.dates import SECONDS, YEAR_DAYS, as_stamps, unit_name
from jaxfp.data.indexed import is_bounds
from jaxfp.data.reading.binary import ZIP
from jaxfp.data.reading.opening import by_library, check_size
from jaxfp.data.reading.request import Request
from jaxfp.data.reading.sheet import Sheet
from jaxfp.errors import DataError

if TYPE_CHECKING:
    from netCDF4 import Dataset, Variable

Arrays = dict[str, np.ndarray]

NPY = b"\x93NUMPY"
_HDF = b"\x89HDF\r\n"
_USER_BLOCKS = (0, *(512 << k for k in range(20)))  # where HDF5's signature may stand
# Version 4 has no signature: a type, a shape, whether it is complex, and a name with its length.
_MATLAB = re.compile(
    rb"MATLAB.{120}(IM|MI)|[\0-\x34]\0{3}.{8}[\0\1]\0{3}[\2-\x40]\0{3}[A-Za-z]\w*\0"
    rb"|\0\0[\3\4].{9}\0{3}[\0\1]\0{3}[\2-\x40][A-Za-z]\w*\0",
    re.DOTALL,
)
_MATLAB_NUMBERS = re.compile(r"double|single|logical|u?int\d+")
_MATLAB_COMPRESSED = 15  # the type of such an element in version 5
_NETCDF_ATTRIBUTES = {
    *("_NCProperties", "_Netcdf4Dimid", "scale_factor", "add_offset", "missing_value"),
    *("valid_range", "valid_min", "valid_max", "calendar"),
}


def format_of(raw: bytes) -> str | None:
    if raw.startswith(b"PAR1") and b"\0" in raw:
        return "Parquet"
    if _MATLAB.match(raw):
        return "MATLAB"
    if any(raw.startswith(_HDF, start) for start in _USER_BLOCKS):
        return "HDF5"
    if raw.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05")):
        return "netCDF"
    if raw.startswith(ZIP):
        with suppress(zipfile.BadZipFile), zipfile.ZipFile(io.BytesIO(raw)) as archive:
            names = archive.namelist()
            return "npz" if names[1:] and all(n.endswith(".npy") for n in names) else None
    return None


def parse(raw: bytes, kind: str, request: Request) -> Sheet:
    """The table that holds the columns asked for, within the variable or group asked for."""
    name, part, wanted = request.name, request.sheet, request.mentioned()
    with by_library(f"{name} cannot be read as {kind}"):
        arrays = _READERS[kind](raw, name)
    shapes = ", ".join(f"{key} {array.shape}" for key, array in list(arrays.items())[:30])
    if part is not None:
        inside = re.compile(rf"{re.escape(str(part).strip('/'))}(/.*)?")
        within = {key: array for key, array in arrays.items() if inside.fullmatch(key)}
        # A matrix's times lie beside it.
        lacking = wanted - _found(wanted, within) if within else set()
        arrays = within | {key: array for key, array in arrays.items() if _found(lacking, [key])}
    tables: dict[int, Arrays] = defaultdict(dict)
    for key, array in arrays.items():
        array = array.squeeze().T if request.transpose else array.squeeze()
        if array.ndim in (1, 2) and array.dtype.kind in "iufbmMOUS":
            tables[len(array)][key] = array
    # A whole name counts for more than the last part of one in a group.
    merits = {
        length: (len(_found(wanted, table)), len(wanted & {key.casefold() for key in table}))
        for length, table in tables.items()
    }
    candidates = [tables[n] for n in tables if merits[n] == max(merits.values())]
    if len(candidates) != 1:
        objects = " MATLAB's tables and other objects are not read: save table2array(T)."
        raise DataError(
            f"{name} has {'arrays of several lengths' if candidates else 'no such series'}. Choose "
            "a vector with --column, or a matrix or a group with --sheet (sheet=), from: "
            f"{shapes or 'nothing'}.{objects * (kind == 'MATLAB' and not candidates)}"
        )
    if left := len(arrays) - len(candidates[0]):
        request.note(f"Left out {left} of the file's arrays, which have other shapes.")
    names: list[str] = []
    for key, array in candidates[0].items():
        names += [key] if array.ndim == 1 else [f"{key}_{k + 1}" for k in range(array.shape[1])]
    return _sheet(
        candidates[0].values(), [names, [key.rpartition("/")[2] for key in names]], request
    )


def parse_npy(raw: bytes, request: Request) -> Sheet:
    with by_library(
        f"{request.name} is damaged or holds Python objects", "Save an array of numbers"
    ):
        array = np.load(io.BytesIO(raw), allow_pickle=False)
    names = list(array.dtype.names or ())
    if array.ndim not in ((1,) if names else (1, 2)) or array.dtype.kind not in "iufV":
        raise DataError(
            f"{request.name} holds {array.dtype} values of shape {array.shape}. "
            "Save real numbers, with shape (rows,) or (rows, columns)."
        )
    if names:
        return _sheet([array[name] for name in names], [names], request)
    return _sheet([array.T if request.transpose or len(array) == 1 else array], [], request)


def _found(wanted: set[str], keys: Iterable[str]) -> set[str]:
    """The names that mean one of these arrays, with or without its group, or a column of one."""
    known = {alias.casefold() for key in keys for alias in (key, key.rpartition("/")[2])}
    return {name for name in wanted if {name, re.sub(r"_\d+$", "", name)} & known}


def _sheet(arrays: Iterable[np.ndarray], headers: list[list[str]], request: Request) -> Sheet:
    frames = []
    for array in arrays:
        check_size(request.name, rows=len(array), columns=array[:1].size)
        usable = {"S": str, "b": float}.get(array.dtype.kind, array.dtype.newbyteorder("="))
        frames.append(pd.DataFrame(array.astype(usable, copy=False)))
    frame = pd.concat(frames, axis=1, ignore_index=True)
    check_size(request.name, columns=frame.shape[1])
    return Sheet(request, frame, np.arange(1, len(frame) + 1), headers, place="row")


def _library(module: str, name: str) -> ModuleType:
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
    batches, size = [], 0
    for batch in file.iter_batches():  # the metadata tell only the encoded size
        check_size(name, size=(size := size + batch.nbytes))
        batches.append(batch)
    table = _library("pyarrow", name).Table.from_batches(batches, file.schema_arrow)
    frame, arrays = table.to_pandas(), {}
    if any(frame.index.names) or frame.index.dtype.kind not in "iu":
        frame = frame.reset_index(allow_duplicates=True)
    for key, column in frame.items():
        zoned = isinstance(column.dtype, pd.DatetimeTZDtype | pd.PeriodDtype)
        if column.dtype.kind in "iuf" and not isinstance(column.dtype, np.dtype):
            column = column.astype(float)
        arrays[str(key)] = as_stamps(column) if zoned else column.to_numpy()
    return arrays


def _hdf5(raw: bytes, name: str, matlab: bool = False) -> Arrays:
    h5py, links = _library("h5py", name), list[str]()
    with h5py.File(io.BytesIO(raw), "r") as file:
        file.visit_links(links.append)
        inner = [k for k in links if not isinstance(file.get(k, getlink=True), h5py.ExternalLink)]
        found = {key: item for key in inner if (item := file.get(key)) is not None}
        attributes = {key for item in (file, *found.values()) for key in item.attrs}
        if "pandas_type" in attributes:
            raise DataError(
                f"{name} is a pandas store. Load it with pandas.read_hdf and pass the result to "
                "jaxfp.fit, or save it as Parquet."
            )
        datasets = {k: i for k, i in found.items() if isinstance(i, h5py.Dataset) and i.shape}
        local = {k: i for k, i in datasets.items() if not (i.external or i.is_virtual)}
        scales = {"DIMENSION_LIST", "units"} <= attributes  # all that marks an early netCDF-4 file
        if attributes & _NETCDF_ATTRIBUTES or scales:
            if len(local) < len(datasets) or inner != links:  # which netCDF4 would follow
                raise DataError(f"{name} draws on other files. Load it yourself, or copy them in.")
            return _netcdf(raw, name)
        check_size(name, size=sum(item.nbytes for item in local.values()))
        arrays: Arrays = {}
        for key, item in local.items():
            if matlab and not _holds_matlab_numbers(key, item.attrs):
                continue
            array = item.asstr()[()] if h5py.check_string_dtype(item.dtype) else item[()]
            if array.dtype.kind in "iuf":
                # HDF5's own fill value is zero unless it was set, and zeros are data.
                fill = item.attrs.get("_FillValue", item.fillvalue or np.nan)
                array = (
                    np.where(absent, np.nan, array) if (absent := array == fill).any() else array
                )
            arrays |= _fields(key, array.T if matlab else array)  # MATLAB stores by columns
        return arrays


def _holds_matlab_numbers(key: str, attributes: Mapping[str, object]) -> bool:
    """An object is stored as a handle, and an empty array as its shape: both look like numbers."""
    kind = np.asarray(attributes.get("MATLAB_class", "")).astype(str).item()
    return (
        bool(_MATLAB_NUMBERS.fullmatch(kind)) and key[0] != "#" and "MATLAB_empty" not in attributes
    )


def _netcdf(raw: bytes, name: str) -> Arrays:
    """netCDF4 applies packing, fill values and valid ranges; xarray decodes the dates."""
    with _open_netcdf(raw, _library("netCDF4", name)) as file:
        arrays: Arrays = {}
        variables = dict(_variables(file))
        sizes = (v.size * np.dtype(v.dtype).itemsize for v in variables.values())
        check_size(name, size=sum(sizes))
        attributes = [vars(variable) for variable in variables.values()]
        for key, variable in variables.items():
            if not is_bounds(key, attributes):
                arrays |= _fields(key, _values(variable, name))
        return arrays


@contextmanager
def _open_netcdf(raw: bytes, library: ModuleType) -> Iterator["Dataset"]:
    if raw.startswith(b"CDF"):  # from a disk, a file that was cut short would end in zeros
        try:
            file = library.Dataset("memory", memory=raw)
        except PermissionError:  # the header is read in blocks, past the end of a tiny file
            file = library.Dataset("memory", memory=raw + b"\xff" * 4096)
        with file:
            yield file
        return
    # From memory, some versions fail on what HDF5's own tools have written.
    with TemporaryDirectory() as folder:
        (copy := Path(folder, "copy.nc")).write_bytes(raw)
        with library.Dataset(copy) as file:
            yield file


def _variables(group: "Dataset", path: str = "") -> Iterator[tuple[str, "Variable"]]:
    yield from ((path + key, variable) for key, variable in group.variables.items())
    for key, inner in group.groups.items():
        yield from _variables(inner, f"{path}{key}/")


def _values(variable: "Variable", name: str) -> np.ndarray:
    """With time along the first axis, and NaN where masked."""
    values = np.ma.asarray(variable[...])
    if values.dtype == "S1" and values.ndim:
        return _library("netCDF4", name).chartostring(values.filled(b""), "latin-1")
    if values.dtype.kind not in "iuf":
        return values.data
    array = np.ma.filled(values.astype(float), np.nan) if values.mask.any() else values.data
    timed = [k for k, dim in enumerate(variable.dimensions) if dim.lower() in ("time", "t")]
    array = np.moveaxis(array, timed[0], 0) if timed else array
    unit, since, origin = str(getattr(variable, "units", "")).partition(" since ")
    if not since or not (known := np.isfinite(array)).any():
        return array
    calendar = str(getattr(variable, "calendar", "standard")).lower()
    xarray = _library("xarray", name)
    try:
        times = _times(array[known], unit, origin, calendar, xarray)
    except DataError:  # no unit of time, as in "mm since the last reset"
        return array
    filled = np.full(array.shape, None if times.dtype == object else "NaT", times.dtype)
    filled[known] = times
    return filled


def _times(
    counts: np.ndarray, unit: str, origin: str, calendar: str, xarray: ModuleType
) -> np.ndarray:
    """Counts of "days since ..." as dates, or as durations if the origin is no date."""

    def decode(counts: np.ndarray, unit: str) -> np.ndarray:
        attributes = {"units": f"{unit}s since {origin}", "calendar": calendar}
        return xarray.decode_cf(xarray.Dataset({"v": ("n", counts, attributes)})).v.values

    counts = counts.astype(float if counts.dtype.kind == "f" else np.int64)
    unit = unit_name(unit.removeprefix("common_"))
    with suppress(ValueError, OverflowError):
        if SECONDS[unit] <= SECONDS["day"]:
            return decode(counts, unit)
        years = counts * SECONDS[unit] / SECONDS["year"]
        if unit == "week" or calendar in YEAR_DAYS:
            return decode(7 * counts if unit == "week" else years * YEAR_DAYS[calendar], "day")
        # No library counts months of uneven length, but their writers mean the calendar's.
        first = np.datetime64(str(decode(np.zeros(1), "day")[0]), "us")
        month, (whole, rest) = first.astype("M8[M]"), divmod(np.round(12 * years, 9), 1)
        within = first - month + durations(rest * SECONDS["month"], "us")
        return month + whole.astype("m8[M]") + within
    return durations(counts * SECONDS[unit])


def _matlab(raw: bytes, name: str) -> Arrays:
    if raw.startswith(_HDF, 512):
        return _hdf5(raw, name, matlab=True)
    from scipy.io import loadmat

    check_size(name, size=sum(_unpacked_sizes(raw)))
    arrays: Arrays = {}
    for key, value in loadmat(io.BytesIO(raw)).items():
        arrays |= {} if key.startswith("__") else _fields(key, value)
    return {key: array for key, array in arrays.items() if array.dtype.kind in "iufb"}


def _unpacked_sizes(raw: bytes) -> Iterator[int]:
    """Of the variables of a MATLAB file of version 5 to 7, each of which begins with its size."""
    tag, start = struct.Struct("<II" if raw[126:128] == b"IM" else ">II"), 128
    while raw.startswith(b"MATLAB") and start + tag.size <= len(raw):
        kind, size = tag.unpack_from(raw, start)
        body = memoryview(raw)[start + tag.size :][:size]
        packed = kind == _MATLAB_COMPRESSED
        yield tag.unpack(zlib.decompressobj().decompress(body, tag.size))[1] if packed else size
        start += tag.size + size


def _fields(key: str, array: object) -> Arrays:
    """A structure as one array for each of its fields."""
    if not isinstance(array, np.ndarray) or type(array).__name__ == "MatlabOpaque":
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


_READERS: dict[str, Callable[..., Arrays]] = {
    "Parquet": _parquet,
    "HDF5": _hdf5,
    "netCDF": _netcdf,
    "MATLAB": _matlab,
    "npz": _npz,
}
