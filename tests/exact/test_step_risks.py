"""The objectives of the tail under `average`, against whole linear programs and closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize

from benchmarks.random_models import random_model, with_costs
from rlrisk import RlriskError
from rlrisk.objectives.goals import Goal
from rlrisk.objectives.tails import Chance, Entropic, Tail
from rlrisk.tabular.exact.moments import table_costs, table_moments
from rlrisk.tabular.exact.risks import table_risk, table_var
from rlrisk.tabular.solver import SolverOptions, solve_exactly
from tests.helpers import CRITERIA, HEADER, model_of

AVERAGE = CRITERIA["average"]
ARMS = HEADER + "s,safe,s,1,1\ns,bold,s,0.1,-6\ns,bold,s,0.9,4\n"


def program(model, terms, limits):
    """The best expectation of `terms` by HiGHS, with each of (amounts, bound) as a ceiling."""
    leaving = np.eye(len(model.states))[:, model.pair_state]
    balance = np.r_[leaving - model.transitions.T.toarray(), np.ones((1, model.pairs))]
    rows = np.reshape([model.expected(each) for each, _ in limits], (-1, model.pairs))
    right = np.r_[np.zeros(len(model.states)), 1.0]
    found = optimize.linprog(-model.expected(terms), rows, [b for _, b in limits], balance, right)
    return -found.fun if found.success else -np.inf


def risk_of(model, table, risk):
    return table_risk(model, AVERAGE, table, risk)[0]


@pytest.mark.quick_sample("False-0", "False-1", "True-2")
@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("with_cost", [False, True])
def test_each_objective_agrees_with_a_program_for_every_threshold(with_cost, seed):
    model = with_costs(random_model(seed, 3, 5), 1, seed)
    model = replace(model, reward=(model.reward - model.reward.mean()) / model.reward.std(), sign=1)
    rewards, costed = model.reward, replace(AVERAGE, costs=("c0",))
    level = table_costs(model, costed, model.normalised(np.ones(model.pairs)))[0]
    costs, limits = ({"c0": level}, [(model.costs["c0"], level)]) if with_cost else ({}, [])

    def check(goal, risk, best):
        result = solve_exactly(model, AVERAGE, replace(goal, costs=costs))
        found = risk_of(model, result.table, risk)
        mean = table_moments(model, AVERAGE, result.table)[0]
        value = mean if goal.name.endswith("constrained") else found
        assert (result.optimality, result.infeasible) == ("optimal", False)
        assert (value, result.best_possible) == pytest.approx((best, best), abs=2e-6)
        assert not costs or table_costs(model, costed, result.table)[0] <= level + 1e-9 * abs(level)
        return found

    shortfalls = {at: np.maximum(at - rewards, 0) / 0.3 for at in np.unique(rewards)}
    best = max(at + program(model, -each, limits) for at, each in shortfalls.items())
    check(Goal("cvar", level=0.3), Tail(0.3), best)
    neutral = solve_exactly(model, AVERAGE, Goal(costs=costs)).table
    bound = (best + risk_of(model, neutral, Tail(0.3))) / 2 - 1e-7
    mean = max(program(model, rewards, [*limits, (s, at - bound)]) for at, s in shortfalls.items())
    assert check(Goal("cvar-constrained", bound, 0.3), Tail(0.3), mean) >= bound - 1e-10

    below = 1.0 * (rewards < 0)
    chance = (risk_of(model, neutral, Chance(0.0)) - program(model, -below, limits)) / 2 + 1e-7
    mean = program(model, rewards, [*limits, (below, chance)])
    goal = Goal("chance-constrained", probability=chance)
    assert check(goal, Chance(0.0), mean) <= chance * (1 + 1e-10)

    best = -np.log(-program(model, -np.exp(-2 * rewards), limits)) / 2
    check(Goal("entropic", aversion=2), Entropic(2), best)
    goal = Goal("utility", function=np.tanh)
    check(goal, goal.risk, program(model, np.tanh(rewards), limits))


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-8, 0), (1e8, 0), (1, 1e8), (-1, 0)])
def test_two_arms_at_any_scale_and_as_costs(scale, offset, tmp_path):
    """With probability p < 1/2 of bold, the mean is 1 + 2p and the 20% CVaR is 1 − 3.5p."""
    model, sign = model_of(ARMS, tmp_path), int(np.sign(scale))
    model = replace(model, reward=abs(scale) * model.reward + offset, sign=sign)
    for goal, bold in (
        (Goal("cvar-constrained", 0.125 * scale + offset, 0.2), 0.25),
        (Goal("chance-constrained", threshold=scale + offset, probability=0.04), 0.4),
    ):
        result = solve_exactly(model, AVERAGE, goal)
        assert result.optimality == "optimal" and result.table[0, 1] == pytest.approx(bold)
        assert result.best_possible - offset == pytest.approx(scale * (1 + 2 * bold))
    for aversion, bold in ((1e-9, 1), (0.1, 1), (1, 0), (1e4, 0)):
        result = solve_exactly(model, AVERAGE, Goal("entropic", aversion=aversion / abs(scale)))
        assert (result.optimality, result.table[0, 1]) == ("optimal", bold)


@pytest.mark.parametrize(
    "goal",
    [
        Goal("cvar-constrained", 1.5, 0.05),
        Goal("cvar-constrained", 9, 0.05),
        Goal("chance-constrained", threshold=2, probability=0.05),
        Goal("min-variance", target=3.5),
    ],
)
def test_an_impossible_limit_is_proven_so(goal, tmp_path):
    result = solve_exactly(model_of(ARMS, tmp_path), AVERAGE, goal, SolverOptions(quiet=True))
    assert result.findings(1) == {"optimality": "optimal", "infeasible": True}
    assert result.table[0, 1] == pytest.approx(float(goal.name != "cvar-constrained"))


def test_of_policies_with_the_best_cvar_the_best_mean_is_taken(tmp_path):
    rows = "s,dull,s,.5,0\ns,dull,s,.5,1\ns,rich,s,.5,0\ns,rich,s,.5,2\n"
    result = solve_exactly(model_of(HEADER + rows, tmp_path), AVERAGE, Goal("cvar"))
    assert result.table.tolist() == [[0, 1]]


def test_a_utility_must_be_finite(tmp_path):
    goal = Goal("utility", function=lambda x: np.where(x > 0, x, -np.inf))
    with pytest.raises(RlriskError, match="not finite at the outcome -6"):
        solve_exactly(model_of(ARMS, tmp_path), AVERAGE, goal)


def test_the_tail_of_one_steps_reward(tmp_path):
    model, table = model_of(ARMS, tmp_path), np.array([[0.5, 0.5]])
    assert table_var(model, AVERAGE, table, 0.05) == (-6, -6, -6)
    assert table_var(model, AVERAGE, table, 0.1) == (1, 1, 1)
    assert table_risk(model, AVERAGE, table, Tail(0.1)) == pytest.approx((-2.5,) * 3)
    table[0] = 1, 0
    assert table_risk(model, AVERAGE, table, Chance(1.0)) == (0, 0, 0)
