"""Environments as people write them: masks, numbers, spaces, workers and exports."""

import enum
import multiprocessing

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces

import rlrisk
from rlrisk.config.loading import load_config
from rlrisk.problems.trials import play, start
from rlrisk.runs.setup import set_up
from tests.environments import Aim, Constant, OneShot, own
from tests.problems.worker_envs import SlowToClose

QUICK = {"algorithm": {"batch": 200}, "steps": 8000}


def problem_of(factory, **settings):
    config = {"problem": {"name": "gymnasium", "factory": factory} | settings}
    return set_up(load_config(config | {"criterion": "episodic"})).problem


class Picks(gymnasium.Env):
    """Two picks from items worth 5, 2 and 1. Only the mask stops it picking one twice."""

    observation_space, action_space = spaces.MultiBinary(3), spaces.Discrete(3)

    def reset(self, *, seed=None, options=None):
        self.left, self.picks = np.ones(3, np.int8), 0
        return self.observe(), {}

    def step(self, action):
        self.left[action], self.picks = 0, self.picks + 1
        return self.observe(), [5, 2, 1][action], self.picks == 2, False, {}

    def observe(self):
        return self.left.copy()


class PicksByMethod(Picks):
    def action_masks(self):
        return [bool(each) for each in self.left]


class PicksByObservation(Picks):
    observation_space = spaces.Dict(action_mask=spaces.Box(0, 1, (3,)), picks=spaces.Discrete(3))

    def observe(self):
        return {"action_mask": self.left.astype(np.float32), "picks": self.picks}


@pytest.mark.parametrize(
    ("factory", "source"),
    [
        (lambda: gymnasium.wrappers.TimeLimit(PicksByMethod(), 9), "action_masks()"),
        (PicksByObservation, "observation['action_mask']"),
    ],
    ids=["method", "observation"],
)
@pytest.mark.quick_sample("method")
def test_a_mask_is_found_where_other_libraries_put_it(tmp_path, factory, source):
    assert 6.9 < rlrisk.train(own(factory, **QUICK), tmp_path).summary["mean"] <= 7
    assert rlrisk.check_environment(factory, seconds=0.1).masks == source


class Safety(Constant):
    def step(self, action):
        observation, reward, *rest = super().step(action)
        return observation, reward, 3.0, *rest


class InArrays(Constant):
    def step(self, action):
        _, reward, ended, cut, _ = super().step(action)
        return 0, np.array([reward]), np.array([ended]), cut, {"cost": torch.tensor([[3.0]])}


@pytest.mark.parametrize(
    "factory",
    [
        lambda: Safety(ends_after=2),
        lambda: gymnasium.make(gymnasium.envs.registration.EnvSpec("Safety-v0", Safety), limit=2),
        lambda: gymnasium.wrappers.TimeLimit(Safety(), 2),
        lambda: InArrays(ends_after=2),
    ],
    ids=["six values", "made", "time limit", "arrays"],
)
def test_rewards_and_costs_in_other_forms(factory):
    copies = problem_of(factory).copies(1, ("reward", "cost"))
    start(copies, [0])
    assert np.array(play(copies, 1, 0, 9)[0].signals).tolist() == [[1, 3], [1, 3]]


class Order(OneShot):
    observation_space = spaces.Discrete(1)

    def __init__(self, low=0, high=20):
        self.action_space = spaces.Box(low, high, (1,), np.int32)

    def pay(self, action):
        return -abs(action - 7)


@pytest.mark.quick_sample()
def test_a_box_of_integers(tmp_path):
    run = rlrisk.train(own(Order, kwargs={"low": -3}, **QUICK), tmp_path)
    policy = rlrisk.load_policy(run, seed=0)
    (probs,) = policy.probabilities(0)
    assert max(probs, key=probs.get) == 7
    assert Order(low=-3).action_space.contains(policy.act(0))
    exported = torch.export.load(rlrisk.export(run)).module()(torch.zeros(1, 1))
    assert exported.ravel().tolist() == pytest.approx(list(probs.values()), abs=1e-6)


def test_a_wide_box_of_integers_is_rounded():
    actions = problem_of(Order, kwargs={"high": 1000}).spaces.actions(np.c_[[-2, 0.0012, 2]])
    assert (actions.tolist(), actions.dtype) == ([[0], [501], [1000]], np.int32)


class FallsOff(Constant):
    def __init__(self, last, **settings):
        super().__init__(**settings)
        self.last = last

    def step(self, action):
        _, reward, ended, cut, info = super().step(action)
        return self.last if ended or cut else 0, reward, ended, cut, info


@pytest.mark.parametrize(
    ("criterion", "kwargs", "mean"),
    [
        ("episodic", {"last": 1, "ends_after": 2}, 2),
        ("episodic", {"last": None, "limit": 2}, 2),
        ("discounted", {"last": [0, 0], "ends_after": 1}, 1),
        ("average", {"last": -1, "ends_after": 2}, 1),
    ],
    ids=str,
)
def test_a_last_observation_that_nothing_uses_may_be_anything(tmp_path, criterion, kwargs, mean):
    run = rlrisk.train(own(FallsOff, criterion, kwargs=kwargs, steps=100), tmp_path)
    assert run.summary["mean"] == pytest.approx(mean)


def test_a_last_observation_that_the_critic_values_must_fit(tmp_path):
    with pytest.raises(rlrisk.RlriskError, match="observation is 1"):
        rlrisk.train(own(FallsOff, "discounted", kwargs={"last": 1, "limit": 2}), tmp_path)


class Seedless(Constant):
    def reset(self):
        return 0, {}


@pytest.mark.parametrize("factory", [Seedless, lambda: gymnasium.Wrapper(Seedless())])
def test_a_reset_without_a_seed_gets_the_cure(tmp_path, factory):
    with pytest.raises(rlrisk.RlriskError, match=r"def reset\(self, \*, seed=None"):
        rlrisk.train(own(factory), tmp_path)


class Keyed(OneShot):
    keys = np.str_("a"), enum.StrEnum("Key", "b").b
    observation_space = spaces.Dict({key: spaces.Discrete(2) for key in keys})
    action_space = spaces.Discrete(2)

    def observe(self):
        return dict.fromkeys(self.keys, 1)

    def pay(self, action):
        return 0.0


def test_keys_that_are_not_plain_strings(tmp_path):
    run = rlrisk.train(own(Keyed, steps=100), tmp_path)
    assert rlrisk.load_policy(run).act({"a": 0, "b": 1}) in (0, 1)


def test_workers_close_every_copy(tmp_path):
    copies = problem_of(SlowToClose, kwargs={"folder": tmp_path}, workers=2).copies(16, ("reward",))
    start(copies, list(range(16)))
    del copies
    assert len(list(tmp_path.iterdir())) == 16


def rewards_from_workers(name):
    settings = {"name": "gymnasium", "id": name, "workers": 2}
    problem = set_up(load_config({"problem": settings, "criterion": "episodic"})).problem
    copies = problem.copies(2, ("reward",))
    start(copies, [0, 1])
    return [np.sum(episode.signals) for episode in play(copies, 2, 0, 9)]


def test_workers_know_an_id_that_was_registered_at_run_time(monkeypatch):
    spec = gymnasium.envs.registration.EnvSpec("Late-v0", lambda: Constant(2.0, ends_after=3))
    monkeypatch.setitem(gymnasium.registry, spec.id, spec)
    assert rewards_from_workers("Late-v0") == [6, 6]


def test_workers_inside_a_daemon_as_under_dask():
    with multiprocessing.Pool(1) as pool:
        assert pool.apply(rewards_from_workers, ["tests.environments:Constant-v0"]) == [5, 5]


class Uneven(OneShot):
    observation_space, action_space = spaces.Box(0, 1, (1,)), spaces.MultiDiscrete([2, 3])

    def observe(self):
        return [0.5]

    def action_masks(self):
        return [1, 1, 0, 1, 1]

    def pay(self, action):
        return float(action.sum())


def test_an_exported_mask_has_a_column_a_choice(tmp_path):
    run = rlrisk.train(own(Uneven, steps=100), tmp_path)
    program = torch.export.load(rlrisk.export(run)).module()
    first, second = rlrisk.load_policy(run).probabilities([0.5], mask=[0, 1, 1, 0, 1])
    expected = [0, first[1], 0, second[0], 0, second[2]]
    for mask in ([0, 1, 1, 0, 1], [0, 1, 0, 1, 0, 1]):
        found = program(torch.tensor([[0.5]]), torch.tensor([mask]).bool())
        assert found.ravel().tolist() == pytest.approx(expected, abs=1e-6)
    with pytest.raises((IndexError, RuntimeError, AssertionError)):
        program(torch.tensor([[0.5]]), torch.ones(1, 7).bool())


class OnDevice(torch.Tensor):
    """Stands for a tensor on a device that has no float64."""

    @classmethod
    def __torch_function__(cls, function, types, args=(), kwargs=None):
        result = super().__torch_function__(function, types, args, kwargs)
        if function is torch.Tensor.cpu:
            return result.as_subclass(torch.Tensor)
        with torch._C.DisableTorchFunctionSubclass():
            assert getattr(result, "dtype", None) != torch.float64, function
        return result


def test_no_float64_goes_to_the_device(monkeypatch):
    policy = set_up(load_config(own(Aim))).policy

    def to(tensor, target):
        dtype = target.dtype if torch.is_tensor(target) else tensor.dtype
        return tensor.type(dtype).as_subclass(OnDevice).clone()

    monkeypatch.setattr(torch.Tensor, "to", to)
    rows, masks = np.zeros((2, 3)), np.zeros((2, 0), bool)
    assert policy.behaviour(rows, masks).shape == (2, 2)
    assert policy.log_prob(policy.seen(rows, masks), np.zeros((2, 1))).isfinite().all()
