"""The arguments of one call of `read`, and its account of what it does."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Integral

import numpy as np

from jaxfp.data.reading.cells import MISSING
from jaxfp.data.reading.opening import Source, name_of
from jaxfp.errors import DataError

Column = str | int
Columns = Column | Sequence[Column] | None
Rows = str | tuple[int | None, int | None]
_SWITCHES = "reverse ensemble log transpose sort drop_overlap unroll replicates"


@dataclass
class Request:
    path: Source
    column: Columns
    time: Columns
    time_unit: str | None
    reverse: bool
    missing: object
    ensemble: bool
    id: Column | None
    rows: Rows | None
    every: int
    log: bool
    date_order: str | None
    blank_lines: str
    transpose: bool
    sheet: Column | None
    separator: str | None
    decimal: str | None
    encoding: str | None
    header: bool | None
    skip: int
    inputs: object
    sort: bool
    drop_overlap: bool
    unroll: bool
    replicates: bool
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.name = name_of(self.path)
        self._check_types()
        if self.date_order not in (None, "dmy", "mdy"):
            raise DataError(f"date_order must be 'dmy' or 'mdy', not {self.date_order!r}.")
        if self.blank_lines not in ("skip", "missing", "split"):
            raise DataError(
                f"blank_lines must be 'skip', 'missing' or 'split', not {self.blank_lines!r}."
            )
        if self.id is not None and (self.ensemble or self.blank_lines == "split"):
            raise DataError(
                "--id already divides the series. Leave out --ensemble and --blank-lines."
            )
        if self.unroll and self.ensemble:
            raise DataError("--unroll joins the columns and --ensemble keeps them apart. Give one.")
        if self.sort and self.drop_overlap:
            raise DataError("--drop-overlap goes by the order of the file. Leave out --sort.")
        # Codes for a missing value. As numbers, -999 also matches -999.0.
        self.codes, self.words = list[float](), MISSING
        for code in map(str, as_list(self.missing)):
            try:
                self.codes.append(float(code.replace(",", ".")))
            except ValueError:
                self.words |= {code.strip()}

    def _check_types(self) -> None:
        given = vars(self)
        for key in ("separator", "decimal", "encoding", "date_order", "blank_lines"):
            if not isinstance(given[key], str | None):
                raise DataError(f"{key} must be text, not {given[key]!r}.")
        for key in _SWITCHES.split():
            if not isinstance(given[key], Integral | np.bool_ | None):
                raise DataError(f"{key} must be True or False, not {given[key]!r}.")
        for key, least in (("every", 1), ("skip", 0)):
            if not isinstance(given[key], Integral) or given[key] < least:
                raise DataError(
                    f"{key} must be a whole number from {least} up, not {given[key]!r}."
                )

    def note(self, text: str) -> None:
        self.notes.append(text)

    @cached_property
    def input_columns(self) -> Mapping[str, Column]:
        if isinstance(self.inputs, Mapping):
            return self.inputs
        return {str(name): name for name in as_list(self.inputs)}

    def mentioned(self) -> set[str]:
        """Every name by which a column is asked for, in folded case."""
        columns = *as_list(self.column), *as_list(self.time), *as_list(self.id)
        texts = (str(one).casefold() for one in (*columns, *self.input_columns.values()))
        return {name.strip() for text in texts for name in (text, *text.split(","))}


def as_list(given: object) -> list[Column]:
    """None, one thing, or a sequence."""
    return [] if given is None else np.array(given, dtype=object, ndmin=1).tolist()
