"""Sweeps, on local processes and on a real Dask cluster."""

import json
import os
import re
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch
from distributed import Client, LocalCluster

import rlrisk
from rlrisk.cli import main
from rlrisk.runs.directory import RunDirectory
from rlrisk.sweeps import local as local_runs
from rlrisk.sweeps import report, sweeping
from tests.environments import Arms, Constant, own
from tests.helpers import HEADER, MACHINE_CSV, tabular

GRID = {"objective.bound": [2, 4], "seed": [0, 1]}
QUICK = {"steps": 2e5, "algorithm.trials": 0}


def thetas(done):
    saved = (torch.load(run.path / "checkpoint.pt", weights_only=True) for run in done.runs)
    tensors = (filter(torch.is_tensor, checkpoint["policy"].values()) for checkpoint in saved)
    return torch.stack([torch.cat([each.double().ravel() for each in run]) for run in tensors])


def kill_a_busy_worker(address, killed):
    with Client(address, set_as_default=False) as client:
        pids = client.run(os.getpid)
        for _ in range(3000):
            if busy := [worker for worker, tasks in client.processing().items() if tasks]:
                os.kill(pids[busy[0]], signal.SIGKILL)
                return killed.append(busy[0])
            time.sleep(0.02)
    return None


@pytest.mark.quick_sample()
def test_local_processes_and_a_cluster_that_loses_a_worker_agree(tmp_path):
    overrides, killed = QUICK | {"sweep": GRID}, []
    local = rlrisk.sweep("machine", tmp_path / "local", overrides=overrides, workers=2)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster:
        address = cluster.scheduler_address
        killer = threading.Thread(target=kill_a_busy_worker, args=(address, killed))
        killer.start()
        remote = rlrisk.sweep("machine", tmp_path / "far", overrides=overrides, scheduler=address)
        killer.join()
    assert killed
    assert torch.equal(thetas(local), thetas(remote))
    assert local.groups == remote.groups
    assert [(group["name"], len(group["runs"])) for group in local.groups] == [
        ("objective.bound=2", 2),
        ("objective.bound=4", 2),
    ]
    alone = rlrisk.train("machine", tmp_path / "alone", overrides=QUICK | {"seed": 1})
    assert alone.summary["mean"] == local.runs[-1].summary["mean"]

    first, second = (run.summary["mean"] for run in local.runs[2:])
    reach = 12.7062 * abs(first - second) / 2
    middle = (first + second) / 2
    assert local.groups[1]["mean_interval"] == pytest.approx([middle - reach, middle + reach])
    rlrisk.evaluate(local.runs, tmp_path / "report", steps=1000)
    groups = json.loads((tmp_path / "report" / "results.json").read_text())["groups"]
    assert [g["mean_interval"] for g in groups] == [g["mean_interval"] for g in local.groups]
    assert all(group["name"] == group["runs"][0] for group in groups)


def slow_network(inputs, outputs):
    """Leaves another thread time to reseed torch's global generator."""
    time.sleep(0.2)
    return torch.nn.Linear(inputs, outputs)


@pytest.mark.filterwarnings("ignore:.*(no workers yet|several threads|training stopped)")
@pytest.mark.quick_sample()
def test_a_worker_with_two_threads_that_joins_late_gives_the_same_results(tmp_path):
    policy = {"name": "mlp", "module": "tests.runs.test_sweeps:slow_network"}
    config = own(Arms, steps=1, policy=policy, sweep={"seed": [0, 1]})
    local = rlrisk.sweep(config, tmp_path / "local", workers=1)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with (
        ThreadPoolExecutor(1) as pool,
        LocalCluster(n_workers=0, threads_per_worker=2, processes=False, **options) as cluster,
    ):
        sweep = pool.submit(
            rlrisk.sweep, config, tmp_path / "far", scheduler=cluster.scheduler_address
        )
        while len(cluster.scheduler.tasks) < 2 and not sweep.done():
            time.sleep(0.02)
        cluster.scale(1)
        remote = sweep.result()
    assert thetas(local).shape[0] == 2
    assert torch.equal(thetas(local), thetas(remote))
    assert local.groups == remote.groups


def test_a_failure_stops_nothing_and_a_rerun_does_only_what_is_left(tmp_path, capsys):
    (tmp_path / "a.csv").write_text(MACHINE_CSV)
    config = tmp_path / "study.yaml"
    config.write_text(
        "problem: {name: tabular, path: a.csv}\ncriterion: average\nalgorithm: exact\n"
        "sweep: {problem.path: ['<b>.csv', a.csv]}\n"
    )
    words = ["sweep", "--config", str(config), "--out", str(tmp_path / "out"), "--workers", "1"]
    assert main(words) == 1
    warning, *_, error = capsys.readouterr().err.splitlines()
    assert "1 of 2 runs cannot start" in warning
    assert "<b>.csv: no such model file" in error
    page = (tmp_path / "out" / "report.html").read_text()
    assert "&lt;b&gt;.csv" in page
    assert "<b>" not in page
    checkpoint = tmp_path / "out" / "problem.path=a.csv" / "checkpoint.pt"
    written = checkpoint.stat().st_mtime_ns
    (tmp_path / "<b>.csv").write_text(MACHINE_CSV.replace("reward", "cost"))
    assert main(words) == 0
    assert checkpoint.stat().st_mtime_ns == written
    page = (tmp_path / "out" / "report.html").read_text()
    assert page.count("<img") == 2
    assert re.findall(r"problem\.path=(\S+)</h2>", page) == ["&lt;b&gt;.csv", "a.csv"]
    assert re.findall(r"(\w+) means are better", page) == ["Lower", "Higher"]
    assert rlrisk.train(config, tmp_path / "plain").summary["mean"] == pytest.approx(13 / 9)


def test_the_report_needs_only_the_runs_own_copies_of_the_model(machine, tmp_path, monkeypatch):
    def after_a_clear_out(paths, workers, real=sweeping.run_locally):
        (tmp_path / "machine.csv").unlink()
        return real(paths, workers)

    monkeypatch.setattr(sweeping, "run_locally", after_a_clear_out)
    config = machine | {"algorithm": "exact", "sweep": {"seed": [0, 1]}}
    (group,) = rlrisk.sweep(config, tmp_path / "out", workers=1).groups
    assert group["mean"] == pytest.approx(13 / 9)


@pytest.mark.parametrize(("workers", "runs", "threads"), [(1, 2, 1), (3, 1, 3), (9, 1, 4)])
def test_runs_share_the_cores_that_the_sweep_was_given(monkeypatch, workers, runs, threads):
    seen, before = [], torch.get_num_threads()
    monkeypatch.setattr(local_runs, "cores", lambda: 4)
    monkeypatch.setattr(rlrisk, "train", lambda *_, **__: seen.append(torch.get_num_threads()))
    list(local_runs.run_locally([Path("unused")] * runs, workers))
    assert (seen, torch.get_num_threads()) == ([threads] * runs, before)


class Crashing(Constant):
    def __init__(self, crash):
        super().__init__(ends_after=1)
        if crash:
            os.kill(os.getpid(), signal.SIGKILL)


@pytest.mark.quick_sample()
def test_a_process_that_dies_takes_only_its_own_run(tmp_path):
    grid = {"problem.kwargs.crash": [True, False]}
    done = rlrisk.sweep(own(Crashing, steps=1, sweep=grid), tmp_path, workers=2)
    assert list(done.failures) == ["problem.kwargs.crash=true"]
    assert [run.summary["mean"] for run in done.runs] == [1]


def test_bounds_are_chosen_from_the_neutral_variance(machine, tmp_path):
    config = machine | {"objective": "variance-constrained", "algorithm": "exact"}
    neutral, *limited = rlrisk.sweep(config, tmp_path, workers=1).groups
    assert (neutral["limit"], neutral["variance"]) == (None, pytest.approx(10.024691))
    assert [group["variance"] for group in limited] == pytest.approx(range(2, 10), rel=0.01)
    assert all(group["met"] == 1 for group in limited)


@pytest.mark.parametrize("quantity", ["reward", "cost"])
@pytest.mark.parametrize(
    ("objective", "statistic", "safest", "neutral"),
    [
        ({"name": "cvar-constrained", "level": 0.5}, "cvar", 1000.5, 1000.0),
        ({"name": "chance-constrained", "threshold": 999}, "chance", 0.0, 0.25),
        ({"name": "min-variance"}, "mean", 1001.0, 1002.0),
        ({"name": "variance-constrained"}, "variance", 0.25, 12.0),
    ],
    ids=["cvar", "chance", "target", "variance"],
)
@pytest.mark.quick_sample("cvar-cost", "chance-reward")
def test_automatic_bounds_are_in_the_limits_units(
    tmp_path, objective, statistic, safest, neutral, quantity
):
    sign = 1 if quantity == "reward" else -1
    outcomes = [("safe", 0.5, 0.5), ("safe", 0.5, 1.5), ("bold", 0.75, 4), ("bold", 0.25, -4)]
    rows = [f"a,{action},end,{p},{sign * (1000 + pay)}\n" for action, p, pay in outcomes]
    model = HEADER.replace("reward", quantity) + "".join(rows)
    objective = {key: sign * v if key == "threshold" else v for key, v in objective.items()}
    config = tabular(model, tmp_path, "episodic", objective=objective, algorithm="exact")
    done = rlrisk.sweep(config | {"sweep": {"objective.bound": "auto"}}, tmp_path / "o", workers=1)
    unit = sign if statistic in ("cvar", "mean") else 1
    first, *limited = [run.summary for run in done.runs]
    assert first[statistic] == pytest.approx(unit * neutral, abs=1e-3)
    assert [each["verdict"] for each in limited] == ["met"] * 8
    shares = [(unit * each[statistic] - safest) / (neutral - safest) for each in limited]
    assert shares == pytest.approx([0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9], abs=0.02)


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        (None, "nothing to sweep"),
        ({"seed": 3}, "sweep.seed is not a list"),
        ({"objective.bund": [1]}, "sweep.objective.bund: unknown key.*Did you mean 'bound'"),
        ({"seed": list(range(200)), "steps": list(range(1, 99))}, "19,600 runs"),
    ],
)
def test_a_bad_grid_is_refused(tmp_path, grid, message):
    with pytest.raises(rlrisk.RlriskError, match=message):
        rlrisk.sweep("machine", tmp_path / "out", overrides={"sweep": grid})
    assert not (tmp_path / "out").exists()


class NotTrainedError(Exception):
    pass


@pytest.fixture
def planned(tmp_path, monkeypatch):
    """Lay a sweep out without training it. Gives its runs' steps, and the tables that it built."""
    built = []

    def set_up(config, real=sweeping.set_up):
        built.append(config)
        return real(config)

    def stop(paths, workers):
        raise NotTrainedError([RunDirectory(path).config().steps for path in paths])

    def plan(grid, **keys):
        built.clear()
        config = {"problem": {"name": "maintenance", "max_age": 1999}, "criterion": "average"}
        with pytest.raises(NotTrainedError) as stopped:
            rlrisk.sweep(config | keys | {"sweep": grid}, tmp_path)
        return stopped.value.args[0], len(built)

    monkeypatch.setattr(sweeping, "set_up", set_up)
    monkeypatch.setattr(sweeping, "run_locally", stop)
    return plan


def test_a_table_is_built_once_to_size_the_steps_of_all_its_runs(planned):
    grid = {"problem.max_age": [1999, 2999], "seed": [0, 1]}
    steps = [20_000_000] * 2 + [30_000_000] * 2
    assert planned(grid) == (steps, 2)
    assert planned(grid) == (steps, 0)
    assert planned({"steps": [1000]}) == ([1000], 0)
    assert planned({"seed": [0]}, steps=1000) == ([1000], 0)
    assert planned({"algorithm.name": ["exact"]})[1] == 0


def test_a_rerun_keeps_the_defaults_of_an_earlier_release(planned, tmp_path):
    planned({"seed": [0]}, steps=100_000_000, algorithm={"name": "actor-critic", "check": 0.2})
    stored = tmp_path / "seed=0" / "config.yaml"
    stored.write_text(stored.read_text().replace("  learner: null\n", ""))
    assert planned({"seed": [0]}) == ([100_000_000], 0)


@pytest.mark.parametrize(("levels", "axis"), [([0.1], "cvar"), ([0.1, 0.5], "variance")])
def test_cvars_of_different_levels_share_no_axis(machine, tmp_path, monkeypatch, levels, axis):
    axes = []
    monkeypatch.setattr(report, "frontier_of", lambda _, risk: axes.append(risk))
    config = machine | {"objective": "cvar", "algorithm": "exact"}
    rlrisk.sweep(config | {"sweep": {"objective.level": levels}}, tmp_path / "out", workers=1)
    assert axes == [axis]
