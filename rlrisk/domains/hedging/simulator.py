"""A sold European option, hedged daily with its share, at no interest.

From Cao, Chen, Hull and Poulos, "Deep Hedging of Derivatives Using Reinforcement Learning" (2021),
with their accounting profit and loss. The state is the share's price, the holding and the days
left. The action is the next holding. Costs are in percent of the option's first price.
"""

import math

import numpy as np
from gymnasium import spaces

from rlrisk.arrays import Floats
from rlrisk.compiled.kernel import FLOAT, kernel
from rlrisk.compiled.random import Stream, normal
from rlrisk.domains.hedging.settings import HedgingSettings
from rlrisk.errors import RlriskError
from rlrisk.problems.compiled import CompiledSimulator

DAYS_A_YEAR = 250
# Of the share's price. Below it, the option's price is lost in rounding.
LEAST_PREMIUM = 1e-8


@kernel(FLOAT(FLOAT, FLOAT, FLOAT, FLOAT, FLOAT))
def option_price(side: float, price: float, strike: float, volatility: float, days: float) -> float:
    """Black and Scholes's price. `side` is 1 for a call and −1 for a put."""
    if days <= 0:
        return max(side * (price - strike), 0.0)
    std = volatility * math.sqrt(days / DAYS_A_YEAR)
    upper = math.log(price / strike) / std + std / 2
    in_shares = price * math.erfc(-side * upper / math.sqrt(2))
    return side * (in_shares - strike * math.erfc(-side * (upper - std) / math.sqrt(2))) / 2


def _reset(parameters: Floats, state: Floats, random: Stream) -> None:
    state[0], state[1], state[2] = parameters[0], 0.0, parameters[1]


def _step(
    parameters: Floats, state: Floats, action: Floats, random: Stream, costs: Floats
) -> tuple[float, bool]:
    _, _, side, strike, volatility, drift, cost, premium = parameters
    price, held, days, holding = state[0], state[1], state[2], action[0]
    growth = (drift - volatility**2 / 2) / DAYS_A_YEAR
    moved = price * math.exp(growth + volatility / math.sqrt(DAYS_A_YEAR) * normal(random))
    owed = option_price(side, moved, strike, volatility, days - 1)
    owed -= option_price(side, price, strike, volatility, days)
    traded = price * abs(holding - held) + (moved * abs(holding) if days == 1 else 0.0)
    state[0], state[1], state[2] = moved, holding, days - 1
    return 100 * (owed - holding * (moved - price) + cost * traded) / premium, days == 1


def build(settings: HedgingSettings) -> CompiledSimulator:
    side = 1.0 if settings.option == "call" else -1.0
    option = (settings.strike, settings.volatility)
    premium = option_price(side, settings.spot, *option, settings.days)
    if premium < LEAST_PREMIUM * settings.spot:
        raise RlriskError(
            f"The {settings.option} is worth next to nothing ({premium:.2g}), and costs are in "
            "percent of its price. Move problem.strike towards problem.spot."
        )
    market = (settings.drift, settings.cost, premium)
    return CompiledSimulator(
        _reset,
        _step,
        state_size=3,
        actions=spaces.Box(min(side, 0.0), max(side, 0.0), (1,), np.float64),
        parameters=(settings.spot, settings.days, side, *option, *market),
        quantity="cost",
    )
