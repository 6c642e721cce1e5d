"""Known answers, long episodes, rollouts and refusals."""

import numpy as np
import pytest

from benchmarks.totals import random_model, seats
from rlrisk.errors import RlriskError
from rlrisk.objectives.criteria import Criterion
from rlrisk.objectives.goals import Goal
from rlrisk.objectives.tails import Tail
from rlrisk.tabular.exact.moments import table_moments
from rlrisk.tabular.exact.totals.evaluating import CHEAP, evaluate_total_table, plain_table
from rlrisk.tabular.exact.totals.grid import lattice_step
from rlrisk.tabular.exact.totals.solving import solve_with_total
from tests.helpers import model_of

HEADER = "state,action,next_state,probability,reward\n"
# Totals are unbounded on both sides.
GAMBLE = HEADER + "a,play,a,0.4,3\na,play,a,0.2,-2\na,play,end,0.4,0\na,quit,end,1,1\n"
EPISODIC, DISCOUNTED = Criterion("episodic", horizon=1000), Criterion("discounted", 0.6)


def rollouts(model, gamma, table, count=40_000):
    random, totals = np.random.default_rng(0), np.zeros(count)
    states = random.choice(len(model.start), count, p=model.start)
    edges = np.r_[0, np.cumsum(model.probability)]
    for stage in range(60):
        on = np.flatnonzero(~model.terminal[states])
        probs = table.probs[table.rows(np.full(len(on), stage), states[on], totals[on])]
        pairs = model.first_pair[states[on]] + (probs.cumsum(1) < random.random((len(on), 1))).sum(
            1
        )
        outcomes = np.searchsorted(edges, pairs + random.random(len(on))) - 1
        totals[on] += gamma**stage * model.reward[outcomes]
        states[on] = model.next_state[outcomes]
    return totals


@pytest.mark.parametrize(
    ("goal", "mean"),
    [
        (Goal("variance-constrained", 151.9), 141.662),
        (Goal("cvar-constrained", 113.59, 0.1), 145.974),
    ],
)
def test_seats(goal, mean):
    found = solve_with_total(seats(), Criterion("finite-horizon", horizon=30), goal)
    assert (found.value, found.optimality) == (pytest.approx(mean, abs=1e-3), "optimal")
    assert found.statistics[-1] == pytest.approx(goal.bound)
    # After two periods, one seat is gone for any one of the fares.
    first, end = found.table.first_row[2 * 11 + 9 :][:2]
    assert found.table.totals[first:end].tolist() == [8, 12, 15, 20]


@pytest.mark.parametrize("criterion", [EPISODIC, DISCOUNTED], ids=lambda each: each.name)
@pytest.mark.parametrize(
    "goal", [Goal("variance-constrained", 2), Goal("cvar-constrained", -0.5, 0.2)]
)
def test_rollouts_agree_and_the_limit_is_proven_met(criterion, goal, tmp_path):
    model = model_of(GAMBLE, tmp_path)
    found = solve_with_total(model, criterion, goal, effort=0.3)
    evaluation, totals = found.evaluation, rollouts(model, criterion.gamma, found.table)
    tail = evaluation.risk(Tail(0.2))
    var = evaluation.value_at_risk(0.2).value
    terms = [totals, (totals - totals.mean()) ** 2, Tail(0.2).terms(totals, var)]
    for each, known in zip(terms, [*evaluation.statistics, tail.value], strict=True):
        assert each.mean() == pytest.approx(known, abs=4 * each.std() / len(each) ** 0.5 + 1e-3)
    worst = (0, evaluation.statistics[1] + evaluation.errors[1], tail.low)
    assert goal.objective().violation(*worst) <= 1e-8
    assert 0 <= found.best_possible - found.value < (1e-6 if criterion is EPISODIC else 0.02)


@pytest.mark.parametrize("criterion", [Criterion("finite-horizon", horizon=4), DISCOUNTED])
def test_an_ordinary_table_has_its_exact_moments_off_a_lattice(criterion):
    model = random_model(4, lattice=False, actions=2, branches=2)
    probs = np.tile(model.normalised(np.arange(1.0, 9)), (criterion.stages, 1))
    found = evaluate_total_table(model, criterion, plain_table(model, probs), most_work=CHEAP)
    assert found.statistics == pytest.approx(table_moments(model, criterion, probs), rel=1e-10)
    assert not found.errors.any()
    assert evaluate_total_table(model, criterion, plain_table(model, probs), most_work=1e3) is None


def test_a_huge_penalty_forbids_its_action(tmp_path):
    criterion, goal = Criterion("finite-horizon", horizon=5), Goal("cvar", level=0.9)
    texts = (GAMBLE, GAMBLE + "a,cheat,a,1,-1e12\n")
    plain, with_penalty = (solve_with_total(model_of(t, tmp_path), criterion, goal) for t in texts)
    assert (with_penalty.value, with_penalty.optimality) == (pytest.approx(plain.value), "optimal")


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (0.1, 1e6), (np.pi * 1e-9, 1e-7), (1e12, 1)])
def test_a_lattice_is_found_at_any_scale_and_offset(scale, offset):
    assert lattice_step(offset + scale * np.array([0, 6, 10, 15, 997])) == pytest.approx(scale)
    assert lattice_step(offset + scale * np.sqrt([0, 1, 2, 3, 5, 7])) is None


def test_what_would_not_fit_is_refused():
    with pytest.raises(RlriskError, match=r"not fit in memory.*lower gamma"):
        solve_with_total(random_model(100, True), Criterion("discounted", 0.9999), Goal("cvar"))
