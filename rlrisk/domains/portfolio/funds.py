"""What a portfolio policy chooses among and what it sees, each worked out from earlier rows only.

A *fund* is a rule that spreads money over the assets. Choosing among a few funds keeps the
policy's size the same however many assets there are. docs/portfolio.md lists them.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from rlrisk.arrays import Bools, Floats
from rlrisk.domains.portfolio.price_file import History
from rlrisk.readers.dates import Dates

RULES = ("equal weights", "least variance", "best Sharpe", "best mean", "momentum")
MOST_SINGLE_ASSETS = 8
# All of these count rows.
WARM_UP, FEWEST_RETURNS, STALE_AFTER = 20, 10, 10
FAST, SLOW, COVARIANCE = 10, 60, 250
TOP_SHARE = 0.2
FEATURES = 3
DAYS_A_YEAR = 365.25


@dataclass(frozen=True)
class Market:
    """Returns, funds and features, with one row for each date on which a decision is made."""

    dates: Dates
    assets: list[str]
    fund_names: list[str]
    ahead: Floats
    """The returns until the next date: of cash, then of each asset, or NaN if it cannot be held."""
    features: Floats
    """[date, fund, feature]"""
    funds: Floats
    """[refit, fund, asset]"""
    refit_every: int


def market_of(history: History, cash_rate: float) -> Market:
    dates, assets, returns = history
    known, first = ~np.isnan(returns), WARM_UP - 1
    past, rows = np.nan_to_num(returns), np.arange(len(dates))[:, None]
    # A price that is only repeated would pass for a safe one.
    moved = past != 0
    fresh = rows - np.maximum.accumulate(moved * rows) < STALE_AFTER
    listed = fresh & (moved.cumsum(0) >= FEWEST_RETURNS)
    # A refit takes time in the cube of the assets.
    every = int(np.clip(len(assets) // 4, 5, 60))
    funds = _funds(past, known, listed, range(first, len(dates), every))

    ahead = np.zeros((len(dates), 1 + len(assets)))
    ahead[:-1, 0] = (1 + cash_rate) ** (np.diff(dates).astype(float) / DAYS_A_YEAR) - 1
    ahead[:-1, 1:] = past[1:]
    ahead[:, 1:][~listed] = np.nan
    # Until the first refit, every fund is credited with the assets' average.
    earned = np.tile((past.sum(1) / np.maximum(known.sum(1), 1))[:, None], funds.shape[1])
    for refit, row in enumerate(range(first + 1, len(dates), every)):
        earned[row : row + every] = np.einsum("ta,fa->tf", past[row : row + every], funds[refit])
    names = [*RULES, *(f"only {asset}" for asset in assets)][: funds.shape[1]]
    features = _features(earned)[first:]
    return Market(dates[first:], assets, names, ahead[first:], features, funds, every)


def best_ratio(covariance: Floats, gains: Floats) -> Floats:
    """The weights w ≥ 0 with the most w·gains / √(wᵀΣw), summing to 1, or 0 if none gains.

    They are a multiple of the w ≥ 0 with the least wᵀΣw − 2w·gains, a least-squares problem.
    """
    if not (gains > 0).any():
        return np.zeros(len(gains))
    # The ridge admits assets that never move, and copies of others.
    ridged = covariance / (covariance.diagonal().mean() or 1.0) + 1e-8 * np.eye(len(gains))
    root = linalg.cholesky(ridged)
    target = linalg.solve_triangular(root, gains / gains.max(), trans="T")
    weights = optimize.nnls(root, target, maxiter=30 * len(gains))[0]
    return weights / weights.sum()


def _funds(past: Floats, known: Bools, listed: Bools, refits: range) -> Floats:
    count = past.shape[1]
    singles = np.eye(count)[: count * (count <= MOST_SINGLE_ASSETS)]
    funds = np.zeros((len(refits), len(RULES) + len(singles), count))
    funds[:, len(RULES) :] = singles
    means = past.cumsum(0) / np.maximum(known.cumsum(0), 1)
    trends, seen = _fading_sums(past, SLOW), _fading_sums(known * 1.0, COVARIANCE)
    products, done = np.zeros((count, count)), 0
    for refit, row in enumerate(refits):
        new, done = past[done : row + 1], row + 1
        fading = 0.5 ** (np.arange(len(new))[::-1] / COVARIANCE)
        products = 0.5 ** (len(new) / COVARIANCE) * products + (new.T * fading) @ new
        if not len(held := np.flatnonzero(listed[row])):
            continue
        counts = seen[row, held]
        covariance = products[np.ix_(held, held)] / np.outer(counts, counts) ** 0.5
        # The fewer the rows for each asset, the less of their correlations is believed.
        doubt = len(held) / (len(held) + counts.mean())
        covariance += doubt * (np.diag(covariance.diagonal()) - covariance)
        funds[refit][: len(RULES), held] = [
            np.full(len(held), 1 / len(held)),
            best_ratio(covariance, np.ones(len(held))),
            best_ratio(covariance, means[row, held]),
            _top(means[row, held]),
            _top(trends[row, held]),
        ]
    return funds


def _top(scores: Floats) -> Floats:
    chosen = scores >= np.sort(scores)[-max(round(TOP_SHARE * len(scores)), 1)]
    return chosen / chosen.sum()


def _fading_sums(terms: Floats, half_life: float) -> Floats:
    sums, kept = terms.copy(), 0.5 ** (1 / half_life)
    for row in range(1, len(sums)):
        sums[row] += kept * sums[row - 1]
    return sums


def _features(earned: Floats) -> Floats:
    """Each fund's volatility, lately and very lately, against its usual one; and its trend.

    None has units. Those of the first fund describe the market, and the others are less those.
    """
    terms = np.stack([np.ones_like(earned), earned, earned**2 + 1e-16], axis=1)
    (fast_count, _, fast), (count, total, slow), (all_count, _, usual) = (
        _fading_sums(terms, half_life).swapaxes(0, 1) for half_life in (FAST, SLOW, np.inf)
    )
    fast, slow, usual = fast / fast_count, slow / count, usual / all_count
    trend = total / (count * slow) ** 0.5
    features = np.stack([np.log(fast / slow), np.log(slow / usual), trend], axis=-1).clip(-3, 3) / 2
    features[:, 1:] -= features[:, :1]
    return features
