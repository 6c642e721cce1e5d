"""The best mean: policy iteration, value iteration and backward induction, on sparse models."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph

from rlrisk.arrays import Bools, Floats, Ints
from rlrisk.compiled.kernel import FLOATS, INTS, kernel
from rlrisk.errors import RlriskError
from rlrisk.exact.linear_systems import improve, solve
from rlrisk.exact.moments import class_anchors
from rlrisk.exact.sparse_rows import Rows, some_rows
from rlrisk.objectives.criteria import Criterion
from rlrisk.problems.model import TabularModel
from rlrisk.problems.structure import closed_classes, state_graph

TOLERANCE = 1e-11
# A policy that is about to be replaced is evaluated only to this share of its latest gain.
ROUGHNESS = 0.01
STALLED = 1e-6


class Solution(NamedTuple):
    table: Floats
    mean: float


def unbounded(model: TabularModel) -> RlriskError:
    return RlriskError(
        f"{model.source}: some policy gains for ever without ending, so no episodic policy is "
        "best. Use criterion discounted, average or finite-horizon."
    )


def _capped(method: str, iterations: int) -> RlriskError:
    return RlriskError(
        f"{method} had not converged after {iterations:,} iterations. Raise "
        "algorithm.max_iterations or choose another algorithm.method."
    )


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


def _greedy(model: TabularModel, scores: Floats) -> Ints:
    """The first best pair of each state that has any."""
    return _first_best(model.first_pair, np.ascontiguousarray(scores, np.float64))


def _of_states(model: TabularModel, per_pair: Floats, chosen: Ints) -> Floats:
    amounts = np.zeros(len(model.states))
    amounts[~model.terminal] = per_pair[chosen]
    return amounts


def _table(model: TabularModel, chosen: Ints) -> Floats:
    return np.bincount(chosen, minlength=model.pairs).astype(np.float64)


def greedy_table(model: TabularModel, scores: Floats) -> Floats:
    return _table(model, _greedy(model, scores))


def _improved(model: TabularModel, chosen: Ints, scores: Floats, size: float) -> Ints:
    """A tie keeps the old choice, which stops cycling and keeps episodes ending."""
    greedy = _greedy(model, scores)
    return np.where(scores[greedy] > scores[chosen] + TOLERANCE * size, greedy, chosen)


def towards(model: TabularModel, goal: Bools, allowed: Bools | None = None) -> Ints:
    """In each state, an `allowed` pair that can move nearer to the `goal` states."""
    used = None if allowed is None else allowed[model.outcome_pair]
    distance = csgraph.dijkstra(
        state_graph(model, used).T, indices=np.flatnonzero(goal), unweighted=True, min_only=True
    )
    nearer = model.expected(1.0 * (distance[model.next_state] < distance[model.outcome_state]))
    return _greedy(model, nearer if allowed is None else np.where(allowed, nearer, -1.0))


def backward_induction(model: TabularModel, horizon: int) -> Solution:
    rewards = model.expected(model.reward)
    values: Floats = np.zeros(len(model.states))
    table = np.zeros((horizon, model.pairs))
    for stage in reversed(range(horizon)):
        scores = rewards + model.transitions @ values
        chosen = _greedy(model, scores)
        values, table[stage, chosen] = _of_states(model, scores, chosen), 1.0
    return Solution(table, float(model.start @ values))


def value_iteration(model: TabularModel, criterion: Criterion, iterations: int) -> Solution:
    """Under `average` it is relative, with half steps so that periodic chains converge too."""
    rewards, values = model.expected(model.reward), np.zeros(len(model.states))
    if criterion.name == "episodic":
        # From above, the values could settle on those of a free loop that never ends.
        values += _totals(model, *_following(model, towards(model, model.terminal), rewards))
    average, size, change = criterion.name == "average", np.abs(rewards).max(), values + np.inf
    for _ in range(iterations):
        scores = rewards + criterion.gamma * (model.transitions @ values)
        chosen = _greedy(model, scores)
        before, change = change, _of_states(model, scores, chosen) - values
        tolerance = TOLERANCE * size + 1e-15 * np.abs(values).max()
        if average and np.ptp(change) <= tolerance:
            return Solution(_table(model, chosen), float(change.mean()))
        if average and np.abs(change - before).max() <= STALLED * np.ptp(change):
            # Gains differ by state, or seem to for now. Only Howard's test can tell which.
            return _best_gain(model, rewards, chosen, iterations)
        if not average and np.abs(change).max() <= tolerance:
            if criterion.name == "episodic":
                tied = scores >= (values + change)[model.pair_state] - 100 * tolerance
                chosen = towards(model, model.terminal, tied)
            return Solution(_table(model, chosen), float(model.start @ (values + change)))
        values += (change - change[0]) / 2 if average else change
    raise _capped("Value iteration", iterations)


def policy_iteration(model: TabularModel, criterion: Criterion, iterations: int) -> Solution:
    """It ends only when no action improves on the exact values of the policy."""
    rewards, episodic = model.expected(model.reward), criterion.name == "episodic"
    chosen = towards(model, model.terminal) if episodic else _greedy(model, rewards)
    if criterion.name == "average":
        return _best_gain(model, rewards, chosen, iterations)
    # Undiscounted, rough values could make a free loop look like a gain.
    slack = 0.0 if episodic else ROUGHNESS * float(np.ptp(rewards))
    values: Floats = np.zeros(len(model.states))
    for _ in range(iterations):
        if episodic:
            _check_ends(model, chosen)
        moves, earned = _moves(model, chosen, criterion.gamma), _of_states(model, rewards, chosen)
        values, exact = improve(moves, earned, values, slack)
        scores = rewards + model.transitions @ (criterion.gamma * values)
        better = _improved(model, chosen, scores, np.abs(scores).max())
        if exact and np.array_equal(better, chosen):
            return Solution(_table(model, chosen), float(model.start @ values))
        # The slack always shrinks, so rough values cannot keep policies going round.
        slack = min(slack / 2, ROUGHNESS * (scores[better] - scores[chosen]).max())
        chosen = better
    raise _capped("Policy iteration", iterations)


def _check_ends(model: TabularModel, chosen: Ints) -> None:
    looping = closed_classes(state_graph(model, _table(model, chosen)[model.outcome_pair] > 0)) >= 0
    if (looping & ~model.terminal).any():
        raise unbounded(model)


def _moves(model: TabularModel, chosen: Ints, gamma: float) -> Rows:
    pairs = np.full(len(model.states), -1)
    pairs[~model.terminal] = chosen
    return Rows(*some_rows(model.first_outcome, model.next_state, model.probability, pairs, gamma))


def _best_gain(model: TabularModel, rewards: Floats, chosen: Ints, iterations: int) -> Solution:
    for _ in range(iterations):
        gains, better = _improve_gain(model, rewards, chosen)
        if np.array_equal(better, chosen):
            return Solution(_table(model, chosen), float(model.start @ gains))
        chosen = better
    raise _capped("Policy iteration", iterations)


def _following(model: TabularModel, chosen: Ints, rewards: Floats) -> tuple[Floats, Floats]:
    """The chance of each outcome, and each state's expected reward."""
    chances = _table(model, chosen)[model.outcome_pair] * model.probability
    return chances, _of_states(model, rewards, chosen)


def _totals(model: TabularModel, chances: Floats, amounts: Floats) -> Floats:
    return solve(model.outcome_state, model.next_state, chances, amounts)


def _improve_gain(model: TabularModel, rewards: Floats, chosen: Ints) -> tuple[Floats, Ints]:
    """Howard's multichain step: improve the gain if possible, and else the bias."""
    chances, earned = _following(model, chosen, rewards)
    _, anchors = class_anchors(model, chances)
    until_anchor = chances * ~anchors[model.next_state]
    from_others = chances * ~anchors[model.outcome_state]
    cycle_gain = _totals(model, until_anchor, earned) / _totals(
        model, until_anchor, 1.0 + 0 * earned
    )
    # A state that is very slow to be left makes this solve inexact, and noise can cycle for ever.
    gains = _totals(model, from_others, cycle_gain * anchors)
    gains = gains.clip(cycle_gain[anchors].min(), cycle_gain[anchors].max())
    bias = _totals(model, from_others, (earned - gains) * ~anchors)

    size = np.abs(rewards).max()
    reach = model.transitions @ gains
    better = _improved(model, chosen, reach, 100 * size)
    if np.array_equal(better, chosen):
        keeps_gain = reach >= gains[model.pair_state] - 100 * TOLERANCE * size
        scores = np.where(keeps_gain, rewards + model.transitions @ bias, -np.inf)
        better = _improved(model, chosen, scores, size + np.abs(bias).max())
    return gains, better
