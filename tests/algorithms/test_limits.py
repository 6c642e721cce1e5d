"""Limits on expected costs and on the CVaR, judged exactly."""

import csv
import itertools
from dataclasses import replace

import numpy as np
import pytest
import torch

import rlrisk
from rlrisk.estimators.intervals import quantile_interval
from rlrisk.estimators.pilot import Units
from rlrisk.estimators.simultaneous import PerturbationEstimator
from rlrisk.objectives.tails import Tail
from rlrisk.tabular.exact.moments import exact_moments, long_run_states, policy_table
from tests.helpers import (
    CONTINUING,
    CRITERIA,
    ENDING,
    HEADER,
    assert_unbiased,
    estimates,
    jacobian,
    limited,
    model_of,
    policy_rows,
    sampler_for,
    score_estimator,
    tabular,
)

WITH_COSTS = HEADER.replace("\n", ",constraint_fuel,constraint_wear\n")
ARMS = WITH_COSTS + "s,first,s,1,1,1,0\ns,second,s,1,0,0,0\n"
# A sure 1, or 3 with a 10% chance of −7. With a share p of the second, the worst fifth holds
# 0.1p of −7 and the rest at 1: CVaR = 1 − 4p, while the mean is 1 + p.
GAMBLE = HEADER + "s,sure,{0},1,1\ns,gamble,{0},0.9,3\ns,gamble,{0},0.1,-7\n"


def estimator_samples(method, sampler, kind, repeats=50):
    if method == "spsa":
        estimator, steps = PerturbationEstimator(sampler, size=0.15), 150_000
    else:
        units = Units(0.0 if sampler.can_end else 0.5, 2.0)
        estimator = score_estimator(
            sampler, gae_lambda=0.5 if kind == "average" else 0.9, units=units
        )
        steps = 20_000
    warm_up = 15 * (method != "spsa")
    found = estimates(estimator, steps, range(warm_up + repeats))
    return [jacobian(each.surrogate(), sampler.policy.theta)[2:] for each in found][warm_up:]


@pytest.mark.parametrize("method", ["actor-critic", "spsa"])
@pytest.mark.parametrize("kind", ["average", "discounted", "episodic", "finite-horizon"])
@pytest.mark.quick_sample("average-spsa")
def test_the_gradient_of_a_cost(tmp_path, method, kind):
    model = model_of(CONTINUING if kind == "average" else ENDING, tmp_path)
    model = replace(model, costs={"fuel": np.abs(model.reward)})
    sampler = sampler_for(model, replace(CRITERIA[kind], costs=("fuel",)))
    as_reward, table = (
        replace(model, reward=np.abs(model.reward)),
        policy_table(model, sampler.policy),
    )
    truth = jacobian(exact_moments(as_reward, sampler.criterion, table)[:1], sampler.policy.theta)
    bias = 0.15**2 * np.abs(truth).max() * (method == "spsa")
    assert_unbiased(estimator_samples(method, sampler, kind), truth, bias, resolution=0.05)


def exact_cvar(values, probs, level):
    return max(v - probs @ (v - values).clamp_min(0) / level for v in values)


@pytest.mark.parametrize("method", ["actor-critic", "spsa"])
@pytest.mark.parametrize("kind", ["average", "finite-horizon"])
@pytest.mark.quick_sample("average-actor-critic")
def test_the_gradient_of_the_cvar(tmp_path, method, kind):
    model = model_of(CONTINUING, tmp_path)
    sampler = sampler_for(model, replace(CRITERIA[kind], tail=Tail(0.3)))
    table = policy_table(model, sampler.policy)
    probs = table[:, model.outcome_pair] * torch.from_numpy(model.probability)
    if kind == "average":
        values = model.reward
        weights = long_run_states(model, probs[0])[model.outcome_state] * probs[0]
    else:
        paths = np.array(list(itertools.product(range(len(model.reward)), repeat=3)))
        came_from = np.c_[np.zeros(len(paths)), model.next_state[paths[:, :-1]]]
        paths = paths[(model.outcome_state[paths] == came_from).all(1)]
        values, weights = model.reward[paths].sum(1), probs[range(3), paths].prod(1)
    cvar = exact_cvar(torch.from_numpy(values), weights, 0.3)
    truth = jacobian([cvar], sampler.policy.theta)
    bias = 0.15**2 * np.abs(truth).max() * (method == "spsa")
    assert_unbiased(estimator_samples(method, sampler, kind), truth, bias, resolution=0.06)


@pytest.mark.parametrize("method", ["model-based", "actor-critic", "spsa", "sf-newton"])
@pytest.mark.quick_sample()
def test_the_saved_policy_takes_the_costly_arm_as_often_as_allowed(tmp_path, method):
    config = tabular(ARMS, tmp_path, constraints={"fuel": 0.7, "wear": 0}, algorithm=method)
    run = rlrisk.train(config | {"steps": 3e6}, tmp_path / "run")
    assert float(policy_rows(run)[0]["probability"]) == pytest.approx(0.7, abs=0.01)
    assert run.summary["constraints"]["fuel"]["mean"] == pytest.approx(run.summary["mean"])
    assert run.summary["constraints"]["wear"]["verdict"] == "met"
    assert rlrisk.evaluate(run, tmp_path, steps=100_000)[0]["mean"] == pytest.approx(0.7, abs=0.02)
    (row,) = csv.DictReader((tmp_path / "results.csv").read_text().splitlines())
    assert float(row["constraint_fuel_limit"]) == 0.7


def test_a_cost_and_a_variance_limit_bind_together(tmp_path):
    """With shares p and q the mean is p + q, the fuel p, and the variance 17q + p − (p + q)²."""
    rows = "s,idle,s,1,0,0,0\ns,burn,s,1,1,1,0\ns,coin,s,.5,-3,0,0\ns,coin,s,.5,5,0,0\n"
    config = tabular(WITH_COSTS + rows, tmp_path, objective=limited(5.01), steps=5e6)
    run = rlrisk.train(config | {"constraints": {"fuel": 0.4}}, tmp_path / "run")
    shares = [float(row["probability"]) for row in policy_rows(run)]
    assert shares == pytest.approx([0.3, 0.4, 0.3], abs=0.02)
    assert run.summary["limit"] == "variance ≤ 5.01, fuel ≤ 0.4"


def test_a_cost_limit_of_0_is_met_by_never_taking_the_action(tmp_path):
    summary = rlrisk.train(
        tabular(ARMS + "s,third,s,1,0.5,0,0\n", tmp_path, constraints={"fuel": 0}, steps=5e5),
        tmp_path / "run",
    ).summary
    assert (summary["verdict"], summary["mean"]) == ("met", pytest.approx(0.5, abs=0.005))


def test_a_cost_limit_that_nothing_meets_is_violated(tmp_path):
    config = tabular(ARMS, tmp_path, constraints={"fuel": -1, "wear": 1}, steps=3e5)
    summary = rlrisk.train(config, tmp_path / "run").summary
    assert [each["verdict"] for each in summary["constraints"].values()] == ["violated", "met"]
    assert summary["verdict"] == "violated"
    assert summary["constraints"]["fuel"]["mean"] < 0.01


def test_an_unknown_cost_is_refused_with_the_nearest_name(tmp_path):
    with pytest.raises(rlrisk.RlriskError, match=r"constraints.feul.*Did you mean 'fuel'"):
        rlrisk.train(tabular(ARMS, tmp_path, constraints={"feul": 1}), tmp_path / "run")


@pytest.mark.parametrize(
    ("method", "criterion", "sign"),
    [
        ("model-based", "episodic", 1),
        ("model-based", "average", -1),
        ("actor-critic", "episodic", 1),
        ("actor-critic", "average", -1),
        ("spsa", "episodic", -1),
    ],
)
@pytest.mark.quick_sample("model-based-average", "actor-critic-average", "spsa")
def test_a_cvar_limit_on_rewards_and_on_costs(tmp_path, method, criterion, sign):
    text = GAMBLE.format("end" if criterion == "episodic" else "s")
    if sign < 0:
        text = text.replace("reward", "cost").replace("1,1\n", "1,-1\n")
        text = text.replace(",3\n", ",-3\n").replace(",-7\n", ",7\n")
    objective = {"name": "cvar-constrained", "level": 0.2, "bound": -sign}
    config = tabular(text, tmp_path, criterion, objective=objective, algorithm=method, steps=3e6)
    run = rlrisk.train(config, tmp_path / "run")
    share = float(policy_rows(run)[1]["probability"])
    assert 0.48 <= share <= 0.505
    assert sign * run.summary["cvar"] == pytest.approx(1 - 4 * share, abs=0.03)
    assert run.summary["var"] == sign
    assert run.summary["verdict"] != "violated"


def test_the_interval_of_a_quantile_covers_it():
    random = np.random.default_rng(0)
    intervals = [quantile_interval(-random.exponential(size=(1, 2000)), 0.05) for _ in range(500)]
    assert 0.92 <= np.mean([low <= np.log(0.05) <= high for _, low, high in intervals]) <= 0.99
