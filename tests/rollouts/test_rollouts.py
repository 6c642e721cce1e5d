import threading

import numpy as np
import pytest
import torch

from rlrisk.compiled.threads import own_threads
from rlrisk.config.loading import load_config
from rlrisk.estimators.intervals import mean_interval
from rlrisk.estimators.scores import weighted_scores
from rlrisk.models.features import Features, linear
from rlrisk.rollouts.measuring import measure
from rlrisk.runs.methods import make_method
from rlrisk.runs.setup import set_up
from rlrisk.tabular.exact.moments import policy_table
from tests.helpers import CRITERIA, HEADER, model_of, sampler_for, small_sampler, true_moments


@pytest.mark.parametrize("offset", [0.0, 0.2])
@pytest.mark.parametrize("kind", CRITERIA)
def test_simulation_agrees_with_the_exact_moments(tmp_path, kind, offset):
    model, sampler = small_sampler(kind, tmp_path, offset)
    outcomes = measure(sampler, sampler.policy.theta_array, 1_000_000, seed=0).outcomes
    sampled = (outcomes.values, outcomes.variance_terms)
    for terms, truth in zip(sampled, true_moments(model, sampler).tolist(), strict=True):
        _, low, high = mean_interval(terms, confidence=0.9999)
        assert low < truth < high < low + 0.05 * truth


def test_a_huge_constant_in_the_rewards_does_not_swamp_the_variance(tmp_path):
    model = model_of(HEADER + "s,a,s,0.5,1000000001\ns,a,s,0.5,999999999\n", tmp_path)
    for kind, variance in (("average", 1), ("discounted", 1 / (1 - 0.64)), ("normalised", 5)):
        sampler = sampler_for(model, CRITERIA[kind])
        outcomes = measure(sampler, sampler.policy.theta_array, 2_000_000, seed=0).outcomes
        assert outcomes.variance == pytest.approx(variance, rel=0.03)
        assert true_moments(model, sampler)[1].item() == pytest.approx(variance, rel=1e-5)


def test_policies_measured_with_one_seed_share_their_luck(tmp_path):
    _, sampler = small_sampler("finite-horizon", tmp_path)
    theta = sampler.policy.theta_array
    nudged = theta + 0.01 * np.cos(np.arange(len(theta)))[:, None]
    first, same, other = (
        measure(sampler, each, 30_000, seed).outcomes.values[:5000]
        for each, seed in ((theta, 0), (nudged, 0), (theta, 1))
    )
    assert np.mean(first == same) > 0.95 > 0.2 > np.mean(first == other)


def test_the_offset_policy_is_that_of_remark_14(tmp_path):
    model, plain = small_sampler("average", tmp_path)
    _, offset = small_sampler("average", tmp_path, offset=0.1)
    probs = policy_table(model, plain.policy).detach().numpy()[0]
    expected = (probs + 0.1) / np.array([1.2, 1.2, 1.3, 1.3, 1.3])
    np.testing.assert_allclose(policy_table(model, offset.policy).detach()[0], expected)


@pytest.mark.parametrize("offset", [0.0, 0.1])
def test_one_legal_action_among_1400_is_taken_with_finite_gradients(tmp_path, offset):
    rows = "narrow,a7,wide,1,1\n" + "".join(f"wide,a{i},narrow,1,0\n" for i in range(1400))
    sampler = sampler_for(model_of(HEADER + rows, tmp_path), CRITERIA["average"], offset)
    batch = sampler.transitions(200, 200, seed=0)
    log_prob = sampler.policy.log_prob(batch.choices, batch.actions)
    log_prob.sum().backward()
    assert not batch.actions[::2].any()
    np.testing.assert_allclose(log_prob[::2].detach(), 0, atol=1e-12)
    assert sampler.policy.theta.grad.isfinite().all()


def test_extreme_logits_do_not_overflow_the_sampler(tmp_path):
    model = model_of(HEADER + "s,a,s,1,0\ns,b,s,1,1\ns,c,s,1,2\n", tmp_path)
    sampler = sampler_for(model, CRITERIA["average"])
    sampler.policy.theta_array[:, 0] = [-5000, 5000, 5000]
    assert measure(sampler, sampler.policy.theta_array, 100_000, 0).outcomes.mean == pytest.approx(
        1.5, abs=0.01
    )


def test_the_compiled_product_has_the_right_gradient():
    random = np.random.default_rng(0)
    features = Features(random.integers(0, 4, 12), random.normal(size=(12, 3)))
    weight = torch.tensor(random.normal(size=(4, 3)), requires_grad=True)
    expected = (weight[features.blocks] * torch.from_numpy(features.values)).sum(1)
    torch.testing.assert_close(linear(weight, features, 2), expected.view(-1, 2).T)
    assert torch.autograd.gradcheck(lambda w: linear(w, features, 2), weight)


@pytest.mark.parametrize("offset", [0.0, 0.2])
@pytest.mark.parametrize("problem", ["traffic", "parking", "inventory"])
def test_the_closed_form_score_is_autograds(problem, offset):
    criterion = {"name": "finite-horizon", "horizon": 4}
    config = {"problem": problem, "criterion": criterion, "policy": {"offset": offset}}
    sampler, random = set_up(load_config(config)).sampler, np.random.default_rng(0)
    policy = sampler.policy
    policy.theta_array[:] = random.normal(size=policy.theta_array.shape)
    batch = sampler.transitions(600, 4, seed=0)
    weights, mix = random.normal(size=(2, len(batch.rewards))), torch.tensor([1.0, -2.0]).double()
    by_autograd = torch.from_numpy(weights) @ policy.log_prob(batch.choices, batch.actions)
    expected, found = (
        torch.autograd.grad(mix @ each, policy.theta)[0]
        for each in (by_autograd, weighted_scores(policy, batch, weights))
    )
    assert expected.any()
    torch.testing.assert_close(found, expected)
    batch = sampler.transitions(600, 4, seed=0, scores_only=True)
    assert problem != "traffic" or batch.scores is not None
    (condensed,) = torch.autograd.grad(mix @ weighted_scores(policy, batch, weights), policy.theta)
    torch.testing.assert_close(condensed, expected)


@pytest.mark.parametrize(
    "overrides",
    [
        {"algorithm.batch": 20_000},
        {"algorithm.batch": 20_000, "criterion": "average", "objective": "mean"},
        {"algorithm": "spsa", "algorithm.perturbations": 50},
        {"algorithm": {"name": "ppo", "batch": 2200, "minibatches": 1}, "policy": "mlp"},
    ],
    ids=["trajectories", "chains", "totals", "network"],
)
def test_results_do_not_depend_on_the_number_of_threads(overrides, monkeypatch):
    started, trained = [], []
    start = threading.Thread.start
    monkeypatch.setattr(threading.Thread, "start", lambda self: started.append(start(self)))
    for threads in (1, 3):
        setup = set_up(load_config("traffic-limited", {"steps": 100_000} | overrides))
        torch.set_num_threads(threads)
        try:
            with own_threads():
                method = make_method(setup)
                statistics = [method.update().statistics for _ in range(3)]
                signals = measure(setup.sampler, setup.policy.theta_array, 20_000, 0).signals
        finally:
            torch.set_num_threads(1)
        trained.append((statistics, signals, setup.policy.theta_array.tolist()))
        assert bool(started) == (threads > 1)
    assert trained[0] == trained[1]
