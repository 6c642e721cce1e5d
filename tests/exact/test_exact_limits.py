"""`exact` with limits on expected costs."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize

import rlrisk
from benchmarks.phantom_paper import LIMITED
from benchmarks.random_models import random_model, with_costs
from rlrisk.objectives.goals import Goal
from rlrisk.tabular.exact.moments import table_costs, table_moments
from rlrisk.tabular.solver import best_mean, solve_exactly
from tests.helpers import CRITERIA, limited, policy_rows, tabular

HEADER = "state,action,next_state,probability,reward,constraint_fuel,constraint_noise\n"
ARMS = HEADER + "s,bold,s,0.5,6,1,0\ns,bold,s,0.5,-2,1,0\ns,loud,s,1,1,0,1\ns,off,s,1,0,0,0\n"


def statistics(model, criterion, table):
    criterion = replace(criterion, costs=tuple(model.costs))
    return np.array(
        [*table_moments(model, criterion, table), *table_costs(model, criterion, table)]
    )


def small_model(kind, seed):
    return with_costs(random_model(seed, 3, 4, ending=0.2 * (kind == "episodic")), 2, seed)


def uniform(model, criterion):
    return np.tile(model.normalised(np.ones(model.pairs)), (criterion.stages, 1))


@pytest.mark.parametrize(
    ("overrides", "cost"),
    [({}, -111.7989), ({"problem.switch": 40_000}, -44.5295), ({"constraints": {}}, -361.5385)],
)
def test_the_two_state_problem_has_its_known_optima(overrides, cost, tmp_path):
    run = rlrisk.train(LIMITED | {"algorithm": "exact"}, tmp_path, overrides=overrides)
    assert run.summary["mean"] == pytest.approx(cost, abs=1e-4)
    assert run.summary["verdict"] == (None if "constraints" in overrides else "met")
    if not overrides:
        probs = [float(row["probability"]) for row in policy_rows(run)]
        assert probs == pytest.approx([0, 0.2007, 0.7993, 0, 0.2802, 0.7198], abs=1e-4)


@pytest.mark.parametrize("kind", ["average", "discounted", "episodic", "finite-horizon"])
def test_the_optimum_meets_the_dual_bound_from_dynamic_programming(kind):
    model, criterion = small_model(kind, 2), CRITERIA[kind]
    neutral = statistics(model, criterion, best_mean(model, criterion).table)
    first = statistics(model, criterion, uniform(model, criterion))
    name = "c0" if neutral[2] > first[2] else "c1"
    place = 2 + list(model.costs).index(name)
    level = (neutral[place] + first[place]) / 2
    result = solve_exactly(model, criterion, Goal(costs={name: level}))
    found, unit = (
        statistics(model, criterion, result.table),
        np.ptp(model.reward) / np.ptp(model.costs[name]),
    )

    def dual(price):
        priced = replace(model, reward=model.reward - price * unit * model.costs[name])
        return best_mean(priced, criterion).mean + price * unit * level

    bound = optimize.minimize_scalar(dual, bounds=(0, 30), options={"xatol": 1e-9}).fun
    assert result.optimality == "optimal" and found[place] <= level and found[0] < neutral[0]
    assert found[0] == pytest.approx(bound, abs=1e-6 * np.ptp(model.reward))


@pytest.mark.quick_sample("0.3", "0.1-0.2-average", "1-")
@pytest.mark.parametrize("criterion", ["average", {"name": "finite-horizon", "horizon": 1}])
@pytest.mark.parametrize(("fuel", "noise"), [(0.3, 0.2), (0.1, 0.2), (1, 0)])
def test_limits_on_costs_hold_beside_one_on_the_variance(criterion, fuel, noise, tmp_path):
    limits = {"constraints": {"fuel": fuel, "noise": noise}, "objective": limited(4)}
    config = tabular(ARMS, tmp_path, criterion, algorithm={"name": "exact", "starts": 2}, **limits)
    summary = rlrisk.train(config, tmp_path / "run").summary
    grid = itertools.product(np.linspace(0, fuel, 2001), np.linspace(0, noise, 21))
    bold, loud = np.array(list(grid)).T
    means = 2 * bold + loud
    best = means[(20 * bold + loud - means**2 <= 4) & (bold + loud <= 1)].max()
    assert summary["verdict"] == "met" and summary["mean"] == pytest.approx(best, abs=1e-3)


@pytest.mark.parametrize("objective", ["mean", limited(4)])
@pytest.mark.parametrize("criterion", ["average", {"name": "discounted", "gamma": 0}])
def test_an_impossible_limit_gives_the_nearest_policy(criterion, objective, tmp_path):
    limits = {"constraints": {"fuel": -1, "noise": 0.25}, "objective": objective}
    config = tabular(ARMS, tmp_path, criterion, algorithm={"name": "exact", "starts": 2}, **limits)
    summary = rlrisk.train(config, tmp_path / "run").summary
    fuel, noise = summary["constraints"].values()
    assert (summary["verdict"], fuel["verdict"], noise["verdict"]) == (
        "violated",
        "violated",
        "met",
    )
    assert (fuel["mean"], summary["mean"]) == pytest.approx((0, 0.25), abs=1e-3)


@pytest.mark.parametrize(
    ("criterion", "rows", "best"),
    [
        ("average", "a,stay,a,1,0,0,0\na,go,b,1,-9,0,0\nb,stay,b,1,1,1,0\nb,go,a,1,-9,0,0\n", 0.7),
        ("episodic", "a,quit,z,1,0,0,0\na,go,b,1,-9,0,0\nb,stay,b,1,1,1,0\nb,go,z,1,0,0,0\n", 0.7),
    ],
)
def test_a_loop_that_is_dear_to_enter_is_entered_rarely(criterion, rows, best, tmp_path):
    config = tabular(
        HEADER + rows, tmp_path, criterion, algorithm="exact", constraints={"fuel": 0.7}
    )
    summary = rlrisk.train(config, tmp_path / "run").summary
    assert summary["verdict"] == "met" and summary["mean"] == pytest.approx(best, abs=1e-3)


def test_dynamic_programming_is_refused():
    with pytest.raises(rlrisk.RlriskError, match=r"with constraints .* auto or linear-program"):
        rlrisk.train(LIMITED | {"algorithm": {"name": "exact", "method": "value-iteration"}})
