import base64
import csv
import json
import re
from xml.etree import ElementTree

import pytest

import rlrisk
from rlrisk.evaluation.table import with_interval
from tests.helpers import HEADER, limited, tabular

HOSTILE = "=<b>$x_$"


@pytest.fixture
def runs(machine, tmp_path):
    goals = {"neutral": "mean", HOSTILE: limited(4), "hopeless": limited(0.05)}
    exact = machine | {"algorithm": "exact"}
    return [rlrisk.train(exact | {"objective": goals[name]}, tmp_path / name) for name in goals]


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
    ("figures", "text"),
    [
        ((19.5321, [19.31, 19.76]), "19.53 [19.31, 19.76]"),
        ((123456.7, [123000.1, 123900.2]), "123457 [123000, 123900]"),
        ((2.5e-9, [2.4e-9, 2.6e-9]), "2.50e-09 [2.40e-09, 2.60e-09]"),
        ((0.0, [0.0, 0.0]), "0"),
    ],
)
def test_figures_show_the_digits_that_their_interval_justifies(figures, text):
    assert with_interval(*figures) == text
