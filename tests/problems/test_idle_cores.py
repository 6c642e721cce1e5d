"""Slow environments on idle cores: when that happens, and that it changes nothing."""

import multiprocessing
import os
import sys
import time

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces

import rlrisk
from rlrisk.compiled.threads import own_threads
from rlrisk.config.loading import load_config
from rlrisk.problems import idle_cores
from rlrisk.problems.idle_cores import SharedCopies
from rlrisk.problems.trials import play, start
from rlrisk.runs.setup import set_up
from rlrisk.sweeps.local import finish
from tests.environments import own

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it forks only on Linux")
HOME = os.getpid()


class Slow(gymnasium.Env):
    """A walk with masks, a cost and episodes of many lengths. A `habit` makes it misbehave."""

    observation_space = spaces.Box(-np.inf, np.inf, (1,))
    made = 0

    def __init__(self, real=False, habit=None):
        self.action_space = spaces.Box(-1, 1, (1,)) if real else spaces.Discrete(3)
        self.habit, self.number = habit, Slow.made
        Slow.made += 1

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place, self.time = np.zeros(1), 0
        return self.place, {}

    def step(self, action):
        time.sleep(1e-5)
        away, self.time = os.getpid() != HOME, self.time + 1
        if away and self.habit == "hangs":
            time.sleep(60)
        if away and self.time > idle_cores.TRIAL_STEPS:
            if self.habit == "dies":
                os._exit(1)
            assert self.habit != "raises"
        if self.habit == "global draws":
            np.random.random()
        reward = {"numbered": self.number, "homely": away}.get(self.habit, 0) + np.sum(action)
        self.place = self.place + self.np_random.normal()
        info = {"cost": abs(self.place[0])}
        if self.place[0] > 0:
            info["action_mask"] = [1, 1, 0]
        ended = not self.habit and abs(self.place[0]) > 2
        return self.place, float(reward), ended, self.time == (50 if self.habit else 9), info


@pytest.fixture
def three_cores(monkeypatch):
    """Whatever the machine has, and however fast a step is."""
    monkeypatch.setattr(idle_cores, "idle_cores", lambda: 2)
    monkeypatch.setattr(idle_cores, "LEAST_WORK", 1e-9)
    monkeypatch.setattr(idle_cores, "_can_fork", lambda: True)
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(1)


@pytest.fixture
def calls(monkeypatch):
    """The steps that went through `SharedCopies`."""
    found, step = [], SharedCopies.step
    monkeypatch.setattr(SharedCopies, "step", lambda *given: found.append(1) or step(*given))
    return found


def copies_of(config, **overrides):
    with own_threads():
        return set_up(load_config(config, overrides)).sampler.stepper.copies


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.quick_sample()
def test_results_are_those_of_one_process(tmp_path, three_cores, calls, real):
    config = own(Slow, kwargs={"real": real}, constraints={"cost": 100}, steps=1500)
    alone = rlrisk.train(config, tmp_path / "alone", overrides={"problem.workers": 0})
    assert not calls
    shared = rlrisk.train(config, tmp_path / "shared")
    assert calls
    thetas = [torch.load(run.path / "checkpoint.pt")["policy"]["theta"] for run in (alone, shared)]
    assert torch.equal(*thetas)
    assert alone.summary | {"train_seconds": 0} == shared.summary | {"train_seconds": 0}


@pytest.mark.quick_sample()
def test_a_run_of_a_sweep_keeps_to_its_one_core(tmp_path, three_cores, calls):
    config = own(Slow, steps=600)
    with pytest.warns(rlrisk.RlriskWarning, match="callback stopped"):
        rlrisk.train(config, tmp_path, callback=lambda at: True)
    assert calls
    calls.clear()
    assert finish(tmp_path).error is None and not calls


@pytest.mark.parametrize("habit", ["global draws", "numbered", "homely", "hangs"])
def test_an_environment_that_a_fork_would_change_stays_at_home(three_cores, habit):
    before = set(multiprocessing.active_children())
    assert not isinstance(copies_of(own(Slow, kwargs={"habit": habit})), SharedCopies)
    assert set(multiprocessing.active_children()) <= before


def test_it_stays_at_home_with_the_users_objects_or_with_nothing_to_gain(three_cores, monkeypatch):
    assert isinstance(copies_of(own(lambda: Slow())), SharedCopies)
    log = []
    assert not isinstance(copies_of(own(lambda: log.append(1) or Slow())), SharedCopies)
    with monkeypatch.context() as patch:
        patch.setattr(idle_cores, "LEAST_WORK", 1000.0)
        assert not isinstance(copies_of(own(Slow)), SharedCopies)
    monkeypatch.setattr(idle_cores, "idle_cores", lambda: 0)
    assert not isinstance(copies_of(own(Slow)), SharedCopies)


@pytest.mark.parametrize(("habit", "message"), [("raises", "AssertionError"), ("dies", "died")])
def test_a_later_fault_in_a_fork_is_reported(three_cores, habit, message):
    before = set(multiprocessing.active_children())
    copies = copies_of(own(Slow, kwargs={"habit": habit}))
    start(copies, [1, 2, 3])
    with pytest.raises(rlrisk.RlriskError, match=message):
        play(copies, 3, 0, 100)
    copies.close()
    assert set(multiprocessing.active_children()) <= before


@pytest.mark.parametrize(("idle", "spare"), [(0.0, 0), (1.2, 0), (1.9, 1), (3.7, 3)])
def test_its_own_core_and_busy_ones_are_not_counted(monkeypatch, idle, spare):
    monkeypatch.setattr(idle_cores, "_idle_seconds", lambda: idle * time.perf_counter())
    monkeypatch.setattr(idle_cores, "QUOTA", idle_cores.QUOTA / "none")
    assert idle_cores.idle_cores() == spare
