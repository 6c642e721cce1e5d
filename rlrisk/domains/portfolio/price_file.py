"""From a user's file of prices or returns to returns. docs/portfolio.md describes the format."""

import warnings
from typing import NamedTuple

import numpy as np

from rlrisk.arrays import Bools, Floats
from rlrisk.domains.portfolio.price_columns import NEGATIVE_SHARE
from rlrisk.domains.portfolio.price_table import PriceTable, read_price_table, read_stored_table
from rlrisk.domains.portfolio.settings import PortfolioSettings
from rlrisk.errors import RlriskError, RlriskWarning, doubt, listing, warn
from rlrisk.readers.dates import Dates

FEWEST_DATES = 60
# A larger median size suggests percentages without their sign.
USUAL_RETURN = 0.1
# A price that moves by this factor in one row may have been split.
JUMP = 1.9
# No market has a larger median move from row to row, and hardly any has from day to day.
IMPOSSIBLE_MOVE, DOUBTFUL_DAILY_MOVE = 0.4, 0.08
FEWEST_FOR_A_MEDIAN = 10
LAST_UNCHECKED_FORMAT = 2


class History(NamedTuple):
    dates: Dates
    assets: list[str]
    returns: Floats
    """[date, asset], since the asset's last price. NaN where it has none that day."""


class Reading(NamedTuple):
    history: History
    description: str
    stored_only: bool = False
    """Whether a stored run read the file like this, and a new run would not."""


def read_history(settings: PortfolioSettings) -> History:
    return read_prices(settings).history


def read_prices(settings: PortfolioSettings) -> Reading:
    if settings.stored_format and settings.stored_format <= LAST_UNCHECKED_FORMAT:
        return _stored_reading(settings)
    return _checked_reading(settings)


def _checked_reading(settings: PortfolioSettings) -> Reading:
    table = read_price_table(settings)
    signs = {name: "%" in "".join(table.sheet.column(name)) for name in set(table.sources)}
    return _reading(table, settings, np.array([signs[n] for n in table.sources]), checks=True)


def _stored_reading(settings: PortfolioSettings) -> Reading:
    """What the run was trained on, with a warning if that was not what the file holds."""
    table = read_stored_table(settings)
    signed = np.full(len(table.assets), "%" in "".join(table.sheet.cells))
    stored = _reading(table, settings, signed, checks=False)
    try:
        with warnings.catch_warnings(action="ignore", category=RlriskWarning):
            today = _checked_reading(settings)
    except RlriskError as error:
        finding = f"may have misread this file. A new run would stop: {error}"
    else:
        new, old = today.history, stored.history
        same = np.array_equal(new.returns, old.returns, equal_nan=True)
        if same and np.array_equal(new.dates, old.dates):
            return stored._replace(stored_only=new.assets != old.assets)
        finding = f"misread this file. Train anew, which reads {today.description}."
    doubt(f"{settings.source}: the run keeps its first reading, but its training {finding}")
    return stored._replace(stored_only=True)


def _reading(
    table: PriceTable, settings: PortfolioSettings, signed: Bools, checks: bool
) -> Reading:
    """Turn the table into returns.

    `signed` marks the assets written with a % sign, which have been divided by 100 already.
    """
    if len(table.dates) < FEWEST_DATES:
        raise RlriskError(
            f"{table.sheet.path} has {len(table.dates)} dates, and at least {FEWEST_DATES} are "
            "needed. Add more."
        )
    kind = settings.values or _kind(table, signed)
    if kind == "prices":
        returns, cure = _of_prices(table), "Mend the price."
    else:
        returns = table.values / np.where(signed | (kind != "percent"), 1, 100)
        cure = "Leave a missing one empty, and check problem.values: prices, returns or percent."
    for row, column in np.argwhere((returns <= -1) | (returns > 1000))[:1]:
        raise table.about(row, column, f"makes a return of {returns[row, column]:.2%}. {cure}")
    if checks:
        _check_plausible(table, returns, kind, settings)
    if kind == "prices":
        _warn_of_jumps(table, returns + 1)
    _warn_of_gaps(table)
    first = int(kind == "prices")
    history = History(table.dates[first:], table.assets, returns[first:])
    return Reading(history, _described(table, kind))


def _described(table: PriceTable, kind: str) -> str:
    what = "returns in percent" if kind == "percent" else kind
    count, dates = len(table.assets), table.dates
    sources = [] if table.sources == table.assets else dict.fromkeys(table.sources)
    return (
        f"{what} of {count:,} asset{'s' * (count > 1)} ({listing(table.assets)})"
        + (f" from column{'s' * (len(sources) > 1)} {listing(sources)}" if sources else "")
        + f" on {len(dates):,} dates, {dates[0]} to {dates[-1]}"
    )


def _kind(table: PriceTable, signed: Bools) -> str:
    values = table.values[~np.isnan(table.values)]
    if np.mean(values < 0) > NEGATIVE_SHARE:
        typical = np.median(abs(values[values != 0]))
        if typical > USUAL_RETURN and not signed.any():
            raise RlriskError(
                f"{table.sheet.path} seems to hold returns, but their usual size is {typical:.2g}. "
                f"If that means {typical:.2g}%, set problem.values to percent; if not, to returns. "
                "If only some columns are assets, list them in problem.columns."
            )
        return "returns"
    # A price stays near the last one. A return is as far from that as from any other.
    moves = np.nansum(np.diff(table.values, axis=0) ** 2, axis=0)
    from_mean = np.nansum((table.values - np.nanmean(table.values, axis=0)) ** 2, axis=0)
    if np.mean(moves > from_mean) > 0.5 and values.max() < 2:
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
    return ratios - 1


def _check_plausible(
    table: PriceTable, returns: Floats, kind: str, settings: PortfolioSettings
) -> None:
    """Ask about returns that no market gives: they come of a wrong column, unit or code."""
    daily = np.median(np.diff(table.dates).astype(int)) == 1
    cure = (
        "Say what the file holds in problem.values (prices, returns or percent), and list the "
        "assets in problem.columns."
    )
    for column, asset in enumerate(table.assets):
        known = returns[~np.isnan(returns[:, column]), column]
        if len(known) < FEWEST_FOR_A_MEDIAN:
            continue
        typical = np.median(abs(known))
        finding = (
            f"{table.sheet.path}: read as {kind}, {asset} moves by {typical:.0%} in a usual row"
        )
        if typical >= IMPOSSIBLE_MOVE:
            gross = " A gain of 1% is the return 0.01, not 1.01." * (kind != "prices")
            raise RlriskError(f"{finding}, which no market does. {cure}{gross}")
        if daily and typical > DOUBTFUL_DAILY_MOVE:
            if not settings.columns:
                raise RlriskError(f"{finding}. Is it an asset? {cure}")
            # A user who has named both the assets and the kind of values leaves nothing to guess.
            say = warn if settings.values else doubt
            say(f"{finding}, which hardly any market does in a day. Check problem.values.")
        if kind == "prices":
            continue
        ruinous = (returns[1:, column] < -0.5) & (returns[1:, column] == returns[:-1, column])
        for row in np.flatnonzero(ruinous)[:1]:
            finding = f"is {table.values[row, column]:g}, as on the next date. If that is a code"
            raise table.about(row, column, f"{finding} for a missing value, leave the cells empty.")
        # A risk-free rate never falls below 0 either, but it is far smaller.
        if not settings.values and known.min() > 0 and typical > DOUBTFUL_DAILY_MOVE:
            raise RlriskError(f"{finding} and never falls. Is it a price? {cure}")


def _warn_of_jumps(table: PriceTable, ratios: Floats) -> None:
    jumps = np.argwhere((ratios > JUMP) | (ratios < 1 / JUMP))
    for row, column in jumps[:1]:
        finding = (
            f"is {ratios[row, column]:.3g} times its last price (jumps in all: {len(jumps):,}). "
            "It counts as a return, so adjust the prices if it is a split or a slip. "
            "If it is real, give returns instead of prices."
        )
        doubt(str(table.about(row, column, finding)))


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
            f"{table.sheet.origin.place(line)}: {table.assets[column]} has no value on "
            f"{table.dates[row]} (missing in all: {len(gaps):,}). Its last price stands meanwhile."
        )
