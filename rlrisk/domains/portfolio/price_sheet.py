"""Where the table lies in a price file: its column of dates, its header rows and its last row."""

import csv
import io
import re
from collections.abc import Iterator
from functools import cache
from itertools import groupby, islice
from typing import NamedTuple

import numpy as np

from rlrisk.domains.portfolio.quotes import PRICE_NAMES, QUOTE_NAMES, plain
from rlrisk.domains.portfolio.settings import PortfolioSettings
from rlrisk.errors import RlriskError, listing, warn
from rlrisk.readers.dates import is_date, unix_date
from rlrisk.readers.sheet import HEADER_WITHIN, MOST_TITLE_ROWS, Sheet, read_body
from rlrisk.readers.tables import Origin, read_table
from rlrisk.text import normal_name

KIND = "price file"
DATES_WITHIN_COLUMNS = 10
# So many dated rows in succession are the table, and not a title that gives its period.
DATED_RUN = 5
# Binance's candles come without a header.
BINANCE = (
    "open_time", "open", "high", "low", "close", "volume", "close_time", "quote_volume",
    "count", "taker_buy_volume", "taker_buy_quote_volume", "ignore",
)  # fmt: skip
_NUMBER = re.compile(r"\W{0,3}\d[\d.,'\s]*(e[-+]?\d+)?\W{0,3}", re.IGNORECASE)


class PriceSheet(NamedTuple):
    sheet: Sheet
    date_place: int
    ticker_fields: dict[str, tuple[str, str]]
    """Under a header of two rows, the ticker and the field of each column, such as AAPL, Close."""


class _Row(NamedTuple):
    line: int
    """Where it ends."""
    cells: list[str]


class _Start(NamedTuple):
    delimiter: str
    date_place: int
    above: list[_Row]
    first: _Row


def read_price_sheet(settings: PortfolioSettings) -> PriceSheet:
    origin, text, guessed_at = read_table(settings, KIND)
    start = _start(origin, text[:HEADER_WITHIN], settings.date_column)
    header, names, ticker_fields = _header(origin, start)
    # pandas leaves the tickers of a stacked table without a name.
    for place, name in enumerate(names):
        if not name and place != start.date_place and _cell(start.first, place)[:1].isalpha():
            names[place] = f"column {place + 1}"
    text = _first_table(origin, text, start)
    header_end = start.above[-1].line if start.above else 0
    body = read_body(origin, text, start.delimiter, header_end, header.cells)
    sheet = Sheet(origin, start.delimiter, guessed_at, max(header.line, 1), names, *body)
    return PriceSheet(sheet, start.date_place, ticker_fields)


def _rows(text: str, delimiter: str) -> Iterator[_Row]:
    # StringIO would take four bytes a character.
    stream = io.TextIOWrapper(io.BytesIO(text.encode(errors="replace")), "utf-8")
    reader = csv.reader(stream, delimiter=delimiter, skipinitialspace=True)
    try:
        yield from (_Row(reader.line_num, row) for row in reader if any(map(str.strip, row)))
    except csv.Error:
        return


def _cell(row: _Row, place: int) -> str:
    return normal_name(row.cells[place]) if place < len(row.cells) else ""


def _beside(row: _Row, date_place: int) -> list[str]:
    cells = (normal_name(cell) for place, cell in enumerate(row.cells) if place != date_place)
    return [cell for cell in cells if cell]


def _mostly_numbers(cells: list[str]) -> bool:
    return 2 * sum(bool(_NUMBER.fullmatch(cell)) for cell in cells) >= max(len(cells), 1)


def _start(origin: Origin, text: str, date_column: str | None) -> _Start:
    """Find the first row of values, by the dates that run down one column."""
    found = []
    for delimiter in ",;\t|":
        rows = list(islice(_rows(text, delimiter), MOST_TITLE_ROWS + 2 * DATED_RUN))
        for place in _date_places(rows, date_column):
            if run := _dated_run(rows, place):
                first, length, spelled = run
                while first and _is_misdated(rows[:first], place):
                    first -= 1
                width = max((len(_beside(row, place)) for row in rows[:first]), default=0)
                # A wrong delimiter can leave a date in a cell, but it does not split the header.
                named = min(width, len(rows[first].cells) - 1)
                rank = (named > 0, length, spelled, named, -place)
                found.append((rank, _Start(delimiter, place, rows[:first], rows[first])))
    if found:
        return max(found, key=lambda each: each[0])[1]
    if date_column:
        raise RlriskError(
            f"{origin.name}: found no column '{date_column}' with dates like 2024-01-31 under it. "
            "Correct problem.date_column, or remove it."
        )
    raise RlriskError(
        f"{origin.name}: found no column of dates with values beside it. Give a row like "
        "Date,AAPL,MSFT and under it rows like 2024-01-31,184.4,397.6. In a spreadsheet, "
        "format the dates as dates. If they are there, name their column in problem.date_column."
    )


def _date_places(rows: list[_Row], date_column: str | None) -> set[int]:
    if date_column is None:
        return set(range(DATES_WITHIN_COLUMNS))
    wanted = normal_name(date_column).casefold()
    cells = (each for row in rows for each in enumerate(row.cells))
    return {place for place, cell in cells if normal_name(cell).casefold() == wanted}


def _dated_run(rows: list[_Row], place: int) -> tuple[int, int, bool] | None:
    """The first row and the length of the first long run of dates, and if they are spelled out."""
    cells = [_cell(row, place) if len(row.cells) > 1 else "" for row in rows]
    times = [float(cell) for cell in cells if unix_date(cell)]
    # Volumes can be as large as Unix times, but they are in no order.
    steps = np.diff(times)
    spelled = len(times) < 2 or max(np.mean(steps >= 0), np.mean(steps <= 0)) < 0.9
    dated = [is_date(cell) if spelled else bool(unix_date(cell)) for cell in cells]
    runs = [list(run) for good, run in groupby(range(len(rows)), dated.__getitem__) if good]
    best = max(runs, key=lambda run: min(len(run), DATED_RUN), default=[])
    return (best[0], min(len(best), DATED_RUN), bool(spelled)) if len(best) > 1 else None


def _is_misdated(rows: list[_Row], place: int) -> bool:
    """Whether the last of these rows holds values, whatever its date, and so is no header."""
    date, values = _cell(rows[-1], place), _beside(rows[-1], place)
    if is_date(date) or (_mostly_numbers(values) and re.search(r"\d\d", date)):
        return True
    # Tickers can be whole numbers, as in Tokyo.
    fractional = any(re.search(r"\d[.,]\d", value) for value in values)
    under_names = any(len(_beside(row, place)) >= len(values) for row in rows[-DATED_RUN:-1])
    return _mostly_numbers(values) and fractional and under_names


def _header(origin: Origin, start: _Start) -> tuple[_Row, list[str], dict[str, tuple[str, str]]]:
    """The header's row, the columns' names, and `PriceSheet.ticker_fields`."""
    _, place, above, first = start
    if not above and len(first.cells) == len(BINANCE) and unix_date(first.cells[6]) and not place:
        return _Row(0, list(BINANCE)), list(BINANCE), {}
    rows = [row for row in above if _beside(row, place)]
    if not rows:
        raise RlriskError(f"{origin.place(1)}: no header row. Add one, like Date,AAPL,MSFT.")
    # Under a header of two rows, pandas gives the name of the dates a row to itself.
    date_name = _cell(above[-1], place) if rows[-1] is not above[-1] else ""
    if len(rows) > 1 and (pairs := _two_rows(rows[-2], rows[-1], place, bool(date_name))):
        names = [" ".join(pair).strip() for pair in pairs]
        names[place] = date_name or _cell(rows[-1], place)
        named = {names[n]: pair for n, pair in enumerate(pairs) if n != place and all(pair)}
        return rows[-1]._replace(cells=names), names, named

    def likeness(row: _Row) -> tuple[int, bool, int]:
        names = _beside(row._replace(cells=row.cells[: len(first.cells)]), place)
        # A row of units or of descriptions may lie between the header and the values.
        dated = row in rows[-2:] and plain(_cell(row, place)) in ("date", "dates")
        return len(set(names)), dated, row.line

    header = max(rows, key=likeness)
    cells = list(header.cells)
    while len(cells) > place + 1 and not normal_name(cells[-1]):
        cells.pop()
    cells += [""] * (place + 1 - len(cells))
    return header._replace(cells=cells), [normal_name(cell) for cell in cells], {}


def _two_rows(upper: _Row, lower: _Row, place: int, by_pandas: bool) -> list[tuple[str, str]]:
    """Each column's ticker and field, if one of these rows gives tickers and the other fields."""
    width = max(len(upper.cells), len(lower.cells), place + 1)
    top, bottom = ([_cell(row, n) * (n != place) for n in range(width)] for row in (upper, lower))
    names = [name for name in bottom if name]
    if by_pandas or len(set(names)) < len(names):
        # A workbook merges the cells of equal neighbours.
        for n in range(1, width):
            top[n] = top[n] or (top[n - 1] if bottom[n] else "")
    if list(map(bool, top)) != list(map(bool, bottom)):
        return []
    repeats = [len(set(row) - {""}) < len(names) for row in (top, bottom)]
    if not by_pandas and not any(repeats):
        return []
    fields = PRICE_NAMES | QUOTE_NAMES
    known = [sum(plain(name) in fields for name in row) for row in (top, bottom)]
    if 2 * max(known) > len(names) and known[0] != known[1]:
        tickers, kinds = (bottom, top) if known[0] > known[1] else (top, bottom)
    elif by_pandas or all(repeats):
        tickers, kinds = sorted((bottom, top), key=lambda row: -len(set(row)))
    else:
        return []
    pairs = list(zip(tickers, kinds, strict=True))
    # Otherwise the other row gives units or types, which tell no columns apart.
    return pairs if len(set(pairs) - {("", "")}) == len(names) else []


def _first_table(origin: Origin, text: str, start: _Start) -> str:
    """The text without the tables or remarks that follow the first table."""
    place, header = start.date_place, [row.cells for row in start.above[-3:]]
    dated = cache(lambda cell: bool(unix_date(cell)) or is_date(cell))
    last, between = start.first.line, list[_Row]()
    for row in _rows(text, start.delimiter):
        if row.line <= start.first.line:
            continue
        whole = len(row.cells) >= len(start.first.cells)
        if not dated(_cell(row, place)) and not (whole and _mostly_numbers(_beside(row, place))):
            between.append(row)
            continue
        # A header that is only repeated joins two parts of one table.
        new = any(each.cells not in header for each in between)
        if new and _ends_in_header(between, row):
            warn(
                f"{origin.place(between[0].line)}: another table begins here, and only the first "
                "was read. To use another, save it alone."
            )
            break
        last, between = row.line, []
    else:
        # An open quote takes in the rows below, which the reader of the rows then reports.
        if not between or any("\n" in cell for row in between for cell in row.cells):
            return text
        remark = listing(filter(None, map(str.strip, between[0].cells)))[:40]
        warn(f"{origin.place(between[0].line)}: the text from '{remark}' on was left out.")
    return "\n".join(text.split("\n", last)[:last])


def _ends_in_header(between: list[_Row], following: _Row) -> bool:
    """Whether these rows of text are a title and a header, and not rows with a fault."""
    names = [name for name in map(normal_name, between[-1].cells) if name]
    width = sum(bool(cell.strip()) for cell in following.cells)
    return len(between[-1].cells) > 1 and len(set(names)) == len(names) >= width - 1 > 0
