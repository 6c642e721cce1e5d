"""Typed tables, such as DataFrames, as the CSV text that is read and stored in their place."""

import csv
import datetime
import io
import sys
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from rlrisk.text import check_size

MOST_CELLS = 100_000_000
# An index of whole numbers only counts the rows, unless they are as large as the month 190001.
SMALLEST_DATE = 100_000


class Frame(NamedTuple):
    text: str
    header_lines: int


class Column(NamedTuple):
    names: tuple[Any, ...]
    """One for each level of the header."""
    values: Sequence[Any]


def cell_text(value: Any) -> str:
    """A number in the fewest digits that give it back exactly. Empty if it is missing."""
    if isinstance(value, float | np.floating):
        return "" if value != value else str(value).removesuffix(".0")
    if isinstance(value, datetime.datetime):
        # The day is the local one, whatever the time zone.
        return value.replace(tzinfo=None).isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    # A row keeps to one line, so that its number is the user's.
    return "" if value is None else " ".join(str(value).splitlines())


def csv_text(rows: Iterable[Iterable[Any]], source: str) -> str:
    stream = io.StringIO()
    writer, size = csv.writer(stream, lineterminator="\n"), 0
    for row in rows:
        size += writer.writerow(map(cell_text, row))
        check_size(source, "table", size)
    return stream.getvalue()


def frame_of(
    index: Sequence[Column], columns: Sequence[Column], levels: Sequence[Any], source: str
) -> Frame:
    """Laid out as by pandas' `to_csv`. `levels` names the levels of the header."""
    taken = {column.names for column in columns}
    index = [each for each in index if each.names not in taken and not _counts_rows(each)]
    corner = [_index_name(each) for each in index]
    if len(levels) > 1:
        header = [
            [level, *[""] * len(index)][: len(index)] + [each.names[depth] for each in columns]
            for depth, level in enumerate(levels)
        ]
        header += [corner + [""] * len(columns)] * any(corner)
    else:
        header = [corner + [each.names[0] for each in columns]]
    body = zip(*(each.values for each in (*index, *columns)), strict=True)
    return Frame(csv_text(header, source) + csv_text(body, source), len(header))


def _counts_rows(index: Column) -> bool:
    whole = all(isinstance(value, int | np.integer) for value in index.values)
    return index.names == (None,) and whole and min(index.values, default=0) < SMALLEST_DATE


def _index_name(index: Column) -> Any:
    if index.names != (None,):
        return index.names[0]
    return "Date" if any(isinstance(value, datetime.date) for value in index.values) else ""


def is_pandas(value: Any) -> bool:
    """Whoever made a DataFrame or a Series has imported pandas."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.DataFrame | pandas.Series)


def pandas_frame(given: Any, source: str) -> Frame:
    if given.ndim == 1:
        given = given.to_frame("value" if given.name is None else given.name)
    nested = given.columns.nlevels > 1
    index = [
        Column((name,), _values(given.index.get_level_values(level)))
        for level, name in enumerate(given.index.names)
    ]
    columns = [Column(name if nested else (name,), _values(each)) for name, each in given.items()]
    return frame_of(index, columns, given.columns.names, source)


def _values(series: Any) -> list[Any]:
    array = series.array
    if str(array.dtype).startswith("period"):
        array = array.to_timestamp(how="end").normalize()
    # As a double, the single 0.1 would show eight digits that nobody meant.
    values = list(array) if str(array.dtype).lower() == "float32" else array.astype(object).tolist()
    for place in np.flatnonzero(array.isna()):
        values[place] = None
    return values
