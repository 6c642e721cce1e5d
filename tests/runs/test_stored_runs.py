"""Runs kept from each released format."""

import csv
import json
import shutil

import numpy as np
import pytest
import torch

import rlrisk
from rlrisk.config.loading import load_config
from rlrisk.runs.directory import RunDirectory
from tests.helpers import HEADER, MACHINE_CSV, ROOT, policy_rows

STORED = ROOT / "tests" / "stored"


def test_the_config_that_began_a_run_resumes_it_though_defaults_have_changed(tmp_path):
    run = shutil.copytree(STORED / "format-1" / "finished", tmp_path / "run")
    summary = json.loads((run / "summary.json").read_text())
    assert rlrisk.train("machine", run, overrides={"steps": 1e4}, resume=True).summary == summary


@pytest.mark.parametrize("name", ["table", "network"])
def test_a_stopped_run_of_format_2_opens_and_resumes(tmp_path, name):
    run = shutil.copytree(STORED / "format-2" / name, tmp_path / "run")
    expected = json.loads((STORED / "format-2" / "expected.json").read_text())[name]
    probs = rlrisk.load_policy(run).probabilities(expected["state"])
    assert list(probs.values()) == pytest.approx(expected["chances"], abs=1e-6)
    with pytest.warns(rlrisk.RlriskWarning, match="earlier plan of training"):
        summary = rlrisk.train(run / "config.yaml", run, resume=True).summary
    # The mean that the earlier plan went on to reach.
    assert summary["mean"] >= {"table": 0.99, "network": 0.75}[name] * expected["mean"]
    assert summary["verdict"] != "violated"


@pytest.mark.parametrize("name", ["format-1/stopped", "format-2/table"])
def test_a_table_that_pooled_no_samples_goes_on_with_its_learner(tmp_path, name):
    run = shutil.copytree(STORED / name, tmp_path / "run")
    with pytest.warns(rlrisk.RlriskWarning, match="earlier plan of training"):
        summary = rlrisk.train(run / "config.yaml", run, resume=True).summary
    assert summary["steps"] == pytest.approx(load_config(run / "config.yaml").steps, rel=0.05)
    assert RunDirectory(run).config().algorithm.name == "actor-critic"


@pytest.mark.filterwarnings("ignore::rlrisk.RlriskWarning")
@pytest.mark.parametrize(
    "model",
    [
        MACHINE_CSV.replace("worn", "изношен").encode("cp1251"),
        (HEADER + "good,a,good,1,1.500\ngood,b,worn,1,2\nworn,a,good,1,0\nworn,b,good,1,0\n")
        .replace(",", ";")
        .encode(),
        MACHINE_CSV.replace("reward", "reward,constraint_note").encode(),
    ],
    ids=["code page", "doubtful point", "empty cost"],
)
def test_a_run_opens_though_its_model_file_would_now_be_refused(tmp_path, model):
    (tmp_path / "new.csv").write_bytes(model)
    with pytest.raises(rlrisk.RlriskError):
        rlrisk.train("machine", tmp_path / "new", overrides={"problem.path": tmp_path / "new.csv"})
    run = shutil.copytree(STORED / "format-1" / "finished", tmp_path / "run")
    before = list(rlrisk.load_policy(run).probabilities("good").values())
    (run / "model.csv").write_bytes(model)
    assert list(rlrisk.load_policy(run).probabilities("good").values()) == before
    again = rlrisk.train(run / "config.yaml", tmp_path / "again", overrides={"steps": 5000})
    assert len(policy_rows(again)) == 4 and rlrisk.load_policy(again).probabilities("good")

    # Only the run's own copy is excused, not a file that happens to lie beside a checkpoint.
    (run / "other.csv").write_bytes(model)
    with pytest.raises(rlrisk.RlriskError):
        rlrisk.train("machine", tmp_path / "new", overrides={"problem.path": run / "other.csv"})
    (run / "config.yaml").write_text("learning_rate: 0.1")
    with pytest.raises(rlrisk.RlriskError, match=r"model\.csv"):
        rlrisk.train("machine", tmp_path / "new", overrides={"problem.path": run / "model.csv"})


def test_a_portfolio_of_format_2_holds_the_weights_that_it_wrote(tmp_path):
    run = shutil.copytree(STORED / "format-2" / "portfolio", tmp_path / "run")
    with (run / "weights.csv").open() as file:
        written = {row.pop("date"): row for row in csv.DictReader(file)}
    held = rlrisk.load_policy(run).weights()
    assert held.keys() == written.keys()
    for date, shares in held.items():
        assert shares == pytest.approx({k: float(written[date][k]) for k in shares}, abs=1e-6)


def of_format_3(name, folder):
    """Copy the run, and check that its policy answers as it did."""
    run = shutil.copytree(STORED / "format-3" / name, folder / "run")
    shutil.copy(STORED / "format-3" / "stored_code.py", folder)
    expected = json.loads((STORED / "format-3" / "expected.json").read_text())[name]
    answer = rlrisk.load_policy(run).probabilities(expected["state"])
    assert np.ravel([*answer.values()]) == pytest.approx(expected["answer"], abs=1e-6)
    return run, expected


def test_a_finished_table_of_format_3_opens_evaluates_and_extends(tmp_path):
    run, _ = of_format_3("table", tmp_path)
    before = json.loads((run / "summary.json").read_text())
    (result,) = rlrisk.evaluate(run, steps=20_000)
    assert result["exact_mean"] == pytest.approx(before["mean"]) and result["verdict"] == "met"
    after = rlrisk.train(run / "config.yaml", run, overrides={"steps": 80_000}, resume=True).summary
    assert (after["steps"], after["verdict"], after["warnings"]) == (80_000, "met", [])
    # More samples leave a smaller margin.
    assert after["mean"] > before["mean"]
    assert load_config(run / "config.yaml").algorithm.name == "model-based"


@pytest.mark.parametrize("algorithm", [None, "actor-critic", {"actor": {"rate": 0.8}}], ids=str)
def test_a_pooled_table_is_model_based_whatever_its_first_config_calls_it(tmp_path, algorithm):
    run, _ = of_format_3("table", tmp_path)
    stored = RunDirectory(run).config()
    assert stored.algorithm.name == "model-based"
    config = {
        "problem": {"name": "tabular", "path": run / "model.csv", "start": "good"},
        "criterion": stored.criterion.model_dump(),
        "objective": stored.objective.model_dump(),
        "algorithm": algorithm,
        "seed": stored.seed,
    }
    for steps in (60_000, 70_000):
        assert rlrisk.train(config | {"steps": steps}, run, resume=True).summary["steps"] == steps
    counts = torch.load(run / "checkpoint.pt")["training"]["pool"]["visits"]
    assert counts.sum() > 0.95 * steps


def test_a_stored_key_that_no_longer_exists_is_passed_over(tmp_path):
    run, expected = of_format_3("ppo", tmp_path)
    file = run / "config.yaml"
    file.write_text(file.read_text().replace("  actor:\n", "  gone: 1\n  actor:\n    gone: 2\n"))
    assert "gone" in file.read_text() and rlrisk.load_policy(run).probabilities(expected["state"])


def test_a_pooled_run_that_a_sweep_never_started_is_model_based(tmp_path):
    run, _ = of_format_3("table", tmp_path)
    for name in ("checkpoint.pt", "summary.json", "policy.csv"):
        (run / name).unlink()
    rlrisk.train(run / "config.yaml", run, resume=True)
    assert load_config(run / "config.yaml").algorithm.name == "model-based"


@pytest.mark.parametrize("name", ["rule-listed", "rule-real", "frozen"])
def test_a_rule_or_a_module_with_a_frozen_layer_acts_as_it_did(tmp_path, name):
    of_format_3(name, tmp_path)


def test_an_environment_that_stayed_with_its_table_resumes_as_model_based(tmp_path):
    run, _ = of_format_3("listed", tmp_path)
    config = {
        "problem": {"name": "gymnasium", "id": "FrozenLake-v1"},
        "criterion": "episodic",
        "policy": {"hidden": [4]},
        "steps": 20_000,
    }
    points = []
    summary = rlrisk.train(config, run, resume=True, callback=points.append).summary
    assert points[0]["steps"] > 9000 and (summary["steps"], summary["warnings"]) == (20_000, [])
    assert load_config(run / "config.yaml").algorithm.name == "model-based"


@pytest.mark.filterwarnings("ignore::rlrisk.RlriskWarning")
def test_a_stored_run_keeps_its_first_reading_of_1_beside_1_0(tmp_path):
    run, _ = of_format_3("two-spellings", tmp_path)
    for steps in (4000, 6000):
        longer = rlrisk.train(run / "config.yaml", run, overrides={"steps": steps}, resume=True)
        assert {row["state"] for row in policy_rows(longer)} == {"0", "1", "1.0"}
    assert rlrisk.evaluate(run / "steps-4000", steps=1000)
    problem = {"name": "tabular", "path": shutil.copy(run / "model.csv", tmp_path)}
    new = rlrisk.train(
        {"problem": problem, "criterion": "average", "steps": 2000}, tmp_path / "new"
    )
    assert {row["state"] for row in policy_rows(new)} == {"0", "1"}


@pytest.mark.filterwarnings("ignore::rlrisk.RlriskWarning")
@pytest.mark.parametrize("name", ["ppo", "sac"])
@pytest.mark.quick_sample("sac")
def test_a_stopped_network_of_format_3_opens_evaluates_and_resumes(tmp_path, name):
    run, expected = of_format_3(name, tmp_path)
    (result,) = rlrisk.evaluate(run, steps=6000)
    assert result["mean"] == pytest.approx(expected["mean"], rel=0.25)
    points = []
    summary = rlrisk.train(run / "config.yaml", run, resume=True, callback=points.append).summary
    assert points[0]["steps"] > expected["steps"]
    assert summary["steps"] == pytest.approx(load_config(run / "config.yaml").steps, rel=0.1)
    assert summary["mean"] > expected["mean"] - 0.25 * abs(expected["mean"])
