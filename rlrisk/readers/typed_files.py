"""Excel workbooks and Parquet files as CSV text. Their libraries are imported only when used."""

import ast
import datetime
import io
import re
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing, contextmanager
from decimal import Decimal
from functools import lru_cache
from itertools import islice
from typing import Any, cast

from rlrisk.errors import RlriskError, listing
from rlrisk.settings.frames import MOST_CELLS, Column, Frame, csv_text, frame_of
from rlrisk.text import check_size, normal_name

ROWS_SAMPLED, ROWS_AT_ONCE = 200, 65_536
_MERGED = re.compile(rb'mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"')
_CALCULATE_ON_LOAD = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")
_FORMULA = re.compile(rb"<(\w+:)?f[ >]")
# A cell that is formatted as a date shows 0 as midnight.
_ZEROS = (0, datetime.time())
# In a number format, quoted or escaped text is only shown.
_LITERAL = re.compile(r'"[^"]*"|[\\_*].')


@contextmanager
def _as(what: str, name: str) -> Iterator[None]:
    try:
        # openpyxl warns of styles and extensions that it drops.
        with warnings.catch_warnings(action="ignore"):
            yield
    except RlriskError:
        raise
    except Exception:  # These libraries raise many kinds for a damaged file.
        raise RlriskError(f"{name} is damaged or not {what}. Save it again, or as CSV.") from None


# A run asks for its table several times, and these formats are slow to convert.
@lru_cache(1)
def worksheet_text(data: bytes, name: str, wanted: str | None) -> tuple[str, str]:
    """The sheet's name in messages, and its text. Row n is line n."""
    import openpyxl

    def workbook(values: bool) -> Any:
        return closing(openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=values))

    with _as("an .xlsx workbook", name), workbook(values=True) as book:
        sheet = _chosen(book.worksheets, name, wanted)
        place = f"{name}, sheet '{sheet.title}'" if len(book.worksheets) > 1 else name
        blank: set[str] = set()
        placeholders = (None, *_ZEROS) if _awaits_calculation(data) else (None,)
        text = csv_text(_rows(sheet, placeholders, blank), place)
        if blank:
            with workbook(values=False) as formulas:
                _check_calculated(formulas[sheet.title], blank, place)
    return place, text


def _awaits_calculation(data: bytes) -> bool:
    """Whether the workbook has formulas, and asks whoever opens it to calculate them.

    XlsxWriter then stores 0 as each one's value. A spreadsheet drops the request when it saves.
    openpyxl cannot tell, since it reports the request where there is none.
    """
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = [name for name in archive.namelist() if name.endswith(".xml")]
        return any(
            _CALCULATE_ON_LOAD.search(archive.read(name)) for name in parts if "workbook" in name
        ) and any(_FORMULA.search(archive.read(name)) for name in parts if "sheet" in name)


def _chosen(sheets: list[Any], name: str, wanted: str | None) -> Any:
    for sheet in sheets:
        # Some programs state a wrong size, which would cut the table short.
        sheet.reset_dimensions()
    if wanted is not None:
        for sheet in sheets:
            if normal_name(sheet.title).casefold() == normal_name(wanted).casefold():
                return sheet
        titles = listing(sheet.title for sheet in sheets)
        raise RlriskError(f"{name} has no sheet '{wanted}'. Set problem.sheet to one of: {titles}.")
    tables = [sheet for sheet in sheets if sheet.sheet_state == "visible" and _holds_table(sheet)]
    if len(tables := tables or sheets) > 1:
        titles = listing(sheet.title for sheet in tables)
        raise RlriskError(f"{name} has several sheets. Set problem.sheet to one of: {titles}.")
    return tables[0]


def _holds_table(sheet: Any) -> bool:
    """Whether a sheet has a table, unlike an empty one or one with a column of notes."""
    rows = islice(sheet.iter_rows(values_only=True), ROWS_SAMPLED)
    return sum(len(row) - row.count(None) > 1 for row in rows) > 1


def _rows(sheet: Any, placeholders: tuple[Any, ...], blank: set[str]) -> Iterator[list[Any]]:
    """Yield each row's values. Cells that store one of the `placeholders` are added to `blank`."""
    from openpyxl.cell.read_only import EMPTY_CELL

    width, merged = 0, _merged(sheet)
    spanning: list[tuple[int, int, int, Any]] = []
    for number, row in enumerate(sheet.iter_rows(), 1):
        values = [_shown(cell) for cell in row]
        spanning = [each for each in spanning if each[2] >= number]
        spanning += [(*area, values[area[0] - 1]) for area in merged[number] if area[0] <= len(row)]
        for left, right, _, value in spanning:
            values += [None] * (right - len(values))
            values[left - 1 : right] = [value] * (right - left + 1)
        stored = (cell for cell in row if cell is not EMPTY_CELL and cell.data_type in ("n", "d"))
        blank.update(cell.coordinate for cell in stored if cell.value in placeholders)
        while values and values[-1] is None:
            values.pop()
        # A workbook does not store the empty cells that end a row.
        width = max(width, len(values))
        yield values and values + [None] * (width - len(values))


def _merged(sheet: Any) -> defaultdict[int, list[tuple[int, int, int]]]:
    """Find the merged cells.

    By first row: the first and last column and the last row of cells that share one value.
    """
    from openpyxl.utils import range_boundaries

    # openpyxl tells of merged cells only when it holds every cell in memory.
    with sheet._get_source() as source:
        areas = _MERGED.findall(source.read())
    merged = defaultdict(list)
    for left, top, right, bottom in (range_boundaries(area.decode()) for area in areas):
        # Across from the first column is a title, which must not pass for a header.
        if left > 1 or right == 1:
            merged[top].append((left, right, bottom))
    return merged


def _shown(cell: Any) -> Any:
    """Give a cell's value.

    A percentage keeps its sign, which tells a reader of returns what the number means.
    """
    value = cell.value
    if type(value) in (int, float) and "%" in _LITERAL.sub("", cell.number_format):
        return f"{Decimal(repr(value)).scaleb(2):f}%"
    return value


def _check_calculated(sheet: Any, blank: set[str], place: str) -> None:
    sheet.reset_dimensions()
    for row in sheet.iter_rows():
        for cell in row:
            if cell.data_type == "f" and cell.coordinate in blank:
                raise RlriskError(
                    f"{place}, cell {cell.coordinate}: this formula has never been calculated. "
                    "Open the workbook in a spreadsheet, recalculate it and save it."
                )


@lru_cache(1)
def parquet_frame(data: bytes, name: str) -> Frame:
    try:
        import pyarrow
        from pyarrow import parquet
    except ImportError:
        raise RlriskError(
            f"{name}: Parquet needs pyarrow. In a clone, run: "
            'pip install -c constraints.txt ".[parquet]"'
        ) from None
    with _as("a Parquet file", name):
        file = parquet.ParquetFile(pyarrow.BufferReader(data))
        about = file.metadata
        groups = map(about.row_group, range(about.num_row_groups))
        check_size(f"{name}, unpacked,", "table", sum(group.total_byte_size for group in groups))
        if about.num_rows * about.num_columns > MOST_CELLS:
            raise RlriskError(
                f"{name}: the limit is {MOST_CELLS:,} cells. Remove rows or unused columns."
            )
        return _arrow_frame(file.read(use_threads=False), name)


def _arrow_frame(table: Any, name: str) -> Frame:
    """Convert an Arrow table.

    pandas stores its index as last columns, and notes beside the table what they were.
    """
    notes = table.schema.pandas_metadata or {}
    described = {each.get("field_name"): each for each in notes.get("columns", [])}
    levels = [level["name"] for level in notes.get("column_indexes", [])]
    index, columns = [], []
    for field, column in zip(table.column_names, table.columns, strict=True):
        about = described.get(field, {})
        if str(about.get("numpy_type")).startswith("period"):
            raise RlriskError(f"{name} holds pandas periods. Save it after to_timestamp().")
        if field in notes.get("index_columns", []):
            index.append(Column((about.get("name"),), _arrow_values(column)))
        else:
            names = ast.literal_eval(field) if len(levels) > 1 else (field,)
            columns.append(Column(names, cast(Any, _in_parts(column))))
    for counted in notes.get("index_columns", []):
        # Evenly spaced numbers are stored as a range.
        if isinstance(counted, dict):
            values = range(counted["start"], counted["stop"], counted["step"])
            index += [Column((counted["name"],), values)] * (len(values) == table.num_rows)
    return frame_of(index, columns, levels, name)


def _in_parts(column: Any) -> Iterator[Any]:
    """A column's values. As Python objects, all at once would take many times the memory."""
    for first in range(0, len(column), ROWS_AT_ONCE):
        yield from _arrow_values(column.slice(first, ROWS_AT_ONCE))


def _arrow_values(column: Any) -> list[Any]:
    import pyarrow
    from pyarrow import compute

    if pyarrow.types.is_timestamp(column.type):
        # Nanoseconds and time zones would be converted by way of pandas.
        local = compute.local_timestamp(column) if column.type.tz else column
        return local.cast(pyarrow.timestamp("us"), safe=False).to_pylist()
    if pyarrow.types.is_float32(column.type):
        column = column.cast(pyarrow.string()).cast(pyarrow.float64())
    return column.to_pylist()
