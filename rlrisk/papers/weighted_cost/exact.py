"""What the paper's own estimators read from the model: g(i, u) and p_ij(u)."""

import numpy as np
from scipy import sparse

from rlrisk.papers.weighted_cost.recursion import Dynamics
from rlrisk.problems.model import TabularModel


def dynamics_of(model: TabularModel) -> Dynamics:
    states = len(model.states)
    following = np.where(model.terminal[model.next_state], states, model.next_state)
    moves = sparse.csr_array(
        (model.probability, (model.outcome_pair, following)), (model.pairs, states + 1)
    )
    moves.sum_duplicates()
    return Dynamics(
        first_pair=model.first_pair,
        rewards=model.expected(model.reward),
        first_move=moves.indptr.astype(np.int64),
        destinations=moves.indices.astype(np.int64),
        probs=moves.data,
    )
