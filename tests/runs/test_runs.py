import itertools
import json
import shutil
import signal

import filelock
import numpy as np
import pytest
import torch
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import rlrisk
from rlrisk.runs import files
from rlrisk.runs.curves import Curves
from tests.helpers import HEADER, MACHINE_CSV, ROOT, limited, policy_rows, tabular

QUICK = {"objective": limited(4), "steps": 3e5}


def curves(folder):
    events = EventAccumulator(str(folder), {"scalars": 0}).Reload()
    return {tag: events.Scalars(tag) for tag in events.Tags()["scalars"]}


def theta(folder):
    return torch.load(folder / "checkpoint.pt", weights_only=True)["policy"]["theta"]


def interrupt_at(monkeypatch, update, interruption):
    """In place of Curves.add, which sees every update of any method."""
    numbers = itertools.count(1)

    def counting(self, *given, real=Curves.add):
        real(self, *given)
        if next(numbers) == update:
            interruption()

    monkeypatch.setattr(Curves, "add", counting)


def test_a_run_directory_has_its_files_and_curves(machine, tmp_path):
    run = rlrisk.train(machine | QUICK, tmp_path / "run")
    summary = json.loads((run.path / "summary.json").read_text())
    assert summary == run.summary
    assert {"format_version", "mean", "variance", "verdict", "steps", "train_seconds"} <= set(
        summary
    )
    stored = yaml.safe_load((run.path / "config.yaml").read_text())
    assert (stored["algorithm"]["name"], stored["policy"]["box"]) == ("model-based", [-30, 30])
    assert set(curves(run.path)) >= {
        "mean",
        "variance",
        "bound",
        "theta/0",
        "theta/3",
    }
    plain = {"algorithm": {"name": "actor-critic", "trials": 0}}
    logged = curves(rlrisk.train(machine | QUICK | plain, tmp_path / "plain").path)
    assert set(logged) >= {
        *("mean", "variance", "bound", "multiplier", "td_error/value", "td_error/square"),
        *("step_size/actor", "step_size/critic", "step_size/multiplier"),
        *("theta/0", "theta/3", "steps_per_second"),
    }
    assert {point.value for point in logged["bound"]} == {4}


def test_a_run_stands_alone_once_moved_and_its_config_repeats_it(machine, tmp_path):
    run = rlrisk.train(machine | QUICK, tmp_path / "run")
    (tmp_path / "machine.csv").unlink()
    moved = shutil.move(run.path, tmp_path / "moved")
    assert rlrisk.evaluate(moved, steps=1000)[0]["exact_mean"] == run.summary["mean"]
    again = rlrisk.train(moved / "config.yaml", tmp_path / "again")
    assert torch.equal(theta(again.path), theta(moved))
    other = rlrisk.train(moved / "config.yaml", tmp_path / "other", overrides={"seed": 1})
    assert not torch.equal(theta(other.path), theta(moved))


def test_an_existing_directory_is_never_overwritten(machine, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    first = rlrisk.train(machine | {"steps": 1000})
    before = {file: file.read_bytes() for file in first.path.iterdir()}
    with pytest.raises(rlrisk.RlriskError, match=r"already exists.*--resume"):
        rlrisk.train(machine, first.path)
    with pytest.raises(rlrisk.RlriskError, match="already exists"):
        rlrisk.train(machine, tmp_path, resume=True)
    assert rlrisk.train(machine | {"steps": 1000}).path != first.path
    assert {file: file.read_bytes() for file in first.path.iterdir()} == before


@pytest.mark.parametrize("kind", ["stopped", "killed"])
@pytest.mark.parametrize(
    ("overrides", "update"),
    [
        ({}, 100),
        ({"algorithm": "actor-critic"}, 100),
        ({"algorithm": {"name": "actor-critic", "trials": 0}}, 500),
        ({"algorithm": {"name": "actor-critic", "update": "per-step"}}, 200),
        ({"algorithm": {"name": "sf-newton", "hadamard": True}}, 100),
        (
            {
                "algorithm": {"name": "spsa", "evaluation": "td", "length": 50},
                "criterion": "discounted",
            },
            90,
        ),
    ],
    ids=["model-based", "actor-critic", "no-trials", "per-step", "newton", "td"],
)
@pytest.mark.quick_sample("model-based", "actor-critic")
def test_resuming_gives_the_unbroken_runs_result(
    machine, tmp_path, monkeypatch, kind, overrides, update
):
    config = machine | QUICK | overrides
    whole = rlrisk.train(config, tmp_path / "whole")

    def interruption():
        if kind == "killed":
            raise KeyboardInterrupt
        signal.raise_signal(signal.SIGTERM)

    with monkeypatch.context() as patch:
        interrupt_at(patch, update, interruption)
        with pytest.raises(KeyboardInterrupt):
            rlrisk.train(config, tmp_path / "broken")
    resumed = rlrisk.train(config, tmp_path / "broken", resume=True)
    assert torch.equal(theta(resumed.path), theta(whole.path))
    steps = [[point.step for point in curves(run.path)["theta/0"]] for run in (resumed, whole)]
    assert steps[0] == steps[1]


def test_resuming_with_other_settings_or_another_model_names_the_difference(machine, tmp_path):
    config = machine | {"steps": 1000}
    run = rlrisk.train(config, tmp_path / "run")
    with pytest.raises(rlrisk.RlriskError, match="seed is 0 against 1"):
        rlrisk.train(config | {"seed": 1}, run, resume=True)
    (tmp_path / "machine.csv").write_text(MACHINE_CSV.replace(",5", ",6"))
    with pytest.raises(rlrisk.RlriskError, match=r"files of problem\.path differ at line 4"):
        rlrisk.train(config, run, resume=True)


def test_edits_to_a_runs_own_files_are_noticed_but_other_line_ends_do_no_harm(machine, tmp_path):
    run = rlrisk.train(machine | {"steps": 1000}, tmp_path / "run")
    config, model = run.path / "config.yaml", run.path / "model.csv"
    model.write_text(MACHINE_CSV, newline="\r\n")
    assert rlrisk.train(config, run, resume=True).summary == run.summary
    model.write_text(MACHINE_CSV.replace(",5", ",6"))
    with pytest.raises(rlrisk.RlriskError, match=r"model\.csv has been edited"):
        rlrisk.train(config, run, resume=True)
    config.write_text(config.read_text().replace("seed: 0", "seed: 1"))
    with pytest.raises(rlrisk.RlriskError, match="seed is 0 against 1"):
        rlrisk.train(config, run, resume=True)


def test_a_users_own_model_csv_is_not_taken_for_the_start_of_a_run(machine, tmp_path):
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine" / "model.csv").write_text(HEADER)
    with pytest.raises(rlrisk.RlriskError, match="already exists"):
        rlrisk.train(machine, tmp_path / "mine", resume=True)
    assert (tmp_path / "mine" / "model.csv").read_text() == HEADER


def test_numpy_scalars_as_settings_leave_a_checkpoint_of_plain_weights(machine, tmp_path):
    scalars = {"steps": np.int64(1000), "algorithm.actor.rate": np.float32(0.5)}
    run = rlrisk.train(machine | {"algorithm": "actor-critic"}, tmp_path / "run", overrides=scalars)
    settings = torch.load(run.path / "checkpoint.pt", weights_only=True)["settings"]
    assert (settings["steps"], settings["algorithm"]["actor"]["rate"]) == (1000, 0.5)


def test_two_processes_cannot_write_to_one_run(machine, tmp_path):
    (tmp_path / "run").mkdir()
    with (
        filelock.FileLock(tmp_path / "run" / ".lock"),
        pytest.raises(rlrisk.RlriskError, match="another process"),
    ):
        rlrisk.train(machine, tmp_path / "run")


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "file").write_text("old")
    with (
        pytest.raises(rlrisk.RlriskError, match="No space"),
        files.replacing(tmp_path / "file") as file,
    ):
        file.write("half")
        raise OSError(28, "No space left on device")
    assert [(each.name, each.read_text()) for each in tmp_path.iterdir()] == [("file", "old")]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_diverging_run_stops_with_the_cause_and_keeps_a_good_checkpoint(machine, tmp_path):
    overrides = {"algorithm.name": "actor-critic", "algorithm.critic.rate": 1e6}
    with pytest.raises(rlrisk.RlriskError, match=r"at step [\d,]+: .* is not finite. Lower"):
        rlrisk.train(machine | QUICK, tmp_path / "run", overrides=overrides)
    assert theta(tmp_path / "run").isfinite().all()


def test_a_newer_or_damaged_checkpoint_is_refused(machine, tmp_path):
    path = rlrisk.train(machine | {"steps": 1000}, tmp_path / "run").path / "checkpoint.pt"
    torch.save(torch.load(path) | {"format_version": 99}, path)
    with pytest.raises(rlrisk.RlriskError, match=r"format 99.*Upgrade"):
        rlrisk.load_policy(path.parent)
    with pytest.raises(rlrisk.RlriskError, match=r"format 99.*Upgrade"):
        rlrisk.train(machine | {"steps": 1000}, path.parent, resume=True)
    path.write_bytes(path.read_bytes()[:100])
    with pytest.raises(rlrisk.RlriskError, match="damaged"):
        rlrisk.load_policy(path.parent)


def test_labels_come_out_as_typed_and_never_as_formulas(tmp_path):
    rows = "on,no,007,1,0\n007,NA,-3,1,0\n-3,=1+1,on,1,1\n-3,off,on,1,0\n"
    config = tabular(HEADER + rows, tmp_path, algorithm="exact")
    config["problem"]["start"] = "007"
    run = rlrisk.train(config, tmp_path / "run")
    assert [tuple(row.values()) for row in policy_rows(run)] == [
        ("on", "no", "1.0"),
        ("007", "NA", "1.0"),
        ("-3", "'=1+1", "1.0"),
        ("-3", "off", "0.0"),
    ]
    policy = rlrisk.load_policy(run)
    assert (policy.act("007"), policy.probabilities(-3)) == ("NA", {"=1+1": 1, "off": 0})
    with pytest.raises(rlrisk.RlriskError, match="no state '07'"):
        policy.act("07")


def test_a_finite_horizon_policy_depends_on_the_stage(tmp_path):
    rows = "poor,spend,poor,1,1\npoor,save,rich,1,0\nrich,spend,poor,1,5\n"
    criterion = {"name": "finite-horizon", "horizon": 3}
    run = rlrisk.train(tabular(HEADER + rows, tmp_path, criterion, steps=2e5), tmp_path / "run")
    assert run.summary["mean"] == pytest.approx(6, abs=0.01)
    assert list(policy_rows(run)[-1].values()) == ["2", "rich", "spend", "1.0"]
    policy = rlrisk.load_policy(run)
    assert policy.probabilities("poor", stage=2)["spend"] > 0.9


def test_a_traffic_policy_answers_for_each_junction(tmp_path):
    frozen = {"steps": 1000, "algorithm.actor.rate": 0}
    policy = rlrisk.load_policy(rlrisk.train("traffic-neutral", tmp_path, overrides=frozen))
    state = [4, 0, 0, 0] + [0] * 28
    assert [each["main"] for each in policy.probabilities(state)] == pytest.approx(
        [torch.tensor(2.0).sigmoid().item(), 0.5, 0.5, 0.5]
    )
    assert len(policy.act(state)) == 4
    with pytest.raises(rlrisk.RlriskError, match="16 queue lengths"):
        policy.act([1, 2])


def test_the_stored_run_of_format_1_still_opens_and_resumes(tmp_path):
    stored = shutil.copytree(ROOT / "tests" / "stored" / "format-1", tmp_path / "stored")
    summary = json.loads((stored / "finished" / "summary.json").read_text())
    result = rlrisk.evaluate(stored / "finished", tmp_path / "report", steps=10_000)[0]
    assert result["exact_mean"] == pytest.approx(summary["mean"])
    assert result["exact_variance"] == pytest.approx(summary["variance"])
    resumed = rlrisk.train(stored / "stopped" / "config.yaml", stored / "stopped", resume=True)
    assert resumed.summary["variance"] == pytest.approx(4, rel=0.05)
