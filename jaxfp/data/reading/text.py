"""Delimited text to a `Sheet`. The first lines give the layout, and pandas parses the rest."""

import io
import re
import warnings
from dataclasses import dataclass, replace
from itertools import zip_longest

import numpy as np
import pandas as pd

from jaxfp.data.reading.cells import MISSING, Kind, kind_of
from jaxfp.data.reading.dialect import COMMENT, SPACE, Dialect, is_comment, sniff
from jaxfp.data.reading.layout import Layout
from jaxfp.data.reading.opening import check_size
from jaxfp.data.reading.sheet import Sheet, count
from jaxfp.errors import DataError

_SAMPLE_LINES = 500
_MAX_FOOTER = 50
# Before pandas 3.1 the default converter lost digits, most of all after many leading zeros.
_OLD_PANDAS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EXACT_FLOATS = {"float_precision": "round_trip"} if _OLD_PANDAS else {}
_JSON = re.compile(rb'\s*(\{\s*"|\[\s*[-\d\[{"])')
# Not a spreadsheet's #N/A, a colour such as #FF0000, a label such as "Well #3", or 4 %.
_TRAILING = re.compile(
    rb"[#/!%](?:(?<=#)(?![A-Z/0]+[!?]|N/?A\b|[0-9A-Fa-f]{6}\b|\d)|(?<=/)/|(?<=\s!) "
    rb"|(?<=\s%) +(?=[A-Za-z]))[^\n]*"
)
_AFTER_NUMBER = re.compile(rb"(?i)(?:^|[\s,;|])(?:[-+]?[\d.][-+\d.e]*%?|nan?)[,;]?[ \t]*$")
_QUOTED_ROW = re.compile(rb'(?m)^(?:[^"\n]*+(?<![^\s,;|])"(?:[^"]++|"")*+"(?![^\s,;|]))++[^"\n]*+$')
_JOINED = b"#\x1e"
_DATE_THEN_CLOCK = re.compile(rb"([-/.]\d{1,4}[-/.]\d{1,4}) +(\d\d?:\d\d)")


@dataclass(frozen=True)
class TextOptions:
    separator: str | None = None
    decimal: str | None = None
    header: bool | None = None
    skip: int = 0
    transpose: bool = False
    blank_lines: str = "skip"
    missing: frozenset[str] = MISSING


def parse_text(text: bytes, name: str, options: TextOptions, notes: list[str]) -> Sheet:
    if _JSON.match(text) and text[-99:].rstrip().endswith((b"]", b"}")):
        raise DataError(f"{name} is JSON, which is not read. Save it as CSV, xlsx or npy.")
    text = _without_trailing_comments(_one_line_a_row(text), notes)
    head = _head(text, options.skip)
    dialect = sniff(head, options.separator, options.decimal)
    if options.transpose or _is_one_row(head, dialect):
        notes.append("The series lie along the lines of the file, which were read as columns.")
        turned = _transposed(text, dialect, options.skip, name)
        options = replace(options, separator="\t", decimal=dialect.decimal, skip=0)
        return replace(_parse(turned, name, options, notes), place="cell")
    if dialect.separator == SPACE and _DATE_THEN_CLOCK.search("\n".join(head[-9:]).encode()):
        names = next((line for line in head if line.strip() and not is_comment(line)), "")
        if len(names.split()) != max(len(line.split()) for line in head[-9:]):
            text = _DATE_THEN_CLOCK.sub(rb"\1T\2", text)  # one name, so one cell
            head = _head(text, options.skip)
    return _parse(text, name, options, notes, head, dialect)


def _parse(
    text: bytes,
    name: str,
    options: TextOptions,
    notes: list[str],
    head: list[str] | None = None,
    dialect: Dialect | None = None,
) -> Sheet:
    head = head or _head(text, options.skip)
    dialect = dialect or sniff(head, options.separator, options.decimal)
    layout = Layout.of(head, dialect, options.missing)
    check_size(name, columns=len(layout.kinds))
    start = layout.first_row(head, options.header) if layout.kinds else None
    if start is None:
        raise DataError(_no_data(name, head))
    headers = layout.names(head[:start]) if options.header is not False else []
    if start > bool(headers):
        notes.append(f"The data start on line {start + 1}.")
    body = _without_footer(text.split(b"\n", start)[-1], layout, notes)
    body, lines = _without_comments(body, start + 1, notes)
    body, lines, blanks = _without_blanks(body, lines, layout, options.blank_lines, notes)
    width = max([len(layout.kinds), *map(len, headers[:1])])
    frame = _frame(body, lines, width, layout, name)
    if dialect.decimal == ",":
        notes.append("The decimal mark is a comma.")
    return Sheet(
        frame, lines[: len(frame)], headers, "line", dialect.decimal, options.missing, blanks
    )


def _one_line_a_row(text: bytes) -> bytes:
    """Join the lines of a quoted cell. Stand-ins follow the row, to keep the count of lines."""
    if b'"' not in text:
        return text
    codes = np.frombuffer(text, np.uint8)
    quotes, ends = np.flatnonzero(codes == ord('"')), np.flatnonzero(codes == ord("\n"))
    if not (np.searchsorted(quotes, ends) % 2).any():
        return text

    def join(row: re.Match[bytes]) -> bytes:
        if is_comment(row[0].partition(b"\n")[0].decode()):
            return row[0]
        return row[0].replace(b"\n", b" ") + (b"\n" + _JOINED) * row[0].count(b"\n")

    return _QUOTED_ROW.sub(join, text)


def _without_trailing_comments(text: bytes, notes: list[str]) -> bytes:
    def cut(match: re.Match[bytes]) -> bytes:
        before = text[text.rfind(b"\n", 0, match.start()) + 1 : match.start()]
        if not _AFTER_NUMBER.search(before[-40:]) or before.count(b'"') % 2:
            return match[0]
        # With more cells after it, the mark begins a label.
        separator = before.rstrip(b" ")[-1:]
        label = separator in b",;\t" and separator in match[0]
        label = label or re.fullmatch(rb"(?:#|//)\S+ .*\d\s*", match[0]) is not None
        return match[0] if label or is_comment(before[:40].decode(errors="ignore")) else b""

    marked = any(mark in text for mark in (b"#", b"//", b"% ", b"! "))
    if not marked or len(kept := _TRAILING.sub(cut, text)) == len(text):
        return text
    notes.append("Comments at the ends of lines were skipped.")
    return kept


def _head(text: bytes, skip: int) -> list[str]:
    """The opening lines, enough to pass any comment block; skipped ones are left empty."""
    lines: list[str] = []
    content = size = 0
    for raw in io.BytesIO(text):
        line = raw.rstrip(b"\n").decode() if len(lines) >= skip else ""
        lines.append("" if re.fullmatch(r'"?sep=.\W*', line) else line)
        if line.strip() and not is_comment(line):
            content, size = content + 1, size + len(line)
        if content >= _SAMPLE_LINES or (size > 1e6 and content > 8):
            break
    return lines


def _no_data(name: str, head: list[str]) -> str:
    first = next((line.strip() for line in head if line.strip()), None)
    if first is None:
        return f"{name} is empty. Check the step that wrote it."
    return (
        f"{name} has no rows of numbers; it begins {first[:60]!r}. It should be a table with one "
        "observation a line. If it is one, give its --separator, or --skip the lines above it."
    )


def _is_one_row(head: list[str], dialect: Dialect) -> bool:
    content = [line for line in head if line.strip() and not is_comment(line)]
    if not 0 < len(content) <= 3:
        return False
    rows = [dialect.split(line[:2000]) for line in content]
    numbers = [sum(kind_of(cell) is Kind.NUMBER for cell in row) for row in rows]
    named = len(rows) > 1 and len(rows[-2]) == len(rows[-1]) < 20  # a table with one row
    return numbers[-1] > 2 and max(numbers[:-1], default=0) < 2 and not named


def _transposed(text: bytes, dialect: Dialect, skip: int, name: str) -> bytes:
    lines = text.decode().split("\n")[skip:]
    check_size(name, columns=len(lines))
    rows = [dialect.split(line) for line in lines if line.strip() and not is_comment(line)]
    # Titles have no place in the turned table.
    start = next((i for i, row in enumerate(rows) if sum(map(bool, row)) > 1), len(rows))
    turned = zip_longest(*rows[start:], fillvalue="")
    return "\n".join("\t".join(cells) or "NA" for cells in turned).encode()


def _without_footer(body: bytes, layout: Layout, notes: list[str]) -> bytes:
    end, remarks = len(body), list[str]()
    while end > 0 and len(remarks) < _MAX_FOOTER:
        begin = body.rfind(b"\n", 0, end) + 1
        line = body[begin:end].decode()
        if not layout.is_footer(line, body):
            break
        if re.search(r"\w", line):
            remarks.append(line.strip())
        end = max(begin - 1, 0)
    if remarks:
        notes.append(f"Skipped {count(len(remarks), 'line')} below the data: {remarks[-1][:60]!r}.")
    return body[:end]


def _drop(body: bytes, lines: np.ndarray, pattern: bytes) -> tuple[bytes, np.ndarray, np.ndarray]:
    """Remove the lines after the first that match; give what is left, and the lines removed."""
    expression = re.compile(b"\n" + pattern + rb"(?=\n|\Z)")
    starts = [match.start() for match in expression.finditer(body)]
    if not starts:
        return body, lines, lines[:0]
    ends = np.flatnonzero(np.frombuffer(body, np.uint8) == ord("\n"))
    rows = np.searchsorted(ends, starts) + 1
    return expression.sub(b"", body), np.delete(lines, rows), lines[rows]


def _without_comments(body: bytes, first: int, notes: list[str]) -> tuple[bytes, np.ndarray]:
    lines = np.arange(first, first + body.count(b"\n") + 1)
    if not any(mark in body for mark in (b"#", b"%", b"//", b"`", b"@")):
        return body, lines
    body, lines, _ = _drop(body, lines, _JOINED)
    body, lines, dropped = _drop(body, lines, COMMENT.encode() + rb"[^\n]*")
    if len(dropped):
        notes.append(f"Skipped {count(len(dropped), 'comment line')} from line {dropped[0]} on.")
    return body, lines


def _without_blanks(
    body: bytes, lines: np.ndarray, layout: Layout, meaning: str, notes: list[str]
) -> tuple[bytes, np.ndarray, np.ndarray]:
    if meaning == "missing":
        return body, lines, lines[:0]
    # A line of tabs in a tab-separated file is a row of empty cells.
    tabbed = layout.dialect.separator == "\t" and len(layout.kinds) > 1
    body, lines, dropped = _drop(body, lines, b" *" if tabbed else rb"[ \t]*")
    if len(dropped) and meaning == "skip":
        notes.append(
            f"Skipped {count(len(dropped), 'blank line')} (the first is line {dropped[0]}), so the "
            "rows on either side count as neighbours. If blank lines stand for missing values, "
            "give --blank-lines missing; if they divide separate series, --blank-lines split."
        )
    return body, lines, dropped


def _frame(body: bytes, lines: np.ndarray, width: int, layout: Layout, name: str) -> pd.DataFrame:
    spaced = layout.dialect.separator == SPACE
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)  # sorted out by to_floats
            warnings.simplefilter("error", pd.errors.ParserWarning)
            frame = pd.read_csv(
                io.BytesIO(body),
                sep=r"\s+" if spaced else layout.dialect.separator,
                decimal=layout.dialect.decimal or ".",
                names=range(width + 1),  # one to spare, for a separator that ends a line
                index_col=False,
                na_values=list(layout.missing),
                keep_default_na=False,
                skip_blank_lines=False,
                skipinitialspace=True,
                **_EXACT_FLOATS,
            )
    except (pd.errors.ParserError, pd.errors.ParserWarning, pd.errors.EmptyDataError) as error:
        if "EOF inside string" in str(error):
            raise DataError(
                f"{name} opens a quotation mark and never closes it. Mend it."
            ) from None
        match = re.search(r"in line (\d+)", str(error))
        row = int(match[1]) - 1 if match else 0
        raise DataError(_ragged(name, lines[min(row, len(lines) - 1)], "more", width)) from None
    if (extra := frame.pop(width).notna().to_numpy()).any():
        raise DataError(_ragged(name, lines[extra.argmax()], "more", width))
    if spaced:
        _check_short_rows(body, frame, lines, name)
    return frame


def _check_short_rows(body: bytes, frame: pd.DataFrame, lines: np.ndarray, name: str) -> None:
    """Between spaces an empty cell leaves no trace, and its neighbours would slide left."""
    width = frame.shape[1]
    suspects = np.flatnonzero(frame[width - 1].isna().to_numpy())
    rows = body.split(b"\n") if len(suspects) else []
    for i in suspects:
        if 0 < len(rows[i].split()) < width:
            raise DataError(_ragged(name, lines[i], "fewer", width))


def _ragged(name: str, line: int, relation: str, width: int) -> str:
    return (
        f"Line {line} of {name} has {relation} cells than the table's {width}. Correct or remove "
        "it; write a missing value as NA, and put quotes round a cell that holds the separator."
    )
