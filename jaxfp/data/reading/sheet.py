"""A file's cells as a rectangle that remembers which line each row came from."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from jaxfp.data.reading.cells import Kind, to_floats, usual_kind, without_sign
from jaxfp.data.reading.request import Request


@dataclass(frozen=True)
class Sheet:
    request: Request
    frame: pd.DataFrame  # columns are labelled 0, 1, ...
    lines: np.ndarray  # the place in the file of each row, from 1
    headers: list[list[str]]  # rows of names, the likeliest first
    place: str = "line"  # what `lines` counts
    decimal: str | None = None
    blanks: np.ndarray = field(default_factory=lambda: np.empty(0, int))  # blank lines left out
    offset: int = 0  # rows of data above these, when a range was picked

    def __len__(self) -> int:
        return len(self.frame)

    @property
    def width(self) -> int:
        return self.frame.shape[1]

    def name(self, j: int) -> str:
        return self.headers[0][j] if self.headers and j < len(self.headers[0]) else ""

    def label(self, j: int) -> str:
        return f"column {j + 1}" + (f" ({self.name(j)})" if self.name(j) else "")

    def where(self, i: int) -> str:
        return f"{self.place} {self.lines[i]}"

    def first(self, rows: np.ndarray | np.bool_) -> str:
        """Where the first of the marked rows is."""
        return self.where(int(rows.argmax()))

    def note(self, text: str) -> None:
        self.request.note(text)

    def with_column(self, j: int, values: object) -> "Sheet":
        frame = self.frame.copy(deep=False)
        frame[j] = values
        return replace(self, frame=frame)

    def is_numeric(self, j: int) -> bool:
        """Whether the column was parsed as numbers, with no text among them."""
        return self.frame[j].dtype.kind in "iuf"

    def take(self, rows: np.ndarray | slice) -> "Sheet":
        return replace(self, frame=self.frame.iloc[rows], lines=self.lines[rows])

    def kind(self, j: int) -> Kind:
        """What most of a column holds."""
        column = self.frame[j]
        if self.is_numeric(j):
            return Kind.NUMBER if column.notna().any() else Kind.MISSING
        if column.dtype.kind in "mM":
            return Kind.DATE
        sample = column.iloc[:: max(1, len(column) // 100)].dropna()
        sample = sample if len(sample) else column.dropna().iloc[:100]
        return usual_kind((str(cell).strip() for cell in sample), self.request.words)

    def sign(self, j: int) -> str:
        """The currency or percent sign that a column of numbers bears, if any."""
        cells = () if self.is_numeric(j) else self.frame[j].dropna().iloc[:20]
        return max((without_sign(str(cell).strip())[1] for cell in cells), default="")

    def floats(self, j: int) -> np.ndarray:
        def where(i: int) -> str:
            return f"{self.where(i)}, {self.label(j)},"

        return to_floats(self.frame[j], self.decimal, self.request.words, where)


def count(n: int, noun: str) -> str:
    return f"{n:,} {noun}" + ("" if n == 1 else "s")
