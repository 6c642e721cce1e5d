"""The final check, on policies whose long run is known."""

import math
from copy import deepcopy

import numpy as np
import pytest

from rlrisk.training.candidates import Candidate, Evidence
from rlrisk.training.final_check import FinalCheck
from tests.helpers import method_of, tabular

# A machine warms up in about 25 steps. From then on, each fast step wears it by 1.
WARMING = "state,action,next_state,probability,reward,constraint_wear\n" + "".join(
    f"cold,{action},cold,0.96,{fast},0\ncold,{action},hot,0.04,{fast},0\n"
    f"hot,{action},hot,1,{fast},{fast}\n"
    for fast, action in enumerate(("slow", "fast"))
)
HOT = WARMING.partition("\n")[0] + "\nhot,slow,hot,1,0,0\nhot,fast,hot,1,1,1\n"


def check_of(folder, model, seed=0, bounds=(-9.0, 9.0)):
    config = tabular(model, folder, algorithm="ppo", policy="mlp", constraints={"wear": 0.5})
    method = method_of(config)
    objective = method.in_units(1.0, [1.0]).under(method.sampler.criterion)
    return FinalCheck(method.sampler, objective, seed, math.inf, bounds)


def checked(folder, fast_shares, steps, seed, model=WARMING, bounds=(-9.0, 9.0)):
    """The chosen policy's share of fast steps, which is also its wear, and the candidates."""
    check = check_of(folder, model, seed, bounds)
    policy, candidates = check.sampler.policy, []
    for share in fast_shares:
        theta = np.zeros_like(policy.theta_array)
        theta[-1] = math.log(share / (1 - share))
        policy.set_theta(theta)
        candidates.append(Candidate(deepcopy(policy.state_dict())))
    policy.load_state_dict(check.choose(candidates, steps, 1.0))
    return policy.probs([model == WARMING])[0, 0, 1], candidates


@pytest.mark.parametrize("seed", range(3))
def test_a_calm_start_does_not_hide_a_broken_limit(tmp_path, seed):
    chosen, _ = checked(tmp_path, [0.99, 0.9, 0.8, 0.7, 0.65, 0.6, 0.4, 0.2], 30_000, seed)
    assert 0.45 < chosen <= 0.5


def test_a_policy_that_is_surely_outside_gets_no_more_steps(tmp_path):
    _, (bold, safe) = checked(tmp_path, [0.9, 0.4], 30_000, seed=0)
    assert bold.steps == pytest.approx(6000, rel=0.02) and safe.steps > 10_000


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "offered", [[0.7, 0.3], [0.3, 0.15], [0.8, 0.62]], ids=["between", "bolder", "safer"]
)
def test_a_blend_comes_near_a_limit_that_every_policy_is_far_from(tmp_path, offered, seed):
    chosen, _ = checked(tmp_path, 4 * offered, 30_000, seed, HOT)
    assert 0.45 < chosen <= 0.5


def test_a_blend_stays_within_the_bounds_of_theta(tmp_path):
    chosen, _ = checked(tmp_path, 4 * [0.7, 0.62], 30_000, 0, HOT, bounds=(0.0, 9.0))
    assert chosen == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("gain", "errors_inside", "taken"),
    [(0.5, 1.8, True), (0.05, 1.8, False), (0.5, 0.5, False), (5, 0.5, True), (50, -0.1, False)],
)
def test_an_unproven_policy_wins_if_its_gain_is_worth_the_risk(
    tmp_path, gain, errors_inside, taken
):
    """A miss loses 3. The odds against one are 16 at 1.8 standard errors, and 2.2 at 0.5."""
    check, errors = check_of(tmp_path, HOT), np.full(3, 0.01)
    for mean, wear in ((0, 0), (3, 0.4), (3 + gain, 0.5 - 0.01 * errors_inside)):
        statistics = np.array([mean, 1.0, wear])
        check.evidence[Candidate({}, steps=1)] = Evidence(statistics, errors, errors, statistics)
    _, safe, bold = candidates = list(check.evidence)
    assert check._winner(candidates) is (bold if taken else safe)
