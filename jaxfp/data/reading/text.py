"""Delimited text to a `Sheet`. The first lines give the layout, and pandas parses the rest."""

import io
import re
import warnings
from itertools import zip_longest

import numpy as np
import pandas as pd
from pandas.errors import DtypeWarning, EmptyDataError, ParserError, ParserWarning

from jaxfp.data.reading.cells import Kind, kind_of
from jaxfp.data.reading.dialect import COMMENT, SPACE, Dialect, is_comment, is_content, sniff
from jaxfp.data.reading.layout import TextLayout
from jaxfp.data.reading.opening import check_size
from jaxfp.data.reading.request import Request
from jaxfp.data.reading.sheet import Sheet, count
from jaxfp.errors import DataError

_SAMPLE_LINES = 500
_SAMPLE_SIZE = 1_000_000  # characters, at which a few very long lines are enough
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


def parse_text(text: bytes, request: Request) -> Sheet:
    if _JSON.match(text) and text[-99:].rstrip().endswith((b"]", b"}")):
        raise DataError(f"{request.name} is JSON, which is not read. Save it as CSV, xlsx or npy.")
    text, place = _without_trailing_comments(_one_line_a_row(text), request), "line"
    head = _head(text, request.skip)
    dialect = sniff(head, request.separator, request.decimal)
    if request.transpose or _is_one_row(head, dialect):
        request.note("The series lie along the lines of the file, which were read as columns.")
        text, place = _transposed(text, dialect, request), "cell"
        head = _head(text, 0)
        dialect = sniff(head, "\t", dialect.decimal)
    elif dialect.separator == SPACE and _has_dates_in_two_words(head):
        text = _DATE_THEN_CLOCK.sub(rb"\1T\2", text)
        head = _head(text, request.skip)
    layout = TextLayout.of(head, dialect, request.words)
    check_size(request.name, columns=len(layout.kinds))
    start = layout.first_row(head, request.header) if layout.kinds else None
    if start is None:
        raise DataError(_no_data(request.name, head))
    headers = layout.names(head[:start]) if request.header is not False else []
    if start > bool(headers):
        request.note(f"The data start on line {start + 1}.")
    body = _Body(_without_footer(text.split(b"\n", start)[-1], layout, request), start, request)
    body.drop_comments()
    blanks = body.drop_blanks(layout)
    frame = body.frame(max([len(layout.kinds), *map(len, headers[:1])]), dialect)
    if dialect.decimal == ",":
        request.note("The decimal mark is a comma.")
    return Sheet(request, frame, body.lines[: len(frame)], headers, place, dialect.decimal, blanks)


def _has_dates_in_two_words(head: list[str]) -> bool:
    """Whether a day and its clock time stand under one name, and so make one cell."""
    names, rows = next(filter(is_content, head), ""), head[-9:]
    clocked = _DATE_THEN_CLOCK.search("\n".join(rows).encode()) is not None
    return clocked and len(names.split()) != max(len(row.split()) for row in rows)


def _one_line_a_row(text: bytes) -> bytes:
    """Join the lines of a quoted cell. Stand-ins follow the row, to keep the count of lines."""
    if (
        b'"' not in text
        or not (_positions(text, '"').searchsorted(_positions(text, "\n")) % 2).any()
    ):
        return text

    def join(row: re.Match[bytes]) -> bytes:
        if is_comment(row[0].partition(b"\n")[0].decode()):
            return row[0]
        return row[0].replace(b"\n", b" ") + (b"\n" + _JOINED) * row[0].count(b"\n")

    return _QUOTED_ROW.sub(join, text)


def _without_trailing_comments(text: bytes, request: Request) -> bytes:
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
    request.note("Comments at the ends of lines were skipped.")
    return kept


def _head(text: bytes, skip: int) -> list[str]:
    """The opening lines, enough to pass any comment block; skipped ones are left empty."""
    lines: list[str] = []
    content = size = 0
    for raw in io.BytesIO(text):
        line = raw.rstrip(b"\n").decode() if len(lines) >= skip else ""
        lines.append("" if re.fullmatch(r'"?sep=.\W*', line) else line)
        if is_content(line):
            content, size = content + 1, size + len(line)
        if content >= _SAMPLE_LINES or (size > _SAMPLE_SIZE and content > 8):
            break
    return lines


def _no_data(name: str, head: list[str]) -> str:
    first = next(filter(None, map(str.strip, head)), "")
    if not first:
        return f"{name} is empty. Check the step that wrote it."
    return (
        f"{name} has no rows of numbers; it begins {first[:60]!r}. It should be a table with one "
        "observation a line. If it is one, give its --separator, or --skip the lines above it."
    )


def _is_one_row(head: list[str], dialect: Dialect) -> bool:
    content = list(filter(is_content, head))
    if not 0 < len(content) <= 3:
        return False
    rows = [dialect.split(line[:2000]) for line in content]
    numbers = [sum(kind_of(cell) is Kind.NUMBER for cell in row) for row in rows]
    named = len(rows) > 1 and len(rows[-2]) == len(rows[-1]) < 20  # a table with one row
    return numbers[-1] > 2 and max(numbers[:-1], default=0) < 2 and not named


def _transposed(text: bytes, dialect: Dialect, request: Request) -> bytes:
    lines = text.decode().split("\n")[request.skip :]
    check_size(request.name, columns=len(lines))
    rows = list(map(dialect.split, filter(is_content, lines)))
    # Titles have no place in the turned table.
    start = next((i for i, row in enumerate(rows) if sum(map(bool, row)) > 1), len(rows))
    turned = zip_longest(*rows[start:], fillvalue="")
    return "\n".join("\t".join(cells) or "NA" for cells in turned).encode()


def _without_footer(body: bytes, layout: TextLayout, request: Request) -> bytes:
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
        request.note(f"Skipped {count(len(remarks), 'line')} below the data: {remarks[-1][:60]!r}.")
    return body[:end]


class _Body:
    """The lines of data, which keep their numbers as others among them are dropped."""

    def __init__(self, text: bytes, above: int, request: Request) -> None:
        self.text, self.request = text, request
        self.lines = above + 1 + np.arange(text.count(b"\n") + 1)

    def _drop(self, pattern: bytes) -> np.ndarray:
        """Remove the lines after the first that match, and give their numbers."""
        expression = re.compile(b"\n" + pattern + rb"(?=\n|\Z)")
        starts = [match.start() for match in expression.finditer(self.text)]
        if not starts:
            return self.lines[:0]
        rows = np.searchsorted(_positions(self.text, "\n"), starts) + 1
        dropped = self.lines[rows]
        self.text, self.lines = expression.sub(b"", self.text), np.delete(self.lines, rows)
        return dropped

    def drop_comments(self) -> None:
        if any(mark in self.text for mark in (b"#", b"%", b"//", b"`", b"@")):
            self._drop(_JOINED)
            if len(dropped := self._drop(COMMENT.encode() + rb"[^\n]*")):
                self.request.note(
                    f"Skipped {count(len(dropped), 'comment line')} from line {dropped[0]} on."
                )

    def drop_blanks(self, layout: TextLayout) -> np.ndarray:
        if self.request.blank_lines == "missing":
            return self.lines[:0]
        # A line of tabs in a tab-separated file is a row of empty cells.
        tabbed = layout.dialect.separator == "\t" and len(layout.kinds) > 1
        dropped = self._drop(b" *" if tabbed else rb"[ \t]*")
        if len(dropped) and self.request.blank_lines == "skip":
            self.request.note(
                f"Skipped {count(len(dropped), 'blank line')} (the first is line {dropped[0]}), so "
                "the rows on either side count as neighbours. If blank lines stand for missing "
                "values, give --blank-lines missing; if they divide separate series, "
                "--blank-lines split."
            )
        return dropped

    def frame(self, width: int, dialect: Dialect) -> pd.DataFrame:
        spaced, name = dialect.separator == SPACE, self.request.name

        def ragged(row: int, relation: str) -> DataError:
            return DataError(
                f"Line {self.lines.take(row, mode='clip')} of {name} has {relation} cells than the "
                f"table's {width}. Correct or remove it; write a missing value as NA, and put "
                "quotes round a cell that holds the separator."
            )

        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", DtypeWarning)  # sorted out by to_floats
                warnings.simplefilter("error", ParserWarning)
                frame = pd.read_csv(
                    io.BytesIO(self.text),
                    sep=r"\s+" if spaced else dialect.separator,
                    decimal=dialect.decimal or ".",
                    names=range(width + 1),  # one to spare, for a separator that ends a line
                    index_col=False,
                    na_values=list(self.request.words),
                    keep_default_na=False,
                    skip_blank_lines=False,
                    skipinitialspace=True,
                    **_EXACT_FLOATS,
                )
        except (ParserError, ParserWarning, EmptyDataError) as error:
            if "EOF inside string" in str(error):
                raise DataError(
                    f"{name} opens a quotation mark and never closes it. Mend it."
                ) from None
            match = re.search(r"in line (\d+)", str(error))
            raise ragged(int(match[1]) - 1 if match else 0, "more") from None
        if (extra := frame.pop(width).notna()).any():
            raise ragged(extra.argmax(), "more")
        # Between spaces an empty cell leaves no trace, and its neighbours would slide left.
        if spaced and len(suspects := np.flatnonzero(frame[width - 1].isna())):
            rows = self.text.split(b"\n")
            for i in suspects:
                if 0 < len(rows[i].split()) < width:
                    raise ragged(int(i), "fewer")
        return frame


def _positions(text: bytes, character: str) -> np.ndarray:
    return np.flatnonzero(np.frombuffer(text, np.uint8) == ord(character))
