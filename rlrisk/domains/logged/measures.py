"""A table policy's statistics in a model: exact moments, and a tail from simulated totals."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch

from rlrisk.arrays import Floats, Ints
from rlrisk.compiled.kernel import FLOAT, FLOATS, INT, INTS, VOID, kernel
from rlrisk.compiled.random import start_streams, uniform
from rlrisk.objectives.criteria import MEASURING_TAIL, Criterion
from rlrisk.objectives.tails import Tail
from rlrisk.problems.model import TabularModel
from rlrisk.tabular.exact.moments import exact_moments, occupancy_of, with_rewards

Measure = Callable[[TabularModel, Floats, int], Floats]
"""Statistics of the reward from a model, a policy [stage, pair] and a batch of random numbers."""
# A batch of simulated totals takes about so many steps, for the goal's tail or a reported one.
GOAL_STEPS, REPORTED_STEPS = 500_000, 50_000
FEWEST_TOTALS, MOST_TOTALS = 500, 25_000


def goal_measure(criterion: Criterion, length: float) -> Measure:
    """The mean, the variance, each limited cost and any tail. `length` is a trajectory's."""
    risk = criterion.tail
    if isinstance(risk, Tail):
        risk = Tail(risk.level)
    plain = replace(criterion, normalised=False)

    def measure(model: TabularModel, table: Floats, batch: int) -> Floats:
        probs = torch.from_numpy(table)
        found = [each.item() for each in exact_moments(model, criterion, probs)]
        for name in criterion.costs:
            found.append(
                exact_moments(with_rewards(model, model.costs[name]), plain, probs)[0].item()
            )
        if risk:
            found.append(risk.of(*_law(model, criterion, table, batch, GOAL_STEPS / length)))
        return np.array(found)

    return measure


def reported_measure(criterion: Criterion, length: float) -> Measure:
    """The VaR and the CVaR."""
    tail = Tail(criterion.tail_level)

    def measure(model: TabularModel, table: Floats, batch: int) -> Floats:
        law = _law(model, criterion, table, batch, REPORTED_STEPS / length)
        return np.array([tail.threshold(*law), tail.of(*law)])

    return measure


def _law(
    model: TabularModel, criterion: Criterion, table: Floats, batch: int, wanted: float
) -> tuple[Floats, Floats]:
    """Outcomes and their probabilities."""
    if criterion.long_run:
        probs = occupancy_of(model, criterion, table[0])[model.outcome_pair] * model.probability
        return model.reward, probs / probs.sum()
    totals = np.zeros(int(np.clip(wanted, FEWEST_TOTALS, MOST_TOTALS)))
    _simulate(
        *(np.cumsum(model.start), model.first_pair, np.cumsum(table, axis=1).ravel()),
        *(model.first_outcome, np.cumsum(model.probability), model.next_state, model.reward),
        *(criterion.gamma, criterion.length(MEASURING_TAIL), batch, totals),
    )
    return totals, np.full(len(totals), 1 / len(totals))


@kernel()
def _picked(cumulative: Floats, low: int, end: int, draw: float) -> int:
    """A place from low up to end, each as likely as its step in the running total."""
    below, high = cumulative[low - 1] if low else 0.0, end - 1
    point = below + draw * (cumulative[high] - below)
    while low < high:
        middle = (low + high) >> 1
        if cumulative[middle] > point:
            high = middle
        else:
            low = middle + 1
    return low


_MODEL = (FLOATS, INTS, FLOATS, INTS, FLOATS, INTS, FLOATS)


@kernel(VOID(*_MODEL, FLOAT, INT, INT, FLOATS), allocates=True)
def _simulate(
    starts: Floats,
    first_pair: Ints,
    policy: Floats,
    first_outcome: Ints,
    outcomes: Floats,
    next_state: Ints,
    reward: Floats,
    gamma: float,
    length: int,
    batch: int,
    totals: Floats,
) -> None:
    """Fill `totals`. `starts`, each stage of `policy` and `outcomes` are running totals.

    A run's own sampler is built for one model, and here the model changes at every call.
    """
    world, chooser = np.zeros(1, np.uint64), np.zeros(1, np.uint64)
    pairs = len(first_outcome) - 1
    for trajectory in range(len(totals)):
        start_streams(world, chooser, batch, trajectory)
        state, weight = _picked(starts, 0, len(starts), uniform(world)), 1.0
        for time in range(length):
            if first_pair[state] == first_pair[state + 1]:
                break
            stage = policy[min(time * pairs, len(policy) - pairs) :]
            pair = _picked(stage, first_pair[state], first_pair[state + 1], uniform(chooser))
            outcome = _picked(
                outcomes, first_outcome[pair], first_outcome[pair + 1], uniform(world)
            )
            totals[trajectory] += weight * reward[outcome]
            state, weight = next_state[outcome], weight * gamma
