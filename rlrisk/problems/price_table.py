"""The layout of a price file: a column an asset, a row a date and asset, or one asset's quotes."""

import csv
import re
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from rlrisk.arrays import Floats, Ints
from rlrisk.config.portfolio import PortfolioSettings
from rlrisk.errors import RlriskError, listing, warn
from rlrisk.problems.dates import Dates, is_date, read_dates
from rlrisk.problems.sheet import HEADER_WITHIN, MOST_CELLS, MOST_TITLE_ROWS, Sheet, read_sheet
from rlrisk.text import normal_name, read_text

KIND = "price file"
MOST_ASSETS = 2000
MISSING = {"", "-", "--", "–", "—", ".", "na", "n/a", "n.a.", "#n/a", "#na", "nan", "null", "none"}
CURRENCIES = "$€£¥ \u00a0"
ASSET_COLUMNS = ("ticker", "symbol", "permno", "isin")
# These could as well head one asset's prices, so they count only above text.
VAGUE_ASSET_COLUMNS = ("asset", "tic", "security", "stock", "name")
# In order of preference.
VALUE_COLUMNS = (
    *("adjclose", "adjustedclose", "adjusted", "close", "closelast", "price", "prices"),
    *("return", "returns", "ret", "value"),
)
QUOTE_COLUMNS = {"open", "high", "low", "volume", "vol"}


@dataclass(frozen=True)
class PriceTable:
    """One row a date, oldest first, and one column an asset."""

    sheet: Sheet
    dates: Dates
    assets: list[str]
    values: Floats
    """NaN where there is none."""
    rows: Ints
    """The sheet's row that holds each value."""

    def about(self, row: int, column: int, finding: str) -> RlriskError:
        name = f"{self.assets[column]} on {self.dates[row]}"
        return self.sheet.fault(self.rows[row, column], f"{name} {finding}")


def read_price_table(settings: PortfolioSettings) -> PriceTable:
    path = Path(settings.path)
    names, place = _header(path, settings.encoding)
    sheet = read_sheet(path, KIND, names, settings.encoding)
    if place >= len(sheet.header):
        raise sheet.fault(None, "the column of dates has no name. Call it Date.")
    dates = read_dates(sheet, sheet.cells[place :: len(sheet.header)], settings.date_order)
    others = [name for number, name in enumerate(sheet.header) if number != place]
    if "" in others:
        warn(str(sheet.fault(None, "a column with no name was left out. Name it, if an asset.")))
    labels, columns = _layout(sheet, [name for name in others if name])
    values, rows = _numbers(sheet, columns), np.arange(len(dates))[:, None]
    if labels:
        numbering: dict[str, int] = {}
        asset = sheet.labels(labels, numbering)[:, None]
        assets = list(numbering)
    else:
        asset, assets = np.arange(len(columns))[None], columns
    sheet.warn_of_guess()
    return _by_date(sheet, dates, assets, *np.broadcast_arrays(rows, asset, values))


def _header(path: Path, encoding: str | None) -> tuple[list[str], int]:
    """The names above the first two rows that have a date in one column, and that column."""
    lines = read_text(path, KIND, encoding).content[:HEADER_WITHIN].split("\n")
    lines = [line for line in lines if line.strip(",;\t| ")][: MOST_TITLE_ROWS + 2]
    found = []
    for delimiter in ",;\t|":
        try:
            rows = list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            continue
        dated = [{n for n, cell in enumerate(row[:10]) if is_date(cell)} for row in rows]
        for number, (these, following) in enumerate(pairwise(dated)):
            if these & following and len(rows[number]) > 1:
                above = [{normal_name(cell) for cell in row} - {""} for row in rows[:number]]
                names = max(reversed(above), key=len, default=set())
                found.append((len(names), sorted(names), min(these & following)))
                break
    if not found:
        raise RlriskError(
            f"{path}: found no column of dates with values beside it. Give a row like "
            "Date,AAPL,MSFT and under it rows like 2024-01-31,184.4,397.6. In a spreadsheet, "
            "format the dates as dates."
        )
    count, header, place = max(found)
    if not count:
        raise RlriskError(f"{path}, line 1: no header row. Add one, like Date,AAPL,MSFT.")
    return header, place


def _layout(sheet: Sheet, names: list[str]) -> tuple[str | None, list[str]]:
    """The column that names each row's asset, if there is one, and the columns of values."""
    plain = {re.sub(r"[\W_]", "", name.casefold()): name for name in names}
    vague = [n for n in VAGUE_ASSET_COLUMNS if n in plain and _is_text(sheet.column(plain[n]))]
    labels = next((plain[name] for name in (*ASSET_COLUMNS, *vague) if name in plain), None)
    value = next((plain[name] for name in VALUE_COLUMNS if name in plain), None)
    rest = [name for name in names if name != labels]
    if not rest:
        raise sheet.fault(None, "there is no column of prices or returns. Add one for each asset.")
    # LOW and OPEN are also tickers.
    quotes = (
        value and QUOTE_COLUMNS & plain.keys() and re.search("close|price|adjusted", value, re.I)
    )
    if len(rest) == 1 or not (labels or quotes):
        return labels, rest
    if not value:
        raise sheet.fault(None, f"which of {listing(rest)} is the price? Name that one 'price'.")
    return labels, [value]


def _is_text(cells: list[str]) -> bool:
    lettered = (
        cell.strip()[:1].isalpha() and cell.strip().lower() not in MISSING for cell in cells
    )
    return 2 * sum(lettered) > len(cells)


def _numbers(sheet: Sheet, names: list[str]) -> Floats:
    columns = [[cell.strip(CURRENCIES) for cell in sheet.column(name)] for name in names]
    missing = np.array([[cell.lower() in MISSING for cell in cells] for cells in columns]).T
    cells = [cell for row in zip(*columns, strict=True) for cell in row]
    for place in np.flatnonzero(missing):
        cells[place] = "0"
    values = np.stack(replace(sheet, header=names, cells=cells).numbers(*names), axis=1)
    return np.where(missing, np.nan, values)


def _by_date(
    sheet: Sheet, dates: Dates, assets: list[str], rows: Ints, asset: Ints, values: Floats
) -> PriceTable:
    """A value may be repeated but not contradicted. Dates and assets with none are dropped."""
    known = ~np.isnan(values)
    rows, asset, values = rows[known], asset[known], values[known]
    days, day = np.unique(dates[rows], return_inverse=True)
    used, asset = np.unique(asset, return_inverse=True)
    if not len(used):
        raise sheet.fault(None, "every value is missing. Fill some in.")
    if len(used) > MOST_ASSETS or len(days) * len(used) > MOST_CELLS:
        raise RlriskError(
            f"{sheet.path} has {len(used):,} assets on {len(days):,} dates, and the limits are "
            f"{MOST_ASSETS:,} assets and {MOST_CELLS:,} values. Remove some."
        )
    if empty := [assets[number] for number in np.setdiff1d(range(len(assets)), used)]:
        warn(f"{sheet.path}: there are no values for {listing(empty)}, which are left out.")
    shape, kept = (len(days), len(used)), [assets[number] for number in used]
    table = PriceTable(sheet, days, kept, np.full(shape, np.nan), np.zeros(shape, np.int64))
    table.values[day, asset], table.rows[day, asset] = values, rows
    if len(clashes := np.flatnonzero(table.values[day, asset] != values)):
        first = clashes[0]
        raise table.about(
            day[first],
            asset[first],
            f"has another value on line {sheet.lines[rows[first]]}. Keep one value a day.",
        )
    return table
