"""Linear programs in the occupancy measure: how often each (state, action) pair is used."""

import numpy as np
from scipy import optimize, sparse

from rlrisk.arrays import Floats
from rlrisk.errors import RlriskError
from rlrisk.exact.dynamic_programming import Solution, towards, unbounded
from rlrisk.objectives.criteria import Criterion
from rlrisk.problems.model import TabularModel

UNBOUNDED = 3
_TIGHT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


class OccupancyProgram:
    def __init__(self, model: TabularModel, criterion: Criterion) -> None:
        self.model = model
        places = (model.pair_state, np.arange(model.pairs))
        leaving = sparse.csr_array((np.ones(model.pairs), places), (len(model.states), model.pairs))
        balance = (leaving - criterion.gamma * model.transitions.T).tocsr()[~model.terminal]
        if criterion.name == "average":
            self.matrix = sparse.vstack([balance, np.ones((1, model.pairs))])
            self.right = np.r_[np.zeros(balance.shape[0]), 1.0]
        else:
            self.matrix, self.right = balance, model.start[~model.terminal]

    def maximise(self, rewards: Floats) -> Floats:
        costs = -rewards / (np.abs(rewards).max() or 1.0)
        result = optimize.linprog(costs, A_eq=self.matrix, b_eq=self.right, options=_TIGHT)
        if result.status == UNBOUNDED:
            raise unbounded(self.model)
        if not result.success:
            raise RlriskError(f"{self.model.source}: the linear program failed: {result.message}")
        return np.maximum(result.x, 0.0)


def policy_of(model: TabularModel, occupancy: Floats) -> Floats:
    """States that the occupancy never visits head for those that it does."""
    occupancy = np.where(occupancy > 1e-13, occupancy, 0.0)
    visited = np.bincount(model.pair_state, occupancy, len(model.states)) > 0
    heading = np.bincount(towards(model, visited | model.terminal), minlength=model.pairs)
    return model.normalised(np.where(visited[model.pair_state], occupancy, heading))


def linear_program(model: TabularModel, criterion: Criterion) -> Solution:
    rewards = model.expected(model.reward)
    occupancy = OccupancyProgram(model, criterion).maximise(rewards)
    return Solution(policy_of(model, occupancy), float(occupancy @ rewards))
