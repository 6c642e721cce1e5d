"""Runs kept from each released format."""

import csv
import json
import shutil

import numpy as np
import pytest
from rlrisk.search import training

import rlrisk
from rlrisk.config.loading import load_config
from rlrisk.settings.algorithms import LearnerSettings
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
def test_a_surveyed_run_that_pools_no_samples_now_refines_its_saved_policy(
    tmp_path, monkeypatch, name
):
    monkeypatch.setattr(LearnerSettings, "pools_samples", lambda *_: False)
    monkeypatch.setattr(training, "FEWEST_UPDATES_FOR_SEARCH", 0)
    run = shutil.copytree(STORED / name, tmp_path / "run")
    with pytest.warns(rlrisk.RlriskWarning, match="earlier plan of training"):
        summary = rlrisk.train(run / "config.yaml", run, resume=True).summary
    assert summary["steps"] == pytest.approx(load_config(run / "config.yaml").steps, rel=0.05)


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
