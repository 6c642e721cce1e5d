"""Exploration, the pooled samples, the model that they estimate, and the search of it."""

import numpy as np
import pytest
import torch

import rlrisk
from benchmarks.tables import judged
from benchmarks.textbook import AVERAGE, SUITE, discounted, unfolded
from rlrisk.config.loading import load_config, read_config
from rlrisk.models.total_table import TotalTable
from rlrisk.objectives.goals import Goal
from rlrisk.problems.tabular import tabular_problem
from rlrisk.runs.directory import RunDirectory
from rlrisk.runs.model_based import complete_defaults
from rlrisk.runs.setup import set_up
from rlrisk.tabular.exact.moments import table_moments
from rlrisk.tabular.model_based.estimated_model import EstimatedModel
from rlrisk.tabular.model_based.pool import COUNT, SimulatorPool
from tests.helpers import MACHINE_CSV, limited, method_of, tabular


def pooled(model, probs, steps, seed=0):
    pool = SimulatorPool(tabular_problem(model).simulator, horizon=0)
    pool.sample(probs, steps, 0.0, seed)
    return pool


def uniform(model):
    return model.normalised(np.ones(model.pairs))[None]


def test_exploring_opens_a_lock_that_a_random_walk_cannot():
    def lock(place):
        for key in range(3):
            yield key, min(place + 1, 29) * (key == place % 3), 1, 0

    model = unfolded("lock", 0, lock)
    assert pooled(model, None, 300_000).visits.min() > 100
    assert pooled(model, uniform(model), 300_000).visits.min() == 0


def test_each_outcome_is_counted_once_however_the_pool_grows():
    model = SUITE["reservoir"].model
    pool = pooled(model, None, 500_000)
    assert (pool.size, pool.rows[:, COUNT].sum()) == (len(model.reward), 500_000)
    estimate = EstimatedModel(pool, AVERAGE, 1).model
    assert np.array_equal(estimate.reward, model.reward)
    assert estimate.probability == pytest.approx(model.probability, abs=0.04)


def test_standard_errors_match_the_spread_between_runs():
    model = SUITE["taxicab"].model
    probs = uniform(model)
    estimates = [EstimatedModel(pooled(model, probs, 5000, n), AVERAGE, 1) for n in range(100)]
    errors = [each.statistics(probs) - table_moments(model, AVERAGE, probs) for each in estimates]
    spread = np.sqrt(np.mean(np.square(errors), 0))
    assert estimates[0].standard_errors(probs, 100, seed=0) == pytest.approx(spread, rel=0.3)


def test_reweighted_returns_give_the_standard_errors_that_exact_moments_do():
    model, criterion = SUITE["taxicab"].model, discounted(0.7)
    probs = uniform(model)
    estimate = EstimatedModel(pooled(model, probs, 5000), criterion, 1)
    seeing = TotalTable.ignoring_total(probs, model.pair_state, len(model.states))
    simulated, exact = (estimate.standard_errors(each, 40, seed=0) for each in (seeing, probs))
    assert simulated == pytest.approx(exact, rel=0.15)


def test_a_search_never_takes_an_untried_action():
    model = SUITE["forest"].model
    waits = 1.0 * (model.pair_action == 0)[None]
    estimate = EstimatedModel(pooled(model, waits, 5000), AVERAGE, 1)
    assert np.array_equal(estimate.solve(Goal("min-variance"), False, 1, 0.1, 0).probs, waits)


@pytest.mark.parametrize(
    ("name", "goal"), [("forest", "variance"), ("river swim", "variance"), ("seats", "cvar")]
)
@pytest.mark.quick_sample("forest")
def test_a_textbook_model(name, goal):
    gap, violation = judged(name, goal, {})
    assert gap <= 0.01 and violation <= 0


def test_the_checkpoint_has_the_frontier_that_the_samples_suggest(tmp_path):
    config = tabular(MACHINE_CSV, tmp_path, objective=limited(4), steps=1e6)
    learned, exact = (
        RunDirectory(rlrisk.train(config | {"algorithm": name}, tmp_path / name).path).checkpoint()
        for name in ("model-based", "exact")
    )
    for end in (torch.amin, torch.amax):
        assert torch.allclose(
            end(learned["estimated_frontier"], 0), end(exact["frontier"], 0), 0.05
        )


def test_the_default_steps_grow_with_the_table():
    config = {"problem": {"name": "maintenance", "max_age": 1999}, "criterion": "average"}
    setup = set_up(load_config(config))
    complete_defaults(setup, read_config(config))
    assert setup.config.steps == 20_000_000


@pytest.mark.parametrize("keys", [{"offset": 0.1}, {"box": [-1, 1]}])
def test_an_offset_or_a_box_is_honoured(tmp_path, keys):
    config = tabular(MACHINE_CSV, tmp_path, policy={"name": "linear", **keys}, steps=50_000)
    policy = rlrisk.load_policy(rlrisk.train(config, tmp_path / "run"))
    assert min(policy.probabilities("good").values()) > 0.08


def test_a_total_is_refused_where_nothing_could_learn_it(tmp_path):
    policy, algorithm = {"name": "linear", "accumulated": True}, {"trials": 0}
    config = tabular(MACHINE_CSV, tmp_path, "discounted", policy=policy, algorithm=algorithm)
    with pytest.raises(rlrisk.RlriskError, match="Use algorithm model-based"):
        rlrisk.train(config, tmp_path / "run")


TABLE = {"problem": "maintenance", "criterion": "average"}


@pytest.mark.parametrize(
    ("overrides", "name"),
    [
        ({}, "model-based"),
        ({"algorithm": {"trials": 2, "scouts": None, "check": 0}}, "model-based"),
        ({"criterion": "discounted", "policy.accumulated": True}, "model-based"),
        (
            {"problem": {"name": "parking", "features": "table"}, "criterion": "episodic"},
            "model-based",
        ),
        ({"algorithm": "ppo"}, "ppo"),
        ({"algorithm.name": "actor-critic"}, "actor-critic"),
        ({"algorithm.trials": 0}, "actor-critic"),
        ({"algorithm.actor.rate": 0.1}, "actor-critic"),
        ({"algorithm.update": "per-step"}, "actor-critic"),
    ],
)
def test_a_table_is_model_based_unless_a_learner_is_asked_for(overrides, name):
    assert load_config(TABLE, overrides).algorithm.name == name


@pytest.mark.parametrize(
    "overrides",
    [
        {"policy.offset": 0.1},
        {"policy.box": [-1, 1]},
        {"policy": "mlp"},
        {"problem": "traffic"},
        {"problem": "flow-control", "criterion": {"name": "finite-horizon", "horizon": 3}},
    ],
    ids=str,
)
def test_elsewhere_the_default_is_a_learner_and_model_based_is_refused(overrides):
    assert load_config(TABLE, overrides).algorithm.name == "actor-critic"
    with pytest.raises(rlrisk.RlriskError, match=r"'model-based' .*(Use|use) (actor-critic|ppo)"):
        load_config(TABLE | {"algorithm": "model-based"}, overrides)


@pytest.mark.parametrize(
    ("objective", "gamma", "searches"),
    [("cvar", 0.99, (4, 3)), ("cvar", 0.999, (1, 1)), ("mean-std", 0.999, (4, 3))],
)
def test_the_distribution_of_a_long_total_is_searched_less_often(objective, gamma, searches):
    criterion = {"name": "discounted", "gamma": gamma}
    method = method_of(TABLE | {"criterion": criterion, "objective": objective, "steps": 1e5})
    assert (method.turns, method.last_searches) == searches
