"""A portfolio policy's one pass through its dates, beside two fixed rules, by period."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from rlrisk.arrays import Floats
from rlrisk.domains.portfolio.funds import DAYS_A_YEAR, Market, best_ratio
from rlrisk.domains.portfolio.holdings import (
    Holdings,
    follow,
    parts_of,
    policy_holdings,
    write_weights,
)
from rlrisk.estimators.intervals import mean_interval
from rlrisk.objectives.objectives import Constraint
from rlrisk.objectives.tails import Tail
from rlrisk.runs.parts import Setup


def backtest(setup: Setup, weights_file: Path | None) -> dict[str, Any]:
    problem, settings = parts_of(setup)
    market, split = problem.market, problem.training_rows
    listed = ~np.isnan(market.ahead[:, 1:])
    equal, safest = listed / np.maximum(listed.sum(1)[:, None], 1), least_variance(market, split)
    passes = {
        "policy": policy_holdings(setup, market),
        "equal_weights": follow(market, lambda row, *_: equal[row], settings.cost),
        "min_variance": follow(market, lambda *_: safest, settings.cost),
    }
    if weights_file:
        write_weights(weights_file, market, passes["policy"])

    def period(start: int, end: int) -> dict[str, Any] | None:
        if start == end:
            return None
        dates, rows = market.dates[start : end + 1], slice(start, end)
        found: dict[str, Any] = {"first": str(dates[1]), "last": str(dates[-1])}
        return found | {
            name: _statistics(setup, market, each, rows) for name, each in passes.items()
        }

    training, later = period(0, split), period(split, len(market.dates) - 1)
    curves = None
    if later:
        rows = slice(split, len(market.dates) - 1)
        curves = {
            "dates": market.dates[split:].astype(str).tolist(),
            "invested": _short(passes["policy"].weights[split:].sum(1)),
            **{name: _short(_wealth(market, each, rows)) for name, each in passes.items()},
        }
    return {"training": training, "later": later, "curves": curves}


def least_variance(market: Market, rows: int) -> Floats:
    """Find the least-variance weights: long only, fully invested, on the first `rows` dates."""
    returns = market.ahead[:rows, 1:]
    known = ~np.isnan(returns)
    held = known[known.any(1)][-1]
    # With few returns an asset's variance could be tiny by luck.
    held &= known.sum(0) >= known.sum(0)[held].max() / 10
    deviations = np.nan_to_num(returns[:, held] - np.nanmean(returns[:, held], axis=0))
    scaled = deviations / known[:, held].sum(0) ** 0.5
    weights = np.zeros(len(held))
    weights[held] = best_ratio(scaled.T @ scaled, np.ones(held.sum()))
    return weights


def _wealth(market: Market, holdings: Holdings, rows: slice) -> Floats:
    return np.r_[1.0, np.cumprod(1 + holdings.returns[rows] + market.ahead[rows, 0])]


def _short(values: Floats) -> list[float]:
    return [float(f"{value:.6g}") for value in values]


def _statistics(setup: Setup, market: Market, holdings: Holdings, rows: slice) -> dict[str, Any]:
    returns, turnover = holdings.returns[rows], holdings.turnover[rows]
    tail = Tail(setup.criterion.tail_level)
    (mean, *interval), variance = mean_interval(returns), float(returns.var())
    years = (market.dates[rows.stop] - market.dates[rows.start]).astype(float) / DAYS_A_YEAR
    sharpe = mean / math.sqrt(variance) if variance else None
    statistics = {
        "mean": mean,
        "mean_interval": interval,
        "variance": variance,
        "sharpe": sharpe,
        "yearly_sharpe": sharpe and sharpe * math.sqrt(len(returns) / years),
        "cvar": float(tail.terms(returns, tail.threshold(returns)).mean()),
        "turnover": float(turnover.mean()),
        "wealth": float(_wealth(market, holdings, rows)[-1]),
    }
    return statistics | {"within_limit": _within_limit(setup, statistics, returns, turnover)}


def _within_limit(
    setup: Setup, statistics: dict[str, Any], returns: Floats, turnover: Floats
) -> bool | None:
    """Whether one pass kept the limits. None if they are on sums, of which it has too few."""
    criterion = setup.criterion
    if not criterion.long_run or not setup.limits:
        return None

    def reached(limit: Constraint) -> float:
        if limit.quantity == "chance":
            assert criterion.tail
            return float(criterion.tail.terms(returns, 0.0).mean())
        if limit.is_on_cost and limit.statistic != "mean":
            risk = criterion.risk_of(limit.name, limit.statistic)
            return float(risk.terms(turnover, risk.best_threshold(turnover)).mean())
        return statistics["turnover" if limit.is_on_cost else limit.quantity]

    return all(limit.direction * (reached(limit) - limit.bound) <= 0 for limit in setup.limits)
