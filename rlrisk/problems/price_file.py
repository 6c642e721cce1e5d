"""From a user's file of prices or returns to returns. docs/portfolio.md describes the format."""

from typing import NamedTuple

import numpy as np

from rlrisk.arrays import Floats
from rlrisk.config.portfolio import PortfolioSettings
from rlrisk.errors import RlriskError, listing, warn
from rlrisk.problems.dates import Dates
from rlrisk.problems.price_table import PriceTable, read_price_table

FEWEST_DATES = 60
# With more than this share of negative values, a table holds returns.
NEGATIVE_SHARE = 0.05
# A larger median size suggests percentages without their sign.
USUAL_RETURN = 0.1
# A price that moves by this factor in one row may have been split.
JUMP = 1.9


class History(NamedTuple):
    dates: Dates
    assets: list[str]
    returns: Floats
    """[date, asset], since the asset's last price. NaN where it has none that day."""


def read_history(settings: PortfolioSettings) -> History:
    table = read_price_table(settings)
    if len(table.dates) < FEWEST_DATES:
        raise RlriskError(
            f"{settings.path} has {len(table.dates)} dates, and at least {FEWEST_DATES} are "
            "needed. Add more."
        )
    kind = settings.values or _kind(table)
    returns = _of_prices(table) if kind == "prices" else _of_returns(table, kind)
    _warn_of_gaps(table)
    first = int(kind == "prices")
    return History(table.dates[first:], table.assets, returns[first:])


def _kind(table: PriceTable) -> str:
    values = table.values[~np.isnan(table.values)]
    if np.mean(values < 0) > NEGATIVE_SHARE:
        typical = np.median(abs(values[values != 0]))
        if typical > USUAL_RETURN and "%" not in "".join(table.sheet.cells):
            raise RlriskError(
                f"{table.sheet.path} seems to hold returns, but their usual size is {typical:.2g}. "
                f"If that means {typical:.2g}%, set problem.values to percent; if not, to returns."
            )
        return "returns"
    # A price stays near the last one. A return is as far from that as from any other.
    moves = np.nansum(np.diff(table.values, axis=0) ** 2, axis=0)
    spreads = np.nansum((table.values - np.nanmean(table.values, axis=0)) ** 2, axis=0)
    if np.mean(moves > spreads) > 0.5 and values.max() < 2:
        raise RlriskError(
            f"{table.sheet.path} could hold prices or returns. Set problem.values to prices, "
            "returns or percent. A gain of 1% is the return 0.01, not 1.01."
        )
    return "prices"


def _of_prices(table: PriceTable) -> Floats:
    prices = table.values
    for row, column in np.argwhere(prices <= 0)[:1]:
        raise table.about(
            row,
            column,
            f"is {prices[row, column]:g}, and a price must be above 0. Leave a missing one "
            "empty; if the file holds returns, set problem.values to returns or percent.",
        )
    latest = np.maximum.accumulate(~np.isnan(prices) * np.arange(len(prices))[:, None])
    ratios = np.full_like(prices, np.nan)
    with np.errstate(over="ignore"):
        ratios[1:] = prices[1:] / np.take_along_axis(prices, latest[:-1], axis=0)
    jumps = np.argwhere((ratios > JUMP) | (ratios < 1 / JUMP))
    for row, column in jumps[:1]:
        finding = (
            f"is {ratios[row, column]:.3g} times its last price (jumps in all: {len(jumps):,}). "
            "It counts as a return, so adjust the prices if it is a split or a slip."
        )
        warn(str(table.about(row, column, finding)))
    return _checked(table, ratios - 1, "Mend the price.")


def _of_returns(table: PriceTable, kind: str) -> Floats:
    # Cells with a sign have been divided already.
    unsigned = kind == "percent" and "%" not in "".join(table.sheet.cells)
    cure = "Leave a missing one empty, and check problem.values: prices, returns or percent."
    return _checked(table, table.values / (100 if unsigned else 1), cure)


def _checked(table: PriceTable, returns: Floats, cure: str) -> Floats:
    for row, column in np.argwhere((returns <= -1) | (returns > 1000))[:1]:
        raise table.about(row, column, f"makes a return of {returns[row, column]:.2%}. {cure}")
    return returns


def _warn_of_gaps(table: PriceTable) -> None:
    missing = np.isnan(table.values)
    begun = np.logical_or.accumulate(~missing)
    if late := [
        f"{table.assets[n]} ({table.dates[begun[:, n]][0]})" for n in np.flatnonzero(~begun[0])
    ]:
        warn(
            f"{table.sheet.path}: these begin late, and are held only afterwards: {listing(late)}."
        )
    gaps = np.argwhere(missing & begun)
    for row, column in gaps[:1]:
        line = table.sheet.lines[table.rows[row][~missing[row]][0]]
        warn(
            f"{table.sheet.path}, line {line}: {table.assets[column]} has no value on "
            f"{table.dates[row]} (missing in all: {len(gaps):,}). Its last price stands meanwhile."
        )
