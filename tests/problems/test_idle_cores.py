"""Slow environments on idle cores: when that happens, and that it changes nothing."""

import multiprocessing
import os
import threading
import time

import numpy as np
import pytest
import torch

import rlrisk
from rlrisk.compiled import threads
from rlrisk.config.loading import load_config
from rlrisk.problems import idle_cores
from rlrisk.problems.environment import build_environment
from rlrisk.problems.trials import start
from rlrisk.problems.workers import WorkerVectorEnv
from rlrisk.sweeps.local import finish
from tests.environments import own
from tests.helpers import saved_parameters
from tests.problems import worker_envs
from tests.problems.worker_envs import Slow

ROWS = np.arange(4)
READER = """
import numpy as np
from tests.problems.worker_envs import Slow

FILE, ARRAYS = open({folder!r} + "/bytes", "rb", buffering=0), np.load({folder!r} + "/arrays.npz")


class Reader(Slow):
    def step(self, action):
        FILE.seek(7)
        observation, _, *rest = super().step(action)
        return observation, FILE.read(1)[0] + ARRAYS["ones"].sum(), *rest
"""


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    """Whatever the machine has, and however fast a step is."""
    monkeypatch.setattr(idle_cores, "idle_cores", lambda since: 1)
    monkeypatch.setattr(idle_cores, "LEAST_WORK", 1e-9)
    monkeypatch.setattr(idle_cores, "PATIENCE_SECONDS", 0.01)
    monkeypatch.setattr(threads, "cores", lambda: 2)
    before = set(multiprocessing.active_children())
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(1)
    assert set(multiprocessing.active_children()) <= before


@pytest.fixture
def calls(monkeypatch):
    """The steps that went through workers."""
    found, step = [], WorkerVectorEnv.step
    monkeypatch.setattr(WorkerVectorEnv, "step", lambda *given: found.append(1) or step(*given))
    return found


def copies_of(factory=Slow, threads=2, folder=None, **kwargs):
    settings = load_config(own(factory, kwargs=kwargs | {"home": os.getpid()})).problem
    copies = build_environment(settings, folder, None, (), threads).copies(4, ("reward", "cost"))
    start(copies, ROWS.tolist())
    return copies


def tick(copies, number, action=1):
    stepped = copies.step(ROWS, np.full((4, 1), action))
    if len(over := ROWS[stepped.terminal | stepped.truncated]):
        copies.reset(over, (4 * number + over).astype(np.uint64) << 33)
    return np.column_stack([*stepped, copies.observations, copies.masks])


def until_decided(copies):
    ticks = []
    while copies.undecided:
        ticks.append(tick(copies, len(ticks)))
    return ticks


def assert_shared_with_the_result_of_one_process(calls, **arguments):
    shared, alone = copies_of(**arguments), copies_of(threads=1, **arguments)
    ticks = until_decided(shared)
    ticks += [tick(shared, len(ticks) + n, action=2) for n in range(200)]
    shared.close()
    assert len(calls) == 200
    for number, shown in enumerate(ticks):
        assert np.array_equal(shown, tick(alone, number, 1 + (number >= len(ticks) - 200)))


def test_a_copy_keeps_its_history_when_it_moves(calls):
    assert_shared_with_the_result_of_one_process(calls, habit="ages")


def test_a_value_that_the_script_has_set_reaches_the_workers(calls, monkeypatch):
    monkeypatch.setattr(worker_envs, "LATE_BONUS", 5.0)
    assert_shared_with_the_result_of_one_process(calls)


def test_files_that_were_opened_at_import_are_not_shared(calls, tmp_path):
    (tmp_path / "bytes").write_bytes(bytes(range(256)))
    np.savez(tmp_path / "arrays.npz", ones=np.ones(5))
    (tmp_path / "file_reader.py").write_text(READER.format(folder=str(tmp_path)))
    assert_shared_with_the_result_of_one_process(
        calls, factory="file_reader:Reader", folder=str(tmp_path)
    )


def test_a_module_that_is_edited_during_the_run_stays_at_home(tmp_path):
    text = "from tests.problems.worker_envs import Slow\nclass Edited(Slow):\n    price = "
    (tmp_path / "edited_later.py").write_text(text + "1")
    copies = copies_of("edited_later:Edited", folder=str(tmp_path))
    (tmp_path / "edited_later.py").write_text(text + "2")
    until_decided(copies)
    assert copies.copies is copies.home


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.quick_sample()
def test_a_run_has_the_result_of_one_process(tmp_path, calls, real):
    config = own(Slow, kwargs={"real": real}, constraints={"cost": 100}, steps=10_000)
    alone = rlrisk.train(config, tmp_path / "alone", overrides={"problem.workers": 0})
    assert not calls
    shared = rlrisk.train(config, tmp_path / "shared")
    assert calls
    assert torch.equal(saved_parameters(alone), saved_parameters(shared))
    assert alone.summary | {"train_seconds": 0} == shared.summary | {"train_seconds": 0}


@pytest.mark.quick_sample()
def test_a_run_of_a_sweep_keeps_to_its_one_core(tmp_path, monkeypatch):
    with pytest.warns(rlrisk.RlriskWarning, match="callback stopped"):
        rlrisk.train(own(Slow, steps=600), tmp_path, callback=lambda at: True)
    monkeypatch.setattr(idle_cores, "WorkerVectorEnv", None)
    assert finish(tmp_path).error is None


@pytest.mark.parametrize("habit", ["global draws", "shared count", "homely", "hangs"])
def test_an_environment_that_a_worker_would_change_stays_at_home(habit, monkeypatch):
    monkeypatch.setattr(idle_cores, "MOST_SECONDS", 1.0 if habit == "hangs" else 60.0)
    copies = copies_of(habit=habit)
    until_decided(copies)
    assert copies.copies is copies.home


def test_it_stays_at_home_with_the_users_objects():
    lock = threading.Lock()
    assert not hasattr(copies_of(lambda home: lock and Slow()), "undecided")


@pytest.mark.parametrize(
    ("name", "value"),
    [("LEAST_WORK", 1000.0), ("idle_cores", lambda since: 0), ("PATIENCE_SECONDS", 1000.0)],
)
def test_no_worker_starts_for_quick_steps_on_busy_cores_or_in_a_short_run(monkeypatch, name, value):
    monkeypatch.setattr(idle_cores, name, value)
    monkeypatch.setattr(idle_cores, "WorkerVectorEnv", None)
    copies = copies_of()
    for number in range(100):
        tick(copies, number)
    assert copies.undecided == (name == "PATIENCE_SECONDS")


def test_a_run_that_ends_while_its_workers_start_does_not_wait_for_them():
    copies = copies_of()
    while not multiprocessing.active_children():
        tick(copies, 0)
    (worker,), began = multiprocessing.active_children(), time.monotonic()
    copies.close()
    assert not worker.is_alive() and time.monotonic() - began < 2


@pytest.mark.parametrize(("habit", "message"), [("raises", "AssertionError"), ("dies", "died")])
def test_a_later_fault_in_a_worker_is_reported(habit, message):
    copies = copies_of(habit=habit)
    until_decided(copies)
    with pytest.raises(rlrisk.RlriskError, match=message):
        tick(copies, 0, action=2)
