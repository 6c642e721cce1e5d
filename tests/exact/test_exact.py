import itertools
import tracemalloc

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import rlrisk
from benchmarks.random_models import random_model
from rlrisk.domains.maintenance import model as maintenance
from rlrisk.domains.maintenance.settings import MaintenanceSettings
from rlrisk.objectives.criteria import Criterion
from rlrisk.objectives.goals import Goal
from rlrisk.problems.model import TabularModel
from rlrisk.tabular.exact import linear_systems
from rlrisk.tabular.exact.moments import exact_moments, policy_table, table_moments
from rlrisk.tabular.solver import SolverOptions, best_mean, solve_exactly
from tests.helpers import CRITERIA, HEADER, MACHINE_CSV, model_of, sampler_for, small_sampler

AVERAGE, DISCOUNTED = Criterion("average"), Criterion("discounted", 0.9)
METHODS = ("policy-iteration", "value-iteration", "linear-program")


def solved(model, criterion, objective, **settings):
    result = solve_exactly(model, criterion, objective, SolverOptions(**settings))
    return table_moments(model, criterion, result.table)


def at_most(bound):
    return Goal("variance-constrained", bound=bound)


@pytest.mark.parametrize(
    ("table", "criterion", "expected"),
    [
        ([1, 0, 1, 0], AVERAGE, (0.875, 0.109375)),
        ([1, 0, 1, 0], DISCOUNTED, (8.902439, 0.644159)),
        ([0, 1, 0, 1], AVERAGE, (1.444444, 10.024691)),
        ([0, 1, 0, 1], DISCOUNTED, (15.274725, 82.343540)),
    ],
)
def test_moments_of_the_machine(tmp_path, table, criterion, expected):
    model = model_of(MACHINE_CSV, tmp_path)
    assert table_moments(model, criterion, np.array(table, float)) == pytest.approx(
        expected, abs=1e-6
    )


@pytest.mark.parametrize(
    ("rows", "criterion", "expected"),
    [
        # A geometric number of steps, with a chance of 1/4 to stop.
        ("s,a,s,.75,1\ns,a,end,.25,1\n", CRITERIA["episodic"], (4, 12)),
        # Three fair coins.
        ("s,a,s,.5,0\ns,a,s,.5,1\n", CRITERIA["finite-horizon"], (1.5, 0.75)),
        # One reward of 1, then nothing: ρ = 0.2, so 0.8² + 4 × 0.2².
        ("s,a,end,1,1\n", CRITERIA["normalised"], (1, 0.8)),
        # A cycle of period 2, after a transient state.
        ("t,a,x,1,9\nx,a,y,1,0\ny,a,x,1,2\n", AVERAGE, (1, 1)),
        # Two recurrent classes, entered with chances 1/4 and 3/4.
        ("s,a,x,.25,9\ns,a,y,.75,9\nx,a,x,1,4\ny,a,y,1,0\n", AVERAGE, (1, 3)),
    ],
)
def test_moments_with_closed_forms(tmp_path, rows, criterion, expected):
    model = model_of(HEADER + rows, tmp_path)
    table = np.ones((criterion.stages, model.pairs))
    assert table_moments(model, criterion, table) == pytest.approx(expected)


@pytest.mark.parametrize("kind", CRITERIA)
def test_exact_gradients_match_finite_differences(tmp_path, kind):
    model, sampler = small_sampler(kind, tmp_path)

    def moments(logits):
        table = torch.cat([logits[:, :2].softmax(1), logits[:, 2:].softmax(1)], dim=1)
        return exact_moments(model, sampler.criterion, table)

    logits = sampler.policy.theta.detach().view(-1, 5).requires_grad_()
    assert torch.autograd.gradcheck(moments, logits)
    assert torch.autograd.gradgradcheck(moments, logits)


def test_one_state_with_many_actions_does_not_pad_the_others():
    size = 3000
    state, action = np.r_[np.zeros(size, int), 1:size], np.r_[:size, np.zeros(size - 1, int)]
    names = list(map(str, range(size)))
    model = TabularModel.from_rows(
        "hub", names, names, np.c_[state, action, action], *np.ones((2, len(state)))
    )
    policy = sampler_for(model, DISCOUNTED).policy
    tracemalloc.start()
    table = policy_table(model, policy).detach().numpy()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert table[0] == pytest.approx(model.normalised(np.exp(policy.theta_array[:, 0])))
    assert peak < size**2


@pytest.mark.parametrize(("band", "direct"), [(60, 0), (0, 1000), (0, 0)])
@pytest.mark.parametrize("criterion", [AVERAGE, DISCOUNTED])
def test_sparse_solvers_agree_with_the_dense_one(monkeypatch, criterion, band, direct):
    model = random_model(1, 60, 60)
    table = model.normalised(np.arange(1.0, model.pairs + 1))
    expected = table_moments(model, criterion, table)
    monkeypatch.setattr(linear_systems, "DENSE_UP_TO", 0)
    monkeypatch.setattr(linear_systems, "WIDEST_BAND", band)
    monkeypatch.setattr(linear_systems, "DIRECT_UP_TO", direct)
    assert table_moments(model, criterion, table) == pytest.approx(expected, rel=1e-7)


@given(seed=st.integers(0, 10**6), kind=st.sampled_from(["average", "discounted", "episodic"]))
def test_the_three_methods_give_the_same_values(seed, kind):
    model, criterion = random_model(seed, 2, 12, 0.2 * (kind == "episodic")), CRITERIA[kind]
    solutions = [best_mean(model, criterion, SolverOptions(method=name)) for name in METHODS]
    achieved = [table_moments(model, criterion, each.table)[0] for each in solutions]
    values = [each.mean for each in solutions] + achieved
    assert np.ptp(values) <= 1e-7 * np.abs(model.reward).max()


@pytest.mark.parametrize("method", METHODS)
def test_the_best_class_is_reached_where_staying_put_is_tempting(tmp_path, method):
    rows = "a,stay,a,1,1\na,move,b,1,-9\nb,stay,b,1,2\nb,move,a,1,0\nc,stay,c,1,50\n"
    moments = solved(model_of(HEADER + rows, tmp_path), AVERAGE, Goal(), method=method)
    assert moments == pytest.approx((2, 0))


@pytest.mark.parametrize("method", METHODS)
def test_a_free_loop_is_not_taken_for_an_episode(tmp_path, method):
    model = model_of(HEADER + "s,wait,s,1,0\ns,go,end,1,-1\n", tmp_path)
    assert solved(model, CRITERIA["episodic"], Goal(), method=method) == (-1, 0)


@pytest.mark.parametrize("method", METHODS)
def test_endless_gain_and_iteration_caps_are_never_silent(tmp_path, method):
    model = model_of(HEADER + "s,wait,s,1,1\ns,go,end,1,0\n", tmp_path)
    with pytest.raises(rlrisk.RlriskError, match=r"gains for ever|had not converged after 50"):
        best_mean(model, CRITERIA["episodic"], SolverOptions(method=method, max_iterations=50))


def test_backward_induction_beats_every_other_deterministic_policy(tmp_path):
    model, criterion = model_of(MACHINE_CSV, tmp_path), CRITERIA["finite-horizon"]
    rules = [np.r_[np.eye(2)[good], np.eye(2)[worn]] for good, worn in np.ndindex(2, 2)]
    plans = itertools.product(rules, repeat=3)
    best = max(table_moments(model, criterion, np.array(plan))[0] for plan in plans)
    assert solved(model, criterion, Goal())[0] == pytest.approx(best)


def test_the_maintenance_optimum_and_its_frontier():
    model = maintenance.build(MaintenanceSettings())
    table = solve_exactly(model, AVERAGE, Goal()).table
    assert table[0, 1::2][:7].tolist() == [0, 0, 0, 0, 0, 0, 1]
    assert table_moments(model, AVERAGE, table) == pytest.approx((-0.623897, 1.794888), abs=1e-6)
    for bound, best in ((1.6, -0.63982), (1.4, -0.74304), (1.0, -1.37193)):
        mean, variance = solved(model, AVERAGE, at_most(bound))
        assert (mean, variance <= bound) == (pytest.approx(best, abs=1e-5), True)


@pytest.mark.parametrize(
    ("criterion", "bound", "best", "label"),
    [(AVERAGE, 4, 1.11125, "optimal"), (DISCOUNTED, 25, 11.15665, "best found")],
)
@pytest.mark.quick_sample("criterion0-4-1.11125-optimal")
def test_the_machine_under_a_limit(tmp_path, criterion, bound, best, label):
    model = model_of(MACHINE_CSV, tmp_path)
    result = solve_exactly(model, criterion, at_most(bound))
    mean, variance = table_moments(model, criterion, result.table)
    assert (mean, result.optimality) == (pytest.approx(best, abs=1e-5), label)
    assert variance <= bound


@pytest.mark.quick_sample("0", "1", "2", "3")
@pytest.mark.parametrize("seed", range(8))
def test_no_sampled_policy_beats_the_global_optimum(seed):
    model, random = random_model(seed, 3, 4), np.random.default_rng(seed)
    tables = [model.normalised(random.uniform(size=model.pairs) ** 12) for _ in range(400)]
    means, variances = np.array([table_moments(model, AVERAGE, table) for table in tables]).T
    for goal in (
        at_most(np.quantile(variances, 0.2)),
        Goal("min-variance", target=np.quantile(means, 0.7)),
        Goal("min-variance"),
        Goal("mean-std", weight=2),
        Goal("sharpe"),
    ):
        objective = goal.objective(variances.mean() ** 0.5)
        moments = solved(model, AVERAGE, goal)
        feasible = objective.value(means, variances)[objective.violation(means, variances) <= 0]
        assert objective.violation(*moments) <= 0
        assert objective.value(*moments) >= feasible.max() - 1e-6 * abs(feasible.max())


def test_a_mix_of_two_separate_classes_is_realised(tmp_path):
    rows = "a,stay,a,1,0\na,move,b,1,-9\nb,stay,b,.5,5\nb,stay,b,.5,-3\nb,move,a,1,-9\n"
    mean, variance = solved(model_of(HEADER + rows, tmp_path), AVERAGE, at_most(8.25))
    # Half of the time in b gives mean 1/2 and variance 17/2 − 1/4.
    assert mean == pytest.approx(0.5, abs=1e-4)
    assert variance <= 8.25
