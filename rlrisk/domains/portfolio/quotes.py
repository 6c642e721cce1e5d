"""One asset's quotes, told from several assets' prices by their columns' names or their shape."""

import re
import unicodedata
from itertools import permutations
from typing import NamedTuple

import numpy as np

from rlrisk.arrays import Floats


def plain(name: str) -> str:
    """The name without case, accents, punctuation, or a number in front as in '4. close'."""
    letters = unicodedata.normalize("NFKD", re.sub(r"^\d\w?\. ", "", name).casefold())
    return re.sub(r"[\W_]", "", letters)


def _names(words: str) -> tuple[str, ...]:
    return tuple(map(plain, words.split()))


# In order of preference.
PRICES = _names(
    """adjclose adjustedclose adjusted closeadj close closelast closeprice closingprice price prices
    last lastprice pxlast settle settlement nav último cierre fechamento dernier clôture zuletzt
    schluss schlusskurs chiusura zamknięcie ostatnio laatste slotkoers senaste stängning viimeisin
    terakhir şimdi kapanış цена закрытие 收盘 收盘价 收盤 收市 終値 종가"""
)
RETURNS = _names("return returns ret value")
VOLUMES = _names(
    "volume volumen wolumen totalvolume volumeusd marketcap openinterest объём 成交量 出来高 거래량"
)
PRICE_NAMES = {*PRICES}
QUOTE_NAMES = {
    *VOLUMES,
    *_names(
        """open high low vol openprice highprice lowprice pxopen pxhigh pxlow pxvolume bid ask vwap
        change changepercent dividends stocksplits capitalgains"""
    ),
}
# The search for a shape takes time in the cube of the columns.
MOST_QUOTE_COLUMNS = 60
# The share of rows in which real downloads put a close outside its own low and high.
STRAY_SHARE = 0.05
# From row to row, that of the gap between a close and its low. A random walk's is near 1.
MOST_AUTOCORRELATION = 0.55
# A row's range is about twice its move from close to close.
WIDEST_RANGE_IN_MOVES = 10


class Bar(NamedTuple):
    """The numbers of columns."""

    low: int
    high: int
    inside: list[int]
    """The open and the close, in the order of the file."""


def preferred(names: list[str], choices: tuple[str, ...] = PRICES) -> str | None:
    spelled = {plain(name): name for name in names}
    return next((spelled[choice] for choice in choices if choice in spelled), None)


def ticker_and_field(name: str) -> tuple[str, str] | None:
    """Split a name like AAPL.Close, Close_AAPL or ('Close', 'AAPL')."""
    fields, found = PRICE_NAMES | QUOTE_NAMES, []
    if plain(name) in fields:
        return None
    for gap in re.finditer(r"[\s._:,|/-]+", name):
        parts = [part.strip("()'\" ") for part in (name[: gap.start()], name[gap.end() :])]
        found += [(a, b) for a, b in (parts, parts[::-1]) if a and plain(b) in fields]
    return max(found, key=lambda pair: len(pair[1]), default=None)


def find_bar(values: Floats) -> Bar | None:
    """Find columns with low ≤ open, close ≤ high among `values`, which are [date, column].

    Separate assets can keep such an order too, but the gaps between them wander, while those of
    a bar are drawn afresh on each row.
    """
    if values.shape[1] > MOST_QUOTE_COLUMNS:
        return None
    # NaN is not above 0.
    priced = np.flatnonzero(np.mean(values > 0, axis=0) > 0.5)
    logs = np.log(values[(values[:, priced] > 0).all(1)][-500:, priced])
    if len(logs) < 10:
        return None
    gaps = logs[:, None, :] - logs[:, :, None]
    # Unclipped, one mistyped price would hide the wandering.
    clipped = gaps.clip(*np.quantile(gaps, [STRAY_SHARE, 1 - STRAY_SHARE], axis=0))
    steps = np.mean(np.diff(clipped, axis=0) ** 2, axis=0)
    afresh = steps + 1e-18 >= 2 * (1 - MOST_AUTOCORRELATION) * clipped.var(axis=0)
    below = (np.mean(gaps < 0, axis=0) <= STRAY_SHARE) & afresh
    np.fill_diagonal(below, False)
    move, bars = np.mean(abs(np.diff(logs, axis=0)), axis=0), []
    for low, high in permutations(range(len(priced)), 2):
        inside, width = np.flatnonzero(below[low] & below[:, high]), gaps[:, low, high].mean()
        if len(inside) and 0 < width < WIDEST_RANGE_IN_MOVES * len(inside) * move[inside].min():
            bars.append(Bar(priced[low], priced[high], priced[inside].tolist()))
    return max(bars, key=lambda bar: len(bar.inside), default=None)


def close_of(bar: Bar, values: Floats) -> int | None:
    """The close, if the values show it: the next row opens near it, and not the other way round."""
    if len(bar.inside) != 2:
        return None
    first, second = values[:, bar.inside].T
    after_first = np.nanmean(abs(second[1:] - first[:-1]))
    after_second = np.nanmean(abs(first[1:] - second[:-1]))
    if 2 * min(after_first, after_second) >= max(after_first, after_second):
        return None
    return bar.inside[int(after_second < after_first)]


def is_change_of(changes: Floats, prices: Floats) -> bool:
    """Whether one column is the other's move from row to row, in money or as a share."""
    known = (prices[1:] > 0) & (prices[:-1] > 0) & ~np.isnan(changes[1:])
    before, after, stated = prices[:-1][known], prices[1:][known], changes[1:][known]
    if known.sum() < 10 or not np.ptp(stated):
        return False
    moves = (after - before, after / before - 1)
    return any(np.ptp(move) and np.corrcoef(move, stated)[0, 1] > 0.95 for move in moves)
