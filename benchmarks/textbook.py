"""Models from textbooks and papers, written from their descriptions, with our own numbers.

A third of `SUITE` is held out: no default was tuned on it. benchmarks/tables.py runs them.
"""

from bisect import bisect
from collections.abc import Callable, Hashable, Iterable, Iterator
from functools import cache, partial
from itertools import product
from typing import Any, NamedTuple

import gymnasium
import numpy as np
from scipy import stats

from rlrisk.objectives.criteria import Criterion
from rlrisk.problems.model import TabularModel

Moves = Iterator[tuple[Any, Any, float, float]]
"""A state's outcomes: the action, the next state, its probability and the reward."""
END = "end"
AVERAGE, EPISODIC = Criterion("average"), Criterion("episodic", horizon=1000)
COMPASS = {"up": (-1, 0), "right": (0, 1), "down": (1, 0), "left": (0, -1)}


def discounted(gamma: float) -> Criterion:
    return Criterion("discounted", gamma)


def horizon(stages: int) -> Criterion:
    return Criterion("finite-horizon", horizon=stages)


def unfolded(name: str, start: Hashable, moves: Callable[[Any], Moves]) -> TabularModel:
    """List every state that can be reached from the start."""
    numbers, queue = {start: 0}, [start]
    actions: dict[Any, int] = {}
    rows: dict[tuple[int, int, int, float], float] = {}
    for state in queue:
        for action, following, prob, reward in () if state == END else moves(state):
            if prob > 1e-9:
                if following not in numbers:
                    numbers[following] = len(queue)
                    queue.append(following)
                number = actions.setdefault(action, len(actions))
                key = (numbers[state], number, numbers[following], reward)
                rows[key] = rows.get(key, 0.0) + prob
    table, probs = np.array(list(rows), float), np.array(list(rows.values()))
    states = ["_".join(map(str, each)) if isinstance(each, tuple) else str(each) for each in queue]
    indices = table[:, :3].astype(np.int64)
    return TabularModel.from_rows(
        name, states, list(map(str, actions)), indices, probs, table[:, 3]
    )


def poisson(mean: float, most: int) -> Iterable[tuple[int, float]]:
    probs = stats.poisson.pmf(np.arange(most), mean)
    return enumerate([*probs.tolist(), 1 - probs.sum()])


def forest(age: int) -> Moves:
    """The example of the MDP toolboxes."""
    yield "wait", 0, 0.1, 4 * (age == 9)
    yield "wait", min(age + 1, 9), 0.9, 4 * (age == 9)
    yield "cut", 0, 1, (age > 0) + (age == 9)


def river_swim(place: int, last: int = 5) -> Moves:
    """Strehl and Littman (2008)."""
    yield "left", max(place - 1, 0), 1, 5 * (place == 0)
    yield "right", min(place + 1, last), 0.3, 10_000 * (place == last)
    yield "right", place, 0.6 * (place < last), 0
    yield "right", max(place - 1, 0), 0.1 if place < last else 0.7, 0


def seats(left: int) -> Moves:
    """Single-leg revenue management (Lee and Hersh, 1993): open the k dearest fares."""
    fares = [(20, 0.10), (15, 0.12), (12, 0.14), (8, 0.16)]
    for count in range(1, 5):
        for fare, prob in fares[:count]:
            yield count, left - 1 or END, prob, fare
        yield count, left, 1 - sum(prob for _, prob in fares[:count]), 0


def chain(place: int) -> Moves:
    """Dearden, Friedman and Russell (1998). One time in five, the other action is taken."""
    for action, onward in (("on", 0.8), ("back", 0.2)):
        yield action, min(place + 1, 4), onward, 10 * (place == 4)
        yield action, 0, 1 - onward, 2


def six_arms(room: int) -> Moves:
    """Strehl and Littman (2008): the harder a room is to enter, the more it pays."""
    entries, pays = (1, 0.15, 0.1, 0.05, 0.03, 0.01), (50, 133, 300, 800, 1660, 6000)
    for arm in range(6):
        if room == 0:
            yield arm, arm + 1, entries[arm], 0
            yield arm, 0, 1 - entries[arm], 0
        else:
            yield (arm, room, 1, pays[arm]) if arm + 1 == room else (arm, 0, 1, 0)


def inventory(capacity: int, demand: float, stock: int) -> Moves:
    """Puterman (1994), Section 3.2: a fixed cost an order, and lost sales."""
    demands = list(poisson(demand, int(3 * demand)))
    for order in range(capacity - stock + 1):
        held = stock + order
        for wanted, prob in demands:
            sold = min(wanted, held)
            yield order, held - sold, prob, 8 * sold - 4 * (order > 0) - 2 * order - held


def admission(queue: int) -> Moves:
    """Naor (1969), uniformised, with two classes of customer."""
    for action, admitted in (("none", 0), ("dear", 1), ("all", 2))[: 3 if queue < 12 else 1]:
        arrivals = [(0.2, 20), (0.35, 8)][:admitted]
        for prob, fee in arrivals:
            yield action, queue + 1, prob, fee - queue
        yield action, max(queue - 1, 0), 0.45, -queue
        yield action, queue, 0.55 - sum(prob for prob, _ in arrivals), -queue


def service_rate(queue: int) -> Moves:
    """Sennott (1999): a faster server costs more."""
    for action, served, cost in (("slow", 0.3, 0), ("medium", 0.5, 2), ("fast", 0.8, 7)):
        for comes, goes in product((0, 1), repeat=2):
            prob = (0.4 if comes else 0.6) * (served if goes else 1 - served)
            yield action, min(max(queue - goes, 0) + comes, 15), prob, -queue - cost


def gambler(capital: int) -> Moves:
    """Sutton and Barto, Example 4.3, with a favourable coin, a fee a bet, and leave to stop."""
    yield "stop", END, 1, capital
    for stake in range(1, min(capital, 16 - capital) + 1):
        yield stake, capital + stake, 0.6, -1
        yield stake, capital - stake, 0.4, -1


def bus_engine(mileage: int) -> Moves:
    """Rust (1987), with breakdowns that grow likelier with the mileage."""
    breaks = 0.004 * mileage
    yield "keep", 0, breaks, -60
    for more, prob in enumerate((0.35, 0.6, 0.05)):
        yield "keep", min(mileage + more, 29), prob * (1 - breaks), -0.1 * mileage
    yield "replace", 0, 1, -20


def taxicab(town: int) -> Moves:
    """Howard (1960), Chapter 5."""
    towns = [
        [((8, 4, 4), (10, 4, 8)), ((1, 12, 3), (8, 2, 4)), ((4, 2, 10), (4, 6, 4))],
        [((8, 0, 8), (14, 0, 18)), ((1, 14, 1), (8, 16, 8))],
        [((4, 4, 8), (10, 2, 8)), ((2, 12, 2), (6, 4, 2)), ((12, 1, 3), (4, 0, 8))],
    ]
    for action, (sixteenths, fares) in zip(("cruise", "stand", "radio"), towns[town], strict=False):
        for following in range(3):
            yield action, following, sixteenths[following] / 16, fares[following]


def _slips(
    cell: tuple[int, int], rows: int, columns: int, slip: float
) -> Iterator[tuple[str, tuple[int, int], float]]:
    """Each move goes to either side with probability `slip`."""
    for action, (down, right) in COMPASS.items():
        ways = ((down, right, 1 - 2 * slip), (right, down, slip), (-right, -down, slip))
        for across, along, prob in ways:
            row, column = cell[0] + across, cell[1] + along
            yield action, (min(max(row, 0), rows - 1), min(max(column, 0), columns - 1)), prob


def cliff(cell: tuple[int, int]) -> Moves:
    """Sutton and Barto, Example 6.6, on slippery ground. A fall ends the walk."""
    for action, (row, column), prob in _slips(cell, 4, 8, 0.02):
        ends = row == 3 and column > 0
        yield action, END if ends else (row, column), prob, -30 if ends and column < 7 else -1


def four_by_three(cell: tuple[int, int]) -> Moves:
    """Russell and Norvig, Chapter 17, in units of the cost of a step."""
    exits = {(0, 3): 25, (1, 3): -25}
    for action, following, prob in _slips(cell, 3, 4, 0.1):
        stays = cell if following == (1, 1) else following
        yield action, END if following in exits else stays, prob, exits.get(following, -1)


def reservoir(level: int) -> Moves:
    """Storage with random inflow (Moran, 1959): released water has falling returns."""
    for release, (inflow, prob) in product(range(min(level, 5) + 1), poisson(2, 6)):
        spilled = max(level - release + inflow - 12, 0)
        reward = (0, 6, 10, 13, 15, 16)[release] - 3 * spilled
        yield release, level - release + inflow - spilled, prob, reward


def battery(state: tuple[int, int]) -> Moves:
    """Energy arbitrage (Powell, 2011): the price moves before a trade is settled."""
    charge, price = state
    for action, bought in (("hold", 0), ("buy", 1), ("sell", -1)):
        for move, prob in ((-1, 0.3), (0, 0.4), (1, 0.3)) if 0 <= charge + bought <= 4 else ():
            settled = min(max(price + move, 0), 4)
            yield action, (charge + bought, settled), prob, -bought * (2, 4, 5, 7, 12)[settled]


def house_selling(offer: int) -> Moves:
    """Asset selling (Bertsekas, 2017, Section 3.4), with a cost of waiting."""
    yield "accept", END, 1, 10 * offer
    for following in range(10):
        yield "wait", following, stats.binom.pmf(following, 9, 0.45), -2


def fishery(stock: int) -> Moves:
    """Reed (1979): what escapes the harvest grows logistically, by a random factor."""
    for harvest in range(0, stock, 2):
        left = stock - harvest
        for factor, prob in ((0.6, 0.2), (1.0, 0.5), (1.3, 0.3)):
            grown = round(factor * (left + 0.8 * left * (1 - left / 20)))
            yield harvest, min(max(grown, 1), 20), prob, harvest


def markdown(stock: int) -> Moves:
    """Dynamic pricing (Gallego and van Ryzin, 1994)."""
    for price, prob in ((4, 0.8), (6, 0.55), (9, 0.3), (12, 0.15)):
        yield price, stock - 1 or END, prob, price
        yield price, stock, 1 - prob, 0


def recycling_robot(charge: str) -> Moves:
    """Sutton and Barto, Example 3.3."""
    yield "wait", charge, 1, 1
    if charge == "high":
        yield from (("search", "high", 0.7, 4), ("search", "low", 0.3, 4))
    else:
        yield from (("search", "low", 0.8, 4), ("search", "high", 0.2, -6))
        yield "recharge", "high", 1, 0


class Textbook(NamedTuple):
    name: str
    start: Hashable
    moves: Callable[[Any], Moves]
    criterion: Criterion
    held_out: bool = False

    @property
    def model(self) -> TabularModel:
        return _unfolded(self.name, self.start, self.moves)

    @property
    def criterion_config(self) -> dict[str, Any]:
        name, gamma, stages = self.criterion.name, self.criterion.gamma, self.criterion.horizon
        keys: dict[str, Any] = {
            "discounted": {"gamma": gamma},
            "finite-horizon": {"horizon": stages},
        }
        return {"name": name, **keys.get(name, {})}


_unfolded = cache(unfolded)


class TextbookEnv(gymnasium.Env[Any, Any]):
    """A model of the suite behind Gymnasium's interface. `noise` is added to each reward."""

    def __init__(self, name: str, noise: float = 0.0) -> None:
        self.model, self.noise = SUITE[name].model, noise
        model, shape = self.model, (len(self.model.states), len(self.model.actions))
        self.observation_space, self.action_space = map(gymnasium.spaces.Discrete, shape)
        self.pairs = np.full(shape, -1)
        self.pairs[model.pair_state, model.pair_action] = np.arange(model.pairs)
        self.masks, self.ends = self.pairs >= 0, model.terminal.tolist()
        self.running = np.r_[0, np.cumsum(model.probability)].tolist()

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[int, Any]:
        super().reset(seed=seed)
        self.state = 0
        return 0, self._info()

    def step(self, action: int) -> tuple[int, float, bool, bool, Any]:
        pair, model, random = self.pairs[self.state, action], self.model, self.np_random
        assert pair >= 0, "the action is masked"
        first, end = model.first_outcome[pair : pair + 2].tolist()
        outcome = bisect(self.running, self.running[first] + random.random(), first + 1, end) - 1
        self.state = int(model.next_state[outcome])
        reward = float(model.reward[outcome]) + (self.noise and self.noise * random.normal())
        return self.state, reward, self.ends[self.state], False, self._info()

    def _info(self) -> dict[str, Any]:
        return {"action_mask": self.masks[self.state]}


SUITE = {
    each.name: each
    for each in (
        Textbook("forest", 0, forest, AVERAGE),
        Textbook("river swim", 0, river_swim, AVERAGE),
        Textbook("six arms", 0, six_arms, discounted(0.9), held_out=True),
        Textbook("seats", 10, seats, horizon(30)),
        Textbook("chain", 0, chain, discounted(0.9)),
        Textbook("service rate", 0, service_rate, AVERAGE, held_out=True),
        Textbook("inventory", 0, partial(inventory, 20, 4), AVERAGE),
        Textbook("admission", 0, admission, AVERAGE),
        Textbook("markdown", 6, markdown, horizon(15), held_out=True),
        Textbook("gambler", 5, gambler, EPISODIC),
        Textbook("bus engine", 0, bus_engine, AVERAGE),
        Textbook("four by three", (2, 0), four_by_three, EPISODIC, held_out=True),
        Textbook("cliff", (3, 0), cliff, EPISODIC),
        Textbook("taxicab", 0, taxicab, horizon(8)),
        Textbook("fishery", 10, fishery, AVERAGE, held_out=True),
        Textbook("reservoir", 6, reservoir, AVERAGE),
        Textbook("recycling robot", "high", recycling_robot, discounted(0.8)),
        Textbook("battery", (0, 2), battery, AVERAGE, held_out=True),
        Textbook("house selling", 0, house_selling, EPISODIC, held_out=True),
    )
}
LARGE = Textbook("large inventory", 0, partial(inventory, 140, 10), AVERAGE)
"""10,011 pairs."""
LONG = Textbook("long river", 0, partial(river_swim, last=24), AVERAGE)
"""Random actions all but never reach its end."""
