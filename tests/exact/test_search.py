"""The risk of a total for policies that ignore the total so far, and the advice on it."""

import itertools
import re
import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch

import rlrisk
from benchmarks.random_models import random_model
from rlrisk.errors import RlriskWarning
from rlrisk.objectives.criteria import Criterion
from rlrisk.objectives.goals import Goal
from rlrisk.objectives.tails import Chance, Entropic, Tail
from rlrisk.tabular.exact.gradients import RiskGrid, staged_moments
from rlrisk.tabular.exact.moments import exact_moments, table_moments
from rlrisk.tabular.exact.risks import table_risk, table_var
from rlrisk.tabular.exact.scoring import Scorer
from rlrisk.tabular.solver import SolverOptions, solve_exactly
from tests.exact.seats import seats
from tests.helpers import CRITERIA, ENDING, HEADER, limited, model_of, tabular

QUICK = SolverOptions(starts=4, effort=0.1)
QUIET = QUICK._replace(quiet=True)
TWO_STAGES = Criterion("finite-horizon", horizon=2)
# Whoever sees the coin's payment can even it out.
EVEN_OUT = HEADER + "s,toss,t,.5,0\ns,toss,t,.5,2\nt,take,end,1,2\nt,leave,end,1,0\n"
BETS = HEADER + (
    "s,safe,t,1,1\ns,bold,t,.3,-2\ns,bold,t,.7,4\nt,safe,end,1,1\nt,bold,end,.4,-1\nt,bold,end,.6,4\n"
)


def law_of(model, table):
    """The totals of all paths, and their probabilities."""
    paths = [(state, 0.0, prob) for state, prob in enumerate(model.start) if prob]
    for rule in table:
        probs = rule[model.outcome_pair] * model.probability
        paths = [path for path in paths if model.terminal[path[0]]] + [
            (model.next_state[n], total + model.reward[n], prob * probs[n])
            for state, total, prob in paths
            for n in np.flatnonzero((model.outcome_state == state) & (probs > 0))
        ]
    return np.array(paths).T[1:]


def some_table(model, criterion):
    weights = np.random.default_rng(0).uniform(0.1, 1, (criterion.stages, model.pairs))
    return np.stack([model.normalised(row) for row in weights])


def test_compiled_moments_and_gradients_are_those_of_autograd(tmp_path):
    model = model_of(ENDING, tmp_path).starting_from({"a": 0.7, "b": 0.3})
    criterion = CRITERIA["finite-horizon"]
    table = some_table(model, criterion)
    change = np.roll(table, 1, axis=0) - table
    moments, gradients = staged_moments(model, table)
    expected = torch.autograd.functional.jvp(
        lambda each: torch.stack(exact_moments(model, criterion, each)),
        *map(torch.from_numpy, (table, change)),
    )
    assert moments == pytest.approx(expected[0].numpy())
    assert (gradients * change).sum((1, 2)) == pytest.approx(expected[1].numpy())


@pytest.mark.parametrize("kind", ["finite-horizon", "discounted", "episodic"])
@pytest.mark.parametrize("risk", [Tail(0.2), Chance(0.25), Entropic(0.3)])
def test_the_grid_is_near_the_proven_risk_and_has_its_own_gradient(risk, kind, tmp_path):
    model, criterion = model_of(ENDING, tmp_path), CRITERIA[kind]
    table = some_table(model, criterion)
    mean, variance = table_moments(model, criterion, table)
    grid = RiskGrid.around(model, criterion, table, mean, variance**0.5)
    value, gradient = grid.risk(risk, table, 0.0, with_gradient=True)
    change = 1e-6 * (model.normalised(np.ones(model.pairs)) - table)
    moved = grid.risk(risk, table + change, 0.0, with_gradient=False)[0]
    assert (gradient * change).sum() == pytest.approx(moved - value, rel=1e-3)
    proven = table_risk(model, criterion, table, risk)[0]
    assert value == pytest.approx(proven, abs=0.02 * (variance**0.5 if risk.is_reward else 1))


def test_the_tail_of_a_total_is_that_of_all_its_paths(tmp_path):
    model, criterion = model_of(ENDING, tmp_path), CRITERIA["finite-horizon"]
    table = some_table(model, criterion)
    law = law_of(model, table)
    for risk in (Tail(0.2), Chance(0.5), Entropic(0.3)):
        assert table_risk(model, criterion, table, risk) == pytest.approx((risk.of(*law),) * 3)
    assert table_var(model, criterion, table, 0.2) == pytest.approx(
        (Tail(0.2).threshold(*law),) * 3
    )


def test_a_dear_law_is_left_to_rollouts(tmp_path):
    model, criterion = model_of(ENDING, tmp_path), Criterion("discounted", 0.99999)
    assert table_risk(model, criterion, some_table(model, criterion), Tail(0.2)) is None


@pytest.mark.parametrize(
    "goal",
    [
        Goal("cvar-constrained", 1.0, 0.4),
        Goal("cvar", level=0.7),
        Goal("chance-constrained", threshold=0.5, probability=0.2),
        Goal("entropic", aversion=0.3),
        Goal("utility", function=lambda total: -1e6 * np.abs(total - 5)),
    ],
    ids=lambda goal: goal.name,
)
def test_no_policy_on_a_grid_beats_the_search_and_none_beats_the_bound(goal, tmp_path):
    model, objective = model_of(BETS, tmp_path), goal.objective()
    risk = Tail(goal.level) if isinstance(goal.risk, Tail) else goal.risk

    def rank(table):
        values, probs = law_of(model, table)
        statistics = probs @ values, 0.0, risk.of(values, probs)
        return objective.violation(*statistics) <= 1e-12, objective.value(*statistics)

    shares = itertools.product(np.linspace(0, 1, 26), repeat=2)
    best = max(rank(np.tile([p, 1 - p, q, 1 - q], (2, 1))) for p, q in shares)[1]
    result = solve_exactly(model, TWO_STAGES, goal, QUIET)
    (met, value), slack = rank(result.table), 1e-4 * abs(best)
    assert met and best - slack <= value <= result.best_possible + slack
    assert (result.optimality == "optimal") == (value >= result.best_possible - slack)


@pytest.mark.quick_sample("episodic")
@pytest.mark.parametrize("kind", ["discounted", "episodic"])
def test_a_limit_on_the_cvar_is_proven_to_hold_without_a_horizon(kind, tmp_path):
    model, criterion, tail = model_of(ENDING, tmp_path), CRITERIA[kind], Tail(0.1)
    neutral, safest = (
        solve_exactly(model, criterion, goal, QUIET).table
        for goal in (Goal(), Goal("cvar", level=0.1))
    )
    low, high = (table_risk(model, criterion, table, tail)[1] for table in (neutral, safest))
    result = solve_exactly(model, criterion, Goal("cvar-constrained", (low + high) / 2, 0.1), QUIET)
    assert low <= (low + high) / 2 <= table_risk(model, criterion, result.table, tail)[1]
    mean, least = (table_moments(model, criterion, each)[0] for each in (result.table, safest))
    assert least - 1e-9 <= mean <= result.best_possible + 1e-9


def test_the_user_is_told_when_seeing_the_total_meets_the_limit(tmp_path):
    criterion = {"name": "finite-horizon", "horizon": 2}
    config = tabular(EVEN_OUT, tmp_path, criterion, objective=limited(0.5))
    config["algorithm"] = {"name": "exact", "starts": 2}
    with pytest.warns(RlriskWarning, match=r"sees it meets them.*policy.accumulated: true"):
        summary = rlrisk.train(config, tmp_path / "ignoring").summary
    assert summary["verdict"] == "violated" and "was found" in summary["note"]
    config["policy"] = {"name": "linear", "accumulated": True}
    with pytest.warns(RlriskWarning, match="buys nothing.*cvar-constrained"):
        seeing = rlrisk.train(config, tmp_path / "seeing").summary
    # Taking 2 more after a 2 with probability 2p gives mean 2 + 2p and variance 4p(1 − p).
    assert seeing["verdict"] == "met" and seeing["mean"] == pytest.approx(3 - 0.5**0.5, abs=1e-4)
    assert summary["best_possible"] == pytest.approx(seeing["mean"], abs=1e-4)


THREE_STAGES = replace(TWO_STAGES, horizon=3)


def standardised(offset=0.0):
    model = random_model(0, 3, 4)
    return replace(model, reward=(model.reward - model.reward.mean()) / model.reward.std() + offset)


def advice_on(goal, offset):
    with warnings.catch_warnings(record=True, action="always") as caught:
        solve_exactly(standardised(offset), THREE_STAGES, goal, QUICK._replace(starts=2))
    return [str(each.message) for each in caught if "accumulated" in str(each.message)]


def test_rounding_under_a_huge_offset_is_no_reason_to_see_the_total():
    goal = Goal("cvar", level=0.9)
    assert advice_on(goal, 0.0) == advice_on(goal, 1e13) == []


def test_advice_under_a_large_offset_has_the_digits_that_show_the_gain():
    neutral = solve_exactly(standardised(), THREE_STAGES, Goal()).table
    bound = 0.9 * table_moments(standardised(), THREE_STAGES, neutral)[1]

    def gain(offset):
        (advice,) = advice_on(Goal("variance-constrained", bound), offset)
        seeing, ignoring = re.search(r"is (\S+), against (\S+)\. ", advice).groups()
        return float(seeing) - float(ignoring)

    assert gain(1e6) == pytest.approx(gain(0.0), rel=0.1)


@pytest.mark.filterwarnings("error::rlrisk.RlriskWarning")
def test_a_sharpe_ratio_with_no_variance_is_not_taken_for_a_broken_limit(tmp_path):
    model = model_of(f"{HEADER}s,stay,s,1,0\ns,wait,s,1,0\n", tmp_path)
    result = solve_exactly(model, TWO_STAGES, Goal("sharpe"), QUICK)
    assert table_moments(model, TWO_STAGES, result.table) == (0, 0)


def test_an_impossible_limit_on_a_total_is_proven_so(tmp_path):
    model = model_of(BETS, tmp_path)
    result = solve_exactly(model, TWO_STAGES, Goal("cvar-constrained", 2.5, 0.1), QUIET)
    assert result.infeasible and result.best_possible is None
    assert Tail(0.1).of(*law_of(model, result.table)) == pytest.approx(2)


@pytest.mark.parametrize("criterion", [CRITERIA["average"], replace(TWO_STAGES, horizon=1)])
@pytest.mark.parametrize(("worst", "warned"), [(1, True), (-1, False)])
def test_only_a_limit_that_leaves_the_tail_no_better_is_warned_of(
    worst, warned, criterion, tmp_path
):
    model = model_of(f"{HEADER}s,safe,s,1,1\ns,bold,s,.5,{worst}\ns,bold,s,.5,9\n", tmp_path)
    goal = Goal("variance-constrained", 4)
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert solve_exactly(model, criterion, goal, QUICK).optimality == "optimal"
        solve_exactly(model, criterion, goal, QUIET)
    assert ["buys nothing" in str(each.message) for each in caught] == [True] * warned


def test_the_search_on_seats_is_bounded_and_comes_near_the_true_optimum(monkeypatch):
    (model, criterion), gradients = seats(), []

    def counted(scorer, table, real=Scorer.differentiable):
        gradients.append(scorer.work)
        return real(scorer, table)

    monkeypatch.setattr(Scorer, "differentiable", counted)
    goal = Goal("cvar-constrained", 113.59, 0.1)
    with pytest.warns(RlriskWarning, match=r"does better: its mean is 145\.97"):
        result = solve_exactly(model, criterion, goal, SolverOptions(effort=0.2))
    assert result.best_possible == pytest.approx(145.974, abs=2e-3) and len(gradients) < 600
    assert table_risk(model, criterion, result.table, Tail(0.1))[1] >= 113.59
    assert table_moments(model, criterion, result.table)[0] > 145.7


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"objective": "cvar"}, "cannot take objective cvar on flow-control"),
        ({"policy": {"name": "linear", "accumulated": True}}, "accumulated"),
    ],
)
def test_flow_control_refuses_what_it_cannot_solve(sections, message):
    config = {"problem": "flow-control", "criterion": {"name": "finite-horizon", "horizon": 3}}
    with pytest.raises(rlrisk.RlriskError, match=message):
        rlrisk.train(config | {"algorithm": "exact"} | sections)


def test_a_normalised_variance_has_no_total_to_see(tmp_path):
    model, options = model_of(ENDING, tmp_path), SolverOptions(accumulated=True)
    with pytest.raises(rlrisk.RlriskError, match="variance: return"):
        solve_exactly(model, CRITERIA["normalised"], Goal("min-variance"), options)
