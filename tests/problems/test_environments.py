"""Users' Gymnasium environments, and ours for other libraries."""

import warnings

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces
from gymnasium.utils.env_checker import check_env

import rlrisk
from rlrisk.config.loading import load_config, parse_overrides
from rlrisk.config.schema import KINDS
from rlrisk.runs.methods import make_method
from rlrisk.runs.setup import set_up
from tests.environments import Arms, Constant, Faulty, Needle, own
from tests.helpers import ENDING, policy_rows, saved_parameters

BUILT_IN = [name for name in gymnasium.registry if name.startswith("rlrisk/")]


def test_a_time_limit_is_no_terminal_state(tmp_path):
    problem = {"name": "gymnasium", "id": "tests.environments:Constant-v0"}
    config = {"problem": problem, "criterion": "discounted", "algorithm": {"batch": 50}}
    with pytest.warns(rlrisk.RlriskWarning, match="time limit"):
        method = make_method(set_up(load_config(config | {"steps": 3000})))
        while method.learning:
            update = method.update()
        summary = rlrisk.train(config | {"steps": 100}, tmp_path).summary
    critic = method.learner.estimator.critic
    value = critic.values(method.policy.seen(np.zeros((1, 3)), np.ones((1, 2), bool)))[0].item()
    assert value == pytest.approx(10, abs=0.2)
    assert update.mean == pytest.approx(10, abs=0.2)
    assert summary["mean"] == pytest.approx(10)


@pytest.mark.parametrize(
    ("criterion", "kwargs", "mean"),
    [
        ("average", {"ends_after": 3}, 2),
        ("average", {"limit": 4}, 2),
        ("episodic", {"limit": 4}, 8),
        ({"name": "discounted", "gamma": 0.5}, {"ends_after": 2}, 3),
        ({"name": "finite-horizon", "horizon": 5}, {}, 10),
        ({"name": "finite-horizon", "horizon": 5}, {"ends_after": 3}, 6),
    ],
    ids=str,
)
def test_a_reset_is_no_transition(tmp_path, criterion, kwargs, mean):
    config = own(Constant, criterion, kwargs=kwargs | {"reward": 2.0}, steps=100)
    summary = rlrisk.train(config, tmp_path).summary
    assert (summary["mean"], summary["variance"]) == pytest.approx((mean, 0))


def test_an_episode_that_never_ends_is_capped(tmp_path):
    with pytest.warns(rlrisk.RlriskWarning, match="had not ended after 300 steps"):
        run = rlrisk.train(own(Constant, {"name": "episodic", "max_steps": 300}), tmp_path)
    assert run.summary["mean"] == pytest.approx(300)
    assert saved_parameters(run).isfinite().all()


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    "objective", ["mean", "sharpe", {"name": "cvar-constrained", "bound": 0}], ids=str
)
def test_rewards_of_0_and_minibatches_of_one_sample(tmp_path, objective):
    algorithm = {"batch": 9, "minibatches": 8}
    kwargs = {"reward": 0.0, "ends_after": 1}
    config = own(Constant, kwargs=kwargs, objective=objective, algorithm=algorithm, steps=45)
    run = rlrisk.train(config, tmp_path)
    assert run.summary["mean"] == 0
    assert saved_parameters(run).isfinite().all()


@pytest.mark.quick_sample()
def test_the_one_legal_action_of_1400(tmp_path):
    run = rlrisk.train(own(Needle, steps=1100, algorithm={"batch": 200}), tmp_path)
    assert saved_parameters(run).isfinite().all()
    policy = rlrisk.load_policy(run)
    assert policy.probabilities([7.0], mask=np.arange(1400) == 7) == {7: 1}
    with pytest.raises(rlrisk.RlriskError, match="trained with masks"):
        policy.act([7.0])


class Strict(gymnasium.Wrapper):
    def reset(self, **options):
        observation, self.info = self.env.reset(**options)
        return observation, self.info

    def step(self, action):
        assert self.info["action_mask"][action]
        *result, self.info = self.env.step(action)
        return *result, self.info


@pytest.mark.parametrize("algorithm", ["ppo", "spsa"])
@pytest.mark.quick_sample()
def test_taxi_never_takes_a_masked_action(tmp_path, algorithm):
    (name,) = [name for name in gymnasium.registry if name.startswith("Taxi")]
    config = own(lambda: Strict(gymnasium.make(name)), algorithm=algorithm, steps=6000)
    run = rlrisk.train(config, tmp_path)
    # An illegal pick-up or drop-off costs 10, so without them no return is below -200.
    assert run.summary["cvar"] >= -200
    assert len(policy_rows(run)) < 500 * 6


@pytest.mark.quick_sample()
def test_a_cost_comes_from_info(tmp_path):
    config = own(Arms, constraints={"cost": 0.7}, steps=1.2e5, algorithm={"batch": 1000})
    run = rlrisk.train(config | {"algorithm": "actor-critic", "policy": "linear"}, tmp_path / "run")
    assert 0.66 <= rlrisk.load_policy(run).probabilities(0)[0] <= 0.705
    with pytest.raises(rlrisk.RlriskError, match=r"info\['fuel'\]; its keys are \[cost\]"):
        rlrisk.train(own(Arms, constraints={"fuel": 1}), tmp_path / "typo")


@pytest.mark.parametrize("workers", [0, 2])
@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("reward", "reward is NaN"),
        ("observation", "entry 1 of an observation is NaN"),
        ("size", "1 numbers where its space has 2"),
        ("mask", "mask allows nothing"),
        ("old", "step must return"),
    ],
)
def test_a_fault_is_named_and_the_last_checkpoint_stays(tmp_path, fault, message, workers):
    kwargs, algorithm = {"fault": fault, "after": 90}, {"batch": 320}
    config = own(Faulty, "average", kwargs=kwargs, algorithm=algorithm, checkpoint_every=300)
    with pytest.raises(rlrisk.RlriskError, match=f"at step 1,.*{message}"):
        rlrisk.train(config, tmp_path, overrides={"problem.workers": workers})
    assert torch.load(tmp_path / "checkpoint.pt", weights_only=True)["steps"] > 1000
    assert sum(rlrisk.load_policy(tmp_path).probabilities([0, 0]).values()) == pytest.approx(1)


@pytest.mark.parametrize(
    ("attribute", "space", "message"),
    [
        ("observation_space", spaces.Dict(note=spaces.Text(5)), "observation space Text"),
        ("action_space", spaces.Tuple([spaces.Discrete(2)]), "action space Tuple"),
        ("observation_space", spaces.Discrete(10**9), "1,000,000,000 inputs"),
    ],
)
def test_an_unsupported_space_is_named(tmp_path, attribute, space, message):
    with pytest.raises(rlrisk.RlriskError, match=message):
        rlrisk.train(own(type("Odd", (Constant,), {attribute: space})), tmp_path / "run")
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        ({"id": "CartPol-v1"}, "Did you mean: `CartPole`"),
        ({"id": "nowhere:Env-v0"}, "cannot import 'nowhere'"),
        ({"id": "CartPole-v1", "kwargs": {"speed": 2}}, "speed"),
        ({"factory": "tests.environments:Missing"}, "cannot find"),
        ({}, "needs one of `id` and `factory`"),
    ],
)
def test_an_environment_that_cannot_be_made(tmp_path, problem, message):
    with pytest.raises(rlrisk.RlriskError, match=message):
        rlrisk.train(
            {"problem": {"name": "gymnasium"} | problem, "criterion": "episodic"}, tmp_path
        )


@pytest.mark.quick_sample()
def test_workers_change_nothing(tmp_path):
    runs = [
        rlrisk.train("cartpole", tmp_path / str(n), overrides={"steps": 5000, "problem.workers": n})
        for n in (0, 2)
    ]
    assert torch.equal(*map(saved_parameters, runs))
    first, second = rlrisk.evaluate(runs, tmp_path / "report", steps=2000)
    assert first["mean"] == second["mean"] > 25


def test_every_built_in_problem_is_registered():
    names = {gymnasium.spec(name).kwargs["name"] for name in BUILT_IN}
    others = {"gymnasium", "compiled", "changing", "sumo", "hedging", "logged"}
    assert set(KINDS["problem"]) - names == others


@pytest.mark.parametrize("name", BUILT_IN)
def test_a_built_in_problem_passes_gymnasiums_checker(name):
    with warnings.catch_warnings(action="error"):
        check_env(gymnasium.make(name).unwrapped)


def test_traffic_under_gymnasium_pays_minus_its_cost():
    environment = gymnasium.make("rlrisk/Traffic-v0", rows=1, columns=1)
    environment.reset(seed=0)
    for _ in range(20):
        state, reward, *_ = environment.step([0])
    assert reward == pytest.approx(-0.5 * np.tile([0.6, 0.6, 0.4, 0.4], 2) @ state)
    assert state[4:].tolist() == [0, 0, 20, 20]


def test_a_table_under_gymnasium_numbers_its_actions_as_the_file_does(tmp_path):
    (tmp_path / "model.csv").write_text(ENDING.replace("b,safe", "b,calm"))
    environment = gymnasium.make("rlrisk/Tabular-v0", path=tmp_path / "model.csv", start="b")
    rewards = set()
    for seed in range(30):
        _, info = environment.reset(seed=seed)
        rewards.add(environment.step(3)[1])
    assert info["action_mask"].tolist() == [0, 1, 1, 1]
    assert rewards == {7, -2}


def test_keyword_arguments_keep_their_types_through_yaml(tmp_path):
    (tmp_path / "lake.yaml").write_text(
        "problem: {name: gymnasium, id: FrozenLake-v1, kwargs: {is_slippery: false, "
        "desc: ['SG'], reward_schedule: [2e-3, 0, 0]}}\ncriterion: episodic\nsteps: 10\n"
    )
    overrides = parse_overrides(["problem.kwargs.max_episode_steps=1"])
    run = rlrisk.train(tmp_path / "lake.yaml", tmp_path / "run", overrides=overrides)
    assert load_config(run.path / "config.yaml").problem.kwargs == {
        "is_slippery": False,
        "desc": ["SG"],
        "reward_schedule": [0.002, 0, 0],
        "max_episode_steps": 1,
    }
    prob = rlrisk.load_policy(run).probabilities(0)[2]
    assert run.summary["mean"] == pytest.approx(0.002 * prob, rel=0.1)
