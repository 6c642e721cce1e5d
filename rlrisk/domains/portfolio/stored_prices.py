"""The layout that runs of formats 1 and 2 found in their price files, right or wrong.

Their policies fit only those assets, so nothing here may change.
"""

import csv
import re
from itertools import pairwise

from rlrisk.domains.portfolio.price_columns import (
    ASSET_COLUMNS,
    VAGUE_ASSET_COLUMNS,
    Layout,
    is_text,
)
from rlrisk.domains.portfolio.price_sheet import KIND
from rlrisk.domains.portfolio.settings import PortfolioSettings
from rlrisk.errors import RlriskError, listing
from rlrisk.readers.dates import is_date
from rlrisk.readers.sheet import HEADER_WITHIN, MOST_TITLE_ROWS, Sheet, read_sheet
from rlrisk.readers.tables import Table, read_table
from rlrisk.text import normal_name

VALUE_COLUMNS = (
    "adjclose", "adjustedclose", "adjusted", "close", "closelast", "price", "prices",
    "return", "returns", "ret", "value",
)  # fmt: skip
QUOTE_COLUMNS = {"open", "high", "low", "volume", "vol"}


def stored_layout(settings: PortfolioSettings) -> tuple[Sheet, int, Layout]:
    """The sheet, the place of its dates, and its layout."""
    table = read_table(settings, KIND)
    names, place = _header(table)
    sheet = read_sheet(table, KIND, names)
    if place >= len(sheet.header):
        raise sheet.fault(None, "the column of dates has no name. Call it Date.")
    others = [name for number, name in enumerate(sheet.header) if number != place and name]
    labels, columns = _layout(sheet, others)
    return sheet, place, Layout(labels, {name: name for name in columns})


def _header(table: Table) -> tuple[list[str], int]:
    """The names above the first two rows that have a date in one column, and that column."""
    path, lines = table.origin.name, table.content[:HEADER_WITHIN].split("\n")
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
    vague = [n for n in VAGUE_ASSET_COLUMNS if n in plain and is_text(sheet.column(plain[n]))]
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
