"""Exact zeros for the negligible probabilities of a learned table."""

import numpy as np

from rlrisk.models.policy import NEVER, LinearPolicy
from rlrisk.problems.problem import Problem
from rlrisk.runs.setup import Setup
from rlrisk.settings.algorithms import LearnerSettings
from rlrisk.settings.model_based import ModelBasedSettings

# Odds beside the state's likeliest action.
NEGLIGIBLE = 1e-6
# A gradient from samples stops pushing a bad action down once it is hardly drawn: at odds of some
# tens over the run's steps, and more in a state that is seldom visited.
STALLED_DRAWS, MOST_STALLED = 1000, 1e-3


def prune(setup: Setup, steps: int) -> bool:
    """Give probability 0 to each negligible action of a table, and return whether there was any.

    A softmax never reaches 0. What it leaves would break a limit of 0, and the square of a huge
    penalty would swamp the variance. This reads only the policy, never the model.
    """
    policy, problem = setup.policy, setup.problem
    if not (isinstance(policy, LinearPolicy) and isinstance(problem, Problem)) or policy.offset:
        return False
    # A search gives exact zeros, and needs whatever small probabilities it leaves.
    is_searched = isinstance(setup.config.algorithm, ModelBasedSettings)
    if (pair_state := problem.simulator.state_of_parameter) is None or is_searched:
        return False
    logits = policy.theta_array.reshape(-1, len(pair_state))
    _, firsts, group = np.unique(pair_state, return_index=True, return_inverse=True)
    highest = np.maximum.reduceat(logits, firsts, axis=1)[:, group]
    odds = NEGLIGIBLE
    if isinstance(setup.config.algorithm, LearnerSettings):
        odds = min(max(STALLED_DRAWS / max(steps, 1), odds), MOST_STALLED)
    negligible = logits - highest < np.log(odds)
    logits[negligible] = np.minimum(logits, highest + NEVER)[negligible]
    return bool(negligible.any())
