import base64
import re
from itertools import product
from xml.etree import ElementTree

import numpy as np
import pytest
import torch
from scipy import linalg

import rlrisk
from benchmarks.finite_horizon import exact_mean, stage_costs, trained
from rlrisk.config.loading import load_config
from rlrisk.domains.flow_control.exact import backward_induction, transition_matrix
from rlrisk.evaluation.assessment import assess, exact_statistics
from rlrisk.runs.policy_table import tables_of
from rlrisk.runs.setup import set_up
from tests.helpers import assert_unbiased, limited, policy_rows

SMALL = {"problem.buffer": 10, "problem.period": 1, "criterion.horizon": 3}


def queue_moments(setup):
    return tables_of(setup).exact_statistics()


def flow(**problem):
    return {f"problem.{key}": value for key, value in problem.items()}


def returns(setup, steps):
    return -assess(setup, purpose=5, seed=0, steps=steps).sample.totals.outcomes.values


@pytest.mark.parametrize("buffer", [1, 50, 300])
def test_transitions_are_the_exponential_of_the_generator(buffer):
    overrides = flow(buffer=buffer, max_service_rate=9, start=1) | {"criterion.horizon": 1}
    settings = load_config("flow-control", overrides).problem
    generator = np.diag(np.full(buffer, 3.2), 1) + np.diag(np.full(buffer, 2.5), -1)
    truth = linalg.expm(5 * (generator - np.diag(generator.sum(1))))
    rates, surely = np.tile([3.0, 2.5], (buffer + 1, 1, 1)), np.ones((buffer + 1, 1))
    assert transition_matrix(settings, rates, surely) == pytest.approx(truth, abs=1e-12)
    assert backward_induction(settings, rates[0])[1] == pytest.approx(truth[1] @ range(buffer + 1))


def test_exact_gives_the_known_optima():
    five_rates = trained("papers/flow-control-dp")
    assert exact_mean(five_rates) == pytest.approx(67.596, abs=5e-4)
    assert stage_costs(five_rates)[1::2] == pytest.approx([10.23, 3.68, 3.56, 3.56, 4.52], abs=5e-3)
    for levels in (446, None):
        fine = trained("papers/flow-control-dp", flow(rate_levels=levels))
        assert exact_mean(fine) == pytest.approx(65.887, abs=5e-4)


@pytest.mark.parametrize(
    "problem",
    [
        {},
        {"rate_levels": None, "max_service_rate": 4, "start": {3: 0.5, 10: 0.5}},
        {"rate_levels": 3, "max_service_rate": 4, "period": 150},
    ],
)
@pytest.mark.parametrize("service", ["exponential", "gamma"])
def test_both_event_loops_agree_with_the_exact_model(problem, service):
    """Gamma service with a variation of 1 is exponential, but takes the general loop."""
    overrides = SMALL | flow(**problem) | {"algorithm": "samw"}
    modelled, simulated = (
        set_up(load_config("flow-control", overrides | flow(service=each)))
        for each in ("exponential", service)
    )
    weights = np.random.default_rng(0).uniform(size=modelled.policy.theta_array.shape)
    modelled.policy.theta_array[:] = simulated.policy.theta_array[:] = weights
    reward, variance = queue_moments(modelled)
    costs = returns(simulated, 9000 if "period" in problem else 150_000)
    assert_unbiased(np.c_[costs, (costs + reward) ** 2], [-reward, variance], resolution=0.03)
    assert (queue_moments(simulated) is None) == (service == "gamma")


@pytest.mark.parametrize(
    ("service", "variation"),
    [("deterministic", None), ("gamma", 0.5), ("gamma", 1.5), ("lognormal", 0.7)],
)
def test_other_services_give_the_queue_of_pollaczek_and_khinchine(service, variation):
    queue = flow(service=service, service_variation=variation, rate_levels=None, targets=[0] * 60)
    steady = {"algorithm": {"name": "samw", "policies": [0.8]}, "criterion.horizon": 60}
    setup = trained("flow-control", queue | steady | flow(period=20, start=1) | {"steps": 6000})
    load = 0.5
    length = load + load**2 * (1 + (variation or 0) ** 2) / (2 * (1 - load))
    assert_unbiased(returns(setup, 60_000)[:, None] / 60, [length], bias=0.002, resolution=0.012)


def test_the_risk_search_beats_every_deterministic_policy_of_a_tiny_queue():
    tiny = flow(buffer=2, period=1, rate_levels=2, targets=[1, 2, 1]) | {"criterion.horizon": 3}
    setup, moments = set_up(load_config("papers/flow-control-dp", tiny)), []
    for choices in product((0, 1), repeat=7):
        setup.policy.set_table(np.eye(2)[[choices[0], 0, 0, *choices[1:]]])
        moments.append(queue_moments(setup))
    rewards, variances = np.array(moments).T
    for bound in np.linspace(variances.min(), variances[rewards.argmax()], 5)[1:-1]:
        found = queue_moments(
            trained("papers/flow-control-dp", tiny | {"objective": limited(bound)})
        )
        assert found[1] <= bound and found[0] >= rewards[variances <= bound].max() - 1e-9
    least = queue_moments(trained("papers/flow-control-dp", tiny | {"objective": "min-variance"}))
    assert least[1] == pytest.approx(variances.min())


@pytest.mark.quick_sample()
def test_the_actor_critic_holds_a_bound_that_binds():
    neutral = exact_statistics(trained("papers/flow-control-dp", SMALL))
    goal = SMALL | {"objective": limited(0.8 * neutral.variance.estimate)}
    best = exact_mean(trained("papers/flow-control-dp", goal))
    learned = trained("flow-control", goal | {"algorithm": "actor-critic", "steps": 3e6})
    assert queue_moments(learned)[1] <= 0.8 * neutral.variance.estimate
    assert neutral.mean.estimate < exact_mean(learned) < 1.03 * best


def test_spsa_trades_cost_against_spread_on_the_gap_features():
    goal = SMALL | {"objective": "mean-std", "steps": 5e5}
    setups = [trained("flow-control", goal | {"algorithm": name}) for name in ("exact", "spsa")]
    best, learned = (variance**0.5 - reward for reward, variance in map(queue_moments, setups))
    assert best < learned < 1.03 * best and setups[1].policy.theta_array.shape == (3, 3)


@pytest.mark.quick_sample()
def test_runs_with_discrete_and_continuous_rates_share_a_report(tmp_path):
    names = ("exact", "aca", "spsa")
    overrides = SMALL | flow(max_service_rate=3) | {"steps": 12_000}
    runs = [
        rlrisk.train("flow-control", tmp_path / name, overrides=overrides | {"algorithm": name})
        for name in names
    ]
    results = rlrisk.evaluate(runs, tmp_path / "out", steps=90_000)
    for run, result in zip(runs, results, strict=True):
        assert run.summary["exact"] and run.summary["mean"] == result["exact_mean"]
        width = np.ptp(result["mean_interval"])
        assert result["mean"] == pytest.approx(result["exact_mean"], abs=width)
        rows = [row for row in policy_rows(run) if (row["stage"], row["state"]) == ("1", "7")]
        probs = rlrisk.load_policy(run).probabilities(7, stage=1)
        assert [float(row["probability"]) for row in rows] == pytest.approx(list(probs.values()))
    row = next(row for row in policy_rows(runs[1]) if (row["stage"], row["state"]) == ("1", "7"))
    rates = rlrisk.load_policy(runs[1]).act("7", stage=1)
    assert rates == pytest.approx([float(rate) for rate in row["action"].split()])
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    for name, number in product(names, (1, 2)):
        image = re.search(rf'Policy: {name}, number {number}[^"]*" src="[^,]*,(.*?)"', page)[1]
        assert {"stage", "mean action"} <= set(
            ElementTree.fromstring(base64.b64decode(image)).itertext()
        )
    with pytest.raises(rlrisk.RlriskError, match="Give a queue length from 0 to 10"):
        rlrisk.load_policy(runs[1]).act(11)


def test_a_network_on_the_queue_is_judged_exactly(tmp_path):
    overrides = SMALL | {
        "algorithm": "ppo",
        "policy": {"name": "mlp", "hidden": [8]},
        "steps": 20_000,
    }
    run = rlrisk.train("flow-control", tmp_path / "run", overrides=overrides)
    result = rlrisk.evaluate(run, steps=60_000)[0]
    assert result["mean"] == pytest.approx(run.summary["mean"], abs=np.ptp(result["mean_interval"]))
    listed = [float(row["probability"]) for row in policy_rows(run)[-5:]]
    probs = rlrisk.load_policy(run).probabilities(10, stage=2)
    assert run.summary["exact"] and listed == pytest.approx(list(probs.values()), abs=1e-6)


def test_a_queue_with_no_model_is_learned_and_measured_by_simulation(tmp_path):
    overrides = {"problem.service": "deterministic", "algorithm": "aca", "steps": 400_000}
    summary = rlrisk.train("flow-control", tmp_path / "run", overrides=overrides).summary
    # Steadier service lets the source track its targets better than any policy can at 65.887.
    assert not summary["exact"] and summary["mean_interval"][1] < 63


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"criterion": "average"}, "needs criterion"),
        (flow(targets=[1, 2]), "2 entries and criterion.horizon is 10"),
        (flow(min_rate=5), "min_rate must be below"),
        (flow(max_service_rate=1), "max_service_rate must be above"),
        (flow(service_variation=2), "no service_variation"),
        (flow(period=1e9), "events"),
        (flow(start=51), "no state '51'"),
        (flow(service="gamma") | {"algorithm": "ppo", "policy": "mlp"}, "Use policy linear"),
        (flow(features="gap"), "does not use problem.features"),
        (flow(rate_levels=None) | {"algorithm": "rpafa"}, "needs a finite set of rates"),
        (flow(rate_levels=None) | {"algorithm": "actor-critic"}, "needs a finite set of rates"),
        (flow(service="gamma") | {"algorithm": "exact"}, "needs a table of transitions"),
        (flow(buffer=90_000, period=1e4) | {"algorithm": "exact"}, "too large"),
    ],
)
def test_bad_queues_are_refused(overrides, message):
    with pytest.raises(rlrisk.RlriskError, match=message):
        trained("flow-control", overrides)


@pytest.mark.parametrize("levels", [5, None])
def test_the_exported_policy_is_the_saved_one(tmp_path, levels):
    overrides = {"algorithm": "exact", "problem.rate_levels": levels, "problem.buffer": 8}
    run = rlrisk.train("flow-control", tmp_path, overrides=overrides)
    saved = rlrisk.load_policy(run).probabilities(3, stage=2)
    found = torch.export.load(rlrisk.export(run)).module()(torch.tensor([[3.0, 2.0]]))
    assert found[0].tolist() == pytest.approx(list(saved.values() if levels else saved))
