"""Workers are fresh processes that can be ended, and that leave nothing running."""

import multiprocessing
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress

import numpy as np
import psutil
import pytest
import torch

import rlrisk
from rlrisk.compiled import processes, threads
from rlrisk.config.loading import load_config
from rlrisk.problems.environment import build_environment
from rlrisk.problems.trials import play, start
from rlrisk.runs.session import _stop_requests
from tests.environments import own
from tests.helpers import ROOT
from tests.problems import worker_envs
from tests.problems.worker_envs import Forking, Heavy, HoldsAsync, Plain, Starter

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="it sends POSIX signals")
SCRIPT = """
import sys
import gymnasium
from rlrisk.config.loading import load_config
from rlrisk.problems.environment import build_environment
from rlrisk.problems.trials import play, start
from tests.problems.worker_envs import Plain, Starter

def rewards(**problem):
    problem |= {"name": "gymnasium", "workers": 1}
    settings = load_config({"problem": problem, "criterion": "episodic"}).problem
    copies = build_environment(settings, None, None).copies(1, ("reward",))
    start(copies, [0])
    print(play(copies, 1, 0, 1)[0].signals[0][0], flush=True)
"""
UNGUARDED = """
print("once", flush=True)
PRICE = 2.0

class Own(Plain):
    def pay(self):
        return PRICE

def closure(offset):
    return lambda: gymnasium.wrappers.TransformReward(gymnasium.make("Own-v0"), offset.__add__)

gymnasium.register("Own-v0", "__main__:Own")
rewards(factory=Own)
rewards(factory=closure(1.0))
"""
GUARDED = """
import multiprocessing

class Own(Plain):
    pass

if __name__ == "__main__":
    multiprocessing.get_context("spawn").Process(target=rewards, kwargs={"factory": Own}).start()
"""


def copies_of(factory, workers=1, **kwargs):
    settings = load_config(own(factory, kwargs=kwargs), {"problem.workers": workers}).problem
    copies = build_environment(settings, None, None).copies(2, ("reward",))
    start(copies, [0, 1])
    return copies


def rewards(copies):
    return [np.sum(episode.signals) for episode in play(copies, 2, 0, 1)]


def soon(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.02)
    return condition()


def have_ended(folder):
    """Whether the processes that `Starter` noted end soon."""

    def is_running(pid):
        with suppress(psutil.NoSuchProcess):
            return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
        return False

    pids = [int(file.stem) for file in folder.glob("*.pid")]
    return pids and soon(lambda: not any(map(is_running, pids)), 15)


def script(folder, text):
    (file := folder / "script.py").write_text(
        f"import sys; sys.path[0] = {str(ROOT)!r}{SCRIPT}{text}"
    )
    return [sys.executable, str(file)]


def test_a_worker_imports_no_large_library():
    assert rewards(copies_of(Heavy)) == [0, 0]


def test_a_value_that_the_script_has_set_reaches_the_workers(monkeypatch):
    monkeypatch.setattr(worker_envs, "LATE_BONUS", 5.0)
    assert rewards(copies_of(Plain)) == [6, 6]


def test_workers_do_not_get_copies_of_one_global_generator():
    assert len(set(rewards(copies_of(worker_envs.Drawing, workers=2)))) == 2


def test_a_script_needs_no_guard(tmp_path):
    done = subprocess.run(script(tmp_path, UNGUARDED), capture_output=True, text=True, timeout=60)
    assert (done.stdout.split(), done.stderr) == (["once", "2.0", "3.0"], "")


def test_a_process_that_has_imported_the_script_can_have_workers(tmp_path):
    done = subprocess.run(script(tmp_path, GUARDED), capture_output=True, text=True, timeout=60)
    assert (done.stdout.split(), done.stderr) == (["1.0"], "")


def test_what_cannot_be_sent_is_stepped_here():
    lock = threading.Lock()
    with pytest.warns(rlrisk.RlriskWarning, match="stepped in this process"):
        assert rewards(copies_of(lambda: lock and Plain())) == [1, 1]


def test_close_can_terminate_a_program_and_wait_for_it(tmp_path):
    before = signal.signal(signal.SIGTERM, signal.SIG_IGN)
    try:
        copies_of(Starter, folder=tmp_path).close()
    finally:
        signal.signal(signal.SIGTERM, before)
    assert [file.read_text() for file in tmp_path.glob("*.status")] == ["-15", "-15"]
    assert have_ended(tmp_path)


@pytest.mark.parametrize("workers", [0, 1])
def test_an_environment_can_terminate_its_fork_during_training(workers):
    with _stop_requests():
        assert rewards(copies_of(Forking, workers)) == [1, 1]


@pytest.mark.parametrize("habit", ["careless", "dies"])
def test_a_program_that_is_left_behind_is_ended(tmp_path, habit):
    with processes.own_processes(), suppress(rlrisk.RlriskError):
        copies = copies_of(Starter, folder=tmp_path, habit=habit)
        rewards(copies)
    assert have_ended(tmp_path)


@pytest.mark.parametrize("names", ["INT,INT", "INT", "TERM", "KILL"])
@pytest.mark.quick_sample("INT,INT")
def test_a_hung_worker_ends_with_its_parent(tmp_path, names):
    call = f"rewards(factory=Starter, kwargs={{'folder': {str(tmp_path)!r}, 'habit': 'hangs'}})"
    handler = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
    with subprocess.Popen(script(tmp_path, handler + call), stderr=subprocess.DEVNULL) as parent:
        try:
            assert soon((tmp_path / "hung").exists)
            for name in names.split(","):
                parent.send_signal(signal.Signals[f"SIG{name}"])
                time.sleep(0.2)
            parent.wait(15)
        finally:
            parent.kill()
    assert have_ended(tmp_path)


def test_an_environment_in_a_worker_may_have_processes_of_its_own():
    assert rewards(copies_of(HoldsAsync)) == [2, 2]


def rewards_of_an_async_vector_env():
    return rewards(copies_of(worker_envs.async_vector, workers=0))


def test_an_async_vector_env_inside_a_daemon():
    with multiprocessing.Pool(1) as pool:
        assert pool.apply(rewards_of_an_async_vector_env) == [1, 1]


@pytest.mark.parametrize("place", ["local", "dask"])
@pytest.mark.quick_sample()
def test_an_async_vector_env_in_a_sweep(tmp_path, place):
    from distributed import LocalCluster

    config = own(worker_envs.async_vector, steps=200, sweep={"seed": [0, 1]})
    if place == "local":
        done = rlrisk.sweep(config, tmp_path, workers=2)
    else:
        options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
        with LocalCluster(n_workers=1, **options) as cluster:
            done = rlrisk.sweep(config, tmp_path, scheduler=cluster.scheduler_address)
    assert not done.failures and [run.summary["mean"] for run in done.runs] == [1, 1]


def test_a_run_keeps_within_the_cores_that_the_library_counts(monkeypatch):
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")
    torch.set_num_threads(2)
    try:
        with threads.own_threads():
            assert threads.threads_given() == processes.cores() == 1
    finally:
        torch.set_num_threads(1)
