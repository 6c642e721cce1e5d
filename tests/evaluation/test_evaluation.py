import base64
import csv
import json
import re
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.figure import Figure

import rlrisk
from rlrisk.evaluation.policy_plots import action_probs, mean_actions
from rlrisk.evaluation.table import with_interval
from rlrisk.runs.directory import RunDirectory
from rlrisk.runs.policy_table import tables_of
from rlrisk.runs.setup import open_run
from tests.helpers import HEADER, MACHINE_CSV, limited, tabular

HOSTILE = "=<b>$x_$"


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    goals = {"neutral": "mean", HOSTILE: limited(4), "hopeless": limited(0.05)}
    exact = tabular(MACHINE_CSV, folder, algorithm="exact")
    return [rlrisk.train(exact | {"objective": goals[name]}, folder / name) for name in goals]


def test_results_agree_with_the_exact_figures(runs, tmp_path):
    neutral, limited_run, hopeless = results = rlrisk.evaluate(runs, tmp_path / "out", steps=2e6)
    assert json.loads((tmp_path / "out" / "results.json").read_text())["runs"] == results
    assert [each["verdict"] for each in results] == [None, "met", "violated"]
    assert hopeless["least_variance"] == pytest.approx(0.109375)
    for moment in ("mean", "variance"):
        low, high = limited_run[f"{moment}_interval"]
        assert limited_run[moment] == pytest.approx(limited_run[f"exact_{moment}"], abs=high - low)
        low, high = limited_run[f"{moment}_change_interval"]
        change = limited_run[f"exact_{moment}"] - neutral[f"exact_{moment}"]
        assert limited_run[f"{moment}_change"] == pytest.approx(change, abs=high - low)
    assert (limited_run["baseline"], neutral["mean_change"]) == ("neutral", None)


def test_the_report_is_self_contained_and_names_stay_text(runs, tmp_path):
    rlrisk.evaluate(runs, tmp_path / "out", steps=10_000)
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "<b>" not in page and "=&lt;b&gt;$x_$" in page
    assert "The least variance reached is 0.109375" in page
    assert all(link.startswith("data:") for link in re.findall(r'(?:src|href)="(.*?)"', page))
    plot = ElementTree.fromstring(base64.b64decode(re.findall(r'base64,(.*?)"', page)[0]))
    assert {HOSTILE, "bound", "exact frontier"} <= set(plot.itertext())
    with (tmp_path / "out" / "results.csv").open(encoding="utf-8") as file:
        row = list(csv.DictReader(file))[1]
    assert row["name"] == f"'{HOSTILE}"
    assert float(row["variance_change"]) < 0


def test_one_policy_evaluated_twice_differs_by_nothing(tmp_path):
    frozen = {"steps": 1000, "algorithm.actor.rate": 0}
    runs = [
        rlrisk.train(f"traffic-{n}", tmp_path / n, overrides=frozen) for n in ("neutral", "limited")
    ]
    result = rlrisk.evaluate(runs, tmp_path / "out")[1]
    assert result["mean_change_interval"] == result["variance_change_interval"] == [0, 0]
    assert result["mean"] == pytest.approx(50.5, rel=0.01)
    assert result["throughput"] == pytest.approx(2.1, rel=0.06)
    assert (result["verdict"], result["exact_mean"]) == ("violated", None)
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert all(title in page for title in ("Throughput", "Waiting time", "Learning curve"))


def test_runs_of_different_tasks_are_not_compared(machine, runs, tmp_path):
    other = rlrisk.train(
        machine | {"criterion": "discounted", "algorithm": "exact"}, tmp_path / "o"
    )
    with pytest.raises(rlrisk.RlriskError, match=r"criterion\.name is average against discounted"):
        rlrisk.evaluate([runs[0], other])


def test_episodes_that_reach_the_cap_are_reported(tmp_path):
    criterion = {"name": "episodic", "max_steps": 5}
    config = tabular(HEADER + "s,a,s,0.999999,1\ns,a,end,0.000001,1\n", tmp_path, criterion)
    run = rlrisk.train(config | {"steps": 5000}, tmp_path / "run")
    with pytest.warns(rlrisk.RlriskWarning, match="had not ended after 5 steps"):
        assert rlrisk.evaluate(run, steps=1000)[0]["mean"] == 5


@pytest.mark.parametrize(
    ("statistics", "text"),
    [
        ((19.5321, [19.31, 19.76]), "19.53 [19.31, 19.76]"),
        ((123456.7, [123000.1, 123900.2]), "123457 [123000, 123900]"),
        ((2.5e-9, [2.4e-9, 2.6e-9]), "2.50e-09 [2.40e-09, 2.60e-09]"),
        ((0.0, [0.0, 0.0]), "0"),
    ],
)
def test_figures_show_the_digits_that_their_interval_justifies(statistics, text):
    assert with_interval(*statistics) == text


def test_the_report_plots_each_policy_by_stage_with_its_names_as_text(tmp_path):
    text = HEADER + f"a,{HOSTILE},b,1,0\na,stay,a,1,1\nb,stay,b,1,3\n"
    config = tabular(text, tmp_path, {"name": "finite-horizon", "horizon": 2}, algorithm="exact")
    run = rlrisk.train(config, tmp_path / "run")
    rlrisk.evaluate(run, tmp_path / "out", steps=1000)
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    image = base64.b64decode(re.search(r'alt="Policy: run" src="[^,]*,(.*?)"', page)[1])
    assert {HOSTILE, "stay", "a", "b", "stage"} <= set(ElementTree.fromstring(image).itertext())

    listing, axes = tables_of(open_run(RunDirectory(run.path))[0]).listing(), Figure().subplots()
    action_probs(axes, listing)
    dots = [np.rint(stage.get_offsets()).tolist() for stage in axes.collections]
    assert dots == [[[0, 0], [1, 1]], [[0, 1], [1, 1]]]
    mean_actions(axes, listing, np.array([10.0, 20.0]))
    assert [line.get_ydata().tolist() for line in axes.lines[-2:]] == [[10, 20], [20, 20]]
