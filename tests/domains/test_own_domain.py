"""A domain that is added from outside the package."""

import csv
import json
import sys

import pytest

import rlrisk
from rlrisk.cli import main

MODULE = """
import gymnasium
import numpy as np
from matplotlib.figure import Figure

import rlrisk
from rlrisk.toolkit import Domain


class Doors(gymnasium.Env):
    observation_space = gymnasium.spaces.Discrete(1)
    action_space = gymnasium.spaces.Discrete(3)

    def __init__(self, prize: int = 0):
        self.prize = prize

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 0, {}

    def step(self, door):
        return 0, float(door == self.prize) + self.np_random.normal(0, 0.1), True, False, {}


class Show(Domain):
    def __init__(self, prize: int = 0):
        self.prize = prize

    def make(self):
        return Doors(self.prize)

    def results(self, policy):
        return {"wins": np.float32(policy.probabilities(0)[self.prize]), "show_interval": 7}

    def report(self, results):
        figure = Figure()
        figure.subplots().bar(0, results[0]["wins"])
        rows = [[f"<script>{run['name']}</script>", self.prize] for run in results]
        return {"Doors & <b>prizes</b>": [["run", "door"], *rows], "Wins": figure}


def reset(parameters, state, random):
    state[0] = 0.0


def step(parameters, state, action, random, costs):
    return parameters[0] + 0.1 * rlrisk.normal(random), True


class Fast(Domain):
    def __init__(self, pay: float):
        self.pay = pay

    def make(self):
        return rlrisk.CompiledSimulator(reset, step, state_size=1, actions=2, parameters=[self.pay])


class Boastful(Show):
    def results(self, policy):
        return {"verdict": "met"}


class Unwritable(Show):
    def results(self, policy):
        return {"wins": float("nan")}


class Untidy(Show):
    def report(self, results):
        return {"Doors": "<b>three</b>"}


class Empty(Show):
    def make(self):
        return None
"""


@pytest.fixture
def config(tmp_path, monkeypatch):
    (tmp_path / "game_show.py").write_text(MODULE)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.chdir(tmp_path)
    yield lambda kind, steps=2000, **settings: {
        "problem": {"name": f"game_show:{kind}", **settings},
        "criterion": "episodic",
        "steps": steps,
    }
    sys.modules.pop("game_show", None)


@pytest.mark.quick_sample()
def test_a_domain_has_its_own_setting_results_and_report_sections(config, tmp_path):
    run = rlrisk.train(config("Show", 30_000, prize=2), "run")
    assert run.summary["wins"] > 0.95
    assert run.summary["mean"] == pytest.approx(1, abs=0.05)

    assert main(["evaluate", "run", "--steps", "2000"]) == 0
    (result,) = json.loads((tmp_path / "report" / "results.json").read_text())["runs"]
    assert result["wins"] == run.summary["wins"]
    with (tmp_path / "report" / "results.csv").open(encoding="utf-8") as file:
        (row,) = csv.DictReader(file)
    assert (float(row["wins"]), row["show_interval"]) == (result["wins"], "7")
    page = (tmp_path / "report" / "report.html").read_text(encoding="utf-8")
    assert "<h2>Doors &amp; &lt;b&gt;prizes&lt;/b&gt;</h2>" in page
    assert "&lt;script&gt;run&lt;/script&gt;" in page and "<script>" not in page
    assert '<img alt="Wins" src="data:image/svg+xml' in page


@pytest.mark.quick_sample()
def test_a_plain_environment_is_a_domain(config):
    run = rlrisk.train(config("Doors", 30_000, prize=1), "run")
    assert rlrisk.load_policy(run).probabilities(0)[1] > 0.95


def test_a_domain_may_make_a_compiled_simulator(config):
    assert rlrisk.train(config("Fast", pay=4), "run").summary["mean"] == pytest.approx(4, abs=0.01)


@pytest.mark.parametrize(
    ("kind", "message"),
    [
        ("Boastful", "'verdict', which is one of rlrisk's"),
        ("Unwritable", "Unwritable.results gave what JSON cannot hold"),
        ("Untidy", "section 'Doors' is neither"),
        ("Empty", "Empty.make gave a NoneType"),
    ],
)
def test_a_faulty_domain_is_told_the_cure(config, kind, message):
    with pytest.raises(rlrisk.RlriskError, match=message):
        rlrisk.evaluate(rlrisk.train(config(kind), "run"), "report", steps=500)
