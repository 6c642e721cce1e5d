"""A few seconds' trial of a config, which says what was understood and trains nothing."""

import time

from rlrisk.objectives.criteria import TRAINING_TAIL
from rlrisk.problems.vector_env import Environment
from rlrisk.rollouts.measuring import measure
from rlrisk.runs.environment_check import try_problem
from rlrisk.runs.limits import check_update_fits
from rlrisk.runs.setup import Setup

SECONDS = 3.0
FIRST_STEPS, MOST_STEPS = 1000, 1_000_000


def check_run(setup: Setup) -> list[str]:
    """Lines for the terminal. What cannot work raises an error."""
    config = setup.config
    check_update_fits(setup)
    lines = [
        setup.problem.description or f"{config.problem.name}: a built-in problem.",
        f"criterion {config.criterion.name}, objective {config.objective.name}, "
        f"algorithm {config.algorithm.name}, policy {config.policy.name}",
    ]
    if isinstance(setup.problem, Environment):
        return [*lines, *try_problem(setup.problem, SECONDS)]
    return [*lines, _first_policy(setup)]


def _first_policy(setup: Setup) -> str:
    steps, seconds = FIRST_STEPS, 0.0
    while steps <= MOST_STEPS and seconds < SECONDS / 10:
        began = time.perf_counter()
        totals = measure(setup.sampler, setup.policy.theta_array, steps, 0, TRAINING_TAIL)
        # The first call also compiles.
        steps, seconds = 10 * steps, (time.perf_counter() - began) * (steps > FIRST_STEPS)
    outcomes = totals.outcomes
    return (
        f"The untrained policy, over {totals.steps:,} steps: mean {setup.quantity} "
        f"{setup.problem.sign * outcomes.mean:.4g}, variance {outcomes.variance:.4g}."
    )
