"""A log's columns beyond the step itself, each held as one number a row."""

import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np

from rlrisk.arrays import Floats, Ints
from rlrisk.errors import RlriskError
from rlrisk.readers.cells import to_numbers
from rlrisk.readers.dates import Dates, is_date, read_dates
from rlrisk.readers.sheet import Sheet

CELLS_SAMPLED = 500
# Dates that are not in ISO form are slow to read.
MOST_SPELLED_DATES = 20_000
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_TIME_WORDS = {
    "t", "ts", "time", "timestamp", "timestep", "step", "stage", "tick", "period", "seq",
    "date", "datetime", "hour", "day", "week", "month", "year", "round", "turn",
}  # fmt: skip
Kind = Literal["number", "date", "text"]


@dataclass(frozen=True)
class Column:
    header: str
    kind: Kind
    values: Floats
    """NaN for a missing number or date. Each text has a number, in the order of first use."""
    texts: Sequence[str] = ()
    """The first texts, by their numbers."""
    role: str | None = None
    """What `problem.columns` says that it is."""

    @cached_property
    def words(self) -> set[str]:
        return words_of(self.header)

    @property
    def is_time(self) -> bool:
        is_named = self.role == "time" or bool(self.words & _TIME_WORDS)
        return self.kind == "date" or (self.kind == "number" and is_named)

    @cached_property
    def is_whole(self) -> bool:
        return bool((self.values == self.values.round()).all())

    def of_rows(self, rows: Ints) -> Self:
        return replace(self, values=self.values[rows])

    def shown(self, value: float) -> str:
        if self.kind == "text":
            return f"'{self.texts[int(value)][:40]}'" if value < len(self.texts) else "another text"
        return "empty" if np.isnan(value) else f"{value:.4g}"


def words_of(name: str) -> set[str]:
    return set(re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))


@dataclass
class ColumnReader:
    """Reads the column at one place from each part of a log. No cell of it is ever refused."""

    first: Sheet
    place: int
    parts: list[Floats] = field(default_factory=list)

    def __post_init__(self) -> None:
        cells = self._cells(self.first)
        sample = [cell for cell in cells if cell.strip()][:CELLS_SAMPLED]
        self.header, self.texts = self.first.header[self.place], list(dict.fromkeys(cells))
        self.mark = "," if self.first.delimiter != "," and "," in "".join(sample) else "."
        self.kind: Kind = "text"
        if 2 * np.isfinite(to_numbers(sample, self.mark)).sum() > len(sample):
            self.kind = "number"
        elif sample and all(map(is_date, sample[:20])):
            self.kind = "date"

    def read(self, sheet: Sheet) -> None:
        cells = self._cells(sheet)
        if self.kind == "number":
            values = to_numbers(cells, self.mark)
            self.parts.append(np.where(np.isfinite(values), values, np.nan))
        elif self.kind == "date":
            self.parts.append(_seconds(sheet, cells))
        else:
            # There may be millions of texts, and only which rows share one matters.
            self.parts.append(np.fromiter(map(hash, cells), np.float64, len(cells)))

    def column(self) -> Column:
        values = np.concatenate(self.parts)
        if self.kind != "text":
            return Column(self.header, self.kind, values)
        return Column(self.header, "text", 1.0 * by_first_use(values), self.texts[:CELLS_SAMPLED])

    def _cells(self, sheet: Sheet) -> list[str]:
        return sheet.cells[self.place :: len(sheet.header)]


def by_first_use(values: Floats | Ints) -> Ints:
    """Number the distinct values from 0, in the order in which they first occur."""
    opens = np.r_[True, values[1:] != values[:-1]]
    _, first, number = np.unique(values[opens], return_index=True, return_inverse=True)
    return first.argsort().argsort()[number][np.cumsum(opens) - 1]


def _seconds(sheet: Sheet, cells: list[str]) -> Floats:
    """Read dates as seconds since 1970, or as NaN if they cannot all be read."""
    dates: Dates = np.full(len(cells), np.datetime64("NaT", "us"))
    # NumPy warns that it converts time zones.
    with suppress(ValueError, RlriskError), warnings.catch_warnings(action="ignore"):
        if _ISO_DATE.match(cells[0]):
            dates = np.array(cells, "datetime64[us]")
        elif len(set(cells)) <= MOST_SPELLED_DATES:
            dates = read_dates(sheet, cells, None)
    return (dates - np.datetime64(0, "s")) / np.timedelta64(1, "s")
