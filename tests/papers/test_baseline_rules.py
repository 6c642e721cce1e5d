"""The rules one transition at a time, against the chapter's steps; and on Gymnasium."""

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces

import rlrisk
from benchmarks.baselines import trained
from rlrisk.config.loading import load_config
from rlrisk.optim.schedules import schedule_at
from rlrisk.papers.baselines import memory as rules
from rlrisk.papers.baselines.stepwise import react
from rlrisk.runs.methods import make_method
from rlrisk.runs.setup import set_up
from rlrisk.settings.algorithms import ScheduleSettings
from tests.environments import own
from tests.helpers import policy_rows

ALPHA, BETA, GAMMA, TRACE = 0.3, 0.2, 0.9, 0.7
TRAJECTORY_METHODS = {
    **dict.fromkeys(("q-learning", "sarsa", "q-p-learning", "tabular-actor-critic"), "discounted"),
    **dict.fromkeys(("relative-q", "r-smart"), "average"),
}


def constant(rate):
    return schedule_at(ScheduleSettings(schedule="constant", rate=rate), 0.0)


def walk(method, **settings):
    """Transitions (i, a, r, j, b) among 3 states with 2 actions, and what the rule made of them."""
    random, stream = np.random.default_rng(0), np.ones(1, np.uint64)
    rule = rules.Rule(method, step_size=constant(ALPHA), slow_step=constant(BETA), **settings)
    memory = rules.blank_memory(method, 1, 2, np.ones((3, 1)), np.arange(3).repeat(2), False)
    if method == rules.Q_P:
        memory.companion[:] = [0, 1, 1, 0, 0, 1]
    state, action, seen = 0, react(rule, memory, 0.0, False, False, 0, 2, stream), []
    for reward, following in zip(random.normal(size=60), random.integers(3, size=60), strict=True):
        chosen = react(rule, memory, reward, False, False, 2 * following, 2, stream)
        seen.append((state, action, reward, following, chosen))
        state, action = following, chosen
    assert len({step[:2] for step in seen}) == 6
    return seen, memory.values.reshape(3, 2), memory


@pytest.mark.parametrize(
    ("method", "settings", "ahead"),
    [
        (rules.Q_LEARNING, {"gamma": GAMMA}, lambda q, j: GAMMA * q[j].max()),
        (rules.Q_P, {"gamma": GAMMA}, lambda q, j: GAMMA * q[j, (1, 0, 1)[j]]),
        (rules.RELATIVE_Q, {"reference": 3}, lambda q, j: q[j].max() - q[1, 1]),
    ],
)
def test_one_step_rules(method, settings, ahead):
    (seen, values, _), q = walk(method, **settings), np.zeros((3, 2))
    for i, a, r, j, _ in seen:
        q[i, a] = (1 - ALPHA) * q[i, a] + ALPHA * (r + ahead(q, j))
    assert values == pytest.approx(q)


@pytest.mark.parametrize("replacing", [False, True])
def test_sarsa_with_traces(replacing):
    seen, values, _ = walk(rules.SARSA, gamma=GAMMA, trace=TRACE, replacing=replacing)
    q, traces = np.zeros((2, 3, 2))
    for i, a, r, j, b in seen:
        traces[i] *= not replacing
        traces[i, a] += 1
        q += ALPHA * (r + GAMMA * q[j, b] - q[i, a]) * traces
        traces *= TRACE * GAMMA
    assert values == pytest.approx(q, abs=1e-3)


def test_the_actor_and_the_critic():
    seen, values, memory = walk(rules.ACTOR_CRITIC, gamma=GAMMA, bound=0.3)
    h, critic = np.zeros((3, 2)), np.zeros(3)
    for i, a, r, j, _ in seen:
        target = r + GAMMA * critic[j]
        critic[i] = (1 - ALPHA) * critic[i] + ALPHA * target
        h[i, a] = np.clip(h[i, a] + BETA * (target - critic[i]), -0.3, 0.3)
    assert (values, memory.companion[::2]) == (pytest.approx(h), pytest.approx(critic))


@pytest.mark.parametrize(("contraction", "distinguished"), [(0.8, -1), (1.0, 1)])
def test_r_smart_as_printed(contraction, distinguished):
    seen, values, memory = walk(rules.R_SMART, contraction=contraction, reference=2 * distinguished)
    q, rho, greedy_rewards, greedy = np.zeros((3, 2)), 0.0, [], True
    for i, a, r, j, b in seen:
        next_is_greedy = q[j, b] == q[j].max()
        target = r + contraction * (j != distinguished) * q[j].max() - rho
        q[i, a] = (1 - ALPHA) * q[i, a] + ALPHA * target
        if greedy:
            greedy_rewards.append(r)
            rho = (1 - BETA) * rho + BETA * np.mean(greedy_rewards)
        greedy = next_is_greedy
    assert (values, memory.walk["gain"].item()) == (pytest.approx(q), pytest.approx(rho))


class Corridor(gymnasium.Env):
    """Rooms 5 to 7. Action 3 mostly moves on, and out of the last for 10; 2 rests for 0.2; and 1,
    which is masked but in the last room, leaves for 1.
    """

    observation_space, action_space = spaces.Discrete(3, start=5), spaces.Discrete(3, start=1)

    def __init__(self, fault=None):
        self.fault = fault

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.room = 5
        return self.shown()

    def shown(self):
        flicker = self.fault == "mask" and self.np_random.random() < 0.5
        return self.room + 9 * (self.fault == "room"), {
            "action_mask": [self.room == 7 or flicker, 1, 1]
        }

    def step(self, action):
        assert action != 1 or self.room == 7 or self.fault
        moves = action == 3 and self.np_random.random() < 0.8
        reward = {1: 1.0, 2: 0.2, 3: 10.0 * (moves and self.room == 7)}[action]
        ended = action == 1 or (moves and self.room == 7)
        self.room = min(self.room + moves, 7)
        room, info = self.shown()
        return room, np.nan if self.fault == "reward" else reward, ended, False, info


def corridor(algorithm="q-learning", criterion="discounted", **sections):
    return own(f"{__name__}:Corridor", criterion, algorithm=algorithm, **sections)


@pytest.mark.parametrize(("name", "criterion"), TRAJECTORY_METHODS.items())
def test_trajectory_methods_solve_an_environment_with_masks(name, criterion):
    policy = trained(corridor(name, criterion))[0].policy
    assert policy.theta_array[:9].reshape(3, 3).argmax(0).tolist() == [2, 2, 2]


def test_a_run_on_an_environment_is_saved_in_its_own_numbers(tmp_path):
    run = rlrisk.train(corridor(), tmp_path)
    taken = [(row["state"], row["action"]) for row in policy_rows(run) if float(row["probability"])]
    assert taken == [("5", "3"), ("6", "3"), ("7", "3")]
    assert rlrisk.load_policy(run).act(5) == 3
    one_room = 0.8 / (1 - 0.2 * 0.9)
    assert run.summary["mean"] == pytest.approx(10 * 0.9**2 * one_room**3, rel=0.02)


@pytest.mark.parametrize(("kwargs", "value"), [({"limit": 5}, 10), ({"ends_after": 1}, 1)])
def test_a_time_limit_is_no_terminal_state(kwargs, value):
    config = own("tests.environments:Constant", "discounted", kwargs=kwargs, algorithm="q-learning")
    assert trained(config)[1].memory.values == pytest.approx(value, abs=0.01)


@pytest.mark.parametrize("name", ["sarsa", "r-smart"])
def test_a_resumed_run_replays_its_episode(name, tmp_path):
    config = corridor(name, TRAJECTORY_METHODS[name], steps=1500)
    method = make_method(set_up(load_config(config)))
    while method.learning:
        torch.save(method.state_dict(), tmp_path / "state.pt")
        method = make_method(set_up(load_config(config)))
        method.load_state_dict(torch.load(tmp_path / "state.pt", weights_only=True))
        for _ in range(50):
            method.update()
    assert np.array_equal(method.average, trained(config)[1].average)


@pytest.mark.parametrize(
    ("config", "message"),
    [
        (corridor("evolutionary-pi"), "must start the simulator in every state"),
        (corridor("pla", {"name": "finite-horizon", "horizon": 3}), "must start the simulator"),
        (corridor("sarsa", {"name": "finite-horizon", "horizon": 3}), "a table for each stage"),
        (corridor(policy="mlp"), "cannot train policy 'mlp'"),
        (own("tests.environments:Aim", algorithm="q-learning"), "needs discrete states"),
        (corridor(kwargs={"fault": "mask"}), "state 5 came with two different action masks"),
        (corridor(kwargs={"fault": "room"}), "is 14.0, and should be 5 to 7"),
        (corridor(kwargs={"fault": "reward"}), "reward is nan"),
    ],
)
def test_environments_that_do_not_fit_are_named(config, message):
    with pytest.raises(rlrisk.RlriskError, match=message):
        trained(config)
