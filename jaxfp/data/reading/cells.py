"""What one cell holds, and how a column of text becomes numbers."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from enum import Enum

import numpy as np
import pandas as pd

from jaxfp.data.date_text import LOOKS_LIKE_DATE, Where
from jaxfp.errors import DataError

_WORDS = ["na", "n/a", "n.a.", "nan", "-nan", "null", "none", "nd", "missing", "nat", "<na>"]
_ERRORS = ["#N/A", "#NA", "#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?", "#NULL!"]
MISSING = frozenset(
    ["", ".", "..", "-", "--", "–", "—", "?", "NaN", "NaT", "None", *_WORDS, *_ERRORS]
    + [word.upper() for word in _WORDS]
)

USUAL_CODES = (-99.0, -99.9, -99.99, -999.0, -999.9, -999.99, -999.25, -9999.0, -99999.0)

_NUMBER = re.compile(
    r"[-+−(]?(?:[.,]?\d[\d.,'’]*(?: \d{3}(?:[.,]\d*)?)*(?:[ed][-+−]?\d+)?"
    r"|inf(?:inity)?)[-)]?",
    re.IGNORECASE,
)
# A lone mark before exactly three digits may be a decimal mark or may group thousands.
_AMBIGUOUS = re.compile(r"[-+−(]?[1-9]\d{0,2}[.,]\d{3}[-)]?")


_CURRENCY = r"(?:US|[ACR]|NZ|HK)?[$£€¥₹₩₽₺₪¢]"
_SIGN = re.compile(rf"^([-+−(]?) ?({_CURRENCY}) ?| ?({_CURRENCY}|[%‰])(?=[-)]?$)")


def without_sign(cell: str) -> tuple[str, str]:
    """The cell without its currency or percent sign, and that sign."""
    bare = cell.lstrip("-")[:1].isdigit() and cell[-1].isdigit()  # as nearly all are
    if bare or not (match := _SIGN.search(cell)):
        return cell, ""
    return cell[: match.start()] + (match[1] or "") + cell[match.end() :], match[2] or match[3]


class Kind(Enum):
    MISSING = "missing"
    NUMBER = "number"
    DATE = "date"
    TEXT = "text"


def kind_of(cell: str, missing: frozenset[str] = MISSING) -> Kind:
    if cell in missing:
        return Kind.MISSING
    cell = unicodedata.normalize("NFKC", cell)  # full-width digits, no-break spaces
    if LOOKS_LIKE_DATE.fullmatch(cell):
        return Kind.DATE
    return Kind.NUMBER if _NUMBER.fullmatch(without_sign(cell)[0]) else Kind.TEXT


def usual_kind(cells: Iterable[str], missing: frozenset[str]) -> Kind:
    """What most of the cells hold that hold anything."""
    kinds = Counter(kind_of(cell, missing) for cell in cells)
    del kinds[Kind.MISSING]
    return max(Kind, key=kinds.__getitem__)


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark that most of these numbers prove, or None if none proves one."""
    votes = {".": 0, ",": 0}
    for cell in cells:
        cell, sign = without_sign(unicodedata.normalize("NFKC", cell))
        marks = [c for c in cell if c in votes]
        if sign in ("$", "£", "¥") and _AMBIGUOUS.fullmatch(cell):  # where commas group thousands
            votes["."] += marks == [","]
        if marks and kind_of(cell) is Kind.NUMBER and not _AMBIGUOUS.fullmatch(cell):
            repeated = marks.count(marks[-1]) > 1
            votes[{".": ",", ",": "."}[marks[-1]] if repeated else marks[-1]] += 1
    return max(votes, key=lambda mark: votes[mark]) if any(votes.values()) else None


def to_floats(
    column: pd.Series, decimal: str | None, missing: frozenset[str], where: Where
) -> np.ndarray:
    """A column as floats. A cell that is neither a number nor missing is an error."""
    if column.dtype.kind in "iuf":
        return column.to_numpy(dtype=float)
    cells = column.astype("string").str.strip().str.strip('"').fillna("").to_numpy(dtype=object)
    codes, spellings = pd.factorize(cells)
    decimal = decimal or decimal_mark(spellings[:10_000])
    values, signs = np.full(len(spellings), np.nan), set[str]()
    for i, cell in enumerate(spellings):
        if cell in missing:
            continue
        number, sign = without_sign(unicodedata.normalize("NFKC", cell))
        try:
            values[i] = _to_float(number, decimal)
            # Beside 4%, a bare 0.04 may be a fraction; beside $4 it can only be dollars.
            signs |= {sign} if sign or not (values[i] == 0 or values[i] in USUAL_CODES) else set()
            if len(signs - {""}) > 1 or (len(signs) > 1 and signs & {"%", "‰"}):
                raise ValueError("is not in the unit of the cells above. Give them all one unit.")
        except ValueError as error:
            raise DataError(f"{cell!r} in {where(int((codes == i).argmax()))} {error}") from None
    return values[codes]


def _to_float(cell: str, decimal: str | None) -> float:
    if decimal is None and "," in cell and _AMBIGUOUS.fullmatch(cell):
        raise ValueError(
            "could have a decimal comma or a thousands comma. "
            "Give the decimal mark: --decimal , or --decimal . (decimal=)."
        )
    text = cell.replace("−", "-").lower().replace("d", "e")
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    elif text.endswith("-"):
        text = "-" + text[:-1]
    whole, mark, fraction = text.partition(decimal or ".")
    if re.fullmatch(r"[-+]?[1-9](?:\d{0,2}(?:[.,'’ ]\d{3})+|\d?(?:,\d\d)+,\d{3})", whole):
        whole = re.sub(r"[^-+\d]", "", whole)
    try:
        if "_" in text or (decimal == "," and "." in whole):
            raise ValueError
        return float(whole + ("." if mark else "") + fraction)
    except ValueError:
        raise ValueError(
            f"is not a number (the decimal mark is {decimal or '.'!r}). Correct it, or "
            f"if it marks a missing value, say so with --missing {cell!r} (missing=)."
        ) from None
