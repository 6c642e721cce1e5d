"""The weights that a portfolio policy, or a fixed rule, holds on each date of a price file."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rlrisk.arrays import Floats
from rlrisk.domains.portfolio.funds import WARM_UP, Market, market_of
from rlrisk.domains.portfolio.price_file import read_history
from rlrisk.domains.portfolio.settings import PortfolioSettings
from rlrisk.domains.portfolio.simulator import SIGNALS, Portfolio, state_at, trade
from rlrisk.errors import RlriskError, listing, warn
from rlrisk.models.network_policy import NetworkPolicy
from rlrisk.models.policy import LinearPolicy
from rlrisk.runs.files import write_csv
from rlrisk.runs.parts import Setup
from rlrisk.runs.tables import linear_log_probs
from rlrisk.settings.frames import is_pandas

Rule = Callable[[int, float, Floats, Floats], Floats]
"""The aim, from the row, the trade's pace, the weights before it and the returns so far."""


class Holdings(NamedTuple):
    weights: Floats
    """[date, asset], just after that date's trade. The rest is cash."""
    returns: Floats
    """From each date but the last to the next, after costs and less that of cash."""
    turnover: Floats


def parts_of(setup: Setup) -> tuple[Portfolio, PortfolioSettings]:
    problem, settings = setup.problem, setup.config.problem
    assert isinstance(problem, Portfolio) and isinstance(settings, PortfolioSettings)
    return problem, settings


def follow(market: Market, rule: Rule, cost: float, least_pace: float = 1.0) -> Holdings:
    """One pass through the dates, from cash, with the simulator's own accounting."""
    held = np.zeros((len(market.dates), len(market.assets)))
    weights, signals = np.zeros(len(market.assets)), np.zeros((len(held), len(SIGNALS)))
    for row, ahead in enumerate(market.ahead):
        pace = max(1 / (1 + row), least_pace)
        aim = rule(row, pace, weights, signals[:row, 0])
        trade(weights, aim, pace, ahead, cost, held[row], signals[row])
    return Holdings(held, *signals[:-1].T)


def policy_holdings(setup: Setup, market: Market) -> Holdings:
    """Follow the policy, splitting each lot by the probabilities where training draws a fund.

    That keeps the expected aim, and sheds the variance and the trading that draws would add.
    """
    (problem, settings), policy, criterion = parts_of(setup), setup.policy, setup.criterion

    def aim(row: int, pace: float, weights: Floats, returns: Floats) -> Floats:
        state, time = state_at(market, row, pace, weights), row % (criterion.length() or 1)
        if isinstance(policy, LinearPolicy):
            probs = np.exp(linear_log_probs(problem, policy, state, time % criterion.stages))
        else:
            assert isinstance(policy, NetworkPolicy)
            accumulated = returns[row - time :] @ criterion.gamma ** np.arange(time)
            seen = np.r_[state, criterion.clock(time), accumulated]
            probs = policy.behaviour(seen[None], policy.spaces.existing[None])[0]
        return probs.mean(0)[1:] @ market.funds[row // market.refit_every]

    return follow(market, aim, settings.cost, settings.pace)


def dated_weights(setup: Setup, prices: Any) -> dict[str, dict[str, float]]:
    market = parts_of(setup)[0].market if prices is None else _other_market(setup, prices)
    rows = zip(market.dates, policy_holdings(setup, market).weights.tolist(), strict=True)
    return {str(date): dict(zip(market.assets, row, strict=True)) for date, row in rows}


def _other_market(setup: Setup, prices: Any) -> Market:
    problem, settings = parts_of(setup)
    if isinstance(prices, str | os.PathLike):
        prices = str(Path(prices))
    elif not is_pandas(prices):
        raise RlriskError("Give the prices as the path of a file, or as a pandas DataFrame.")
    other = PortfolioSettings.model_validate(settings.model_dump() | {"path": prices})
    if problem.stored_only:
        other.read_as_stored(settings.stored_format)
    history, path = read_history(other), other.source
    assets, began = problem.market.assets, problem.market.dates[0]
    if differing := set(assets) ^ set(history.assets):
        raise RlriskError(
            f"{path} and the policy's own file do not both have {listing(sorted(differing))}. "
            "Give the same assets, or train anew."
        )
    if history.dates[WARM_UP - 1] != began:
        warn(
            f"{path} begins on another date than the policy's own file, so its estimates differ. "
            "To go on from the run, add the new rows to the old ones."
        )
    returns = history.returns.take([history.assets.index(asset) for asset in assets], axis=1)
    return market_of(history._replace(assets=assets, returns=returns), settings.cash_rate)


def write_weights(path: Path, market: Market, holdings: Holdings) -> None:
    cash = np.maximum(1 - holdings.weights.sum(1), 0.0)
    rows = zip(market.dates, np.c_[holdings.weights, cash].round(10), strict=True)
    write_csv(path, ("date", *market.assets, "cash"), ((day, *row.tolist()) for day, row in rows))
