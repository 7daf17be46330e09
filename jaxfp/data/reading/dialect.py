"""How the lines of a text file divide into cells."""

import csv
import re
from dataclasses import dataclass
from itertools import pairwise

from jaxfp.data.reading.cells import Kind, decimal_mark, kind_of
from jaxfp.errors import DataError

SPACE = " "
NONE = "\x1f"  # a separator that no file holds, for files of one column

# "#N/A" and the like are a spreadsheet's missing values, not comments.
COMMENT = r'[ \t"]*(?:#(?!N/?A\b|DIV/0|VALUE!|REF!|NUM!|NAME\?|NULL!)|%|//|```|@)'
_COMMENT = re.compile(COMMENT)
_NAMES = {"tab": "\t", "\\t": "\t", "space": SPACE, "comma": ",", "semicolon": ";"}


@dataclass(frozen=True)
class Dialect:
    separator: str
    decimal: str | None  # None while no number has proved it

    def split(self, line: str) -> list[str]:
        if self.separator == SPACE:
            return [cell.strip('"') for cell in re.findall(r'"[^"]*"|[^ \t]+', line)]
        cells = line.split(self.separator)
        if '"' in line and len(line) < csv.field_size_limit():
            cells = next(csv.reader([line], delimiter=self.separator, skipinitialspace=True))
        return [cell.strip().strip('"') for cell in cells]


def is_comment(line: str) -> bool:
    return _COMMENT.match(line) is not None


def is_content(line: str) -> bool:
    return bool(line.strip()) and not is_comment(line)


def later_rows(lines: list[str]) -> list[str]:
    """The later half of the lines that hold digits, since titles come first."""
    numeric = [line for line in lines if is_content(line) and re.search(r"\d", line)]
    return numeric[len(numeric) // 2 :]


def sniff(lines: list[str], separator: str | None, decimal: str | None) -> Dialect:
    content = list(filter(is_content, lines))
    sample = [line[:2000] for line in later_rows(content) or content[len(content) // 2 :]][-100:]
    separator = _NAMES.get(separator or "", separator)
    if separator is not None and len(separator.encode()) != 1:
        raise DataError(f"The separator must be one character, tab or space, not {separator!r}.")
    if decimal not in (None, ".", ","):
        raise DataError(f"The decimal mark must be '.' or ',', not {decimal!r}.")
    separator = separator or _separator(sample, content, decimal)
    rows = list(map(Dialect(separator, decimal).split, sample))
    cells = [cell for row in rows for cell in row]
    decimal = decimal or decimal_mark(cells)
    if decimal is None and separator == ";" and any("," in cell for cell in cells):
        decimal = ","
    if decimal is None:
        for column in zip(*rows, strict=False):
            _check_points(column)
    return Dialect(separator, decimal)


def _check_points(column: tuple[str, ...]) -> None:
    """Beside a bare 998, the point in 1.038 more likely groups thousands than marks decimals."""
    pointed = [cell for cell in column if re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", cell)]
    bare = [cell for cell in column if re.fullmatch(r"(?!-?999)-?[1-9]\d\d", cell)]
    if len(pointed) > 2 and bare:
        raise DataError(
            f"In a column that holds {bare[0]!r}, the point in {pointed[0]!r} could group "
            "thousands. If it does, give --decimal , and if not, --decimal . (decimal=)."
        )


def _separator(sample: list[str], content: list[str], decimal: str | None) -> str:
    def common(mark: str) -> bool:
        return 2 * sum(mark in re.sub(r'"[^"]*"', "", line) for line in sample) >= len(sample) > 0

    for mark in ";|":
        if common(mark):
            return mark
    if common("\t") and not any(re.search(r",\t|\t,(?!\d)", line) for line in sample):
        return SPACE if _tabs_only_align(sample, content) else "\t"
    spaced = 2 * sum(map(_values_between_spaces, sample)) > len(sample)
    if common(",") and not spaced and not _commas_are_decimal(sample, content, decimal):
        return ","
    labelled = 2 * sum(kind_of(line.strip(' \t"')) is Kind.TEXT for line in sample) > len(sample)
    return SPACE if spaced or labelled else NONE


def _values_between_spaces(line: str) -> bool:
    cells = line.split()
    if len(cells) < 2 or kind_of(line.strip()) is Kind.DATE:
        return False
    return all(
        kind_of(cell.strip('"')) is not Kind.TEXT and re.fullmatch(r"[^,]+(,\d[^,.]*)?", cell)
        for cell in cells
    ) and not any("." in cell and "," in cell for cell in cells)


def _tabs_only_align(sample: list[str], content: list[str]) -> bool:
    """Whether tabs pad the columns, rather than each one ending a cell."""
    rows = [line.rstrip().split("\t") for line in sample]
    if any(_values_between_spaces(cell) and "," not in cell for row in rows for cell in row):
        return True
    filled = {sum(bool(cell.strip()) for cell in row) for row in rows}
    padded = any("" in row for row in rows)
    # Empty cells are padding if every row has the same values, and so has the first line.
    same = len(filled) == 1 and len(content[0].split()) in filled
    return padded and same and len({len(row) for row in [*rows, content[0].split("\t")]}) > 1


def _commas_are_decimal(sample: list[str], content: list[str], decimal: str | None) -> bool:
    """Tell one column of numbers like 12,5 from two columns of whole numbers."""
    matches = [re.fullmatch(r"\s*(-?\d+),(\d+)([eE][-+]?\d+)?\s*", s) for s in sample if "," in s]
    pairs = [(match[1], match[2]) for match in matches if match]
    if len(pairs) < len(matches) or decimal is not None:
        return decimal == "," and len(pairs) == len(matches)
    titles = [line for line in content if kind_of(line.strip()) is Kind.TEXT]
    if titles:
        return "," not in titles[-1]
    if any(whole == "-0" or re.match(r"0\d", fraction) for whole, fraction in pairs):
        return True
    steps = {int(b[0]) - int(a[0]) for a, b in pairwise(pairs)}
    if len(steps) == 1 and 0 not in steps:
        return False
    raise DataError(
        f"Lines like {sample[0].strip()!r} could be one number with a decimal comma, or two "
        "whole numbers. Say which: --decimal , or --separator , (decimal=, separator=)."
    )
