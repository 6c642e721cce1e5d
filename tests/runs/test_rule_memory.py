"""A rule with memory: each episode sees only its own."""

import itertools
from collections import deque
from functools import lru_cache, partial

import gymnasium
import numpy as np
import pytest
import torch

import rlrisk
from rlrisk import RlriskError
from rlrisk.config.loading import load_config
from rlrisk.rollouts.measuring import measure
from rlrisk.runs.rules.method import rule_run
from tests.helpers import HEADER, tabular
from tests.problems.test_compiled_simulators import newsvendor


class Burner(gymnasium.Env):
    """Episodes of 4 to 7 steps, whose reward and fuel are the action."""

    observation_space = gymnasium.spaces.Box(0, 1, (1,))
    action_space = gymnasium.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.left = self.np_random.integers(4, 8)
        return self.observation_space.dtype.type(np.zeros(self.observation_space.shape)), {}

    def step(self, action):
        self.left -= 1
        seen = self.observation_space.dtype.type(np.zeros(self.observation_space.shape))
        return seen, float(action), self.left == 0, False, {"fuel": float(action)}


class ListedBurner(Burner):
    observation_space = gymnasium.spaces.Discrete(2)


def lockstep():
    return gymnasium.vector.SyncVectorEnv([Burner] * 4)


def burner(factory=Burner, **others):
    problem = {"name": "gymnasium", "factory": factory}
    return {"problem": problem, "criterion": "episodic", "constraints": {"fuel": 2}} | others


def totals(config, rule, steps=1500):
    setup, _ = rule_run(load_config(config), rule)
    return measure(setup.sampler, setup.policy.theta_array, steps, 0).outcomes.values


class Controller:
    burnt = 0

    def __call__(self, seen, stage):
        self.burnt = 1 if stage == 0 else self.burnt + 1
        return int(self.burnt <= 3)

    def act(self, seen):
        self.burnt += 1
        return int(self.burnt <= 3)


class OnClass:
    burnt = 0

    @classmethod
    def act(cls, seen):
        cls.burnt += 1
        return int(cls.burnt <= 3)


class Slotted:
    __slots__ = ("burnt",)

    def __call__(self, seen):
        self.burnt = getattr(self, "burnt", 0) + 1
        return int(self.burnt <= 3)


class Recurrent(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("hidden", torch.zeros(1))

    def forward(self, seen):
        return int(self.hidden.add_(1) <= 3)


def closure():
    burnt = 0

    def rule(seen):
        nonlocal burnt
        burnt += 1
        return int(burnt <= 3)

    return rule


def two_closures():
    burnt = 0

    def count():
        nonlocal burnt
        burnt += 1

    return lambda seen: count() or int(burnt <= 3)


def with_default(seen, past=[]):  # noqa: B006
    past.append(seen)
    return int(len(past) <= 3)


def on_array(seen, count):
    count += 1
    return int(count[0] <= 3)


BURNT, STATE = 0, {"recent": deque(maxlen=9)}


def _count():
    global BURNT
    BURNT += 1
    return BURNT


def in_global(seen):
    return int(_count() <= 3)


def in_global_dict(seen):
    STATE["recent"].append(seen)
    return int(len(STATE["recent"]) <= 3)


def in_attribute(seen):
    in_attribute.burnt = getattr(in_attribute, "burnt", 0) + 1
    return int(in_attribute.burnt <= 3)


RULES = {
    "object": Controller(),
    "method": Controller().act,
    "class": OnClass.act,
    "slots": Slotted(),
    "module": Recurrent(),
    "closure": closure(),
    "two closures": two_closures(),
    "partial": partial(Controller.act, Controller()),
    "default": with_default,
    "array": partial(on_array, count=np.zeros(1)),
    "global": in_global,
    "global dict": in_global_dict,
    "attribute": in_attribute,
}
ONE_STATE = HEADER + "a,0,a,1,0\na,1,a,1,1\n"
FIVE_STEPS = {"name": "finite-horizon", "horizon": 5}


@pytest.mark.parametrize("form", RULES)
def test_each_episode_burns_on_its_own_three_steps(tmp_path, form):
    table = tabular(ONE_STATE, tmp_path, FIVE_STEPS)
    for config in (burner(), burner(ListedBurner), burner(lockstep), table):
        assert totals(config, RULES[form]) == pytest.approx(3)
    assert (BURNT, OnClass.burnt, len(STATE["recent"])) == (0, 0, 0)


def test_the_verdict_is_violated_in_training_and_beside_a_run(tmp_path):
    config = burner(algorithm={"name": "fixed", "rule": Controller()}, steps=1000)
    run = rlrisk.train(config, tmp_path / "run")
    for result in (run.summary, *rlrisk.evaluate([run, closure()], steps=2000)):
        assert result["constraints"]["fuel"]["mean"] == pytest.approx(3)
        assert result["verdict"] == "violated"
    policy = rlrisk.load_policy(run)
    assert [policy.act([0.0], stage) for stage in (0, 1, 2, 3, 0)] == [1, 1, 1, 0, 1]


def test_a_compiled_simulator_starts_each_episode_with_a_new_memory():
    problem = {"name": "compiled", "factory": newsvendor, "kwargs": {"price": 0.3}}
    config, orders = {"problem": problem, "criterion": "episodic"}, [0.7]
    found = totals(config, lambda state: orders.pop() if orders else 0.0)
    assert found == pytest.approx(totals(config, lambda state: 0.7))


def test_a_chain_keeps_its_memory_from_segment_to_segment(tmp_path):
    setup, _ = rule_run(load_config(tabular(ONE_STATE, tmp_path, "average")), Controller())
    parts = setup.sampler.segments(setup.policy.theta_array, [0, 1], 2, np.ones(5), 0)
    assert [part.outcomes.values.mean() for part in parts] == pytest.approx([3, 0])


def test_episodes_share_a_random_generator():
    random, past = np.random.default_rng(0), []

    def rule(seen):
        past.append(seen)
        return int(len(past) == 1 and random.random() < 0.5)

    assert totals(burner(), rule, 5000).mean() == pytest.approx(0.5, abs=0.06)


@pytest.mark.parametrize("alarm", [1, "1"])
def test_a_memory_that_changes_no_early_answer_is_not_tabulated(tmp_path, alarm):
    since = []

    def rule(state):
        if since or state == alarm:
            since.append(None)
        return int(len(since) > 400)

    model = HEADER + "0,0,1,1,0\n0,1,1,1,1\n1,0,0,1,0\n1,1,0,1,1\n"
    config = tabular(model, tmp_path, FIVE_STEPS | {"horizon": 411})
    assert totals(config, rule) == pytest.approx(10)


def test_a_cache_is_no_memory(tmp_path):
    cache = {}
    config = {"problem": {"name": "inventory", "orders": None}, "criterion": "average"}
    rule = {"name": "fixed", "rule": lambda stock: cache.setdefault(stock, max(3 - stock, 0))}
    assert rlrisk.train(config | {"algorithm": rule, "steps": 1000}, tmp_path).summary["exact"]


def test_episodes_share_what_functools_has_cached():
    loads = lru_cache(maxsize=2)(lambda: {"action": 1})
    assert totals(burner(), lambda seen: loads()["action"]).min() == 4
    assert loads.cache_info().misses == 1


def test_what_the_environment_sets_is_no_memory():
    shared = {}

    class Telling(Burner):
        def reset(self, *, seed=None, options=None):
            shared["go"] = 1
            return super().reset(seed=seed)

    assert totals(burner(Telling), lambda seen: shared["go"]).min() == 4


def test_a_change_that_is_seen_late_is_a_doubt(monkeypatch):
    monkeypatch.setattr("rlrisk.runs.rules.memory.FIRST_WORK", 0)
    count = np.zeros(10**6)
    with pytest.warns(rlrisk.RlriskWarning, match="episodes may have shared its memory"):
        totals(burner(), partial(on_array, count=count), 50)


def test_an_iterator_is_refused():
    plan = itertools.cycle([1, 1, 1, 0, 0])
    with pytest.raises(RlriskError, match="keeps its memory in an iterator"):
        totals(burner(), lambda seen: next(plan))


def test_a_log_refuses_a_rule_with_memory(tmp_path):
    rows = "".join(f"a,{n % 2},{n % 2},a\n" for n in range(100))
    (log := tmp_path / "log.csv").write_text("state,action,reward,next_state\n" + rows)
    config = {"problem": {"name": "logged", "path": log}, "criterion": "average"}
    with pytest.raises(RlriskError, match="a log can judge only a rule of the state"):
        rlrisk.train(config | {"algorithm": {"name": "fixed", "rule": closure()}}, tmp_path / "run")
