"""What a stationary policy earns once the total is no longer followed."""

from typing import NamedTuple, Self

import numpy as np

from rlrisk.arrays import Floats
from rlrisk.objectives.criteria import Criterion
from rlrisk.problems.model import TabularModel
from rlrisk.problems.structure import reachable, state_graph
from rlrisk.tabular.exact.moments import chain_system


class Rest(NamedTuple):
    """For each state, the remaining total's statistics and the range that it lies in."""

    mean: Floats
    variance: Floats
    costs: Floats
    """[cost, state]"""
    low: Floats
    high: Floats

    @classmethod
    def nothing(cls, model: TabularModel, criterion: Criterion) -> Self:
        zeros = np.zeros(len(model.states))
        return cls(zeros, zeros, np.zeros((len(criterion.costs), len(zeros))), zeros, zeros)

    @classmethod
    def of(cls, model: TabularModel, criterion: Criterion, probs: Floats, weight: float) -> Self:
        """Under the policy with these probabilities of pairs, discounted by `weight`."""
        gamma, taken = criterion.gamma, probs[model.outcome_pair] * model.probability
        if gamma == 1:
            ends = reachable(state_graph(model, taken > 0).T.tocsr(), model.terminal)
            taken = taken * ends[model.outcome_state]

        def total(amounts: Floats, gamma: float) -> Floats:
            each = 1.0 * np.bincount(model.outcome_state, taken * amounts, len(model.states))
            return np.where(model.terminal, 0.0, chain_system(model, taken, gamma).solve(each))

        mean = total(model.reward, gamma)
        surprise = model.reward + gamma * mean[model.next_state] - mean[model.outcome_state]
        variance = np.maximum(total(surprise**2, gamma**2), 0.0)
        costs = np.array([total(model.costs[name], gamma) for name in criterion.costs])
        low, high = (weight * each for each in return_range(model, gamma, model.reward[taken > 0]))
        costs = weight * costs.reshape(-1, len(mean))
        return cls(weight * mean, weight**2 * variance, costs, low, high)


def return_range(model: TabularModel, gamma: float, rewards: Floats) -> tuple[Floats, Floats]:
    """Bounds for each state on any discounted sum of these rewards."""
    least, most = (
        each / (1 - gamma) if gamma < 1 else each and each * np.inf
        for each in (rewards.min(initial=0.0), rewards.max(initial=0.0))
    )
    return np.where(model.terminal, 0.0, least), np.where(model.terminal, 0.0, most)


def steps_to_end(model: TabularModel, probs: Floats, mass: Floats, left: float, most: int) -> int:
    """The steps until at most `left` of the states' `mass` is still going, or `most` + 1."""
    arrivals = model.transitions.T.tocsr()
    for steps in range(most + 1):
        if mass[~model.terminal].sum() <= left:
            return steps
        mass = arrivals @ (mass[model.pair_state] * probs)
    return most + 1
