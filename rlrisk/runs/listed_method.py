"""From settings to the run on a Gymnasium environment whose observations can be listed."""

from collections.abc import Callable
from dataclasses import replace

from rlrisk.algorithms.method import Method
from rlrisk.models.network_policy import NetworkPolicy
from rlrisk.models.table_network import can_hold_table
from rlrisk.rollouts.network_sampler import NetworkSampler
from rlrisk.runs.parts import Setup
from rlrisk.search.training import Plan
from rlrisk.settings.algorithms import (
    TABLE_CHECK,
    TABLE_SCOUTS,
    TRIALS,
    LearnerSettings,
    has_long_tail,
)
from rlrisk.settings.environments import GymnasiumSettings
from rlrisk.settings.traits import DEFAULT_BOX

# With fewer steps than these, in all and for each pair, only a network's guesses can help.
FEWEST_STEPS, FEWEST_A_PAIR = 20_000, 100


def lists_observations(setup: Setup) -> bool:
    """Whether the run first tries a table's plan. One observation tells no states apart."""
    config, policy = setup.config, setup.policy
    wanted = isinstance(config.problem, GymnasiumSettings) and config.problem.pool
    if not (wanted and isinstance(policy, NetworkPolicy) and can_hold_table(policy)):
        return False
    if config.risk_limits or has_long_tail(config.traits):
        return False
    # The explorer resets single copies at will, which a `VectorEnv` does not allow.
    if getattr(setup.sampler, "in_lockstep", False):
        return False
    assert isinstance(config.algorithm, LearnerSettings) and config.steps and config.policy.box
    (low, high), states = config.policy.box, policy.spaces.levels[0]
    free = low <= DEFAULT_BOX[0] and high >= DEFAULT_BOX[1] and config.algorithm.normalise
    fewest = max(FEWEST_STEPS, FEWEST_A_PAIR * states * policy.spaces.slots)
    return free and states > 1 and config.steps >= fewest


def listed_method(setup: Setup, direct_method: Callable[[Setup], Method]) -> Method:
    from rlrisk.tabular.model_based.on_environments import ListedTraining

    config, sampler = setup.config, setup.sampler
    assert isinstance(sampler, NetworkSampler) and config.steps and config.policy.box

    def make_learner(steps: int) -> Method:
        return direct_method(replace(setup, config=config.model_copy(update={"steps": steps})))

    plan = Plan(
        steps=config.steps,
        seed=config.seed,
        bounds=config.policy.box,
        normalise=True,
        trials=TRIALS,
        scouts=TABLE_SCOUTS,
        check=TABLE_CHECK,
        confirm=False,
    )
    return ListedTraining(sampler, setup.goal, make_learner, plan, bool(config.start_from))
