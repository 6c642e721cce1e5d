"""The values of a price file by date and asset, whatever its layout."""

from dataclasses import dataclass, replace

import numpy as np

from rlrisk.arrays import Floats, Ints
from rlrisk.domains.portfolio.price_columns import CURRENCIES, MISSING, Columns, Layout
from rlrisk.domains.portfolio.price_sheet import read_price_sheet
from rlrisk.domains.portfolio.settings import PortfolioSettings
from rlrisk.domains.portfolio.stored_prices import stored_layout
from rlrisk.errors import RlriskError, listing, warn
from rlrisk.readers.cells import Doubt, decimal_mark, to_numbers
from rlrisk.readers.dates import Dates, read_dates
from rlrisk.readers.sheet import Sheet
from rlrisk.settings.frames import MOST_CELLS

MOST_ASSETS = 2000
# Ken French's library, among others, writes these where it has no value.
MISSING_CODES = (-99.99, -999.0, -999.99, -9999.0)


@dataclass(frozen=True)
class PriceTable:
    """A price file's values, with one row a date, oldest first, and one column an asset."""

    sheet: Sheet
    dates: Dates
    assets: list[str]
    sources: list[str]
    """The sheet's column that holds each asset."""
    values: Floats
    """NaN where there is none."""
    rows: Ints
    """The sheet's row that holds each value."""

    def about(self, row: int, column: int, finding: str) -> RlriskError:
        name = f"{self.assets[column]} on {self.dates[row]}"
        return self.sheet.fault(self.rows[row, column], f"{name} {finding}")


def read_price_table(settings: PortfolioSettings) -> PriceTable:
    found = read_price_sheet(settings)
    sheet, dates = found.sheet, _dates(found.sheet, found.date_place, settings)
    layout = Columns(found, dates, settings).layout()
    names = list(layout.columns.values())
    values = _numbers(sheet, names, _others_show_decimal_commas(sheet, names))
    return _table(sheet, dates, layout, _without_codes(sheet, names, values))


def read_stored_table(settings: PortfolioSettings) -> PriceTable:
    """The table as a run of format 1 or 2 read it."""
    sheet, place, layout = stored_layout(settings)
    values = _numbers(sheet, list(layout.columns.values()))
    return _table(sheet, _dates(sheet, place, settings), layout, values)


def _dates(sheet: Sheet, place: int, settings: PortfolioSettings) -> Dates:
    return read_dates(sheet, sheet.cells[place :: len(sheet.header)], settings.date_order)


def _table(sheet: Sheet, dates: Dates, layout: Layout, values: Floats) -> PriceTable:
    assets, sources = list(layout.columns), list(layout.columns.values())
    rows, asset = np.arange(len(dates))[:, None], np.arange(len(assets))[None]
    if layout.labels:
        # The chosen assets get the first numbers.
        numbering = {label: number for number, label in enumerate((layout.kept or {}).values())}
        asset = sheet.labels(layout.labels, numbering)[:, None]
        assets = list(layout.kept or numbering)
        values, sources = np.where(asset < len(assets), values, np.nan), sources * len(assets)
    sheet.warn_of_guess()
    return _by_date(sheet, dates, assets, sources, *np.broadcast_arrays(rows, asset, values))


def _cells(sheet: Sheet, name: str) -> list[str]:
    return [cell.strip(CURRENCIES) for cell in sheet.column(name)]


def _others_show_decimal_commas(sheet: Sheet, names: list[str]) -> bool:
    """Whether another column, such as a change of 0,70%, settles what 1.234 or 1,234 means."""
    if not isinstance(decimal_mark([_cells(sheet, name) for name in names], False), Doubt):
        return False
    width = len(sheet.header)
    unused = (sheet.cells[n::width] for n, name in enumerate(sheet.header) if name not in names)
    return any(
        "," in "".join(cells)
        and decimal_mark([cells], False) == ","
        and np.isfinite(to_numbers(cells, ",")).all()
        for cells in unused
    )


def _numbers(sheet: Sheet, names: list[str], decimal_commas: bool = False) -> Floats:
    columns = [_cells(sheet, name) for name in names]
    missing = np.array([[cell.lower() in MISSING for cell in cells] for cells in columns]).T
    cells = [cell for row in zip(*columns, strict=True) for cell in row]
    for place in np.flatnonzero(missing):
        cells[place] = "0"
    if decimal_commas and np.isfinite(values := to_numbers(cells, ",")).all():
        return np.where(missing, np.nan, values.reshape(missing.shape))
    values = np.stack(replace(sheet, header=names, cells=cells).numbers(*names), axis=1)
    return np.where(missing, np.nan, values)


def _without_codes(sheet: Sheet, names: list[str], values: Floats) -> Floats:
    coded = np.isin(values, MISSING_CODES)
    # Where percentages were divided by 100, the codes were too. A true ruin comes only once.
    divided = np.isin((100 * values.clip(-100, 0)).round(8), MISSING_CODES)
    coded |= divided & (divided.sum(0) > 1)
    for row, column in np.argwhere(coded)[:1]:
        finding = f"{names[column]} is {values[row, column]:g}, which was read as a missing value"
        warn(str(sheet.fault(row, f"{finding} (in all: {coded.sum():,}).")))
    return np.where(coded, np.nan, values)


def _by_date(
    sheet: Sheet,
    dates: Dates,
    assets: list[str],
    sources: list[str],
    rows: Ints,
    asset: Ints,
    values: Floats,
) -> PriceTable:
    """Lay the values out by date and asset.

    A value may be repeated but not contradicted. Dates and assets with none are dropped.
    """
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
    sources = [sources[number] for number in used]
    table = PriceTable(
        sheet, days, kept, sources, np.full(shape, np.nan), np.zeros(shape, np.int64)
    )
    table.values[day, asset], table.rows[day, asset] = values, rows
    if len(clashes := np.flatnonzero(table.values[day, asset] != values)):
        first = clashes[0]
        raise table.about(
            day[first],
            asset[first],
            f"has another value on {sheet.origin.rows(sheet.lines[rows[first]])}. Keep one "
            "value a day; or if a column names each row's asset, set problem.asset_column.",
        )
    return table
