"""A network's run of PPO: its per-step utilities, its limits, its choice and its resumption."""

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces

import rlrisk
from rlrisk.runs.directory import RunDirectory
from rlrisk.runs.methods import make_method
from rlrisk.runs.setup import open_run
from tests.environments import Aim, Arms, OneShot, own
from tests.helpers import CONTINUING, ENDING, method_of, rollouts_of, saved_parameters, tabular


class Bet(OneShot):
    """A sure 1, or a coin toss between −2 and 6."""

    observation_space, action_space = spaces.Discrete(1), spaces.Discrete(2)

    def __init__(self, scale=1.0):
        self.scale = scale

    def pay(self, action):
        return self.scale * (self.np_random.choice([-2.0, 6.0]) if action else 1.0)


class Throttle(OneShot):
    """Pays the action, and costs its square."""

    observation_space, action_space = spaces.Discrete(1), spaces.Box(-1, 1, (1,))

    def pay(self, action):
        return float(action[0])

    def info(self, action=None):
        return {"cost": 0.0 if action is None else float(action[0]) ** 2}


class Unrepeatable(gymnasium.Env):
    observation_space, action_space = spaces.Box(0, np.inf, (1,)), spaces.Discrete(2)
    ever = 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time = 0
        return [0.0], {}

    def step(self, action):
        self.time, Unrepeatable.ever = self.time + 1, Unrepeatable.ever + 1
        return [self.ever], self.np_random.normal(), self.time == 47, False, {}


@pytest.mark.parametrize("criterion", ["episodic", {"name": "discounted", "gamma": 0.95}])
@pytest.mark.parametrize(
    "objective",
    [{"name": "cvar", "level": 0.3}, {"name": "entropic", "aversion": 0.5}],
    ids=lambda each: each["name"],
)
def test_an_episodes_rewards_add_up_to_the_utility_of_its_total(tmp_path, criterion, objective):
    """But for a baseline, which depends only on the first state."""
    sections = {"objective": objective, "algorithm": {"name": "ppo", "trace": 1}, "policy": "mlp"}
    method = method_of(tabular(ENDING, tmp_path, criterion, steps=40_000, **sections))
    for _ in range(3):
        method.update()
    estimator = method.learner.estimator
    rollout, levels = rollouts_of(method).collect(400, seed=1), estimator.experience.levels()
    advantages = estimator.advantages(rollout, levels, 1.0)[0]
    ends = np.flatnonzero(rollout.over[:, 0])
    paid = rollout.weights[:, 0] * rollout.signals[:, 0, 0]
    totals = np.diff(paid.cumsum()[ends])
    tail = method.sampler.criterion.tail.terms(totals, levels.threshold)
    utilities = np.stack([totals, (totals - levels.statistics[0]) ** 2, tail])
    firsts = ends[:-1] + 1
    baselines = utilities - advantages.reshape(3, 400, -1)[:, firsts, 0]
    states = rollout.seen.observation[firsts, 0]
    same = (states == states[0]) & ~rollout.cut[ends[1:], 0]
    assert same.sum() > 10 and utilities[:, same].std(1).min() > 0.01
    assert baselines[:, same].std(1).max() < 1e-4


@pytest.mark.parametrize("scale", [1e-4, 1e4])
@pytest.mark.parametrize(
    ("objective", "bets"),
    [
        (lambda scale: "mean", True),
        (lambda scale: {"name": "mean-std", "weight": 1}, False),
        (lambda scale: {"name": "cvar", "level": 0.3}, False),
        (lambda scale: {"name": "entropic", "aversion": 1 / scale}, False),
        (lambda scale: {"name": "entropic", "aversion": 0.01 / scale}, True),
    ],
    ids=["mean", "mean-std", "cvar", "averse", "nearly neutral"],
)
@pytest.mark.parametrize(
    "sections",
    [{"steps": 10_000}, {"steps": 3000, "algorithm": {"name": "sac", "replay": 0.5}}],
    ids=["ppo", "sac"],
)
@pytest.mark.quick_sample()
def test_each_objective_makes_its_own_choice_at_any_scale(
    tmp_path, sections, objective, bets, scale
):
    config = own(Bet, kwargs={"scale": scale}, objective=objective(scale), **sections)
    probs = rlrisk.load_policy(rlrisk.train(config, tmp_path)).probabilities(0)
    assert probs[int(bets)] > 0.95


@pytest.mark.parametrize(
    ("config", "best", "worst"),
    [
        (own(Arms, constraints={"cost": 0.3}), 0.3, 0.0),
        (own(Bet, objective={"name": "variance-constrained", "bound": 8.25}), 1.5, 1.0),
        (own(Bet, objective={"name": "cvar-constrained", "bound": -0.5, "level": 0.5}), 1.5, 1.0),
        (
            own(Bet, objective={"name": "chance-constrained", "threshold": 0, "probability": 0.25}),
            *(1.5, 1.0),
        ),
    ],
    ids=["cost", "variance", "cvar", "chance"],
)
@pytest.mark.quick_sample("chance")
def test_a_limit_that_needs_a_random_policy_is_met(tmp_path, config, best, worst):
    summary = rlrisk.train(config | {"steps": 40_000}, tmp_path).summary
    assert summary["verdict"] == "met"
    assert summary["mean"] > best - 0.35 * (best - worst)


@pytest.mark.quick_sample()
def test_noise_that_only_costs_is_not_saved(tmp_path):
    run = rlrisk.train(own(Aim, steps=6000), tmp_path)
    assert rlrisk.load_policy(run).probabilities([0.5])["std"].item() < 1e-6
    # A run that starts from it explores again.
    setup, _ = open_run(RunDirectory(run.path))
    assert make_method(setup).update().curves["policy/breadth"] > -2


@pytest.mark.quick_sample()
def test_a_policy_without_noise_uses_the_room_that_its_noise_took(tmp_path):
    """A Gaussian costs its mean² + its variance, so only one without noise can earn 0.5."""
    run = rlrisk.train(own(Throttle, constraints={"cost": 0.25}, steps=20_000), tmp_path)
    assert run.summary["verdict"] == "met"
    assert 0.465 < run.summary["mean"] <= 0.5


def test_a_late_collapse_costs_nothing():
    method = method_of(own(Arms, steps=6000))
    while method.learning:
        method.update()
    method.policy.set_theta(np.r_[method.policy.theta_array[:-2], -50, 50])
    method.finish()
    assert method.policy.probs([0])[0, 0, 0] > 0.9


@pytest.mark.parametrize("case", ["replayed", "saved states"])
@pytest.mark.quick_sample()
def test_resuming_in_the_middle_of_episodes_is_exact(tmp_path, case):
    limit = {"objective": {"name": "variance-constrained", "bound": 5}, "steps": 4000}
    config = {"problem": {"name": "gymnasium", "id": "Pendulum-v1"}, "criterion": "episodic"}
    if case == "saved states":
        config = tabular(CONTINUING, tmp_path, "average", algorithm="ppo", policy="mlp")
    whole = rlrisk.train(config | limit, tmp_path / "whole")
    rlrisk.train(config | limit, tmp_path / "broken", callback=lambda at: at["steps"] > 1000)
    assert not (tmp_path / "broken" / "summary.json").exists()
    broken = rlrisk.train(config | limit, tmp_path / "broken", resume=True)
    assert torch.equal(saved_parameters(whole), saved_parameters(broken))


def test_episodes_that_cannot_be_replayed_start_again_with_a_warning():
    first, second = (method_of(own(Unrepeatable)) for _ in range(2))
    first.update()
    with pytest.warns(rlrisk.RlriskWarning, match="episode boundary"):
        second.load_state_dict(first.state_dict())
    assert second.update().steps == first.batch
