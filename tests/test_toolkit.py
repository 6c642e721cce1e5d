"""The public parts, put together as a user would, against the machine's exact answers."""

import ast
from functools import partial

import gymnasium
import numpy as np
import pytest
import torch
from torch import nn

import rlrisk
from examples import own_loop, reservoir
from rlrisk import toolkit
from tests.helpers import HEADER, ROOT

MACHINE = {"name": "tabular", "path": str(ROOT / "configs" / "machine.csv")}
# The best mean with variance at most 4, and the range of means.
BEST, WIDTH = 1.11125, 1.444444 - 0.875


def machine_moments(hard_if_good, hard_if_worn):
    wears, mends = 0.1 + 0.3 * hard_if_good, 0.7 - 0.2 * hard_if_worn
    good = mends / (wears + mends)
    mean = good * (1 + 1.2 * hard_if_good) + (1 - good) * 0.5 * hard_if_worn
    square = good * (1 + 15.6 * hard_if_good) + (1 - good) * 6.5 * hard_if_worn
    return mean, square - mean**2


@pytest.mark.quick_sample()
def test_the_own_loop_reaches_the_best_policy_that_its_projection_allows():
    grid = np.linspace(own_loop.LEAST_PROB, 1 - own_loop.LEAST_PROB, 400)
    values = own_loop.objective(*machine_moments(*np.meshgrid(grid, grid)))
    hard = own_loop.train(MACHINE["path"]).probs([0, 1])[:, 0, 1]
    assert hard.min() >= own_loop.LEAST_PROB - 1e-6
    assert values.max() - own_loop.objective(*machine_moments(*hard)) < 0.01 * np.ptp(values)


def test_the_own_loop_is_short_and_uses_only_public_names():
    text = (ROOT / "examples" / "own_loop.py").read_text(encoding="utf-8")
    imports = [node for node in ast.parse(text).body if isinstance(node, ast.ImportFrom)]
    ours = [(n.module, n.names[0].name) for n in imports if n.module.startswith("rlrisk")]
    assert len(text.splitlines()) <= 70 and ours == [("rlrisk", "toolkit")]


def learner_of(name, task, objective):
    network = name in ("ppo", "neural actor-critic")
    policy = toolkit.NetworkPolicy(task, nn.Linear) if network else toolkit.LinearPolicy(task)
    sampler, rate = toolkit.make_sampler(task, policy), 0.01 if name == "ppo" else 0.2
    adam = torch.optim.Adam(policy.parameters(), betas=(0.3, 0.97))
    actor = toolkit.Timescale(adam, lambda _, progress: rate * 0.02**progress)
    if name == "spsa":
        return policy, toolkit.PerturbationLearner(
            toolkit.PerturbationEstimator(sampler), objective, actor
        )
    critic = toolkit.NetworkCritic(task, nn.Linear) if network else toolkit.LinearCritic(task)
    fast = toolkit.Timescale(torch.optim.SGD(critic.parameters(), 0.1 if network else 0.5))
    kind = partial(toolkit.PPO, epochs=2, minibatches=2) if name == "ppo" else toolkit.ActorCritic
    return policy, kind(toolkit.ScoreFunctionEstimator(sampler, critic), objective, actor, fast)


def hard_probs(policy):
    if isinstance(policy, toolkit.NetworkPolicy):
        return policy.probs([0, 1])[:, 0, 1]
    return policy.theta.detach().view(2, 2).softmax(1)[:, 1].numpy()


@pytest.mark.parametrize("name", ["actor-critic", "spsa", "ppo", "neural actor-critic"])
@pytest.mark.quick_sample("actor-critic", "spsa")
def test_each_learner_holds_the_machine_within_a_variance_of_4(name):
    torch.manual_seed(0)
    objective = toolkit.Objective(lambda mean, _: mean, [toolkit.Constraint("variance", 4, unit=4)])
    policy, learner = learner_of(name, toolkit.make_task(MACHINE, "average"), objective)
    updates, steps = 400, 40_000 if name == "spsa" else 6000
    for update in range(updates):
        learner.update(steps, seed=update, progress=update / updates)
    mean, variance = machine_moments(*hard_probs(policy))
    assert mean >= BEST - 0.05 * WIDTH and variance <= 4 * 1.05


def test_a_cost_is_constrained_by_its_name_with_a_multiplier_of_ones_own(tmp_path):
    rows = "s,first,s,1,1,0,1\ns,second,s,1,0,1,0\n"
    header = HEADER.replace("\n", ",constraint_wear,constraint_fuel\n")
    (tmp_path / "arms.csv").write_text(header + rows)
    problem = {"name": "tabular", "path": tmp_path / "arms.csv"}
    task = toolkit.make_task(problem, "average", costs=["wear", "fuel"])
    policy, critic = toolkit.LinearPolicy(task), toolkit.LinearCritic(task)
    multiplier = toolkit.Multiplier(lambda each: torch.optim.SGD(each, 0.2), penalty=2.0)
    learner = toolkit.ActorCritic(
        toolkit.ScoreFunctionEstimator(toolkit.make_sampler(task, policy), critic),
        toolkit.Objective(lambda mean, *_: mean, [toolkit.Constraint("cost", 0.3, name="fuel")]),
        toolkit.Timescale(torch.optim.SGD(policy.parameters(), 0.3)),
        toolkit.Timescale(torch.optim.SGD(critic.parameters(), 0.5)),
        [multiplier],
    )
    for update in range(400):
        learner.update(4000, seed=update)
    # A unit of fuel buys a unit of reward, so that is its price.
    assert policy.theta.softmax(0)[0].item() == pytest.approx(0.3, abs=0.01)
    assert multiplier.value == pytest.approx(1, abs=0.05)
    unknown = toolkit.Objective(lambda mean, *_: mean, [toolkit.Constraint("cost", 1, name="oil")])
    with pytest.raises(rlrisk.RlriskError, match="'oil' is not among the task's"):
        toolkit.ActorCritic(learner.estimator, unknown, learner.actor, learner.critic)


@pytest.mark.parametrize(
    "problem", ["traffic", partial(gymnasium.make, "Pendulum-v1"), reservoir.make()], ids=type
)
def test_a_sampler_serves_any_problem_and_gradients_reach_the_users_own_parameters(problem):
    task = toolkit.make_task(problem, {"name": "finite-horizon", "horizon": 5}, tail_level=0.2)
    policy, critic = toolkit.NetworkPolicy(task), toolkit.NetworkCritic(task)
    estimator = toolkit.ScoreFunctionEstimator(toolkit.make_sampler(task, policy), critic)
    batch = estimator.collect(200, seed=0)
    mean, _, cvar = estimator.estimate(batch).differentiable()
    assert mean.item() == pytest.approx(batch.rewards.sum() / len(batch.ends))
    assert critic.values(batch.states).shape == (3, 200) and cvar < mean
    cvar.backward()
    assert all(each.grad.any() for each in policy.network.parameters())


def test_a_timescale_follows_torchs_scheduler_and_keeps_its_groups_apart():
    first, second = torch.zeros(1), torch.zeros(1)
    sgd = torch.optim.SGD([{"params": [first]}, {"params": [second], "lr": 4.0}], 1.0)
    halving = torch.optim.lr_scheduler.ExponentialLR(sgd, 0.5)
    timescale = toolkit.Timescale(sgd, halving, [lambda each: each.clamp_(max=6.5)])
    for gain in (1.0, 1.0, 2.0):
        first.grad, second.grad = -torch.ones(1), -torch.ones(1)
        timescale.step(gain=gain)
    assert (first.item(), second.item()) == (1 + 0.5 + 2 * 0.25, 6.5)


def test_a_callback_sees_each_point_and_stops_a_run_that_then_resumes(machine, tmp_path):
    config, points = machine | {"steps": 40_000}, []
    whole = rlrisk.train(config, tmp_path / "whole", callback=points.append)
    assert [point["steps"] for point in points] == sorted({point["steps"] for point in points})
    assert points[-1]["steps"] == whole.summary["steps"] and "variance" in points[0]
    with pytest.warns(rlrisk.RlriskWarning, match="callback stopped"):
        early = rlrisk.train(config, tmp_path / "run", callback=lambda p: p["steps"] > 10_000)
    assert 10_000 < early.summary["steps"] < 11_000 and not (early.path / "summary.json").exists()
    assert rlrisk.train(config, early, resume=True).summary["mean"] == whole.summary["mean"]


def test_every_public_part_is_documented():
    page = (ROOT / "docs" / "toolkit.md").read_text(encoding="utf-8")
    for name in toolkit.__all__:
        assert f"`{name}" in page and len(getattr(toolkit, name).__doc__) > 150, name


@pytest.mark.parametrize(("aversion", "hard"), [(0.02, (1, 1)), (0.2, (0, 0))])
def test_a_config_names_an_objective_of_ones_own(tmp_path, aversion, hard):
    grid = np.meshgrid(*[np.linspace(0, 1, 101)] * 2)
    means, variances = machine_moments(*grid)
    best = (means - aversion * variances).max()
    mean, variance = machine_moments(*hard)
    assert mean - aversion * variance == pytest.approx(best)
    config = ROOT / "examples" / "own_objective.yaml"
    run = rlrisk.train(config, tmp_path / "run", overrides={"objective.aversion": aversion})
    assert run.summary["mean"] - aversion * run.summary["variance"] > best - 0.01 * WIDTH
    assert rlrisk.evaluate(run, steps=1000)[0]["exact_mean"] == run.summary["mean"]


class Steady(toolkit.Objective):
    def __init__(self, most: float):
        super().__init__(lambda mean, _: mean, [toolkit.Constraint("variance", most)])


class Rooted(toolkit.Objective):
    def __init__(self):
        super().__init__(lambda mean, variance: mean - np.sqrt(variance))


def test_an_own_objective_gets_verdicts_on_its_constraints_or_a_clear_refusal(machine, tmp_path):
    objective = {"name": f"{__name__}:Steady", "most": 0.05}
    summary = rlrisk.train(machine | {"objective": objective, "steps": 1e5}, tmp_path / "a").summary
    assert (summary["limit"], summary["verdict"]) == ("variance ≤ 0.05", "violated")
    with pytest.raises(rlrisk.RlriskError, match="plain arithmetic"):
        rlrisk.train(machine | {"objective": f"{__name__}:Rooted"}, tmp_path / "b")


@pytest.mark.parametrize("criterion", ["episodic", {"name": "discounted", "gamma": 0.999}])
def test_the_first_batch_has_about_the_steps_asked_for(criterion):
    task = toolkit.make_task({"name": "gymnasium", "id": "CartPole-v1"}, criterion)
    torch.manual_seed(0)
    sampler = toolkit.make_sampler(task, toolkit.NetworkPolicy(task))
    estimator = toolkit.ScoreFunctionEstimator(sampler, toolkit.NetworkCritic(task))
    batch = estimator.collect(2000, seed=0)
    assert len(batch.rewards) == batch.ends[-1] == pytest.approx(2000, rel=0.1)
    starts = batch.states.raw_rows()[np.r_[0, batch.ends[:-1]]]
    assert len(np.unique(starts, axis=0)) == len(starts) and not starts[:, -1].any()
