import itertools
import json
import os
import shutil
import signal
import sys
from functools import partial

import pytest
from tensorboard.backend.event_processing.plugin_event_accumulator import EventAccumulator

import rlrisk
from benchmarks.breaking import limit_file_size, logged_steps, outcome, start_training
from rlrisk.cli import BAD_INPUT
from rlrisk.tabular.model_based.method import ModelBased
from tests.helpers import ROOT, limited, train_until_interrupted

forks = pytest.mark.skipif(sys.platform != "linux", reason="forks a process that has loaded torch")


@pytest.fixture
def short(machine):
    return machine | {"steps": 2000, "checkpoint_every": 1200}


def die_before_change(number, folder):
    """SIGKILL, just before a file in the folder is put in place or removed for the nth time."""
    changes = itertools.count()

    def watch(event, details):
        changing = event == "os.rename" or (event == "os.remove" and "draft" not in str(details[0]))
        if changing and str(details[0]).startswith(str(folder)) and next(changes) == number:
            os.kill(os.getpid(), signal.SIGKILL)

    sys.addaudithook(watch)


def killed_runs(config, tmp_path, begun=None):
    """A run killed at each change in turn, until one gets to its end."""
    for number in itertools.count():
        out = tmp_path / f"killed-{number}"
        if begun:
            shutil.copytree(begun, out)
        child = start_training(config, out, partial(die_before_change, number, out))
        child.join()
        if child.exitcode == 0:
            assert number > 6
            return
        assert child.exitcode == -signal.SIGKILL
        yield out


@forks
@pytest.mark.quick_sample()
def test_a_run_killed_at_any_write_resumes_to_the_same_end(short, tmp_path):
    whole = outcome(rlrisk.train(short, tmp_path / "whole").path)
    for out in killed_runs(short, tmp_path):
        assert outcome(rlrisk.train(short, out, resume=True).path) == whole, out


@forks
@pytest.mark.quick_sample()
def test_an_extension_killed_at_any_write_loses_nothing(short, tmp_path):
    first = rlrisk.train(short, tmp_path / "first")
    longer = short | {"steps": 3000, "checkpoint_every": 3000}
    whole = rlrisk.train(longer, shutil.copytree(first, tmp_path / "whole"), resume=True)
    for out in killed_runs(longer, tmp_path, begun=first):
        summaries = [json.loads(file.read_text()) for file in out.rglob("summary.json")]
        assert first.summary in summaries, out
        assert outcome(rlrisk.train(longer, out, resume=True).path) == outcome(whole.path), out
        assert outcome(out / "steps-2000")["parameters"] == outcome(first.path)["parameters"]


@forks
@pytest.mark.parametrize("room", [100, 500, 3000, 12_000])
@pytest.mark.quick_sample("100")
def test_a_run_that_runs_out_of_space_says_so_and_resumes(machine, tmp_path, room):
    """The sizes stop it in the model's copy, the config, a checkpoint and the curves."""
    config = machine | {"steps": 20_000}
    whole = outcome(rlrisk.train(config, tmp_path / "whole").path)
    child = start_training(config, tmp_path / "full", partial(limit_file_size, room))
    child.join()
    assert child.exitcode == BAD_INPUT
    assert outcome(rlrisk.train(config, tmp_path / "full", resume=True).path) == whole


def test_a_tensorboard_that_stays_open_shows_no_step_twice(short, tmp_path):
    train_until_interrupted(short, tmp_path / "run", 900)
    board = EventAccumulator(str(tmp_path / "run")).Reload()
    assert board.Tensors("mean")
    rlrisk.train(short, tmp_path / "run", resume=True)
    shown = [point.step for point in board.Reload().Tensors("mean")]
    assert shown == sorted(set(shown)) == logged_steps(tmp_path / "run")


def test_sigterm_in_the_final_check_stops_cleanly(short, tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt, match="--resume"):
        patch.setattr(ModelBased, "finish", lambda _: signal.raise_signal(signal.SIGTERM))
        rlrisk.train(short, tmp_path / "run")
    resumed = rlrisk.train(short, tmp_path / "run", resume=True)
    assert outcome(resumed.path) == outcome(rlrisk.train(short, tmp_path / "whole").path)


def test_an_extension_learns_on_and_keeps_the_earlier_result(machine, tmp_path):
    config = machine | {"objective": limited(4), "steps": 2000}
    first = rlrisk.train(config, tmp_path / "run")
    table, logged = (first.path / "policy.csv").read_text(), logged_steps(first.path)
    longer = rlrisk.train(config | {"steps": 3e5}, first, resume=True)
    assert longer.summary["steps"] == pytest.approx(3e5, rel=0.02)
    assert (longer.summary["verdict"], longer.summary["mean"] > 1.05) == ("met", True)
    assert (first.path / "policy.csv").read_text() != table
    steps = logged_steps(first.path)
    assert (steps[: len(logged)], steps) == (logged, sorted(set(steps)))
    earlier = rlrisk.evaluate(first.path / "steps-2000", steps=1000)[0]
    assert earlier["exact_mean"] == first.summary["mean"]
    with pytest.raises(rlrisk.RlriskError, match="fewer steps: steps is 300,000 against 2,000"):
        rlrisk.train(config, first, resume=True)


@pytest.mark.filterwarnings("ignore:this run began under an earlier plan")
@pytest.mark.parametrize("by_hand", [False, True])
@pytest.mark.parametrize("origin", ["new", "format-1/finished", "format-1/stopped"])
@pytest.mark.quick_sample("new-True")
def test_a_run_extends_from_its_own_config(machine, tmp_path, origin, by_hand):
    run = tmp_path / "run"
    if origin == "new":
        rlrisk.train(machine | {"steps": 10_000}, run)
    else:
        shutil.copytree(ROOT / "tests" / "stored" / origin, run)
    config = run / "config.yaml"
    steps = next(line for line in config.read_text().splitlines() if line.startswith("steps"))
    more = int(steps.split()[1]) + 20_000
    if by_hand:
        config.write_text(config.read_text().replace(steps, f"steps: {more}"))
    longer = rlrisk.train(config, run, overrides=None if by_hand else {"steps": more}, resume=True)
    assert longer.summary["steps"] == pytest.approx(more, rel=0.02)
    assert rlrisk.train(config, run, resume=True).summary == longer.summary
