"""Every estimator, averaged, against the exact derivative."""

from functools import partial

import numpy as np
import pytest
import torch

from rlrisk.estimators.evaluators import TemporalDifferenceEvaluator
from rlrisk.objectives.criteria import Criterion
from rlrisk.optim.newton import NewtonPreconditioner
from rlrisk.optim.schedules import step_size
from rlrisk.optim.timescale import Timescale
from rlrisk.runs.learners import perturbation_estimator
from rlrisk.runs.timescales import timescale_of
from rlrisk.settings.algorithms import HessianSettings
from rlrisk.tabular.exact.moments import exact_moments
from tests.helpers import (
    CRITERIA,
    HEADER,
    MACHINE_CSV,
    algorithm_settings,
    assert_unbiased,
    estimates,
    jacobian,
    model_of,
    sampler_for,
    score_estimator,
    small_sampler,
    true_moments,
)


def gradient_samples(estimator, steps, repeats, first_seed=100, critic=None):
    found = estimates(estimator, steps, range(first_seed, first_seed + repeats), critic)
    return [jacobian(each.surrogate(), estimator.sampler.policy.theta) for each in found]


@pytest.mark.parametrize(("trace", "offset"), [(0.0, 0.0), (0.7, 0.1)])
@pytest.mark.parametrize("kind", CRITERIA)
@pytest.mark.quick_sample("average-0.7-0.1")
def test_actor_critic_gradients_with_a_learned_critic(tmp_path, kind, trace, offset):
    model, sampler = small_sampler(kind, tmp_path, offset)
    estimator = score_estimator(sampler, gae_lambda=trace, units=(0.0, 2.0))
    gradient_samples(estimator, 10_000, 60, first_seed=0)
    truth = jacobian(true_moments(model, sampler), sampler.policy.theta)
    assert_unbiased(gradient_samples(estimator, 20_000, 80), truth, resolution=0.02)


@pytest.mark.parametrize("kind", ["episodic", "finite-horizon"])
def test_with_a_full_trace_even_a_wrong_critic_gives_no_bias(tmp_path, kind):
    model, sampler = small_sampler(kind, tmp_path)
    estimator = score_estimator(sampler, gae_lambda=1.0, units=(0.0, 2.0))
    frozen = Timescale(torch.optim.SGD(estimator.critic.parameters(), 0.0))
    for weights in estimator.critic.parameters():
        weights.data[:, 0] = torch.arange(len(weights)).cos()
    truth = jacobian(true_moments(model, sampler), sampler.policy.theta)
    assert_unbiased(gradient_samples(estimator, 30_000, 100, critic=frozen), truth, resolution=0.02)


def test_the_critic_treats_a_time_limit_as_no_end(tmp_path):
    """Reward 1 for ever at γ = 0.9 is worth 10, though trajectories are cut after 5 steps."""

    class CutShort(Criterion):
        def length(self, tail=None):
            return 5

    sampler = sampler_for(model_of(HEADER + "s,a,s,1,1\n", tmp_path), CutShort("discounted", 0.9))
    estimator = score_estimator(sampler)
    *_, last = estimates(estimator, 50, range(150))
    assert estimator.critic.value.item() == pytest.approx(10, abs=1e-3)
    assert last.statistics[0] == pytest.approx(10, abs=1e-3)


def perturbation(sampler, kind, **settings):
    return perturbation_estimator(algorithm_settings(kind, **settings), sampler, 0)


@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        *((kind, {"name": name}) for kind in CRITERIA for name in ("spsa", "sf")),
        ("episodic", {"name": "spsa-newton"}),
        ("episodic", {"name": "spsa", "hadamard": True}),
        ("episodic", {"name": "sf", "hadamard": True}),
        ("episodic", {"name": "spsa", "form": "one-sided"}),
        ("episodic", {"name": "sf", "form": "one-sided", "common_random_numbers": False}),
        ("episodic", {"name": "spsa", "form": "one-simulation"}),
    ],
    ids=str,
)
@pytest.mark.quick_sample("average-{'name': 'sf'}")
def test_perturbation_gradients(tmp_path, kind, settings):
    model, sampler = small_sampler(kind, tmp_path)
    estimator = perturbation(sampler, kind, size=0.15, **settings)
    truth = jacobian(true_moments(model, sampler), sampler.policy.theta)
    # Symmetric perturbations leave a bias of order β² times third derivatives, which for a
    # softmax are no larger than the first.
    bias = 0.15**2 * np.abs(truth).max(1, keepdims=True)
    steps = 200_000 if settings.get("common_random_numbers", True) else 600_000
    assert_unbiased(gradient_samples(estimator, steps, 50), truth, bias, resolution=0.06)


@pytest.mark.parametrize("form", ["one-sided", "two-sided"])
@pytest.mark.parametrize("name", ["spsa-newton", "sf-newton"])
@pytest.mark.quick_sample()
def test_hessians_of_the_lagrangian(tmp_path, name, form):
    model = model_of(HEADER + "s,a,end,1,0\ns,b,s,.5,2\ns,b,end,.5,1\ns,c,end,1,3\n", tmp_path)
    sampler = sampler_for(model, CRITERIA["episodic"])
    theta, size = sampler.policy.theta, 0.3 if name == "sf-newton" else 0.2

    def lagrangian(mean, variance):
        return 0.5 * variance - mean

    def exact(flat):
        return lagrangian(*exact_moments(model, sampler.criterion, flat.softmax(0)[None]))

    truth = torch.autograd.functional.hessian(exact, theta.detach().view(-1)).numpy()
    estimator = perturbation(sampler, "episodic", name=name, form=form, size=size)
    samples = [estimator.estimate(500_000, n, 1.0).hessian(lagrangian).numpy() for n in range(60)]
    bias = size**2 * np.abs(truth).max()
    assert_unbiased(np.reshape(samples, (60, -1)), truth.ravel(), bias, resolution=0.05)

    averaging = NewtonPreconditioner(
        torch.zeros(3),
        (-1, 1),
        partial(timescale_of, HessianSettings(schedule="power", rate=1, exponent=1)),
        0.5,
    )
    for sample in samples:
        averaging.update(torch.from_numpy(sample), progress=0.0)
    np.testing.assert_allclose(averaging.hessian, np.mean(samples, axis=0))


@pytest.mark.parametrize("kind", CRITERIA)
@pytest.mark.quick_sample("average")
def test_the_printed_td_critic_finds_the_exact_moments(tmp_path, kind):
    model = small_sampler(kind, tmp_path)[0].starting_from({"a": 1.0})
    sampler = sampler_for(model, CRITERIA[kind])
    settings = algorithm_settings(kind, name="spsa", evaluation="td")
    schedule = partial(step_size, settings.critic)
    evaluate = TemporalDifferenceEvaluator(sampler, schedule, None, simulations=40)
    thetas = np.tile(sampler.policy.theta_array.ravel(), (1, 40, 1))
    found = evaluate(thetas, np.arange(40)[None], 200_000, 0.0)
    samples = found.each[:, 0].T
    assert_unbiased(samples, true_moments(model, sampler).detach(), resolution=0.01)


@pytest.mark.quick_sample()
def test_gradients_from_the_td_critic(tmp_path):
    model = model_of(MACHINE_CSV, tmp_path)
    sampler = sampler_for(model, CRITERIA["discounted"])
    settings = {"name": "spsa", "evaluation": "td", "length": 20_000, "size": 0.15}
    truth = jacobian(true_moments(model, sampler), sampler.policy.theta)
    samples = gradient_samples(perturbation(sampler, "discounted", **settings), 0, 100)
    assert_unbiased(samples, truth, 0.15**2 * np.abs(truth).max(1, keepdims=True))


def test_trajectories_grow_as_in_remark_3(tmp_path):
    sampler = sampler_for(model_of(MACHINE_CSV, tmp_path), CRITERIA["discounted"])
    settings = {"form": "one-sided", "perturbations": 1, "length": 100, "length_growth": 0.5}
    estimator = perturbation(sampler, "discounted", name="spsa", evaluation="td", **settings)
    assert [estimator.estimate(0, n, 0.0).steps for n in range(4)] == [200, 282, 346, 400]
