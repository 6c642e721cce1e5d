"""Delimited text as spreadsheets save it: any delimiter, title rows, decimal commas."""

import csv
import io
import math
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from rlrisk.arrays import Floats
from rlrisk.errors import RlriskError, listing
from rlrisk.text import read_text

MOST_TITLE_ROWS = 50
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


@dataclass(frozen=True)
class Sheet:
    path: Path
    header_line: int
    lines: list[int]
    columns: dict[str, Sequence[str]]

    def fault(self, row: int, reason: str) -> RlriskError:
        return RlriskError(f"{self.path}, line {self.lines[row]}: {reason}")

    def numbers(self, *names: str) -> list[Floats]:
        """Read together, because one column can show how the others mark decimals."""
        self._check_decimal_marks(names)
        return [self._number_column(name) for name in names]

    def _number_column(self, name: str) -> Floats:
        values = np.array([_number(cell) for cell in self.columns[name]])
        if len(bad := np.flatnonzero(~np.isfinite(values))):
            cell = self.columns[name][bad[0]]
            raise self.fault(
                bad[0], f"{name} is '{cell[:40]}'. Write a finite number, like 0.25, 1/4 or 25%."
            )
        return values

    def _check_decimal_marks(self, names: Sequence[str]) -> None:
        def marked(mark: str) -> list[tuple[int, str]]:
            return [(i, c) for name in names for i, c in enumerate(self.columns[name]) if mark in c]

        commas = marked(",")
        points = marked(".") if commas else []
        if commas and (points or all(_MAYBE_THOUSANDS.fullmatch(cell) for _, cell in commas)):
            # The rarer mark is the likelier mistake.
            row, cell = min(commas, points or commas, key=len)[0]
            raise self.fault(
                row,
                f"the mark in '{cell[:40]}' could separate decimals or thousands. "
                "Use one decimal mark throughout, and no thousands separators.",
            )


def _number(cell: str) -> float:
    text = cell.replace(",", ".").replace("−", "-")
    try:
        if text.endswith("%"):
            return float(text[:-1]) / 100
        numerator, slash, denominator = text.partition("/")
        return float(numerator) / float(denominator) if slash else float(text)
    except (ValueError, ZeroDivisionError):
        return math.nan


def read_sheet(path: Path, kind: str, expected: Collection[str]) -> Sheet:
    """The header is the early row that holds most of the `expected` column names."""
    text = read_text(path, kind)
    spellings = {_squeezed(name): name for name in expected}
    matches, header_line, delimiter = 0, 0, ","
    for candidate in ",;\t|":
        for line, cells in islice(_rows(text, candidate, path, strict=False), MOST_TITLE_ROWS):
            if (found := len({_squeezed(cell) for cell in cells} & spellings.keys())) > matches:
                matches, header_line, delimiter = found, line, candidate
    if not matches:
        raise RlriskError(f"{path}: no header row. Begin with the columns {listing(expected)}.")

    rows = (row for row in _rows(text, delimiter, path, strict=True) if row[0] >= header_line)
    _, header = next(rows)
    names = [spellings.get(_squeezed(cell), cell) for cell in header]
    if repeated := [name for name in expected if names.count(name) > 1]:
        raise RlriskError(f"{path}, line {header_line}: two columns are '{repeated[0]}'. Keep one.")
    width = max(i for i, name in enumerate(names) if name) + 1
    lines: list[int] = []
    columns: list[list[str]] = [[] for _ in range(width)]
    for line, cells in rows:
        if cells == header:
            continue
        if any(cells[width:]):
            raise RlriskError(
                f"{path}, line {line}: more cells than the header's {width}. "
                f"Put quotes round any value that contains {delimiter!r}."
            )
        lines.append(line)
        for column, cell in zip(columns, cells + [""] * (width - len(cells)), strict=False):
            column.append(cell)
    if not lines:
        raise RlriskError(f"{path}: there are no rows under the header. Add some.")
    return Sheet(path, header_line, lines, dict(zip(names, columns, strict=False)))


def _rows(text: str, delimiter: str, path: Path, strict: bool) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            if any(cells := [cell.strip() for cell in row]):
                yield reader.line_num, cells
    except csv.Error as error:
        if strict:
            raise RlriskError(f"{path}, line {reader.line_num}: {error}. Check quotes.") from None


def _squeezed(name: str) -> str:
    return re.sub(r"[\s_-]", "", name.casefold())
