"""A table's plan on Gymnasium environments, and the way back to the learner where it is wrong."""

import gymnasium
import numpy as np
import pytest

import rlrisk
from benchmarks.breaking import outcome
from benchmarks.judging import prepared
from benchmarks.tables import judged_in_gymnasium
from benchmarks.textbook import SUITE, TextbookEnv
from rlrisk.config.loading import load_config, read_config
from rlrisk.estimators.counting import MOST_OUTCOMES
from rlrisk.models.table_network import TableNetwork
from rlrisk.runs.model_based import complete_defaults
from rlrisk.runs.setup import set_up
from rlrisk.tabular.exact.moments import table_moments
from rlrisk.tabular.model_based.environment_pool import EnvironmentPool
from rlrisk.tabular.model_based.estimated_model import EstimatedModel


class Lock(gymnasium.Env):
    """Twelve right keys in a row pay 1, and a wrong one starts again. Its spaces start off 0."""

    observation_space = gymnasium.spaces.Discrete(12, start=5)
    action_space = gymnasium.spaces.Discrete(3, start=-1)

    def __init__(self, limit=None):
        self.limit = limit

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place = self.time = 0
        return 5, {}

    def step(self, action):
        self.place, self.time = (self.place + 1) * (action + 1 == self.place % 3), self.time + 1
        opened, self.place = divmod(self.place, 12)
        return 5 + self.place, float(opened), False, self.time == self.limit, {}


class Habit(gymnasium.Env):
    """Action 1 pays 2 unless it was also the last action, which the observation does not show."""

    observation_space = action_space = gymnasium.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.last = 0
        return 0, {}

    def step(self, action):
        reward, self.last = 2.0 * action * (1 - self.last), action
        return 0, reward, False, False, {}


def config_of(factory, criterion="average", steps=40_000, **kwargs):
    problem = {"name": "gymnasium", "factory": factory, "kwargs": kwargs}
    return {"problem": problem, "criterion": criterion, "steps": steps}


def up_to_the_test(config):
    setup, method = prepared(config | {"algorithm": "model-based"})
    while not method.tested:
        method.update()
    return setup, method


@pytest.mark.parametrize(
    "policy",
    [{"name": "linear"}, {"hidden": [3]}, {"hidden": [8] * 8}, {"activation": "relu"}],
)
def test_a_network_holds_a_table_exactly(policy):
    setup, _ = prepared(config_of(Lock, steps=100) | {"policy": {"name": "mlp"} | policy})
    probs = np.random.default_rng(0).dirichlet(np.ones(3), 12)
    probs[:3] = np.eye(3)
    TableNetwork(setup.policy).set_table(probs)
    assert setup.policy.probs(5 + np.arange(12))[:, 0] == pytest.approx(probs, abs=1e-4)


@pytest.mark.parametrize("name", ["admission", "chain", "gambler"])
@pytest.mark.quick_sample("chain")
def test_the_samples_estimate_the_true_model(name):
    """With masks and continuous rewards, under average, discounted and episodic."""
    book = SUITE[name]
    setup, _ = prepared(config_of(TextbookEnv, book.criterion_config, 100, name=name, noise=1e-3))
    pool, model = EnvironmentPool(setup.sampler), book.model
    pool.sample(None, 60_001, 0.02 * (name == "chain"), seed=0)
    estimate = EstimatedModel(pool, book.criterion, 1)
    assert pool.visits.sum() == pool.rows[:, 2].sum() == 60_001 and pool.size < MOST_OUTCOMES
    tried = 1.0 * (pool.visits > 0)[None]
    assert tried.sum() == model.pairs
    truth = table_moments(model, book.criterion, model.normalised(np.ones(model.pairs))[None])
    errors = estimate.standard_errors(tried, 40, seed=0)
    assert (abs(estimate.statistics(tried) - truth) < 3.5 * errors).all()
    assert (errors < 0.1 * np.abs(truth)).all()


def test_the_defaults_open_a_lock(tmp_path):
    run = rlrisk.train(config_of(Lock), tmp_path)
    assert load_config(run.path / "config.yaml").algorithm.name == "model-based"
    policy = rlrisk.load_policy(run)
    assert min(policy.probabilities(5 + place)[place % 3 - 1] for place in range(12)) > 0.9999


@pytest.mark.parametrize(
    ("name", "goal", "steps"), [("river swim", "mean", 1e5), ("forest", "variance", 3e6)]
)
@pytest.mark.quick_sample("river")
def test_a_textbook_model(name, goal, steps):
    gap, violation = judged_in_gymnasium(name, goal, {"steps": steps})
    assert gap <= 0.01 and violation <= 0


def test_the_learner_goes_on_from_the_table_where_only_a_time_limit_ends_episodes():
    setup, method = up_to_the_test(config_of(Lock, "episodic", limit=50))
    assert method.learner
    assert setup.policy.probs(5 + np.arange(12))[:, 0].argmax(1).tolist() == [0, 1, 2] * 4


@pytest.mark.quick_sample()
def test_the_learner_finds_the_best_policy_where_the_observation_hides_the_state(tmp_path):
    """The mean is 2p(1 − p), and no table of counts can show that."""
    assert up_to_the_test(config_of(Habit))[1].learner
    policy = rlrisk.load_policy(rlrisk.train(config_of(Habit, steps=240_000), tmp_path))
    assert policy.probabilities(0)[1] == pytest.approx(0.5, abs=0.07)


@pytest.mark.parametrize(
    ("overrides", "name"),
    [
        ({}, "model-based"),
        ({"algorithm.check": 0.5}, "model-based"),
        ({"algorithm": "ppo"}, "ppo"),
        ({"algorithm.clip": 0.1}, "ppo"),
        ({"problem.pool": False}, "ppo"),
        ({"steps": 5000}, "ppo"),
        ({"constraints": {"wear": {"cvar": 1, "level": 0.1}}}, "ppo"),
    ],
    ids=str,
)
def test_the_default_is_chosen_once_the_spaces_are_known(overrides, name):
    setup = set_up(load_config(config_of(Lock), overrides))
    complete_defaults(setup, read_config(config_of(Lock), overrides))
    assert setup.config.algorithm.name == name


def test_model_based_is_refused_on_real_observations(tmp_path):
    config = {"problem": {"name": "gymnasium", "id": "CartPole-v1"}, "criterion": "episodic"}
    with pytest.raises(rlrisk.RlriskError, match=r"Discrete spaces\. Use ppo"):
        rlrisk.train(config | {"algorithm": "model-based"}, tmp_path / "run")


def test_a_named_model_based_runs_on_very_few_steps(tmp_path):
    config = config_of(Lock, steps=500) | {"algorithm": "model-based"}
    assert rlrisk.train(config, tmp_path).summary["steps"] > 0


def test_a_sweep_chooses_as_a_single_run_does_and_keeps_its_choice(tmp_path):
    problem = {"name": "gymnasium", "id": "FrozenLake-v1"}
    config = {"problem": problem, "criterion": "episodic", "steps": 20_000, "sweep": {"seed": [0]}}
    for _ in range(2):
        (run,) = rlrisk.sweep(config, tmp_path, workers=1).runs
        assert load_config(run.path / "config.yaml").algorithm.name == "model-based"


@pytest.mark.parametrize(
    "config",
    [
        config_of(TextbookEnv, "episodic", 20_000, name="gambler"),
        config_of(Lock, "episodic", 20_000, limit=50),
    ],
    ids=["table", "learner"],
)
@pytest.mark.filterwarnings("ignore:the callback stopped")
@pytest.mark.quick_sample()
def test_a_run_that_stops_at_every_turn_ends_as_an_unbroken_one(config, tmp_path):
    whole, broken = rlrisk.train(config, tmp_path / "whole").path, tmp_path / "broken"
    for steps in (1000, 4000, 5000, 9000):
        rlrisk.train(config, broken, resume=True, callback=lambda at, n=steps: at["steps"] >= n)
    rlrisk.train(config, broken, resume=True)
    assert outcome(broken)["parameters"] == outcome(whole)["parameters"]
    assert rlrisk.train(config | {"steps": 25_000}, broken, resume=True).summary["steps"] > 23_000
