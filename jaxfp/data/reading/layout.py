"""Where the data start and end among a file's lines, and what their columns are called."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

from jaxfp.data.reading.cells import Kind, kind_of, usual_kind, without_sign
from jaxfp.data.reading.dialect import SPACE, Dialect, is_comment, is_content, later_rows

_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average|median|std|min|max|count)\W*", re.I)
_DECIMAL = re.compile(r"(?<![\w.])\d+\.\d\d+(?![\w.])")
_UNIT = re.compile(r"[(\[].*[)\]]|[-%]|units?|[mµnk]?[smgvak]|hz|sec|deg|rad|yr|.*[/°].*|", re.I)


@dataclass(frozen=True)
class TextLayout:
    """The columns that the body of a file has, judged from a sample of its lines."""

    dialect: Dialect
    kinds: tuple[Kind, ...]
    missing: frozenset[str]
    signed: bool  # whether the numbers bear signs such as %; if not, "5%" is a name

    @classmethod
    def of(cls, lines: list[str], dialect: Dialect, missing: frozenset[str]) -> "TextLayout":
        later = later_rows(lines)
        # Very wide files are judged from fewer lines.
        count = min(50, max(3, 20_000 // len(later[-1]))) if later else 0
        rows = [dialect.split(line) for line in later[-count:]]
        widths = Counter(map(len, rows))
        width = max(widths, key=lambda w: (widths[w], w), default=0)
        columns = [[row[j] for row in rows if j < len(row)] for j in range(width)]
        signed = any(without_sign(cell)[1] for row in rows for cell in row[:100])
        kinds = tuple(usual_kind(cells, missing) for cells in columns)
        return cls(dialect, kinds, missing, signed)

    def _agreement(self, line: str) -> tuple[int, int]:
        """How many cells hold a value as their column does, and how many hold something else."""
        good = bad = 0
        for cell, usual in zip(self.dialect.split(line), self.kinds, strict=False):
            kind = kind_of(cell, self.missing)
            if usual is not Kind.TEXT and kind is not Kind.MISSING:
                fits = kind is usual or (usual is Kind.MISSING and kind is not Kind.TEXT)
                fits = fits and (self.signed or not without_sign(cell)[1])
                good, bad = good + fits, bad + (not fits)
        return good, bad

    def is_data(self, line: str) -> bool:
        if not is_content(line):
            return False
        good, bad = self._agreement(line)
        cells = self.dialect.split(line)
        if bad or len(cells) < min(2, len(self.kinds)):
            return False
        # A row of NaN is data; a row of bare separators or of dashes under the names is not.
        return good > 0 or any(c in self.missing and c.strip("-–—") for c in cells)

    def is_footer(self, line: str, body: bytes) -> bool:
        """Whether a line at the end of `body` is a remark or a total, not an observation."""
        if not is_content(line):
            return True
        cells = self.dialect.split(line)
        label = next(filter(None, cells), "")
        if _SUMMARY.fullmatch(label):
            usual = self.kinds[min(cells.index(label), len(self.kinds) - 1)]
            return usual is not Kind.TEXT or "" in cells or body.count(label.encode()) == 1
        if self.is_data(line):
            return False
        if self.dialect.separator == SPACE and len(cells) == 1 and len(self.kinds) > 2:
            return True  # such as the code for a missing value
        remark = self.kinds[0] is not Kind.TEXT and kind_of(cells[0], self.missing) is Kind.TEXT
        return self._agreement(line)[0] == 0 or (remark and len(cells) != len(self.kinds))

    def first_row(self, lines: list[str], header: bool | None) -> int | None:
        """The index of the first line of data."""
        start = next((i for i, line in enumerate(lines) if self.is_data(line)), None)
        if start is None:
            return None
        if self._is_count(lines[start]) and any(map(self.is_data, lines[start + 1 :])):
            return self.first_row([""] * (start + 1) + lines[start + 1 :], header)
        while start and lines[start - 1] == '""':  # how pandas writes a lone missing value
            start -= 1
        above = [i for i in range(start) if is_content(lines[i])]
        # A faulty first row is still a row: it must be reported, not taken for the header.
        while len(above) > 1 and self._is_faulty_row(lines[above[-1]]):
            start = above.pop()
        if above and self._is_faulty_row(lines[above[-1]]):
            nameless = header is None and self._is_mostly_numbers(lines[above[-1]])
            return above[-1] if nameless or header is False else start
        if not above and (header or self._is_numbered_header(lines[start : start + 20])):
            return start + 1
        return start

    def _is_count(self, line: str) -> bool:
        """A few whole numbers above a wider table: its size, or its first and last year."""
        cells = self.dialect.split(line)
        short = self.dialect.separator == SPACE and 2 * len(cells) < len(self.kinds)
        return short and all(map(str.isdecimal, cells))

    def _is_faulty_row(self, line: str) -> bool:
        cells = self.dialect.split(line)
        numeric = self._agreement(line)[0] > 0 or _DECIMAL.search(line) is not None
        return len(cells) == len(self.kinds) and numeric

    def _is_mostly_numbers(self, line: str) -> bool:
        """Names may be numbers, such as maturities, but then the first is a word."""
        cells = self.dialect.split(line)
        return self._agreement(line)[0] > 0 and all(re.search(r"\d", cell) for cell in cells)

    def _is_numbered_header(self, lines: list[str]) -> bool:
        """pandas calls unnamed columns 0, 1, 2, ..."""
        cells = self.dialect.split(lines[0])
        indexed = cells[0] == ""
        numbered = cells[indexed:] == [str(j) for j in range(len(cells) - indexed)]
        return numbered and (indexed or len(cells) > 2) and "." in "".join(lines[1:])

    def names(self, preamble: list[str]) -> list[list[str]]:
        """Rows of column names above the data, the likeliest first."""
        width = len(self.kinds)
        rows = [
            row
            for row in map(self._cells_of_header, filter(is_content, preamble))
            if any(cell.strip("-=") for cell in row)
        ][::-1]
        near, far = ([row for row in part if len(row) >= width] for part in (rows[:3], rows[3:20]))
        if near:
            return sorted(near, key=_header_rank, reverse=True) + far
        return _names_in_comments(filter(is_comment, preamble), self.dialect, width)

    def _cells_of_header(self, line: str) -> list[str]:
        cells, width = self.dialect.split(line), len(self.kinds)
        if len(cells) > width and " #" in line:
            return self._cells_of_header(line.partition(" #")[0])
        if self.dialect.separator == " " and len(cells) > width:
            cells = re.findall(r"\S+(?: +[(\[][^)\]]*[)\]])?", line)  # time (s)  x (m)
            cells = cells if len(cells) == width else re.split(r"\s{2,}|\t", line.strip())
            return cells if len(cells) == width else []
        if len(cells) == width - 1 and self.kinds[-1] is Kind.MISSING:
            return [*cells, ""]
        if len(cells) == width - 1 and line.startswith('"') and line.rstrip().endswith('"'):
            return ["", *cells]  # R gives its row labels no name.
        return cells


def _header_rank(row: list[str]) -> tuple[bool, int]:
    """Names beat a row of units below them, and a sparser row of groups above them."""
    units = all(_UNIT.fullmatch(cell) for cell in row)
    return not units, len(set(filter(None, row)))


def _names_in_xvg(texts: list[str], width: int) -> list[str]:
    """Grace's commands: the label of the x axis, then the legends or else that of the y axis."""
    form = r'([xy]axis) +label +"(.*)"|(?:s(\d+) +legend|legend +string +(\d+)) +"(.*)"'
    found = filter(None, (re.match(form, text) for text in texts))
    labels = {m[1] or m[3] or m[4]: m[2] or m[5] or "" for m in found}
    if not labels and not any(re.match(r"(?i)type +xy", text) for text in texts):
        return []
    alone = labels.get("yaxis", "") if width == 2 else ""
    return [labels.get("xaxis", ""), *(labels.get(str(k), alone) for k in range(width - 1))]


def _names_in_comments(comments: Iterable[str], dialect: Dialect, width: int) -> list[list[str]]:
    texts = [line.strip().lstrip("#%/@! \t") for line in comments if "```" not in line]
    for text in texts:
        if text.startswith("FIELDS ") and len(text.split()) == width + 1:  # PLUMED
            return [text.split()[1:]]
    if names := _names_in_xvg(texts, width):
        return [names]
    legend = [re.fullmatch(r"(?:col\w*\.? *)?(\d+) *[:.)=] *(\D.*)", t, re.I) for t in texts]
    entries = [match for match in legend if match][-width:]
    if [int(match[1]) for match in entries] == list(range(1, width + 1)):
        return [[match[2].strip() for match in entries]]
    last = next((text for text in reversed(texts) if text.strip("-=#")), "")
    last = re.sub(r"(?i)^(columns|fields) *: *", "", last)
    with_units = re.findall(r"[^\s,]+(?: +[(\[][^)\]]*[)\]])?", last)
    for cells in (with_units, dialect.split(last) if width > 1 else []):
        if len(cells) == width and all(kind_of(c) is Kind.TEXT and ":" not in c for c in cells):
            return [cells]
    return []
