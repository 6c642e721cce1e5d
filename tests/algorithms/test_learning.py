"""Methods with their default settings, judged exactly against the exact optimum.

These are quick samples; benchmarks/ holds the full studies.
"""

import numpy as np
import pytest

import rlrisk
from benchmarks.judging import Case, run_case
from tests.helpers import ENDING, HEADER, MACHINE_CSV, limited, policy_rows, tabular

PERTURBATION_METHODS = ["spsa", "sf", "spsa-newton", "sf-newton"]
LEARNERS = ["actor-critic", *PERTURBATION_METHODS]
METHODS = ["model-based", *LEARNERS]
# A sure 1, or a fair coin between -2 and 6: mean 1 + p and variance 17p - p² for a share p.
BANDIT = HEADER + "s,sure,s,1,1\ns,coin,s,0.5,-2\ns,coin,s,0.5,6\n"


def exact_summary(config, folder, **overrides):
    algorithm = {"name": "exact", "starts": 6}
    return rlrisk.train(config | {"algorithm": algorithm}, folder, overrides=overrides).summary


def test_the_machine_within_a_long_run_variance_of_4(tmp_path):
    summary = rlrisk.train("machine", tmp_path).summary
    assert summary["mean"] >= 1.10
    assert summary["variance"] <= 4.08
    assert 0.99e7 < summary["steps"] <= 1e7


def test_maintenance_gets_past_the_threshold_3_trap(tmp_path):
    summary = rlrisk.train("maintenance", tmp_path).summary
    assert summary["mean"] >= -0.74304 - 0.01 * (2 - 0.623897)
    assert summary["variance"] <= 1.02 * 1.4


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.quick_sample()
def test_a_random_model_of_each_kind(seed):
    result = run_case(Case("average", "model-based", model_seed=seed, tightness=0.5, seed=0))
    assert result.gap <= 0.01
    assert result.variance_ratio <= 1.02


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.quick_sample()
def test_the_machine_within_a_discounted_variance_of_25(tmp_path, method):
    config = tabular(MACHINE_CSV, tmp_path, "discounted", objective=limited(25), algorithm=method)
    # A learner pools no samples, so its check needs more of them for so narrow a margin.
    steps = 2e7 if method == "model-based" else 8e7
    summary = rlrisk.train(config | {"steps": steps}, tmp_path / "run").summary
    assert summary["mean"] >= 11.15665 - 0.02 * (15.274725 - 8.902439)
    assert summary["variance"] <= 1.02 * 25


@pytest.mark.parametrize(
    ("method", "steps"), [("model-based", 1e7), ("actor-critic", 1e7), ("spsa", 3e7)]
)
@pytest.mark.parametrize(
    ("text", "criterion", "bound"),
    [
        (MACHINE_CSV, {"name": "average"}, 4),
        (MACHINE_CSV, {"name": "discounted", "gamma": 0.7, "variance": "normalised"}, 15),
        (MACHINE_CSV, {"name": "finite-horizon", "horizon": 4}, 15),
        (ENDING, {"name": "episodic"}, 12),
    ],
    ids=["average", "normalised", "finite-horizon", "episodic"],
)
@pytest.mark.quick_sample()
def test_a_binding_limit_under_each_criterion(tmp_path, method, steps, text, criterion, bound):
    config = tabular(text, tmp_path, criterion, objective=limited(bound), algorithm=method)
    learned = rlrisk.train(config | {"steps": steps}, tmp_path / "learned").summary
    exact = exact_summary(config, tmp_path / "exact")
    highest = exact_summary(config, tmp_path / "highest", objective="mean")["mean"]
    as_costs = tabular(text.replace("reward", "cost"), tmp_path, criterion)
    lowest = exact_summary(as_costs, tmp_path / "lowest")["mean"]
    assert exact["variance"] == pytest.approx(bound, rel=1e-4)
    assert exact["mean"] - learned["mean"] <= 0.01 * (highest - lowest)
    assert learned["variance"] <= 1.02 * bound


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("objective", "value"),
    [
        ({"name": "mean"}, lambda m, v: m),
        ({"name": "min-variance", "target": 6.0}, lambda m, v: -v),
        ({"name": "mean-std", "weight": 0.5}, lambda m, v: m - 0.5 * v**0.5),
        ({"name": "sharpe"}, lambda m, v: m / v**0.5),
    ],
    ids=["mean", "min-variance", "mean-std", "sharpe"],
)
@pytest.mark.quick_sample("mean-spsa]")
def test_each_objective_with_each_method(tmp_path, method, objective, value):
    rows = "".join(
        f"s,{name},end,0.5,{mean - std}\ns,{name},end,0.5,{mean + std}\n"
        for name, mean, std in (("a", 2, 1), ("b", 5, 1.5), ("c", 8, 4), ("d", 9, 9))
    )
    config = tabular(HEADER + rows, tmp_path, "episodic", objective=objective, algorithm=method)
    steps = 5e6 if "target" in objective and method != "model-based" else 1e6
    learned = rlrisk.train(config | {"steps": steps}, tmp_path / "learned").summary
    exact = exact_summary(config, tmp_path / "exact")
    found, best = (value(each["mean"], each["variance"]) for each in (learned, exact))
    assert found == pytest.approx(best, rel=0.03)
    assert learned["mean"] >= 0.998 * objective.get("target", 0)


@pytest.mark.parametrize(
    "options",
    [
        *({"name": method} for method in LEARNERS),
        *(
            {"form": "one-sided"},
            {"form": "one-simulation"},
            {"hadamard": True},
            {"evaluation": "td"},
        ),
    ],
    ids=str,
)
@pytest.mark.quick_sample("{'name': 'actor-critic'}")
def test_each_gradient_reaches_the_optimum_with_no_search_to_help(tmp_path, options):
    algorithm = {"name": "spsa", "trials": 0} | options
    criterion = {"name": "discounted", "gamma": 0.5}
    config = tabular(BANDIT, tmp_path, criterion, objective=limited(11), algorithm=algorithm)
    summary = rlrisk.train(config | {"steps": 2e7}, tmp_path / "run").summary
    # The return has 4/3 of a step's variance, so p = 1/2 is best.
    assert summary["mean"] == pytest.approx(3, abs=0.04)
    assert summary["variance"] <= 1.02 * 11


@pytest.mark.parametrize(("scale", "shift"), [(1e-6, 0), (1e6, 0), (1, 1e5)])
@pytest.mark.quick_sample("1-100000")
def test_the_saved_policy_randomises_whatever_the_units(tmp_path, scale, shift):
    rows = (("sure", 1, 1), ("coin", 0.5, -2), ("coin", 0.5, 6))
    text = "".join(f"s,{name},s,{p},{-scale * reward - shift}\n" for name, p, reward in rows)
    header = HEADER.replace("reward", "cost")
    config = tabular(header + text, tmp_path, objective=limited(11.41 * scale**2), steps=3e6)
    run = rlrisk.train(config, tmp_path / "run")
    assert float(policy_rows(run)[1]["probability"]) == pytest.approx(0.7, abs=0.01)
    assert run.summary["quantity"] == "cost"
    assert (run.summary["mean"] + shift) / scale == pytest.approx(-1.7, abs=0.01)
    policy = rlrisk.load_policy(run, seed=0)
    assert np.mean([policy.act("s") == "coin" for _ in range(2000)]) == pytest.approx(0.7, abs=0.04)


@pytest.mark.parametrize("method", ["model-based", "actor-critic", "spsa", "exact"])
@pytest.mark.quick_sample("model-based", "actor-critic", "exact")
def test_a_bound_that_nothing_meets_is_violated_at_the_least_variance(tmp_path, method):
    overrides = {"objective.bound": 0.05, "algorithm": method, "steps": 3e6}
    summary = rlrisk.train("machine", tmp_path, overrides=overrides).summary
    assert summary["verdict"] == "violated"
    assert summary["least_variance"] == pytest.approx(0.109375, rel=0.02)
    assert "least variance reached is 0.1" in summary["note"]


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("method", ["model-based", "actor-critic", "spsa", "sf-newton", "exact"])
@pytest.mark.parametrize("criterion", ["average", "discounted"])
@pytest.mark.parametrize("objective", [limited(0), "sharpe"], ids=["bound 0", "sharpe"])
@pytest.mark.quick_sample("sharpe-average-sf-newton")
def test_rewards_that_are_all_0(tmp_path, method, criterion, objective):
    config = tabular(HEADER + "s,a,s,1,0\ns,b,s,1,0\n", tmp_path, criterion, objective=objective)
    run = rlrisk.train(config | {"algorithm": method, "steps": 5e5}, tmp_path / "run")
    assert (run.summary["mean"], run.summary["variance"]) == (0, 0)
    assert run.summary["verdict"] == (None if objective == "sharpe" else "met")


@pytest.mark.parametrize("method", ["model-based", "actor-critic", "spsa"])
@pytest.mark.parametrize("steps", [1, 1000, 30_000])
def test_a_tiny_budget_still_gives_a_true_summary(tmp_path, method, steps):
    config = tabular(BANDIT, tmp_path, objective=limited(4), algorithm=method, steps=steps)
    run = rlrisk.train(config, tmp_path / "run")
    share = float(policy_rows(run)[1]["probability"])
    assert run.summary["variance"] == pytest.approx(17 * share - share**2)


def test_a_policy_too_large_for_a_hessian_is_refused_before_anything_is_written(tmp_path):
    overrides = {"problem.max_age": 400, "algorithm": "spsa-newton"}
    with pytest.raises(rlrisk.RlriskError, match=r"802 parameters.*spsa, sf or actor-critic"):
        rlrisk.train("maintenance", tmp_path / "run", overrides=overrides)
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("name", "most_cost", "most_variance"),
    [
        ("traffic-neutral", 44, np.inf),
        ("traffic-limited", 55, 20.4),
        ("traffic-average", 5.6, 1.53),
    ],
)
@pytest.mark.quick_sample()
def test_traffic(tmp_path, name, most_cost, most_variance):
    summary = rlrisk.train(name, tmp_path).summary
    assert summary["mean"] <= most_cost
    assert summary["variance"] <= most_variance
