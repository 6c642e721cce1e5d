"""Ways in which a sample, a wrapper or a history could make a broken limit look kept."""

import gymnasium
import numpy as np
import pandas as pd
import pytest
from gymnasium import wrappers
from gymnasium.vector import SyncVectorEnv

import rlrisk
from benchmarks.prices import write_prices
from tests.helpers import limited

pytestmark = pytest.mark.filterwarnings("ignore::rlrisk.RlriskWarning")


class Plant(gymnasium.Env):
    """Rewards are normal, with a spread that may grow on a day. An episode may end in a crash."""

    observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (1,), np.float64)
    action_space = gymnasium.spaces.Discrete(2)

    def __init__(self, length=1, spread=1.0, crash=0.0, ages_at=np.inf):
        self.length, self.spread, self.crash, self.ages_at = length, spread, crash, ages_at

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time = 0
        return self.np_random.normal(size=1), {}

    def step(self, action):
        self.time += 1
        random, ended = self.np_random, self.time >= self.length
        reward = self.spread * (10 if self.time > self.ages_at else 1) * random.normal()
        crashed = ended and random.random() < self.crash
        return random.normal(size=1), reward, ended, False, {"crash": float(crashed)}


def first_action(observation):
    return 0


def judged(folder, factory, criterion="episodic", **sections):
    config = {
        "problem": {"name": "gymnasium", "factory": factory},
        "criterion": criterion,
        "algorithm": {"name": "fixed", "rule": first_action},
    }
    return rlrisk.train(config | sections, folder / "run")


@pytest.mark.parametrize(
    "limit",
    [
        {"constraints": {"crash": 1e-4}},
        {"constraints": {"crash": {"cvar": 1e-3, "level": 0.1}}},
        {"objective": limited(1e-4)},
        {"objective": {"name": "cvar-constrained", "level": 0.1, "bound": -1e-3}},
    ],
)
def test_what_was_never_seen_needs_as_many_outcomes_as_a_chance(tmp_path, monkeypatch, limit):
    monkeypatch.setattr("rlrisk.runs.hooks.DomainHooks.slow_step_cap", 10_000)
    summary = judged(tmp_path, lambda: Plant(spread=0), steps=2000, **limit).summary
    assert summary["verdict"] == "inconclusive" and "200,000 are needed" in summary["note"]


def test_a_cost_that_never_occurs_can_meet_a_limit_but_not_one_of_zero(tmp_path):
    summary = judged(tmp_path / "loose", Plant, constraints={"crash": 0.01}).summary
    assert (summary["verdict"], summary["doubts"]) == ("met", [])
    assert "in the simulator, over" in summary["claim"]
    summary = judged(tmp_path / "zero", Plant, constraints={"crash": 0}).summary
    assert summary["verdict"] == "inconclusive" and "probability of 0" in summary["note"]


class Clipping(gymnasium.Wrapper):
    def step(self, action):
        observation, reward, *rest = self.env.step(action)
        return observation, max(reward, -1000), *rest


class Centring(gymnasium.ObservationWrapper):
    centre = 0.0

    def observation(self, observation):
        self.centre += 0.1 * (observation - self.centre)
        return observation - self.centre


class Repeating(gymnasium.Wrapper):
    def step(self, action):
        first = self.env.step(action)[1]
        observation, reward, *rest = self.env.step(action)
        return observation, first + reward, *rest


def plants():
    return SyncVectorEnv([Plant] * 8)


def frozen(environment):
    environment.update_running_mean = False
    return environment


DOUBTFUL = {
    "ClipReward": lambda: wrappers.ClipReward(Plant(spread=10), -1, 1),
    "TransformReward": lambda: wrappers.TransformReward(Plant(), lambda reward: reward / 10),
    "Clipping": lambda: wrappers.TimeLimit(Clipping(Plant()), 5),
    "NormalizeObservation": lambda: wrappers.NormalizeObservation(Plant()),
    "wrapper that adapts": lambda: Centring(Plant()),
    "ClipReward, which": lambda: wrappers.vector.ClipReward(plants(), -1, 1),
    "Clipping, which": lambda: SyncVectorEnv([lambda: Clipping(Plant())] * 8),
}
SOUND = {
    "stack": lambda: wrappers.FlattenObservation(wrappers.FrameStackObservation(Plant(), 2)),
    "statistics": lambda: wrappers.RecordEpisodeStatistics(Plant()),
    "frozen": lambda: frozen(wrappers.NormalizeObservation(Plant())),
    "repeat": lambda: Repeating(Plant(length=2)),
}


@pytest.mark.parametrize("named", DOUBTFUL)
def test_a_wrapper_that_changes_rewards_or_adapts_is_a_doubt(tmp_path, named):
    run = judged(tmp_path, DOUBTFUL[named], objective=limited(10))
    for result in (run.summary, rlrisk.evaluate(run, steps=2000)[0]):
        assert result["verdict"] == "inconclusive"
        assert named in result["note"] and named in result["doubts"][0]


@pytest.mark.parametrize("kind", SOUND)
def test_other_wrappers_are_none(tmp_path, kind):
    summary = judged(tmp_path, SOUND[kind], objective=limited(10)).summary
    assert (summary["verdict"], summary["doubts"]) == ("met", [])


@pytest.mark.parametrize(("ages_at", "met"), [(8760, False), (40_000, False), (np.inf, True)])
@pytest.mark.quick_sample("8760")
def test_some_chains_are_far_longer_and_the_verdict_says_how_long(tmp_path, ages_at, met):
    config = {"criterion": "average", "objective": limited(2)}
    summary = judged(tmp_path, lambda: Plant(np.inf, ages_at=ages_at), **config).summary
    assert (summary["verdict"] == "met") == met
    assert not met or "2 of 50,000" in summary["claim"]


class CrissCross(gymnasium.Env):
    """Dai and Gluzman's queue, in which action 0 serves class A first."""

    observation_space = gymnasium.spaces.Box(0, np.inf, (3,), np.float64)
    action_space = gymnasium.spaces.Discrete(2)
    EDGES = np.cumsum([0.6, 0.6, 2, 2, 1]) / 6.2

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.jobs = np.zeros(3)
        return self.jobs.copy(), {}

    def step(self, action):
        jobs, event = self.jobs, self.EDGES.searchsorted(self.np_random.random())
        served = action if jobs[action] else 1 - action
        if event < 2:
            jobs[event] += 1
        elif event == 2 + served and jobs[served]:
            jobs[served] -= 1
            jobs[2] += served == 0
        elif event == 4 and jobs[2]:
            jobs[2] -= 1
        return jobs.copy(), -jobs.sum(), False, False, {}


@pytest.mark.quick_sample()
def test_with_no_limit_evaluation_goes_on_until_the_interval_is_useful(tmp_path):
    summary = judged(tmp_path, CrissCross, "average").summary
    low, high = summary["mean_interval"]
    assert summary["evaluation_steps"] >= 400_000 and high - low < 0.15 * abs(summary["mean"])


def from_log(folder, rewards, **sections):
    rows = {"state": "s", "action": "a", "next_state": "s", "reward": rewards}
    log = pd.DataFrame(rows | {"constraint_crash": 0.0})
    config = {"problem": {"name": "logged", "path": log}, "criterion": "average"}
    return rlrisk.train(config | sections, folder / "run").summary


@pytest.mark.parametrize(
    ("limit", "reason"),
    [
        ({"objective": {"name": "cvar-constrained", "level": 0.001, "bound": -1}}, "holds 1 of"),
        ({"constraints": {"crash": 1e-5}}, "crash never occurred"),
        (
            {"objective": {"name": "chance-constrained", "threshold": 0, "probability": 0.01}},
            "2,000",
        ),
    ],
)
def test_a_log_needs_as_many_outcomes_as_a_simulator(tmp_path, limit, reason):
    summary = from_log(tmp_path, np.random.default_rng(0).normal(1, 0.1, 1000), **limit)
    assert summary["verdict"] == "inconclusive" and reason in summary["note"]


def test_a_log_with_enough_rows_is_met_and_says_on_what(tmp_path):
    rewards = np.random.default_rng(0).normal(1, 0.1, 1000)
    summary = from_log(tmp_path, rewards, constraints={"crash": 0.05})
    assert summary["verdict"] == "met" and "a log of 1,000 rows" in summary["claim"]


@pytest.mark.parametrize("criterion", ["average", {"name": "finite-horizon", "horizon": 3}])
@pytest.mark.parametrize(("later_spread", "verdict"), [(1, "met"), (10, "violated")])
def test_a_portfolio_names_its_period_and_answers_for_the_later_one(
    tmp_path, criterion, later_spread, verdict
):
    returns = np.random.default_rng(0).normal(0.001, 0.004, (1000, 2))
    returns[700:] *= later_spread
    config = {
        "problem": {"name": "portfolio", "path": write_prices(tmp_path / "p.csv", returns, "AB")},
        "criterion": criterion,
        "objective": limited(5e-5),
        "steps": 20_000,
    }
    summary = rlrisk.train(config, tmp_path / "run").summary
    later = summary["backtest"]["later"]
    assert summary["verdict"] == verdict
    assert f"{later['first']} to {later['last']}" in summary["claim"]
    if verdict == "violated":
        assert float(summary["note"].split()[-1].rstrip(".")) > 5e-5
