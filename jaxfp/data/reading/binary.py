"""NumPy arrays and Excel workbooks."""

import datetime
import io
import warnings
import zipfile
from typing import Any

import numpy as np
import pandas as pd

from jaxfp.data.reading.opening import check_size
from jaxfp.data.reading.sheet import Sheet
from jaxfp.errors import DataError

NPY, ZIP = b"\x93NUMPY", b"PK\x03\x04"


def parse_npy(raw: bytes, name: str, transpose: bool) -> Sheet:
    try:
        array = np.load(io.BytesIO(raw), allow_pickle=False)
    except (ValueError, EOFError, MemoryError) as error:
        raise DataError(
            f"{name} is damaged or holds Python objects ({error}). Save an array of numbers."
        ) from None
    headers = [list(array.dtype.names)] if array.dtype.names else []
    if array.ndim not in ((1,) if headers else (1, 2)) or array.dtype.kind not in "iufV":
        raise DataError(
            f"{name} holds {array.dtype} values of shape {array.shape}. "
            "Save real numbers, with shape (rows,) or (rows, columns)."
        )
    if array.ndim == 2 and (transpose or len(array) == 1):
        array = array.T
    check_size(name, rows=len(array), columns=array.shape[-1] if array.ndim == 2 else 1)
    frame = pd.DataFrame(array.astype(array.dtype.newbyteorder("=")))
    frame.columns = pd.RangeIndex(frame.shape[1])
    return Sheet(frame, np.arange(1, len(frame) + 1), headers, place="row")


def unzip(raw: bytes, name: str) -> bytes | None:
    """The one file in a zip archive, or None if the archive is a workbook."""
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            check_size(name, size=sum(member.file_size for member in archive.infolist()))
            files = [f for f in archive.namelist() if f[-1] != "/" and "__MACOSX" not in f]
            if "xl/workbook.xml" in files:
                return None
            if len(files) == 1:
                return archive.read(files[0])
    except (zipfile.BadZipFile, RuntimeError, EOFError) as error:
        raise DataError(f"{name} is damaged or locked ({error}). Save it again.") from None
    raise DataError(
        f"{name} is an archive of {len(files)} files ({', '.join(files[:5])}). "
        "Unpack the one you want, or save it as CSV, xlsx or npy."
    )


def workbook_as_text(raw: bytes, name: str, sheet: str | int | None, notes: list[str]) -> bytes:
    """One worksheet as tab-separated lines, so that it is laid out like any other table."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # openpyxl remarks on styles that it cannot keep
            with pd.ExcelFile(io.BytesIO(raw), engine="openpyxl") as book:
                titles = [str(title) for title in book.sheet_names]
                wanted = titles if sheet is None else [_find_sheet(titles, sheet, name)]
                frames = book.parse(wanted, header=None, dtype=object, na_filter=False)
    except DataError:
        raise
    except Exception as error:  # openpyxl passes on whatever its XML and zip readers raise
        raise DataError(f"{name} is a damaged workbook ({error}). Save it again.") from None
    title = _only_table(frames, name)
    if len(titles) > 1:
        notes.append(f"Read the sheet {title!r}, one of {len(titles)}.")
    frame = frames[title].loc[:, (frames[title] != "").any()]
    # Alone in its row, an empty cell is a missing value; across a table, it is a blank line.
    empty = '""' if frame.shape[1] == 1 else ""
    clocks = [any(isinstance(cell, datetime.time) for cell in frame[j]) for j in frame]
    rows = (list(map(_spell, row, clocks)) for row in frame.itertuples(index=False))
    return "\n".join("\t".join(row) if any(row) else empty for row in rows).encode()


def _find_sheet(titles: list[str], sheet: str | int, name: str) -> str:
    for title in titles:
        if isinstance(sheet, str) and title.strip().casefold() == sheet.strip().casefold():
            return title
    if str(sheet).isdecimal() and 1 <= int(sheet) <= len(titles):
        return titles[int(sheet) - 1]
    raise DataError(f"{name} has no sheet {sheet!r}. Its sheets are: {', '.join(titles)}.")


def _only_table(frames: dict[str, pd.DataFrame], name: str) -> str:
    def numbers(frame: pd.DataFrame) -> int:
        return sum(isinstance(cell, int | float) for cell in frame.to_numpy().flat)

    tables = [title for title, frame in frames.items() if numbers(frame) > 2]
    if len(tables) > 1:
        raise DataError(
            f"{name} has numbers on several sheets: {', '.join(tables)}. "
            "Choose one with --sheet (sheet=)."
        )
    return tables[0] if tables else max(frames, key=lambda title: frames[title].size)


def _spell(cell: Any, durations: bool) -> str:
    if isinstance(cell, datetime.datetime) and cell.year == 1900 and durations:
        # A day or more in the format of a clock. Workbooks count a 29 February in 1900.
        cell -= datetime.datetime(1899, 12, 31 if cell.month < 3 else 30)
    if isinstance(cell, datetime.date | datetime.time):
        return cell.isoformat()
    return " ".join(str(cell).replace('"', "").split())
