"""The soft actor-critic against exact answers, and its buffer."""

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces

import rlrisk
from benchmarks.simulators import GuardedMaze
from rlrisk.algorithms.imitation import imitating_theta, updates_to_mix
from rlrisk.models.seen import arrays_in, indexed
from rlrisk.rollouts.replay import ReplayBuffer, transitions_of
from tests.algorithms.test_cost_risks import CHANCE, CVAR, LAPS, Laps, best_mean, exactly
from tests.algorithms.test_network_training import Bet
from tests.environments import Aim, Arms, Constant, Nested, OneShot, own
from tests.helpers import HEADER, method_of, rollouts_of, tabular

SAC = {"name": "sac", "replay": 0.5}
# Two tosses of a fair coin for 0 or 4, whatever the actions.
TOSSES = HEADER + "".join(
    f"{state},{action},{following},0.5,{reward}\n"
    for state, following in (("first", "second"), ("second", "end"))
    for action in "ab"
    for reward in (0, 4)
)


@pytest.mark.parametrize(
    ("objective", "expected"),
    [
        ({"name": "mean-std"}, 8.0),
        ({"name": "chance-constrained", "threshold": 3, "probability": 0.5}, 0.25),
        # The level is 4, and a quarter of the totals fall 4 short of it.
        ({"name": "cvar", "level": 0.5}, -2.0),
    ],
    ids=["variance", "chance", "cvar"],
)
@pytest.mark.quick_sample()
def test_the_critics_learn_the_statistics_of_a_total(tmp_path, objective, expected):
    method = method_of(
        tabular(TOSSES, tmp_path, "episodic", algorithm="sac", objective=objective, steps=5000)
    )
    while method.learning:
        method.update()
    learner, levels = method.learner, method.learner.experience.levels()
    start = method.policy.seen(np.zeros((2, 3)), np.ones((2, 2), bool))
    actions = torch.tensor([[0], [1]])
    inputs = learner.twins.inputs(learner.values.from_level(start, levels))
    values = learner.twins.of_actions(inputs, actions).detach()
    levels = levels._replace(statistics=values.mean((0, 4)).ravel().numpy())
    utilities = learner.values.utilities(values, start.context, torch.ones(2), levels).mean(0)
    assert utilities[0].ravel().tolist() == pytest.approx([4, 4], abs=0.3)
    assert utilities[-1].ravel().tolist() == pytest.approx([expected] * 2, rel=0.2)


@pytest.mark.parametrize(
    ("config", "best", "worst"),
    [
        (own(Arms, constraints={"cost": 0.3}), 0.3, 0.0),
        (own(Bet, objective={"name": "variance-constrained", "bound": 8.25}), 1.5, 1.0),
        (own(Bet, objective={"name": "cvar-constrained", "bound": -0.5, "level": 0.5}), 1.5, 1.0),
    ],
    ids=["cost", "variance", "cvar"],
)
@pytest.mark.quick_sample()
def test_a_limit_that_needs_a_mixture_is_met(tmp_path, config, best, worst):
    sections = {"steps": 40_000, "algorithm": SAC | {"replay": 0.15}}
    summary = rlrisk.train(config | sections, tmp_path).summary
    assert summary["verdict"] == "met"
    assert summary["mean"] > best - 0.35 * (best - worst)


@pytest.mark.parametrize("limit", [CHANCE, CVAR], ids=["chance", "cvar"])
@pytest.mark.quick_sample()
def test_it_comes_near_the_best_policy_within_a_limit_on_a_costs_risk(tmp_path, limit):
    sections = {"steps": 100_000, "algorithm": SAC | {"replay": 0.25}}
    run = rlrisk.train(own(Laps, constraints={"skids": limit}) | sections, tmp_path)
    mean, violation = exactly(np.full(LAPS + 1, rlrisk.load_policy(run).probabilities(0)[1]), limit)
    assert run.summary["verdict"] == "met" and violation <= 0
    assert mean > 0.85 * best_mean(limit, told=False)


@pytest.mark.parametrize(
    ("violations", "expected"),
    [
        ([[1.0]] * 88 + [[-1.0]] * 12, [10, 24]),
        ([[1.0, 3.0]] * 88 + [[-1.0, -1.0]] * 12, [10, 16]),
        ([[1.0]] * 95 + [[2.0]] * 5, [10, 30]),
        ([], []),
    ],
    ids=["bold, then safe", "two limits", "never inside", "no limit"],
)
def test_a_mixture_reaches_back_as_far_as_keeps_it_inside(violations, expected):
    assert updates_to_mix(violations) == expected


def test_a_mixture_takes_each_action_as_often_as_the_latest_steps_did():
    method = method_of(own(Arms, algorithm="sac", constraints={"cost": 0.3}))
    steps = transitions_of(rollouts_of(method).collect(500, seed=0))
    steps.actions[:, 0] = np.arange(len(steps.actions)) % 4 > 0
    method.learner.buffer.add(steps)
    latest, random = len(steps.actions) // 10, np.random.default_rng(0)
    method.policy.set_theta(imitating_theta(method.policy, method.learner.buffer, latest, random))
    assert method.policy.probs([0]).ravel() == pytest.approx([0.25, 0.75], abs=0.02)


@pytest.mark.quick_sample()
def test_real_actions(tmp_path):
    policy = rlrisk.load_policy(rlrisk.train(own(Aim, algorithm=SAC, steps=3000), tmp_path))
    for seen in (-0.6, 0.6):
        assert policy.probabilities([seen])["mean"].item() == pytest.approx(20 + 5 * seen, abs=0.5)


@pytest.mark.quick_sample()
def test_several_choices_a_step(tmp_path):
    assert rlrisk.train(own(Nested, algorithm=SAC, steps=3000), tmp_path).summary["mean"] > 1.95


class Ranked(OneShot):
    """A higher action pays more, and the mask forbids those above the observation."""

    observation_space, action_space = spaces.Box(0, 3, (1,)), spaces.Discrete(4)

    def observe(self):
        return self.np_random.integers(4, size=1).astype(np.float32)

    def info(self, action=None):
        return {"action_mask": np.arange(4) <= self.seen[0]}

    def pay(self, action):
        assert action <= self.seen[0]
        return action - self.seen.item()


def test_masks(tmp_path):
    assert rlrisk.train(own(Ranked, algorithm=SAC, steps=3000), tmp_path).summary["mean"] > -0.03


@pytest.mark.quick_sample()
def test_a_time_limit_ends_an_episodic_return_but_not_a_discounted_one():
    for criterion, value in (("episodic", 3.0), ({"name": "discounted", "gamma": 0.8}, 5.0)):
        config = own(Constant, criterion, kwargs={"limit": 3}, algorithm="sac", steps=1500)
        method = method_of(config)
        while method.learning:
            method.update()
        twins, row = method.learner.twins, np.array([[0.0, criterion != "episodic", 0.0]])
        start = method.policy.seen(row, np.ones((1, 2), bool))
        found = twins.of_actions(twins.inputs(start), torch.tensor([[0]]))
        assert found.mean().item() == pytest.approx(value, rel=0.05)


class Junction(gymnasium.Env):
    """Two queues, of which one is served. A change loses a step, so random choices overload it."""

    observation_space, action_space = spaces.Box(0, np.inf, (5,), np.float64), spaces.Discrete(2)
    SEEN, SERVED = 10, 3

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.queues, self.timers, self.green = np.zeros(2), np.zeros(2), 0
        return np.zeros(5), {}

    def step(self, action):
        self.queues += self.np_random.poisson(1, 2)
        self.timers += 1
        if action == self.green:
            self.queues[action], self.timers[action] = max(self.queues[action] - self.SERVED, 0), 0
        self.green = action
        seen = np.r_[np.minimum(self.queues, self.SEEN), self.timers, action]
        return seen, -self.queues.sum(), False, False, {}


@pytest.mark.quick_sample()
def test_values_stay_possible_where_queues_grow_until_each_batch_is_cut():
    config = own(Junction, "average", algorithm="sac", steps=6000)
    method = method_of(config | {"problem": config["problem"] | {"copies": 1}})
    costs, values = [], []
    for _ in range(20):
        costs.append(-method.update().mean)
        # As in SUMO, whose state cannot be kept.
        rollouts_of(method).begun = False
        values.append(method.learner.twins.targets.shift.item())
    # Over the states that a policy visits, values less its own mean reward average 0.
    assert max(values) < 10 * max(costs)


def test_the_buffer_keeps_the_latest_steps_that_fit():
    steps = transitions_of(rollouts_of(method_of(own(Bet, algorithm="sac"))).collect(50, seed=0))
    steps.weights[:] = np.arange(count := len(steps.weights))
    buffer, restored = (
        ReplayBuffer(30 * sum(a[:1].nbytes for a in arrays_in(steps))) for _ in range(2)
    )
    for first in range(0, count, 20):
        buffer.add(indexed(steps, slice(first, first + 20)))
    restored.load_state_dict(buffer.state_dict())
    for each in (buffer, restored):
        assert each.take(np.arange(len(each))).weights.tolist() == [*range(count)][:-31:-1]


@pytest.mark.quick_sample()
def test_a_run_that_starts_from_another_keeps_its_steps(tmp_path):
    config = own(Arms, algorithm=SAC | {"replay": 0.05}, constraints={"cost": 0.3}, steps=2000)
    first = rlrisk.train(config, tmp_path / "first")
    second = rlrisk.train(config | {"start_from": str(first.path)}, tmp_path / "second")
    states = (torch.load(run.path / "checkpoint.pt")["training"] for run in (first, second))
    before, after = (len(state["learner"]["buffer"]["rows"]["actions"]) for state in states)
    assert after == 2 * before


class SmallMaze(GuardedMaze):
    """The long way pays 8. The short one pays 9.6 on average, and its 5% CVaR is −16.6."""

    ROWS, FINE, LONGEST = 3, 12.0, 60


@pytest.mark.parametrize("listed", [True, False], ids=["discrete", "box"])
@pytest.mark.quick_sample()
def test_it_takes_the_safe_route_of_a_maze(tmp_path, listed):
    limit = {"name": "cvar-constrained", "bound": 2, "level": 0.05}
    config = own(SmallMaze, kwargs={"listed": listed}, algorithm="sac", objective=limit)
    summary = rlrisk.train(config | {"steps": 60_000}, tmp_path).summary
    assert summary["verdict"] == "met" and summary["mean"] > 7.5


def test_ppo_names_it_when_a_limit_is_violated(tmp_path):
    config = own(Arms, constraints={"cost": -1}, algorithm="ppo", steps=2000)
    config["problem"]["pool"] = False
    summary = rlrisk.train(config, tmp_path).summary
    assert summary["verdict"] == "violated" and "algorithm sac" in summary["note"]
