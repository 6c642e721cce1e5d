"""Trading through the training period of a price file, from a random date and round again.

Wealth is cut into LOTS equal lots, which are the heads, and each is assigned to cash or to a fund.
That makes an *aim*, and the weights move the share `pace` of the way there. The reward is the
next row's return after costs, less that of cash. The constants hold no later row.

    state: the row, the next trade's pace, each fund's features..., each asset's weight...
    reals: cost, pace, Market.ahead..., Market.features..., Market.funds...
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rlrisk.arrays import Floats, Ints
from rlrisk.compiled.kernel import FLOAT, FLOATS, VOID, kernel
from rlrisk.compiled.random import Stream, uniform
from rlrisk.domains.portfolio.funds import FEATURES, WARM_UP, Market, market_of
from rlrisk.domains.portfolio.price_file import read_prices
from rlrisk.domains.portfolio.settings import PortfolioSettings
from rlrisk.errors import RlriskError
from rlrisk.problems.problem import Problem
from rlrisk.problems.simulator import ACTION_FEATURES, RESET, STATE_FEATURES, STEP, Simulator

LOTS = 4
FEWEST_ROWS = 20
ROW, NEXT_PACE, SEEN = range(3)
COST, PACE, AHEAD = range(3)
ROWS, ASSETS, FUNDS, REFIT_EVERY, FEATURES_AT, FUNDS_AT = range(6)
SIGNALS = ("reward", "turnover")
# A smaller weight is sold outright.
DUST = 1e-7


@dataclass(frozen=True, kw_only=True)
class Portfolio(Problem):
    market: Market
    training_rows: int
    stored_only: bool
    """As in `Reading`."""


@kernel()
def _moved(weight: float, aim: float, pace: float, ahead: float) -> float:
    moved = weight + pace * (aim - weight)
    return 0.0 if np.isnan(ahead) or moved < DUST else moved


@kernel()
def _hold(weights: Floats, ahead: Floats, cost: float, turnover: float, signals: Floats) -> None:
    """Earn one row's returns, with which the weights drift."""
    cash, growth = ahead[0], 1.0 + ahead[0]
    for asset in range(len(weights)):
        if weights[asset] > 0.0:
            growth += weights[asset] * (ahead[1 + asset] - cash)
            weights[asset] *= 1.0 + ahead[1 + asset]
    shrink = 1.0 / growth
    for asset in range(len(weights)):
        weights[asset] *= shrink
    signals[0], signals[1] = growth * (1.0 - cost * turnover) - 1.0 - cash, turnover


@kernel(VOID(FLOATS, FLOATS, FLOAT, FLOATS, FLOAT, FLOATS, FLOATS))
def trade(
    weights: Floats,
    aim: Floats,
    pace: float,
    ahead: Floats,
    cost: float,
    held: Floats,
    signals: Floats,
) -> None:
    """One step towards any aim. `held` gets the weights as they were just after the trade."""
    turnover = 0.0
    for asset in range(len(weights)):
        held[asset] = _moved(weights[asset], aim[asset], pace, ahead[1 + asset])
        turnover += abs(held[asset] - weights[asset])
        weights[asset] = held[asset]
    _hold(weights, ahead, cost, turnover, signals)


@kernel()
def _go_to(reals: Floats, ints: Ints, state: Floats, row: int) -> None:
    width = FEATURES * ints[FUNDS]
    features = reals[ints[FEATURES_AT] + row * width :]
    state[ROW] = row
    for place in range(width):
        state[SEEN + place] = features[place]


@kernel(RESET)
def _reset(reals: Floats, ints: Ints, state: Floats, stream: Stream) -> None:
    state[:] = 0.0
    state[NEXT_PACE] = 1.0
    _go_to(reals, ints, state, int(uniform(stream) * ints[ROWS]))


@kernel(STEP)
def _step(
    reals: Floats, ints: Ints, state: Floats, action: Ints, stream: Stream, signals: Floats
) -> bool:
    row, assets, pace = int(state[ROW]), ints[ASSETS], state[NEXT_PACE]
    weights, ahead = state[len(state) - assets :], reals[AHEAD + row * (1 + assets) :]
    funds = reals[ints[FUNDS_AT] + row // ints[REFIT_EVERY] * ints[FUNDS] * assets :]
    turnover = 0.0
    for asset in range(assets):
        aim = 0.0
        for lot in range(LOTS):
            if action[lot]:
                aim += funds[np.uint64((action[lot] - 1) * assets + asset)]
        moved = _moved(weights[asset], aim / LOTS, pace, ahead[1 + asset])
        turnover += abs(moved - weights[asset])
        weights[asset] = moved
    _hold(weights, ahead, reals[COST], turnover, signals)
    # 1, 1/2, 1/3, …, so that a start from cash does not take long.
    state[NEXT_PACE] = max(pace / (1.0 + pace), reals[PACE])
    if row + 1 == ints[ROWS]:
        # Then the long run is the one pass through the training period, repeated.
        weights[:], state[NEXT_PACE], row = 0.0, 1.0, -1
    _go_to(reals, ints, state, row + 1)
    return False


@kernel(ACTION_FEATURES)
def _action_features(
    reals: Floats, ints: Ints, state: Floats, blocks: Ints, values: Floats
) -> None:
    """Cash has the market's features. Equal weights, which are the market, have none."""
    slots = 1 + ints[FUNDS]
    for slot in range(slots):
        features, shown = state[SEEN + FEATURES * max(slot - 1, 0) :], 1.0 * (slot != 1)
        for lot in range(LOTS):
            choice = np.uint64(lot * slots + slot)
            blocks[choice], values[choice, 0] = slot, 1.0
            for k in range(FEATURES):
                values[choice, 1 + k] = shown * features[k]


@kernel(STATE_FEATURES)
def _state_features(reals: Floats, ints: Ints, state: Floats, values: Floats) -> int:
    invested = state[len(state) - ints[ASSETS] :].sum()
    storm = np.exp(0.5 * state[SEEN] + state[SEEN + 1])
    values[0], values[1], values[2], values[3] = 1.0, invested, storm, storm * invested**2
    return 0


def state_at(market: Market, row: int, pace: float, weights: Floats) -> Floats:
    """As a policy sees it, without the row."""
    return np.concatenate([[0.0, pace], market.features[row].ravel(), weights])


def _training_rows(settings: PortfolioSettings, market: Market) -> int:
    """How many decisions have their outcome within the training period."""
    dates, split = market.dates, settings.split
    if isinstance(split, float):
        rows = round(split * (len(dates) + WARM_UP - 1)) - WARM_UP
    else:
        rows = int(np.searchsorted(dates, np.datetime64(split))) - 1
    if rows < FEWEST_ROWS:
        raise RlriskError(
            f"{settings.source}: problem.split {split} leaves too little to train on. Give a date "
            f"after {dates[FEWEST_ROWS]} or a larger share, or add earlier rows."
        )
    if split != 1 and len(dates) - 1 - rows < 2:
        raise RlriskError(
            f"{settings.source} ends on {dates[-1]}, so problem.split {split} leaves no later "
            "period. Make it earlier, or 1 to train on everything."
        )
    if np.isnan(market.ahead[:rows, 1:]).all():
        raise RlriskError(
            f"{settings.source}: no asset has enough values to be held before {dates[rows]}. "
            "Fill them in, or make problem.split later."
        )
    return rows


def build(settings: PortfolioSettings) -> Portfolio:
    history, description, stored_only = read_prices(settings)
    market = market_of(history, settings.cash_rate)
    rows, (_, funds, assets) = _training_rows(settings, market), market.funds.shape
    refits = -(-rows // market.refit_every)
    tables = [market.ahead[:rows], market.features[:rows], market.funds[:refits]]
    places = AHEAD + np.cumsum([table.size for table in tables[:2]])
    size = SEEN + FEATURES * funds + assets
    simulator = Simulator(
        reset=_reset,
        step=_step,
        action_features=_action_features,
        state_features=_state_features,
        reals=np.concatenate([[settings.cost, settings.pace], *map(np.ravel, tables)]),
        ints=np.array([rows, assets, funds, market.refit_every, *places], np.int64),
        state_size=size,
        heads=LOTS,
        slots=1 + funds,
        policy_shape=(1 + funds, 1 + FEATURES),
        critic_shape=(1, 4),
        signals=SIGNALS,
        # A network that knew the row would learn the returns by heart.
        hidden=ROW + 1,
    )

    def encode_state(state: Any) -> Floats:
        if np.shape(state) == (size,) and np.asarray(state).dtype.kind in "fi":
            return np.array(state, np.float64)
        raise RlriskError(
            f"A portfolio's state is the {size} numbers that its Gymnasium environment shows. "
            "For what to hold, call the policy's weights()."
        )

    names = ("cash", *market.fund_names)
    return Portfolio(
        simulator=simulator,
        sign=1,
        encode_state=encode_state,
        action_names=lambda _: names,
        description=description,
        market=market,
        training_rows=rows,
        stored_only=stored_only,
    )
