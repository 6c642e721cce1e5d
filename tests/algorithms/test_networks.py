"""Neural policies: their gradients, what they learn, and what is saved."""

import json
import subprocess
import sys

import numpy as np
import pytest
import torch
from torch import nn

import rlrisk
from rlrisk.cli import main
from rlrisk.config.loading import load_config
from rlrisk.problems.simulator_env import shown
from rlrisk.rollouts.measuring import measure
from rlrisk.runs.methods import make_method
from rlrisk.runs.setup import set_up
from rlrisk.tabular.exact.moments import exact_moments
from tests.environments import Aim, Needle, Nested, own
from tests.helpers import (
    CONTINUING,
    ENDING,
    HEADER,
    MACHINE_CSV,
    assert_unbiased,
    estimates,
    jacobian,
    limited,
    tabular,
)

CRITERIA = {
    "average": "average",
    "discounted": {"name": "discounted", "gamma": 0.7},
    "normalised": {"name": "discounted", "gamma": 0.7, "variance": "normalised"},
    "episodic": "episodic",
    "finite-horizon": {"name": "finite-horizon", "horizon": 3},
}


def small_network(kind, folder, **algorithm):
    algorithm = {"name": "actor-critic"} | algorithm
    text = CONTINUING if kind == "average" else ENDING
    policy = {"name": "mlp", "hidden": [3], "normalise": False}
    config = tabular(text, folder, CRITERIA[kind], policy=policy, algorithm=algorithm, steps=1e5)
    setup = set_up(load_config(config))
    setup.policy.set_theta(0.7 * np.sin(1 + 2 * np.arange(len(setup.policy.theta_array))))
    return setup


def true_moments(setup):
    policy, model = setup.policy, setup.problem.model
    states, masks = shown(setup.problem, policy.spaces, np.array([[0.0], [1.0]]))
    rows = []
    for stage in range(setup.criterion.stages):
        seen = policy.seen(np.c_[states, [stage] * 2, [0, 0]], masks)
        logits, legal = policy.distribution(seen).outputs, torch.from_numpy(masks)
        rows.append(logits.where(legal, -torch.inf).softmax(1)[legal])
    return torch.stack(exact_moments(model, setup.criterion, torch.stack(rows).double()))


@pytest.mark.parametrize("kind", CRITERIA)
@pytest.mark.quick_sample()
def test_stepped_rollouts_and_gradients_agree_with_the_exact_ones(tmp_path, kind):
    setup = small_network(kind, tmp_path)
    truth, theta = true_moments(setup), setup.policy.trained_parameters()
    terms = measure(setup.sampler, setup.policy.theta_array, 200_000, seed=0).outcomes.terms(None)
    assert_unbiased(terms.T, truth.detach(), resolution=0.02)
    learner = make_method(setup).learner
    list(estimates(learner.estimator, 1000, range(40), learner.critic))
    found = estimates(learner.estimator, 8000, range(40, 65), learner.critic)
    samples = [jacobian(each.surrogate(), theta) for each in found]
    assert_unbiased(samples, jacobian(truth, theta), resolution=0.05)


@pytest.mark.quick_sample()
def test_perturbed_networks_give_the_exact_gradient(tmp_path):
    setup = small_network("episodic", tmp_path, name="spsa", size=0.1)
    estimator, theta = make_method(setup).learner.estimator, setup.policy.trained_parameters()
    truth = jacobian(true_moments(setup), theta)
    samples = [jacobian(estimator.estimate(40_000, n, 1.0).surrogate(), theta) for n in range(20)]
    assert_unbiased(samples, truth, 0.05 * np.abs(truth).max(1, keepdims=True), resolution=0.15)


@pytest.mark.parametrize(("policy", "steps"), [("mlp", 4e5), ("linear", 2e6)])
@pytest.mark.quick_sample("linear")
def test_ppo_holds_the_machine_within_a_variance_of_4(tmp_path, policy, steps):
    config = tabular(MACHINE_CSV, tmp_path, objective=limited(4), algorithm="ppo", policy=policy)
    summary = rlrisk.train(config | {"steps": steps}, tmp_path / "run").summary
    assert summary["exact"]
    assert summary["mean"] >= 1.11125 - 0.05 * (1.444444 - 0.875)
    assert summary["variance"] <= 4.08


@pytest.mark.quick_sample()
def test_seeing_the_accumulated_reward_beats_every_stationary_policy(tmp_path):
    """Take a sure 1, or toss a fair coin for 0 or 2 and then take or leave a bonus of 2.

    Taking the bonus with the chance p after 0 and q after 2 gives the mean 1 + p + q and the
    variance 2 + 2p + 6q − (1 + p + q)². Within 0.5 the best is p = 1 and q = 1 − √0.5, for a mean
    of 2.293. With p = q the variance is at least 1, so a blind policy must mostly take the sure 1.
    """
    rows = ["start,sure,end,1,1", "start,toss,bonus,.5,0", "start,toss,bonus,.5,2"]
    rows += ["bonus,take,end,1,2", "bonus,leave,end,1,0"]
    config = tabular(HEADER + "\n".join(rows), tmp_path, "episodic", objective=limited(0.5))
    blind = rlrisk.train(config | {"algorithm": "exact"}, tmp_path / "blind").summary
    assert (blind["verdict"], blind["mean"]) == ("met", pytest.approx(1.219, abs=1e-3))
    seeing = {"algorithm": "ppo", "policy": {"name": "mlp", "accumulated": True}, "steps": 4e5}
    policy = rlrisk.load_policy(rlrisk.train(config | seeing, tmp_path / "seeing"))
    toss = policy.probabilities("start", accumulated=0)["toss"]
    p, q = (policy.probabilities("bonus", 1, accumulated=paid)["take"] for paid in (0, 2))
    mean = 1 + toss * (p + q)
    assert 1 + toss * (1 + 2 * p + 6 * q) - mean**2 <= 1.02 * 0.5
    assert mean >= 3 - 0.5**0.5 - 0.1


def run_elsewhere(program, *inputs):
    """The exported program's outputs, in a process that cannot import rlrisk."""
    script = (
        "import json, sys; sys.modules['rlrisk'] = None; import torch; "
        "inputs = map(torch.tensor, json.loads(sys.argv[2])); "
        "print(torch.export.load(sys.argv[1]).module()(*inputs).tolist())"
    )
    words = [sys.executable, "-c", script, program, json.dumps(inputs)]
    return json.loads(subprocess.run(words, capture_output=True, check=True).stdout)


@pytest.mark.quick_sample()
def test_nested_observations_and_several_choices(tmp_path):
    run = rlrisk.train(own(Nested, steps=12_000, algorithm={"batch": 500}), tmp_path)
    assert run.summary["mean"] > 1.9
    observation = {"colour": -1, "more": (np.array([[1000.001]]), [1, 2])}
    policy = rlrisk.load_policy(run, seed=0)
    assert policy.act(observation).tolist() == [-1, 6]
    # Halfway between the two trained numbers, the answer rests wholly on the normaliser.
    colours, sides = policy.probabilities(observation | {"more": ([[1000.0]], [1, 2])})
    assert list(sides) == [5, 6]
    ((exported_colours, exported_sides),) = run_elsewhere(rlrisk.export(run), [[-1, 1000.0, 1, 2]])
    assert exported_colours == pytest.approx(list(colours.values()), abs=1e-5)
    assert exported_sides == pytest.approx([*sides.values(), 0], abs=1e-5)


class Own(nn.Module):
    def __init__(self, inputs, outputs):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(inputs, 8), nn.Dropout(), nn.Linear(8, outputs))

    def forward(self, inputs):
        return self.layers(inputs)


@pytest.mark.parametrize(
    ("algorithm", "policy", "steps"),
    [
        ({"name": "ppo", "batch": 500}, {"module": Own, "critic_module": Own}, 20_000),
        ("actor-critic", "linear", 30_000),
        ("sf", "linear", 50_000),
    ],
    ids=["own module", "actor-critic", "sf"],
)
@pytest.mark.quick_sample()
def test_continuous_actions(tmp_path, algorithm, policy, steps):
    run = rlrisk.train(own(Aim, algorithm=algorithm, policy=policy, steps=steps), tmp_path)
    saved = rlrisk.load_policy(run)
    found = [saved.probabilities([x]) for x in (-0.5, 0.5)]
    assert [each["mean"].item() for each in found] == pytest.approx([17.5, 22.5], abs=0.5)
    assert Aim.action_space.contains(saved.act([0.0]))
    means, stds = torch.export.load(rlrisk.export(run)).module()(torch.tensor([[0.5]]))
    assert [means.item(), stds.item()] == pytest.approx([v.item() for v in found[1].values()])


@pytest.mark.parametrize("case", ["mask", "table", "traffic", "past"])
@pytest.mark.quick_sample("table")
def test_an_exported_policy_gives_the_saved_ones_chances(tmp_path, case):
    horizon = {"name": "finite-horizon", "horizon": 3}
    past = {"name": "mlp", "accumulated": True}
    queues = np.arange(32.0) % 5
    config, state, options, inputs = {
        "mask": (own(Needle), [7.0], {"mask": np.arange(1400) < 3}, [[7.0], np.arange(1400) < 3]),
        "table": (tabular(MACHINE_CSV, tmp_path, horizon), "worn", {"stage": 2}, [[1.0, 2]]),
        "traffic": ("traffic-neutral", queues, {}, [queues.astype(np.float32)]),
        "past": (
            tabular(MACHINE_CSV.replace("reward", "cost"), tmp_path, "discounted", policy=past),
            "worn",
            {"stage": 2, "accumulated": 3.0},
            [[1.0, 2, 3]],
        ),
    }[case]
    run = rlrisk.train(config, tmp_path / "run", overrides={"steps": 3000})
    assert main(["export", str(run.path), "--out", str(tmp_path / "out.pt2")]) == 0
    program = torch.export.load(tmp_path / "out.pt2").module()
    found = program(*(torch.tensor(each)[None] for each in inputs)).ravel()
    saved = rlrisk.load_policy(run).probabilities(state, **options)
    probs = [p for head in (saved if case == "traffic" else [saved]) for p in head.values()]
    assert found[: len(probs)].tolist() == pytest.approx(probs, abs=1e-6)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"device": "cuda:7"}, "device 'cuda:7' cannot be used"),
        ({"policy.module": lambda inputs, outputs: nn.Linear(inputs, 9)}, r"gave \[3, 9\]"),
        ({"policy.module": nn.Linear(4, 2)}, "give its class"),
        ({"algorithm": "exact"}, "needs a table of transitions"),
    ],
)
def test_settings_that_cannot_work_are_refused(tmp_path, overrides, message):
    with pytest.raises(rlrisk.RlriskError, match=message):
        rlrisk.train("cartpole", tmp_path / "run", overrides=overrides)
    assert not (tmp_path / "run").exists()


@pytest.mark.quick_sample()
def test_a_network_trains_on_a_5_by_5_grid(tmp_path):
    overrides = {"problem.rows": 5, "problem.columns": 5, "objective": "mean"}
    first, later = (
        rlrisk.train(
            "traffic-neural", tmp_path / str(steps), overrides=overrides | {"steps": steps}
        )
        for steps in (1, 60_000)
    )
    assert later.summary["mean_interval"][1] < 0.8 * first.summary["mean_interval"][0]
