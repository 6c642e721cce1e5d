"""`exact` gives the same answer at any scale: tiny probabilities, huge penalties, huge offsets."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import rlrisk
from benchmarks.random_models import random_model, with_costs
from rlrisk.config.loading import load_config
from rlrisk.errors import RlriskWarning
from rlrisk.objectives.goals import Goal
from rlrisk.problems.model import TabularModel
from rlrisk.sweeps import frontier
from rlrisk.tabular.exact import linear_programs
from rlrisk.tabular.exact.moments import table_costs, table_moments
from rlrisk.tabular.solver import SolverOptions, solve_exactly
from tests.helpers import CRITERIA, HEADER, limited, model_of, policy_rows, tabular

pytestmark = [
    pytest.mark.filterwarnings("ignore:.*taken as forbidden"),
    pytest.mark.filterwarnings("error:.*could not prove"),
]
AVERAGE, MEAN = CRITERIA["average"], Goal()
METHODS = ("policy-iteration", "value-iteration", "linear-program")
# Each criterion, with no limit, one on a cost, one on the variance, and both.
TASKS = [(kind, limit) for kind in CRITERIA for limit in ("none", "cost", "variance", "both")]
each_task = pytest.mark.parametrize(("kind", "limit"), TASKS)
sampled = pytest.mark.quick_sample(
    "average",
    "discounted-variance",
    *(f"{kind}-{at}" for kind in CRITERIA for at in ("none", "cost")),
)


def statistics(model, criterion, table):
    criterion = replace(criterion, costs=tuple(model.costs))
    return np.r_[table_moments(model, criterion, table), table_costs(model, criterion, table)]


def solved(model, criterion, objective=MEAN, constraints=None, **settings):
    goal = replace(objective, costs=constraints or {})
    return solve_exactly(model, criterion, goal, SolverOptions(starts=1, **settings))


def with_rows(model, indices, probability, reward, cost):
    """The model with more outcomes, and a last action 'extra' that they may use."""
    own = np.c_[model.outcome_state, model.pair_action[model.outcome_pair], model.next_state]
    return TabularModel.from_rows(
        *(model.source, model.states, (*model.actions, "extra"), np.r_[own, indices]),
        *(np.r_[model.probability, probability], np.r_[model.reward, reward]),
        costs={"c0": np.r_[model.costs["c0"], cost]},
    )


class Task:
    """A random model whose limits lie between the best policy's statistics and the least ones."""

    def __init__(self, kind, limit):
        seed, self.criterion = TASKS.index((kind, limit)), CRITERIA[kind]
        model = with_costs(random_model(seed, 3, 4, 0.2 * (kind == "episodic")), 1, seed)
        costs = np.random.default_rng(seed).uniform(size=len(model.reward))
        rewards = (model.reward - model.reward.min()) / np.ptp(model.reward)
        self.model = model = replace(model, reward=rewards, costs={"c0": costs})
        best, frugal = (
            statistics(model, self.criterion, solved(each, self.criterion).table)
            for each in (model, replace(model, reward=-costs))
        )
        self.costs = {"c0": (best[2] + frugal[2]) / 2} if limit in ("cost", "both") else {}
        self.bound = 0.9 * best[1] if limit in ("variance", "both") else None
        self.searched = self.bound and kind != "average"
        self.expected = self.solve(model)

    def solve(self, model, scale=1.0):
        bound = self.bound and Goal("variance-constrained", bound=self.bound * scale**2)
        return solved(model, self.criterion, bound or MEAN, self.costs)

    def check(self, table, optimality):
        assert table == pytest.approx(self.expected.table, abs=2e-3 if self.searched else 1e-5)
        assert optimality == self.expected.optimality
        assert self.searched or optimality == "optimal"


@sampled
@each_task
@pytest.mark.quick_sample("average", "episodic")
def test_rescaled_rewards_give_the_same_policy(kind, limit):
    task = Task(kind, limit)
    for scale in (1e-6, 1e6):
        task.check(*task.solve(replace(task.model, reward=scale * task.model.reward), scale)[:2])


@sampled
@each_task
def test_a_huge_penalty_on_a_new_action_changes_nothing(kind, limit):
    task = Task(kind, limit)
    states = np.flatnonzero(~task.model.terminal)
    indices, ones = np.c_[states, 0 * states + len(task.model.actions), states], 1.0 + 0 * states
    penalties = [(-1e6, 0.0), (-1e12, 0.0), (1.0, 1e9) if task.costs else (-1e9, 0.0)]
    for reward, cost in penalties[-1:] if task.searched else penalties:
        model = with_rows(task.model, indices, ones, reward * ones, cost * ones)
        result, extra = task.solve(model), model.pair_action == len(task.model.actions)
        assert not result.table[:, extra].any()
        task.check(result.table[:, ~extra], result.optimality)
        expected = statistics(task.model, task.criterion, task.expected.table)
        assert statistics(model, task.criterion, result.table) == pytest.approx(expected, rel=1e-6)


@sampled
@each_task
def test_probabilities_of_1e_minus_20_change_nothing(kind, limit):
    task, random = Task(kind, limit), np.random.default_rng(0)
    model = task.model
    ends = random.integers(len(model.states), size=model.pairs)
    indices, tiny = np.c_[model.pair_state, model.pair_action, ends], np.full(model.pairs, 1e-20)
    task.check(*task.solve(with_rows(model, indices, tiny, *random.random((2, len(ends)))))[:2])


@sampled
@pytest.mark.parametrize(("kind", "limit"), [each for each in TASKS if each[0] != "episodic"])
@pytest.mark.quick_sample("average", "normalised")
def test_a_huge_offset_only_shifts_the_mean(kind, limit):
    task = Task(kind, limit)
    model = replace(task.model, reward=task.model.reward + 3e8)
    result = task.solve(model)
    # The offset itself rounds each reward by 3e-8.
    task.model = replace(model, reward=model.reward - 3e8)
    task.expected = task.solve(task.model)
    task.check(*result[:2])
    found, expected = (
        statistics(each, task.criterion, result.table) for each in (model, task.model)
    )
    assert found[1] == pytest.approx(expected[1], rel=1e-12)


def inventory(demand):
    """Capacity 20 and Poisson demand. The limited cost is the demand that is not met."""
    rows = [
        (stock, order, max(stock + order - asked, 0), stats.poisson.pmf(asked, demand), asked)
        for stock in range(21)
        for order in range(21 - stock)
        for asked in range(30)
    ]
    stock, order, left, probability, asked = np.array(rows).T
    sold, names = stock + order - left, [str(n) for n in range(21)]
    profit = 4 * sold - 2 * order - 3 * (order > 0) - 0.2 * left
    indices = np.c_[stock, order, left].astype(int)
    return TabularModel.from_rows(
        "inventory", names, names, indices, probability, profit, costs={"lost": asked - sold}
    )


@pytest.mark.parametrize("demand", [1, 2, 3, 5])
@pytest.mark.quick_sample("2")
def test_an_inventory_with_tiny_probabilities_is_solved_under_any_limit(demand):
    model = inventory(demand)
    assert model.probability.min() < 1e-12
    for criterion in (AVERAGE, CRITERIA["discounted"], CRITERIA["finite-horizon"]):
        mean, variance, lost = statistics(model, criterion, solved(model, criterion).table)
        tasks = [(MEAN, {"lost": lost / 2}), (MEAN, {"lost": lost / 1000})]
        if criterion is AVERAGE:
            tasks.append((Goal("variance-constrained", bound=variance / 2), {}))
        for objective, costs in tasks:
            result = solved(model, criterion, objective, costs)
            found = statistics(model, criterion, result.table)
            limit, amount = (costs["lost"], found[2]) if costs else (variance / 2, found[1])
            assert result.optimality == "optimal" and found[0] < mean
            assert limit * (1 - 1e-6) <= amount <= limit


ARMS = HEADER + "s,safe,s,1,0.25\ns,bold,s,0.5,0\ns,bold,s,0.5,1\n"


@pytest.mark.parametrize("penalty", ["-1e6", "-1e12"])
@pytest.mark.parametrize("criterion", ["average", {"name": "finite-horizon", "horizon": 1}])
def test_a_forbidden_action_is_saved_with_probability_0(criterion, penalty, tmp_path):
    """With probability p of bold, the mean is (1 + p)/4 and the variance (5p − p²)/16."""
    rows, algorithm = f"{ARMS}s,never,s,1,{penalty}\n", {"name": "exact", "starts": 1}
    config = tabular(rows, tmp_path, criterion, objective=limited(9 / 64), algorithm=algorithm)
    with pytest.warns(RlriskWarning, match="forbidden: 'never' in 's'"):
        run = rlrisk.train(config, tmp_path / "run")
    assert float(policy_rows(run)[-1]["probability"]) == 0 and run.summary["verdict"] == "met"
    assert (run.summary["mean"], run.summary["variance"]) == pytest.approx((3 / 8, 9 / 64), 1e-5)


@pytest.mark.parametrize("kind", ["average", "finite-horizon"])
def test_a_forbidden_action_is_not_chosen_for_its_variance_of_0(kind, tmp_path):
    model = model_of(HEADER + "s,a,s,0.5,0\ns,a,s,0.5,1\ns,never,s,1,-1e9\n", tmp_path)
    for objective in (Goal("min-variance"), Goal("variance-constrained", bound=0.1)):
        assert not solved(model, CRITERIA[kind], objective).table[:, 1].any()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", ["average", "discounted", "episodic"])
def test_small_differences_count_beside_a_dead_end(kind, method, tmp_path):
    back = "end" if kind == "episodic" else "s"
    rows = f"s,near,{back},1,0.5\ns,far,t,1,0.4\ns,trap,pit,1,1\nt,on,{back},1,0.7\n"
    model = model_of(f"{HEADER}{rows}pit,out,{back},1,-1e12\n", tmp_path)
    result = solved(model, CRITERIA[kind], method=method)
    assert result.table[0, :3].tolist() == [0, 1, 0] and result.optimality == "optimal"
    expected = {"average": (0.55, 0.15**2), "discounted": (0.96 / 0.36, 0), "episodic": (1.1, 0)}
    assert table_moments(model, CRITERIA[kind], result.table) == pytest.approx(expected[kind])


def test_a_dead_end_may_be_entered_at_the_last_stage(tmp_path):
    model = model_of(HEADER + "s,stay,s,1,0.5\ns,jump,pit,1,1\npit,stay,pit,1,-1e12\n", tmp_path)
    result = solved(model, CRITERIA["finite-horizon"], Goal("mean-std", weight=1))
    assert result.table[:, 1].tolist() == [0, 0, 1]


def test_a_rare_catastrophe_is_a_risk_and_not_forbidden(tmp_path):
    """Bold has mean 0.9 and second moment 1e5 + 1, so a variance of 1e4 allows it 1 time in 10."""
    model = model_of(HEADER + "s,safe,s,1,0\ns,bold,s,0.9999999,1\ns,bold,s,1e-7,-1e6\n", tmp_path)
    result = solved(model, AVERAGE, Goal("variance-constrained", bound=1e4))
    assert result.table[0] == pytest.approx([0.9, 0.1], rel=1e-4) and result.optimality == "optimal"


@pytest.mark.parametrize("length", [2, 200])
@pytest.mark.parametrize("rare", [1e-6, 1e-12, 1e-20])
def test_a_nearly_decomposable_chain(rare, length, tmp_path):
    """Two rings pay 0 and about 1. The second is left a third as often: it has 3/4 of the time."""
    rows = []
    for ring, other, pay, leaving in (("a", "b", 0, 3 * rare), ("b", "a", 1, rare)):
        for n in range(length):
            for action, bonus in (("plain", 0), ("better", 0.001)):
                onward = f"{ring}{n},{action},{ring}{(n + 1) % length},{1 - leaving},{pay + bonus}"
                rows += [onward, f"{ring}{n},{action},{other}0,{leaving},{pay + bonus}"]
    model = model_of(HEADER + "\n".join(rows), tmp_path)
    result = solved(model, AVERAGE)
    assert result.optimality == "optimal"
    assert table_moments(model, AVERAGE, result.table) == pytest.approx((0.751, 3 / 16), rel=1e-9)


FUEL = HEADER.replace("\n", ",constraint_fuel\n")


def test_a_choice_between_closed_classes_is_mixed_at_the_fork(tmp_path):
    rows = "s,left,a,1,0,0\ns,right,b,1,0,0\na,stay,a,1,1,1\na,go,b,1,0,0\nb,stay,b,1,0,0\n"
    model = model_of(FUEL + rows, tmp_path)
    result = solved(model, AVERAGE, constraints={"fuel": 0.3})
    assert statistics(model, AVERAGE, result.table) == pytest.approx([0.3, 0.21, 0.3])
    assert result.optimality == "optimal"


def test_a_mixture_that_no_stationary_policy_has_is_not_called_optimal(tmp_path):
    """Any probability of going ends in b for good, and none breaks the limit."""
    model = model_of(FUEL + "a,stay,a,1,1,1\na,go,b,1,0,0\nb,stay,b,1,0,0\n", tmp_path)
    with pytest.warns(RlriskWarning, match="could not prove"):
        result = solved(model, AVERAGE, constraints={"fuel": 0.3})
    assert result.optimality == "best found"
    assert statistics(model, AVERAGE, result.table).tolist() == [0, 0, 0]


@pytest.mark.parametrize("kind", CRITERIA)
def test_a_limit_of_0_is_met_exactly(kind, tmp_path):
    end = "end" if kind == "episodic" else "s"
    rows = f"s,fast,{end},1,1,0\ns,fast,{end},1e-20,1,1\ns,slow,{end},1,0.5,0\n"
    result = solved(model_of(FUEL + rows, tmp_path), CRITERIA[kind], constraints={"fuel": 0})
    assert not result.table[:, 0].any() and result.optimality == "optimal"


def test_a_stop_at_the_cap_on_pivots_is_not_called_optimal(monkeypatch):
    monkeypatch.setattr(linear_programs, "PIVOTS_A_ROW", 1)
    with pytest.warns(RlriskWarning, match="could not prove"):
        assert solved(inventory(3), AVERAGE, constraints={"lost": 0.01}).optimality == "best found"


def test_a_sweep_says_why_it_has_no_frontier(monkeypatch):
    def fail(*_):
        raise rlrisk.RlriskError("no luck")

    config = load_config({"problem": "maintenance", "criterion": "average"})
    assert frontier.exact_frontier(config, [1.0])[0] == frontier.PROVEN
    for name, value, reason in (
        ("solve_exactly", fail, "no luck"),
        ("MOST_FOR_PROGRAMS", 1, "most"),
    ):
        monkeypatch.setattr(frontier, name, value)
        with pytest.warns(RlriskWarning, match=f"no exact frontier.*{reason}"):
            assert frontier.exact_frontier(config, [1.0]) is None
