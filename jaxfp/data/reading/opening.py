"""Bytes from a path or a stream, unpacked within the limits and recoded as UTF-8 lines."""

import codecs
import io
import os
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import IO

from jaxfp.errors import DataError

MAX_BYTES = 2_000_000_000
MAX_ROWS = 50_000_000
MAX_COLUMNS = 200_000

Source = str | os.PathLike[str] | IO[bytes] | IO[str]

_CHUNK = 1 << 24
_ZEROS = 0.4  # of the bytes: half in UTF-16, less the characters beyond Latin-1
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it starts with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_STRAY_BYTES = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old Excel (.xls) workbook",
    b"\x28\xb5\x2f\xfd": "a Zstandard archive",
    b"%PDF": "a PDF",
}


def name_of(source: Source) -> str:
    if not isinstance(source, str | os.PathLike):
        return "the stream"
    return "standard input" if source == "-" else os.path.basename(source) or str(source)


def load(source: Source) -> bytes:
    """The content of `source` ("-" is standard input), after gzip, bzip2 or xz."""
    name = name_of(source)
    try:
        return _unpack(_content(source, name), name)
    except UnicodeError as error:
        raise DataError(f"{name} cannot be decoded ({error}). Open it in binary mode.") from None
    except DataError:
        raise
    except (OSError, ValueError) as error:  # the latter if a stream is closed
        path = os.fspath(source) if isinstance(source, str | os.PathLike) else name
        reason = getattr(error, "strerror", None) or error
        raise DataError(f"Cannot read {path}: {reason}. Give the path of a data file.") from None


def _content(source: Source, name: str) -> bytes:
    if source == "-":
        return _drain(getattr(sys.stdin, "buffer", sys.stdin), name)
    if isinstance(source, str | os.PathLike):
        with open(os.path.expanduser(source), "rb") as file:
            check_size(name, size=os.path.getsize(file.fileno()))
            return _drain(file, name)
    if not hasattr(source, "read"):
        raise DataError(
            f"read takes a path or an open file, not a {type(source).__name__}. "
            "Data that are already in memory go straight to fit."
        )
    return _drain(source, name)


def check_size(name: str, size: int = 0, rows: int = 0, columns: int = 0) -> None:
    limits = {"bytes": MAX_BYTES, "rows": MAX_ROWS, "columns": MAX_COLUMNS}
    for count, (what, limit) in zip((size, rows, columns), limits.items(), strict=True):
        if count > limit:
            raise DataError(
                f"{name} is past the limit of {limit:,} {what}. Cut out the part you need, "
                "or load it yourself and pass the array to jaxfp.fit."
            )


def _drain(stream: IO, name: str) -> bytes:
    """Count while reading, since a pipe or an archive does not tell its size."""
    chunks, size, rows = [], 0, 0
    while chunk := stream.read(_CHUNK):
        chunks.append(chunk.encode() if isinstance(chunk, str) else chunk)
        size, rows = size + len(chunk), rows + chunks[-1].count(b"\n")
        check_size(name, size, rows)
    return b"".join(chunks)


def _unpack(raw: bytes, name: str) -> bytes:
    if not re.match(rb"\x1f\x8b|BZh[1-9](1AY&SY|\x17rE8P)|\xfd7zXZ", raw):
        return raw
    module = import_module({0x1F: "gzip", ord("B"): "bz2", 0xFD: "lzma"}[raw[0]])
    with (
        by_library(f"{name} is a damaged archive", "Copy or pack it again"),
        module.open(io.BytesIO(raw)) as stream,
    ):
        return _drain(stream, name)


@contextmanager
def by_library(fault: str, remedy: str = "Save it again") -> Iterator[None]:
    """Each format's library has exceptions of its own, and warns of metadata not used here."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except DataError:
        raise
    except Exception as error:
        raise DataError(f"{fault} ({error}). {remedy}.") from None


def as_text(raw: bytes, name: str, encoding: str | None, notes: list[str]) -> bytes:
    """UTF-8 with no byte-order mark and with "\\n" for every line end."""
    for magic, kind in _FOREIGN.items():
        if raw.startswith(magic):
            raise DataError(f"{name} is {kind}, which is not read. Save it as CSV, xlsx or npy.")
    encoding = encoding or _marked_encoding(raw)
    if encoding:
        try:
            raw = raw.decode(encoding).encode()
        except (LookupError, UnicodeError) as error:
            raise DataError(
                f"{name} cannot be decoded as {encoding} ({error}). Name its --encoding."
            ) from None
    elif not raw.isascii():
        raw = _utf8_or_legacy(raw, notes)
    if (zero := raw.find(b"\0")) >= 0:
        line = len(re.findall(rb"\r{0,2}\n|\r", raw[:zero])) + 1
        raise DataError(
            f"{name} is not text, xlsx or npy: line {line} holds a zero byte. Remove it, or save "
            "the data in one of those forms."
        )
    raw = raw.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")
    if b"\r" in raw:
        # Python's csv module on Windows is often made to write "\r\r\n".
        raw = raw.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        check_size(name, rows=raw.count(b"\n"))
    return raw


def _marked_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    # Digits in UTF-16 without a mark have a zero in every second byte.
    even, odd = raw[0:400:2].count(0), raw[1:400:2].count(0)
    if max(even, odd) > _ZEROS * len(raw[:400]) and min(even, odd) == 0:
        return "utf-16-le" if odd else "utf-16-be"
    return None


def _utf8_or_legacy(raw: bytes, notes: list[str]) -> bytes:
    try:
        raw.decode()
    except UnicodeDecodeError:
        # Code pages agree on digits, so a wrong guess can garble only names.
        notes.append("The text is not UTF-8 and was read as Windows-1252 (see --encoding).")
        # Only the bytes that need it: a name must not change where the rest of the file is UTF-8.
        return raw.decode(errors="surrogateescape").translate(_STRAY_BYTES).encode()
    return raw
