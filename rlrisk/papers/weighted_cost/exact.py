"""What the paper's own estimators read from the model: g(i, u) and p_ij(u)."""

import numpy as np
from scipy import sparse

from rlrisk.algorithms.method import Method
from rlrisk.config.schema import Config
from rlrisk.papers.weighted_cost.method import WeightedCost
from rlrisk.papers.weighted_cost.recursion import Dynamics
from rlrisk.problems.model import TabularModel
from rlrisk.rollouts.compiled_sampler import CompiledSampler


def make_method(config: Config, sampler: CompiledSampler, model: TabularModel) -> Method:
    states = len(model.states)
    following = np.where(model.terminal[model.next_state], states, model.next_state)
    moves = sparse.csr_array(
        (model.probability, (model.outcome_pair, following)), (model.pairs, states + 1)
    )
    moves.sum_duplicates()
    dynamics = Dynamics(
        first_pair=model.first_pair,
        rewards=model.expected(model.reward),
        first_move=moves.indptr.astype(np.int64),
        destinations=moves.indices.astype(np.int64),
        probs=moves.data,
    )
    return WeightedCost(config, sampler, dynamics)
