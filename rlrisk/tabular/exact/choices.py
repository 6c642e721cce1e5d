"""Deterministic policies, held as the chosen pair of each state that has any."""

import numpy as np
from scipy.sparse import csgraph

from rlrisk.arrays import Bools, Floats, Ints
from rlrisk.compiled.kernel import FLOATS, INTS, kernel
from rlrisk.problems.model import TabularModel
from rlrisk.problems.structure import state_graph


@kernel(INTS(INTS, FLOATS), allocates=True)
def _first_best(first_pair: Ints, scores: Floats) -> Ints:
    chosen, count = np.empty(len(first_pair), np.int64), 0
    for state in range(len(first_pair) - 1):
        best, highest = first_pair[state], -np.inf
        for pair in range(best, first_pair[state + 1]):
            # Arithmetic, since a branch here is guessed wrong half of the time.
            score = scores[np.uint64(pair)]
            best, highest = best + (pair - best) * (score > highest), max(highest, score)
        chosen[count] = best
        count += best < first_pair[state + 1]
    return chosen[:count]


def greedy(model: TabularModel, scores: Floats) -> Ints:
    """The first best pair of each state that has any."""
    return _first_best(model.first_pair, np.ascontiguousarray(scores, np.float64))


def of_states(model: TabularModel, per_pair: Floats, chosen: Ints) -> Floats:
    amounts = np.zeros(len(model.states))
    amounts[~model.terminal] = per_pair[chosen]
    return amounts


def as_table(model: TabularModel, chosen: Ints) -> Floats:
    return np.bincount(chosen, minlength=model.pairs).astype(np.float64)


def improved(
    model: TabularModel, chosen: Ints, scores: Floats, errors: Floats | float, slack: float = 0.0
) -> Ints:
    """Switch to the pairs that are better by `slack`, whatever the `errors` in their scores.

    A tie keeps the old choice, which stops cycling and keeps episodes ending.
    """
    least, errors = scores - errors, np.broadcast_to(errors, scores.shape)
    best = greedy(model, least)
    return np.where(least[best] > scores[chosen] + errors[chosen] + slack, best, chosen)


def towards(model: TabularModel, goal: Bools, allowed: Bools | None = None) -> Ints:
    """In each state, an `allowed` pair that can move nearer to the `goal` states."""
    used = None if allowed is None else allowed[model.outcome_pair]
    distance = csgraph.dijkstra(
        state_graph(model, used).T, indices=np.flatnonzero(goal), unweighted=True, min_only=True
    )
    nearer = model.expected(1.0 * (distance[model.next_state] < distance[model.outcome_state]))
    return greedy(model, nearer if allowed is None else np.where(allowed, nearer, -1.0))
