import numpy as np
import pytest

import rlrisk
from benchmarks.judging import prepared, trained
from benchmarks.random_models import random_model, write_model
from benchmarks.weighted_cost_paper import PARKING, SCHEMES, ending, gradient_samples
from rlrisk import RlriskError
from rlrisk.config.loading import load_config
from rlrisk.evaluation.assessment import exact_statistics
from rlrisk.papers.weighted_cost import recursion
from rlrisk.runs.setup import set_up
from tests.helpers import (
    ENDING,
    HEADER,
    assert_unbiased,
    jacobian,
    limited,
    policy_rows,
    tabular,
    true_moments,
)


@pytest.mark.parametrize(
    ("theta", "cost"), [(35, 35.8620), (100, 81.2817), (35.79, 35.8457), (43.52, 37.1935)]
)
def test_the_logistic_threshold_has_its_known_cost(theta, cost):
    setup = set_up(load_config(PARKING, {"policy.initial": theta}))
    assert exact_statistics(setup).mean.estimate == pytest.approx(cost, abs=1e-4)


def test_exact_parks_at_the_first_free_space_from_35(tmp_path):
    run = rlrisk.train(PARKING | {"algorithm": "exact"}, tmp_path)
    assert run.summary["mean"] == pytest.approx(35.7639, abs=1e-4)
    parks = {
        int(r["state"]): float(r["probability"]) for r in policy_rows(run) if r["action"] == "park"
    }
    assert parks == {space: float(space <= 35) for space in range(1, 201)}


@pytest.mark.parametrize("criterion", ["episodic", {"name": "finite-horizon", "horizon": 4}])
def test_the_saved_threshold_is_what_is_sampled_and_listed(criterion, tmp_path):
    problem = {"name": "parking", "spaces": 6, "free_probability": 0.5, "garage_cost": 4}
    config = {"problem": problem, "criterion": criterion, "steps": 4000}
    run = rlrisk.train(config, tmp_path, overrides={"algorithm.actor.rate": 0})
    prob = 1 / (1 + np.exp(5 - 4))
    assert rlrisk.load_policy(run).probabilities(5) == pytest.approx(
        {"park": prob, "drive": 1 - prob}
    )
    rows = [row for row in policy_rows(run) if (row["state"], row["action"]) == ("5", "park")]
    assert [float(row["probability"]) for row in rows[-1:]] == pytest.approx([prob])
    (result,) = rlrisk.evaluate(run, steps=400_000)
    assert result["mean"] == pytest.approx(result["exact_mean"], rel=0.01)


def test_only_the_printed_estimator_is_biased_at_the_best_threshold():
    def gradients(**estimator):
        at = {"policy.initial": 35.79, "steps": 4e6}
        return -gradient_samples(PARKING, at | {f"algorithm.{k}": v for k, v in estimator.items()})

    for samples, expected in (
        (gradients(), 0),
        (gradients(estimator="marbach"), 0),
        (gradients(estimator="printed"), 0.859),
    ):
        error = samples.std() / len(samples) ** 0.5
        assert abs(samples.mean() - expected) < 4 * error < 0.3


@pytest.mark.parametrize("estimator", ["sampled", "marbach"])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_steps_follow_the_exact_gradient(scheme, estimator, tmp_path):
    config = tabular(ENDING, tmp_path, "episodic", steps=500_000)
    config["problem"]["start"] = {"a": 0.7, "b": 0.3}
    setup = set_up(load_config(config))
    truth = jacobian(true_moments(setup.problem.model, setup.sampler)[:1], setup.policy.theta)[0]
    chosen = {"algorithm.name": scheme, "algorithm.estimator": estimator}
    assert_unbiased(gradient_samples(config, chosen), truth)


def test_each_scheme_moves_theta_at_its_own_times():
    def counts(scheme):
        _, method = prepared(f"papers/{scheme}", {"steps": 5000})
        while method.learning:
            method.update()
        return method.memory.counts[[recursion.EPOCHS, recursion.EPISODES]]

    epochs, elapsed = 0, 0.0
    for k in range(1, 5001):
        elapsed += 20 / k**0.602
        if elapsed >= 22 / (epochs + 1) ** 0.547:
            epochs, elapsed = epochs + 1, 0.0
    assert counts("two-timescale")[0] == epochs
    assert counts("every-update")[0] == 5000
    assert np.ptp(counts("regenerative")) == 0


def test_theta_waits_for_the_end_of_an_epoch():
    def threshold(rate):
        return ending("papers/two-timescale", {"steps": 20_000, "algorithm.epoch.rate": rate})[0]

    assert threshold(1e6) == 100 != threshold(22)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_each_scheme_finds_the_threshold(scheme):
    assert ending(PARKING, {"algorithm": scheme, "steps": 5e6})[1] <= 36.0


def test_defaults_suit_a_table_at_any_scale(tmp_path):
    path = write_model(random_model(20_001, 5, 10, ending=0.2), tmp_path / "model.csv")
    config = {"problem": {"name": "tabular", "path": path}, "criterion": "episodic"}
    best = rlrisk.train(config | {"algorithm": "exact"}, tmp_path / "run").summary["mean"]
    first = exact_statistics(set_up(load_config(config))).mean.estimate
    setup = trained(config, {"algorithm": "two-timescale", "steps": 2e6})
    assert best - exact_statistics(setup).mean.estimate < 0.02 * (best - first)


def test_a_large_final_reward_does_not_hide_a_small_difference(tmp_path):
    text = HEADER + "a,low,b,1,0\na,high,b,1,1\nb,go,b,0.5,0\nb,go,end,0.5,1e6\n"
    setup = trained(tabular(text, tmp_path, "episodic", algorithm="every-update", steps=100_000))
    assert exact_statistics(setup).mean.estimate > 1e6 + 0.98


def test_an_endless_episode_is_cut(tmp_path):
    text = HEADER + "a,stay,a,1,-1\na,wait,a,0.9999999,-2\na,wait,end,0.0000001,0\n"
    criterion = {"name": "episodic", "max_steps": 5}
    setup = trained(tabular(text, tmp_path, criterion, algorithm="regenerative", steps=50_000))
    assert setup.policy.theta_array[0] > setup.policy.theta_array[1] + 4


@pytest.mark.quick_sample()
def test_actor_critic_holds_a_variance_bound_on_a_threshold():
    small = {"name": "parking", "spaces": 30, "free_probability": 0.25, "garage_cost": 25}
    config = PARKING | {"problem": small, "objective": limited(25)}
    setup, within = set_up(load_config(config)), []
    for theta in np.arange(6, 16, 0.1):
        setup.policy.theta_array[:] = theta
        statistics = exact_statistics(setup)
        within += [statistics.mean.estimate] * (statistics.variance.estimate <= 25)
    _, cost, variance = ending(config, {"steps": 2e6})
    assert variance <= 25 * 1.02 and cost <= 1.04 * min(within)


def test_a_divergence_stops_training(tmp_path):
    config = tabular(ENDING, tmp_path, "episodic", algorithm="every-update", steps=5000)
    with pytest.raises(RlriskError, match="θ is not finite"):
        trained(config, {"algorithm.normalise": False, "algorithm.actor.rate": 1e308})


@pytest.mark.parametrize(
    ("overrides", "expected"),
    [
        ({"criterion": "discounted"}, "is for criterion 'episodic'"),
        ({"objective": "sharpe"}, "cannot learn 'sharpe'"),
        ({"constraints": {"fuel": 1}}, "cannot hold constraints"),
        ({"policy.offset": 0.1}, "Remove policy.offset"),
        ({"algorithm.actor.optimiser": "adam"}, "should be 'sgd'"),
        ({"algorithm": "exact", "problem.features": "threshold"}, "features to table"),
    ],
)
def test_what_would_be_ignored_is_refused(overrides, expected):
    with pytest.raises(RlriskError, match=expected):
        load_config(PARKING | {"algorithm": "regenerative"}, overrides)
