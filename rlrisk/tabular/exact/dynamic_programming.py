"""The best mean: policy iteration, value iteration and backward induction, on sparse models."""

import numpy as np
from numba import types

from rlrisk.arrays import Bools, Floats, Ints
from rlrisk.compiled.kernel import FLOAT, FLOATS, INTS, kernel
from rlrisk.objectives.criteria import Criterion
from rlrisk.problems.model import TabularModel
from rlrisk.tabular.exact.certified import (
    CERTAIN,
    ROUNDING,
    SOLVE_ERROR,
    Chain,
    Rewards,
    Solution,
    capped,
    certified_iteration,
)
from rlrisk.tabular.exact.choices import as_table, greedy, of_states, towards
from rlrisk.tabular.exact.linear_systems import improve
from rlrisk.tabular.exact.sparse_rows import Rows, copy_rows

# A policy that is about to be replaced is evaluated only to this share of its latest gain.
ROUGHNESS = 0.1
STALLED = 1e-6


def backward_induction(
    model: TabularModel, horizon: int, rewards: Floats | None = None, allowed: Bools | None = None
) -> Solution:
    """Find the best policy over a finite horizon, from the last stage back.

    `rewards` are by pair, and default to the model's. `allowed` is by stage and pair.
    """
    rewards = model.expected(model.reward) if rewards is None else rewards
    values: Floats = np.zeros(len(model.states))
    table = np.zeros((horizon, model.pairs))
    for stage in reversed(range(horizon)):
        scores = rewards + model.transitions @ values
        chosen = greedy(
            model, scores if allowed is None else np.where(allowed[stage], scores, -np.inf)
        )
        values, table[stage, chosen] = of_states(model, scores, chosen), 1.0
    return Solution(table, float(model.start @ values))


def value_iteration(model: TabularModel, criterion: Criterion, iterations: int) -> Solution:
    """Iterate until the values settle, then certify their greedy policy or improve on it.

    Under `average` it is relative, with half steps so that periodic chains converge too.
    """
    rewards, values = model.expected(model.reward), np.zeros(len(model.states))
    if criterion.must_end:
        # From above, the values could settle on those of a free loop that never ends.
        ending = towards(model, model.terminal)
        values += Chain(model, criterion, ending).values(of_states(model, rewards, ending))
    long_run, size, change = criterion.long_run, np.abs(rewards).max(), values + np.inf
    for _ in range(iterations):
        scores = rewards + criterion.gamma * (model.transitions @ values)
        chosen = greedy(model, scores)
        before, change = change, of_states(model, scores, chosen) - values
        tolerance = SOLVE_ERROR * size + ROUNDING * np.abs(values).max()
        settled = (np.ptp(change) if long_run else np.abs(change).max()) <= tolerance
        # Gains differ by state, or seem to for now. Only Howard's test can tell which.
        if settled or (long_run and np.abs(change - before).max() <= STALLED * np.ptp(change)):
            if criterion.must_end:
                tied = scores >= (values + change)[model.pair_state] - 100 * tolerance
                chosen = towards(model, model.terminal, tied)
            return policy_iteration(model, criterion, iterations, chosen=chosen)
        values += (change - change[0]) / 2 if long_run else change
    raise capped("Value iteration", iterations)


def policy_iteration(
    model: TabularModel,
    criterion: Criterion,
    iterations: int,
    rewards: Rewards | None = None,
    chosen: Ints | None = None,
) -> Solution:
    """Improve on `chosen` until no action has an advantage. `rewards` default to the model's."""
    expected = rewards.expected if rewards else model.expected(model.reward)
    if chosen is None:
        chosen = towards(model, model.terminal) if criterion.must_end else greedy(model, expected)
    # Nearer to 1, the error of a rough solve could pass for an improvement.
    if criterion.gamma < 1 - 1e-6:
        chosen, mean = _discounted(model, criterion.gamma, expected, chosen, iterations)
        if mean is not None:
            return Solution(as_table(model, chosen), mean)
    rewards = rewards or Rewards.of(model, model.reward)
    return certified_iteration(model, criterion, rewards, chosen, iterations)


def _discounted(
    model: TabularModel, gamma: float, rewards: Floats, chosen: Ints, iterations: int
) -> tuple[Ints, float | None]:
    """Fast iteration on rough values. The mean is None unless the Bellman residual proves it."""
    rewards = np.ascontiguousarray(rewards, np.float64)
    slack = ROUGHNESS * float(np.ptp(rewards))
    values: Floats = np.zeros(len(model.states))
    for _ in range(iterations):
        earned = of_states(model, rewards, chosen)
        values, exact = improve(_moves(model, chosen, gamma), earned, values, slack)
        largest, better = np.abs(values).max(), np.empty_like(chosen)
        gain, above, below = _look_ahead(
            *(model.first_pair, model.first_outcome, model.next_state, model.probability),
            *(rewards, gamma, values, SOLVE_ERROR * largest, chosen, better),
        )
        if exact and not gain:
            # No policy's mean is higher by more than the residual over 1 − γ.
            scale = min((1 - gamma) * float(model.start @ np.abs(values)), float(np.ptp(earned)))
            proven = above + below + ROUNDING * largest <= CERTAIN * scale
            return chosen, float(model.start @ values) if proven else None
        # The slack always shrinks, so rough values cannot keep policies going round.
        slack, chosen = min(slack / 2, ROUGHNESS * gain), better
    raise capped("Policy iteration", iterations)


@kernel(
    types.UniTuple(FLOAT, 3)(INTS, INTS, INTS, FLOATS, FLOATS, FLOAT, FLOATS, FLOAT, INTS, INTS)
)
def _look_ahead(
    first_pair: Ints,
    first_outcome: Ints,
    next_state: Ints,
    probability: Floats,
    rewards: Floats,
    gamma: float,
    values: Floats,
    tie: float,
    chosen: Ints,
    better: Ints,
) -> tuple[float, float, float]:
    """Fill `better` with each state's best pair, unless it is within `tie` of the chosen one.

    Returns the most that a switch gains, that a best pair's score lies above its state's value,
    and that a chosen pair's lies below it.
    """
    gain, above, below, acting = 0.0, -np.inf, -np.inf, 0
    for state in range(len(values)):
        if first_pair[state] == first_pair[state + 1]:
            continue
        own = best = chosen[acting]
        own_score = highest = -np.inf
        for pair in range(first_pair[state], first_pair[state + 1]):
            ahead, place = 0.0, np.uint64(pair)
            for k in range(np.uint64(first_outcome[place]), np.uint64(first_outcome[pair + 1])):
                ahead += probability[k] * values[np.uint64(next_state[k])]
            score = rewards[place] + gamma * ahead
            own_score = score if pair == own else own_score
            best, highest = best + (pair - best) * (score > highest), max(highest, score)
        switches = highest > own_score + tie
        better[acting] = best if switches else own
        gain = max(gain, highest - own_score if switches else 0.0)
        above, below = max(above, highest - values[state]), max(below, values[state] - own_score)
        acting += 1
    return gain, above, below


def _moves(model: TabularModel, chosen: Ints, gamma: float) -> Rows:
    pairs = np.full(len(model.states), -1)
    pairs[~model.terminal] = chosen
    return Rows(*copy_rows(model.first_outcome, model.next_state, model.probability, pairs, gamma))
