"""Delimited text as spreadsheets save it: any delimiter, title rows, decimal commas."""

import csv
import io
import re
from array import array
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import count, islice
from pathlib import Path

import numpy as np

from rlrisk.arrays import Floats, Ints
from rlrisk.errors import RlriskError, listing, warn
from rlrisk.readers.cells import Doubt, decimal_mark, to_numbers
from rlrisk.readers.tables import Origin, Table, read_table
from rlrisk.settings.frames import MOST_CELLS
from rlrisk.settings.problems import TableSettings
from rlrisk.text import looks_garbled, normal_name

MOST_TITLE_ROWS = 50
HEADER_WITHIN = 1_000_000
_STATE_THE_ENCODING = (
    "save it as UTF-8, or name its code page in problem.encoding, such as cp1250, cp1251 or gbk"
)


@dataclass(frozen=True)
class Sheet:
    origin: Origin
    delimiter: str
    guessed_at: int
    """As in `Text`."""
    header_line: int
    header: list[str]
    """Expected names in their expected spelling, and others as typed."""
    lines: Sequence[int]
    cells: list[str]
    """Row after row, each as long as the header."""
    settled: bool = False
    """Whether a run was trained on it, so that a doubtful reading must stand as it was."""

    @property
    def path(self) -> str:
        """The table's name in messages."""
        return self.origin.name

    def fault(self, row: int | None, reason: str) -> RlriskError:
        """Make an error that names the row's place. Row None is the header."""
        line = self.header_line if row is None else self.lines[row]
        return RlriskError(f"{self.origin.place(line)}: {reason}")

    def column(self, name: str) -> list[str]:
        if name not in self.header:
            raise self.fault(
                None, f"no column '{name}' among {listing(self.header)}. Add or rename one."
            )
        if self.header.count(name) > 1:
            raise self.fault(None, f"two columns are '{name}'. Keep one.")
        self._check_legible(None, name)
        return self.cells[self.header.index(name) :: len(self.header)]

    def labels(self, name: str, numbering: dict[str, int]) -> Ints:
        """The number of each row's label. New labels are added to `numbering`."""
        cells = self.column(name)
        typed: dict[str, int] = defaultdict(count().__next__)
        order = np.fromiter(map(typed.__getitem__, cells), np.int64, len(cells))
        numbers = []
        for cell in typed:
            if not (label := normal_name(cell)):
                raise self.fault(cells.index(cell), f"{name} is empty. Fill it in on every row.")
            if self.guessed_at and looks_garbled(label):
                self._check_legible(cells.index(cell), label)
            numbers.append(numbering.setdefault(label, len(numbering)))
        return np.array(numbers)[order]

    def _check_legible(self, row: int | None, name: str) -> None:
        if self.guessed_at and not self.settled and looks_garbled(name):
            raise self.fault(
                row,
                f"the encoding is not UTF-8 (see line {self.guessed_at}), and Windows-1252 makes "
                f"this name '{name[:40]}'. To read the file, {_STATE_THE_ENCODING}.",
            )

    def numbers(self, *names: str, infinite: str | None = None) -> list[Floats]:
        """Read columns of numbers together, because one can show how the others mark decimals.

        Only the column named by `infinite` may hold ±∞.
        """
        columns = [self.column(name) for name in names]
        mark = decimal_mark(columns, points_are_usual=self.delimiter == ",")
        if isinstance(mark, Doubt):
            finding = f"the mark in '{mark.cell.strip()[:40]}' could separate decimals or thousands"
            fault = self.fault(
                mark.row,
                f"{finding}. Use one decimal mark throughout and no thousands separators; "
                "if these are decimals, add a 0.",
            )
            # Semicolons and commas are the signs of a spreadsheet that groups with points.
            if (self.delimiter == ";" and not self.settled) or any(
                "," in "".join(cells) for cells in columns
            ):
                raise fault
            warn(f"{fault} It was read as a decimal point.")
            mark = "."
        found = [to_numbers(cells, mark) for cells in columns]
        for name, cells, values in zip(names, columns, found, strict=True):
            wrong = np.isnan(values) if name == infinite else ~np.isfinite(values)
            if len(bad := np.flatnonzero(wrong)):
                cell = cells[bad[0]].strip()[:40]
                raise self.fault(
                    bad[0], f"{name} is '{cell}'. Write a finite number, like 0.25, 1/4 or 25%."
                )
        return found

    def warn_of_guess(self) -> None:
        """Warn if the encoding was guessed. Call it once all the columns have been accepted."""
        if self.guessed_at:
            warn(
                f"{self.path}, line {self.guessed_at}: the encoding is not UTF-8, so it was read "
                f"as Windows-1252. If names look wrong, {_STATE_THE_ENCODING}."
            )


def read_sheet(
    source: Table | Path,
    kind: str,
    expected: Collection[str],
    other_names: Collection[str] = (),
) -> Sheet:
    """Read a table's header and cells.

    The header is the early row that holds most of the `expected` column names.

    `source` is what `read_table` gave, or else a file. `other_names` also show a header,
    if it has several names, and are left as typed.
    """
    if not isinstance(source, Table):
        source = read_table(TableSettings(name=kind, path=str(source)), kind)
    return next(read_sheets(source, expected, other_names))


def read_sheets(
    source: Table,
    expected: Collection[str],
    other_names: Collection[str] = (),
    cells_at_once: int | None = None,
) -> Iterator[Sheet]:
    """Read a table as `read_sheet` does, in parts of about so many cells under one header."""
    origin, text, guessed_at = source
    path = origin.name
    spellings = {squeezed(name): name for name in expected}
    known = {*spellings, *map(squeezed, other_names)}
    matches, header_line, delimiter, header = (0, 0), 0, ",", []
    for candidate in ",;\t|":
        for line, cells in islice(_early_rows(text, candidate), MOST_TITLE_ROWS):
            typed = {squeezed(cell) for cell in cells}
            own, either = len(typed & spellings.keys()), len(typed & known)
            # A row of data may well hold an `a` and an `s`.
            if (found := (either if either > 2 else own, own)) > matches:
                matches, header_line, delimiter, header = found, line, candidate, cells
    if not header:
        cure = ", or give your own names in problem.columns" * bool(other_names)
        raise RlriskError(
            f"{path}: no header row. Begin with the columns {listing(expected)}{cure}."
        )
    while not normal_name(header[-1]):
        header.pop()
    names = [spellings.get(squeezed(cell), normal_name(cell)) for cell in header]
    is_empty = True
    for lines, cells in _body_parts(origin, text, delimiter, header_line, header, cells_at_once):
        if lines:
            is_empty = False
            yield Sheet(origin, delimiter, guessed_at, header_line, names, lines, cells)
    if is_empty:
        raise RlriskError(f"{path}: there are no rows under the header. Add some.")


def _early_rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    start = io.StringIO(text[:HEADER_WITHIN])
    reader = csv.reader(start, delimiter=delimiter, skipinitialspace=True)
    try:
        yield from ((reader.line_num, row) for row in reader if "".join(row).strip())
    except csv.Error:
        return


def read_body(
    origin: Origin, text: str, delimiter: str, header_line: int, header: list[str]
) -> tuple[Sequence[int], list[str]]:
    """The line of each row under the header, and their cells."""
    return next(_body_parts(origin, text, delimiter, header_line, header, None))


def _body_parts(
    origin: Origin,
    text: str,
    delimiter: str,
    header_line: int,
    header: list[str],
    cells_at_once: int | None,
) -> Iterator[tuple[Sequence[int], list[str]]]:
    # StringIO would take four bytes a character.
    stream = io.TextIOWrapper(io.BytesIO(text.encode(errors="replace")), "utf-8")
    rest = islice(stream, header_line, None)
    reader = csv.reader(rest, delimiter=delimiter, skipinitialspace=True)
    width, plain_header = len(header), [squeezed(cell) for cell in header]
    # Only a row that begins like this can be empty or the header again.
    unusual = {"", header[0], f"\ufeff{header[0]}"}
    lines, cells, ended = array("q"), [], header_line

    def fault(reason: str) -> RlriskError:
        return RlriskError(f"{origin.place(line)}: {reason}")

    try:
        for row in reader:
            line, ended = ended + 1, header_line + reader.line_num
            if ended > line and any(_holds_rows(cell, delimiter, width) for cell in row):
                raise fault("a quote opens here and takes in the rows below. Close or remove it.")
            if len(row) != width or row[0] in unusual or row[0].isspace():
                if not "".join(row).strip():
                    continue
                if (
                    row[0]
                    and row[0] in unusual
                    and list(map(squeezed, row[:width])) == plain_header
                ):
                    continue
                if "".join(row[width:]).strip():
                    raise fault(
                        f"more cells than the header's {width}. "
                        f"Put quotes round any value that contains {delimiter!r}."
                    )
                if len(row) == 1 < width:
                    raise fault(
                        f"'{row[0][:40]}' is one cell, and the header has {width}. "
                        f"Separate cells with {delimiter!r}, or delete the line."
                    )
                row = row[:width] + [""] * (width - len(row))
            lines.append(line)
            cells += row
            if len(cells) > MOST_CELLS:
                raise fault(f"the limit is {MOST_CELLS:,} cells. Remove rows or unused columns.")
            if cells_at_once and len(cells) >= cells_at_once:
                yield lines, cells
                lines, cells = array("q"), []
    except csv.Error as error:
        line = ended + 1
        raise fault(f"{error}. Check the quotes.") from None
    yield lines, cells


def _holds_rows(cell: str, delimiter: str, width: int) -> bool:
    return any(line.count(delimiter) >= max(width - 2, 1) for line in cell.split("\n")[1:])


def squeezed(name: str) -> str:
    return re.sub(r"[\s_.-]", "", normal_name(name).casefold())
