"""The objectives that fear only losses, and the warning that a lower variance bought nothing."""

import math

import numpy as np
import pytest
from tensorboard.backend.event_processing.event_file_loader import EventFileLoader
from tensorboard.plugins.custom_scalar.layout_pb2 import Layout

import rlrisk
from rlrisk.cli import main
from rlrisk.objectives.objectives import Constraint, Objective
from rlrisk.objectives.tails import Chance, Entropic, Tail
from tests.evaluation.test_pages import plots_in
from tests.helpers import HEADER, limited, tabular

# A sure 1, or 3 with probability 0.9 and else −7. A share p of the gamble has the mean 1 + p.
GAMBLE = HEADER + "s,sure,s,1,1\ns,gamble,s,0.9,3\ns,gamble,s,0.1,-7\n"
COSTS = HEADER.replace("reward", "cost") + "s,sure,s,1,-1\ns,gamble,s,0.9,-3\ns,gamble,s,0.1,7\n"
ONE_STEP = {"name": "finite-horizon", "horizon": 1}


def share_of_gamble(run):
    return rlrisk.load_policy(run).probabilities("s").get("gamble", 0.0)


def test_each_risk_of_a_known_law():
    values, probs = np.array([-7.0, 0.1 + 0.2, 3.0]), np.array([0.1, 0.2, 0.7])
    assert Tail(0.2).of(values, probs) == pytest.approx((-7 + 0.3) / 2)
    assert [Chance(bar).of(values, probs) for bar in (0.3, 0.31)] == pytest.approx([0.1, 0.3])
    assert Chance(0.1 + 0.2).of(np.array([0.3]), np.ones(1)) == 0
    assert Entropic(0.5).of(values, probs) == pytest.approx(
        -2 * math.log(probs @ np.exp(-values / 2))
    )
    assert Entropic(1e-14).of(values, probs) == pytest.approx(probs @ values)
    assert Entropic(1e4).of(values + 1e6, probs) == pytest.approx(1e6 - 7, abs=1e-3)


@pytest.mark.parametrize("criterion", ["average", ONE_STEP], ids=str)
@pytest.mark.parametrize("algorithm", ["exact", "model-based"])
@pytest.mark.parametrize(("text", "sign"), [(GAMBLE, 1), (COSTS, -1)], ids=["rewards", "costs"])
@pytest.mark.quick_sample("costs")
def test_each_objective_finds_its_best_share_of_a_gamble(
    tmp_path, text, sign, algorithm, criterion
):
    def trained(name, **keys):
        config = tabular(text, tmp_path, criterion, algorithm=algorithm, steps=1e6)
        run = rlrisk.train(config | {"objective": {"name": name, **keys}}, tmp_path / str(keys))
        return run.summary, share_of_gamble(run)

    summary, share = trained("chance-constrained", threshold=0, probability=0.04)
    assert 0.38 < share <= 0.4 + 1e-9 and summary["chance"] == pytest.approx(0.1 * share, rel=0.03)
    event = "reward < 0" if sign > 0 else "cost > 0"
    assert (summary["limit"], summary["verdict"]) == (f"P({event}) ≤ 0.04", "met")
    # The gamble's CVaR is above 1 only at levels over a half.
    assert trained("cvar", level=0.3)[1] < 0.01 < 0.99 < trained("cvar", level="worst 80%")[1]
    summary, share = trained("entropic", aversion=0.05)
    equivalent = -20 * math.log(0.9 * math.exp(-0.15) + 0.1 * math.exp(0.35))
    assert share > 0.99
    assert summary["certainty_equivalent"] == pytest.approx(sign * equivalent, abs=0.02)
    summary, share = trained("utility", function=lambda outcome: min(sign * outcome, 1.5))
    assert share < 0.01 and summary["expected_utility"] == pytest.approx(1, abs=0.005)


def test_a_utility_that_fails_on_some_outcome_is_named(tmp_path):
    objective = {"name": "utility", "function": np.log}
    with pytest.raises(rlrisk.RlriskError, match="not finite at the outcome -7"):
        rlrisk.train(tabular(GAMBLE, tmp_path, objective=objective, steps=1e4), tmp_path / "run")


@pytest.mark.parametrize(("probability", "reason"), [(1e-4, "too few"), (0, "cannot show")])
def test_rollouts_that_never_saw_a_loss_do_not_prove_a_tiny_probability(
    tmp_path, probability, reason
):
    objective = {"name": "chance-constrained", "threshold": 1e6, "probability": probability}
    config = {"problem": "traffic", "criterion": "average", "objective": objective, "steps": 3000}
    (result,) = rlrisk.evaluate(rlrisk.train(config, tmp_path), steps=50_000)
    assert result["verdict"] == "inconclusive" and reason in result["note"]
    assert result["chance"] == 0 < result["chance_interval"][1]


@pytest.mark.parametrize(
    ("gamble", "buys_nothing"),
    [
        ("s,gamble,s,0.9,3\ns,gamble,s,0.1,-7\n", False),
        ("s,gamble,s,0.5,1\ns,gamble,s,0.5,9\n", True),
    ],
    ids=["losses", "windfalls"],
)
@pytest.mark.quick_sample()
def test_a_limit_that_only_gives_up_good_outcomes_is_pointed_out(
    tmp_path, capsys, gamble, buys_nothing
):
    config = tabular(HEADER + "s,sure,s,1,1\n" + gamble, tmp_path, algorithm="exact")
    for name, objective in (("bold", "mean"), ("steady", limited(1))):
        rlrisk.train(config | {"objective": objective}, tmp_path / name)
    main(
        ["evaluate", *(str(tmp_path / name) for name in ("bold", "steady")), "--out", str(tmp_path)]
    )
    terminal, page = capsys.readouterr().out, (tmp_path / "report.html").read_text(encoding="utf-8")
    for text in (terminal, page):
        assert ("buys nothing. Against bold" in text) == buys_nothing
    assert "Quantiles of outcomes" in page and "“steady” meets the limit variance ≤ 1, with" in page
    assert max(len(line) for line in terminal.splitlines() if "  " in line) <= 100


def test_a_policy_whose_variance_is_higher_is_not_called_steadier(tmp_path):
    config = tabular(HEADER + "s,sure,s,1,5\ns,gamble,s,0.5,1\ns,gamble,s,0.5,3\n", tmp_path)
    gambling = {"algorithm": {"name": "fixed", "rule": lambda _: "gamble"}, "objective": limited(2)}
    neutral = rlrisk.train(config | {"algorithm": "exact"}, tmp_path / "neutral")
    best, worse = rlrisk.evaluate([neutral, rlrisk.train(config | gambling, tmp_path / "worse")])
    assert worse["mean"] < best["mean"] and worse["variance"] > best["variance"]
    assert not worse["buys_nothing"] and worse["warnings"] == []


@pytest.mark.quick_sample()
def test_the_limit_on_traffics_variance_buys_nothing(tmp_path):
    runs = [rlrisk.train(f"traffic-{name}", tmp_path / name) for name in ("neutral", "limited")]
    neutral, limited_run = rlrisk.evaluate(runs, steps=2e6)
    assert neutral["warnings"] == [] and "buys nothing" in limited_run["warnings"][-1]


@pytest.mark.quick_sample()
def test_a_sweep_of_a_chance_draws_it_against_the_exact_frontier(tmp_path):
    objective = {"name": "chance-constrained", "threshold": 0, "probability": 0.05}
    grid = {"objective.probability": [0.02, 0.06]}
    config = tabular(GAMBLE, tmp_path, objective=objective, steps=1e6, sweep=grid)
    done = rlrisk.sweep(config, tmp_path / "sweep", workers=1)
    assert [group["chance"] for group in done.groups] == pytest.approx([0.02, 0.06], rel=0.06)
    (plot,) = plots_in((done.path / "report.html").read_text(encoding="utf-8"))
    assert "probability" in plot and "best found from the model" in plot


def test_others_are_set_against_a_chosen_baseline(tmp_path):
    config = tabular(GAMBLE, tmp_path, algorithm="exact")
    goals = {"safe": "min-variance", "bold": "mean"}
    safe, bold = (rlrisk.train(config | {"objective": goals[n]}, tmp_path / n) for n in goals)
    base, other = rlrisk.evaluate(bold, baseline=safe, steps=100_000)
    assert (base["name"], base["baseline"], other["baseline"]) == ("safe", None, "safe")
    for name, change in (("mean", 1), ("variance", 9), ("cvar", -8)):
        assert other[f"{name}_change"] == pytest.approx(change, rel=0.05)


def test_tensorboard_has_the_settings_and_each_limit_with_its_bound(tmp_path):
    run = rlrisk.train("machine", tmp_path, overrides={"steps": 20_000})
    (file,) = run.path.glob("events.*")
    values = {v.tag: v for event in EventFileLoader(str(file)).Load() for v in event.summary.value}
    assert (
        b"    objective:\n      name: variance-constrained"
        in values["settings"].tensor.string_val[0]
    )
    layout = Layout.FromString(values["custom_scalars__config__"].tensor.string_val[0])
    assert layout.category[0].chart[0].multiline.tag == ["^variance$", "^bound$"]
    assert {"variance", "bound"} <= values.keys()


class RareLosses(Objective):
    def __init__(self):
        super().__init__(lambda mean, *_: mean, [Constraint("chance", 0.01)])


def test_a_chance_with_no_threshold_gets_no_verdict(tmp_path):
    config = tabular(GAMBLE, tmp_path, objective={"name": f"{__name__}:RareLosses"})
    with pytest.raises(rlrisk.RlriskError, match="limits a chance, which needs a threshold"):
        rlrisk.train(config, tmp_path / "run")
