"""A CVaR's level above a half is ambiguous, unless it is spelt out or a run has stored it."""

import pytest
import torch
import yaml

import rlrisk
from rlrisk import RlriskError, toolkit
from rlrisk.cli import main
from rlrisk.config.loading import load_config
from rlrisk.runs.goals import goal_of
from tests.environments import Arms, own

CURE = r"worst 5% of outcomes give 0\.05\. If you mean the worst 95%, give `worst 95%`"


class Floor(toolkit.Objective):
    def __init__(self, tail_level):
        super().__init__(lambda mean, *_: mean, [toolkit.Constraint("cvar", 0.0)])
        self.tail_level = tail_level


def configs(level):
    return [
        own(Arms, objective={"name": "cvar", "level": level}),
        own(Arms, objective={"name": "cvar-constrained", "bound": 0, "level": level}),
        own(Arms, objective={"name": Floor, "tail_level": level}),
        own(Arms, constraints={"cost": {"cvar": 1, "level": level}}),
    ]


def test_a_plain_level_above_a_half_is_refused_with_both_meanings():
    for config in configs(0.95):
        with pytest.raises(RlriskError, match=CURE):
            load_config(config)
    with pytest.raises(RlriskError, match=CURE):
        toolkit.make_task("maintenance", "average", tail_level=0.95)


@pytest.mark.parametrize(
    ("level", "share"), [(0.5, 0.5), ("worst 5%", 0.05), ("worst 97.3%", 0.973), ("worst 100%", 1)]
)
def test_either_meaning_can_be_said_and_stored(level, share):
    for given in configs(level):
        config = load_config(given)
        for each in (config, load_config(config.model_dump(mode="json"))):
            goal = goal_of(each, sign=1)
            assert (*goal.cost_risks, goal)[0].level == share


@pytest.mark.parametrize("level", [0, 95, "95%", "worst 101%", None, float("nan")])
def test_what_is_no_share_is_refused(level):
    with pytest.raises(RlriskError, match="share of the worst outcomes"):
        load_config(configs(level)[0])


def test_a_run_that_stored_a_plain_level_keeps_its_meaning(machine, tmp_path, capsys):
    config = machine | {"objective": {"name": "cvar", "level": "worst 95%"}, "algorithm": "exact"}
    run = rlrisk.train(config, tmp_path / "run")
    stored = run.path / "config.yaml"
    stored.write_text(stored.read_text().replace("worst 95%", "0.95"))
    checkpoint = torch.load(run.path / "checkpoint.pt")
    checkpoint["settings"]["objective"]["level"] = config["objective"]["level"] = 0.95
    torch.save(checkpoint | {"format_version": 3}, run.path / "checkpoint.pt")
    (first := tmp_path / "first.yaml").write_text(yaml.safe_dump(config))

    (result,) = rlrisk.evaluate(run, steps=1000)
    assert result["tail_level"] == 0.95
    for file in (first, stored):
        (run.path / "summary.json").unlink()
        assert main(["train", "--config", str(file), "--out", str(run.path), "--resume"]) == 0
        assert f"95% CVaR {run.summary['cvar']:.6g}" in capsys.readouterr().out
    for file, overrides in ((first, {}), (stored, {"objective.level": 0.95})):
        with pytest.raises(RlriskError, match=CURE):
            rlrisk.train(file, tmp_path / "new", overrides=overrides)
