"""A network's last check, on policies whose long run is known."""

import math
from copy import deepcopy

import pytest

from rlrisk.search.network_check import FinalCheck, Trial
from tests.algorithms.test_network_training import method_of
from tests.helpers import tabular

# A machine warms up in about 25 steps. From then on, each fast step wears it by 1.
WARMING = "state,action,next_state,probability,reward,constraint_wear\n" + "".join(
    f"cold,{action},cold,0.96,{fast},0\ncold,{action},hot,0.04,{fast},0\n"
    f"hot,{action},hot,1,{fast},{fast}\n"
    for fast, action in enumerate(("slow", "fast"))
)


def checked(folder, fast_shares, steps, seed):
    """The chosen policy's share of fast steps, which is also its wear, and the trials."""
    config = tabular(WARMING, folder, algorithm="ppo", policy="mlp", constraints={"wear": 0.5})
    method, trials = method_of(config), []
    for share in fast_shares:
        method.policy.theta_array[:] = 0.0
        method.policy.theta_array[-1] = math.log(share / (1 - share))
        trials.append(Trial(deepcopy(method.policy.state_dict())))
    objective = method.goal.objective(1.0, [1.0]).under(method.sampler.criterion)
    chosen = FinalCheck(method.sampler, objective, seed, math.inf).choose(trials, steps, 1.0)
    method.policy.load_state_dict(chosen)
    return method.policy.probs([1])[0, 0, 1], trials


@pytest.mark.parametrize("seed", range(3))
def test_a_calm_start_does_not_hide_a_broken_limit(tmp_path, seed):
    chosen, _ = checked(tmp_path, [0.99, 0.9, 0.8, 0.7, 0.65, 0.6, 0.4, 0.2], 30_000, seed)
    assert chosen == pytest.approx(0.4)


def test_steps_go_to_the_winner_once_better_policies_are_surely_outside(tmp_path):
    chosen, (bold, safe) = checked(tmp_path, [0.9, 0.4], 30_000, seed=0)
    assert chosen == pytest.approx(0.4)
    assert (bold.steps, safe.steps) == pytest.approx((6000, 24_000), rel=0.02)
