"""Excel workbooks, and the zip archives that they are."""

import datetime
import io
import zipfile

import pandas as pd

from jaxfp.data.reading.opening import by_library, check_size
from jaxfp.data.reading.request import Request
from jaxfp.errors import DataError

ZIP = b"PK\x03\x04"


def unzip(raw: bytes, name: str) -> bytes | None:
    """The one file in a zip archive, or None if the archive is a workbook."""
    with by_library(f"{name} is damaged or locked"), zipfile.ZipFile(io.BytesIO(raw)) as archive:
        check_size(name, size=sum(member.file_size for member in archive.infolist()))
        files = [f for f in archive.namelist() if f[-1] != "/" and "__MACOSX" not in f]
        if "xl/workbook.xml" in files:
            return None
        if len(files) == 1:
            return archive.read(files[0])
    raise DataError(
        f"{name} is an archive of {len(files)} files ({', '.join(files[:5])}). "
        "Unpack the one you want, or save it as CSV, xlsx or npy."
    )


def workbook_as_text(raw: bytes, request: Request) -> bytes:
    """One worksheet as tab-separated lines, so that it is laid out like any other table."""
    name, sheet = request.name, request.sheet
    with (
        by_library(f"{name} is a damaged workbook"),
        pd.ExcelFile(io.BytesIO(raw), engine="openpyxl") as book,
    ):
        titles = book.sheet_names
        wanted = titles if sheet is None else [_find_sheet(titles, sheet, name)]
        frames = book.parse(wanted, header=None, dtype=object, na_filter=False)
    title = _only_table(frames, name)
    if len(titles) > 1:
        request.note(f"Read the sheet {title!r}, one of {len(titles)}.")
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


def _spell(cell: object, durations: bool) -> str:
    if isinstance(cell, datetime.datetime) and cell.year == 1900 and durations:
        # A day or more in the format of a clock. Workbooks count a 29 February in 1900.
        cell -= datetime.datetime(1899, 12, 31 if cell.month < 3 else 30)
    if isinstance(cell, datetime.date | datetime.time):
        return cell.isoformat()
    return " ".join(str(cell).replace('"', "").split())
