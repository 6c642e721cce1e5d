"""Wrappers under which an environment's figures are not those that the user will meet."""

from contextlib import suppress
from copy import deepcopy
from itertools import cycle
from typing import Any

import gymnasium
import numpy as np

from rlrisk.errors import listing
from rlrisk.problems.conventions import WRAPPERS, inner_copy, layers

REWARD_WRAPPERS = (gymnasium.RewardWrapper, gymnasium.vector.VectorRewardWrapper)
REWARD_STATISTICS, OBSERVATION_STATISTICS = {"return_rms", "ret_rms", "reward_rms"}, {"obs_rms"}
# A clip may act on rare rewards only, so wrappers are shown extreme ones.
PROBES = (2.0**-10, -(2.0**30), 3.0, 2.0**31)
PROBED_EPISODES, PROBED_STEPS = 4, 25


def wrapper_doubts(environment: Any, source: str) -> tuple[str, ...]:
    """Name the wrappers that change rewards, and those that adapt what the policy sees."""
    with inner_copy(environment) as inner:
        stacks = [environment] if inner is None else [environment, inner]
        wrappers = [each for top in stacks for each in layers(top) if isinstance(each, WRAPPERS)]
        of_rewards = [each for each in wrappers if _changes_rewards(each)]
    of_observations = [
        each
        for each in wrappers
        if OBSERVATION_STATISTICS & vars(each).keys() and getattr(each, "update_running_mean", True)
    ]
    doubts = []
    if of_rewards:
        doubts.append(
            f"{source} is wrapped in {_names(of_rewards)}, which changes its rewards, so the "
            "figures are not those of its own. Remove the wrapper: training scales rewards itself. "
            "If the changed reward is the one that matters, let the environment give it."
        )
    if of_observations:
        doubts.append(
            f"{source} is wrapped in {_names(of_observations)}, whose running statistics the saved "
            "policy lacks, so it will act differently in use. Remove the wrapper: the policy "
            "normalises observations itself."
        )
    return tuple(doubts)


def _names(wrappers: list[Any]) -> str:
    return listing(dict.fromkeys(type(each).__name__ for each in wrappers))


def _changes_rewards(wrapper: Any) -> bool:
    if isinstance(wrapper, REWARD_WRAPPERS) or REWARD_STATISTICS & vars(wrapper).keys():
        return True
    # Gymnasium's other wrappers pass rewards on. A user's own has to be tried.
    return not type(wrapper).step.__module__.startswith("gymnasium.") and _alters_probes(wrapper)


def _alters_probes(wrapper: Any) -> bool:
    """Whether a wrapper gives other rewards than the layer below it, over a few random steps."""
    below, probes, given = wrapper.env, cycle(PROBES), []
    step, step_was_set = below.step, "step" in vars(below)

    def probing_step(action: Any) -> tuple[Any, ...]:
        observation, reward, *rest = step(action)
        given.append(np.full(np.shape(reward), next(probes))[()])
        return observation, given[-1], *rest

    below.step = probing_step
    actions, altered = deepcopy(wrapper.action_space), False
    actions.seed(0)
    # A fault under random actions is left for training to meet and report.
    for seed in range(PROBED_EPISODES):
        with suppress(Exception):
            wrapper.reset(seed=seed)
            for _ in range(PROBED_STEPS):
                given.clear()
                _, reward, *_, terminated, truncated, _ = wrapper.step(actions.sample())
                # A wrapper that repeats an action may add up the rewards of several steps.
                altered |= bool(given) and not np.allclose(reward, sum(given), rtol=1e-6, atol=0)
                if np.any(terminated) or np.any(truncated):
                    break
    del below.step
    if step_was_set:
        below.step = step
    return altered
