"""Ways to pick one of a state's `count` pairs, which begin at `first`. Each gives the slot."""

import math

from rlrisk.arrays import Floats
from rlrisk.compiled.kernel import kernel
from rlrisk.compiled.random import Stream, uniform


@kernel()
def greedy(values: Floats, first: int, count: int, stream: Stream) -> int:
    """Ties are drawn by lot, or a table that is still flat would always go one way."""
    best, highest, ties = 0, values[first], 1
    for slot in range(1, count):
        value = values[first + slot]
        if value == highest:
            ties += 1
            if uniform(stream) * ties < 1.0:
                best = slot
        elif value > highest:
            best, highest, ties = slot, value, 1
    return best


@kernel()
def explore(best: int, count: int, prob: float, stream: Stream) -> int:
    """Leave `best` with this probability, but at most as a fair draw does (Gosavi, 3.3)."""
    prob, draw = min(prob, (count - 1) / count), uniform(stream)
    if not draw < prob:
        return best
    other = min(int(draw / prob * (count - 1)), count - 2)
    return other + (other >= best)


@kernel()
def softmax(values: Floats, first: int, count: int, stream: Stream) -> int:
    """In one pass: each action displaces the choice so far with its share of the odds so far."""
    chosen, total = 0, math.exp(values[first])
    for slot in range(1, count):
        odds = math.exp(values[first + slot])
        total += odds
        if uniform(stream) * total < odds:
            chosen = slot
    return chosen
