import math

import numpy as np
import pytest
from scipy import special

import rlrisk
from benchmarks.simulators import Hedging, LostSales
from rlrisk.config.loading import load_config
from rlrisk.domains.hedging.delta import delta_policy
from rlrisk.rollouts.measuring import measure
from rlrisk.rollouts.network_sampler import NetworkSampler
from rlrisk.runs.setup import set_up


def hedging(**keys):
    return {"problem": {"name": "hedging", **keys}, "criterion": "episodic"}


@pytest.mark.quick_sample()
def test_delta_hedging_is_beside_the_run_with_its_known_cost(tmp_path):
    run = rlrisk.train(hedging() | {"steps": 2000}, tmp_path / "run")
    (result,) = rlrisk.evaluate(run, tmp_path / "report", steps=400_000)
    assert result["delta_mean"] == pytest.approx(107.8, abs=1)
    assert result["delta_variance"] ** 0.5 == pytest.approx(37.6, abs=1)
    assert "(delta hedging)" in (tmp_path / "report" / "report.html").read_text(encoding="utf-8")


def delta_rule(observation):
    price, _, days = observation
    std = 0.2 * math.sqrt(days / 250)
    return [special.ndtr(math.log(price / 100) / std + std / 2)]


@pytest.mark.quick_sample()
def test_delta_hedging_as_a_users_function_has_its_known_cost(tmp_path):
    problem = {"name": "gymnasium", "factory": Hedging}
    rule = {"name": "fixed", "rule": delta_rule}
    run = rlrisk.train({"problem": problem, "criterion": "episodic", "algorithm": rule}, tmp_path)
    (result,) = rlrisk.evaluate(run, steps=60_000)
    assert result["mean_interval"][0] < -107.8 < result["mean_interval"][1]
    assert result["variance_interval"][0] < 37.6**2 < result["variance_interval"][1]


def test_without_trading_costs_a_hedged_put_costs_nothing_and_hardly_varies():
    keys = {"option": "put", "strike": 110, "days": 100, "volatility": 0.4, "cost": 0}
    setup = set_up(load_config(hedging(**keys)))
    policy = delta_policy(setup.config.problem, setup.task)
    sampler = NetworkSampler(setup.task.environment, setup.criterion, policy)
    costs = measure(sampler, policy.theta_array, 100_000, 0).outcomes.values
    assert abs(costs.mean()) < 0.6 and 1 < costs.std() < 8


def test_an_option_worth_nothing_is_refused():
    with pytest.raises(rlrisk.RlriskError, match=r"problem\.strike"):
        set_up(load_config(hedging(strike=1000)))


def test_the_gymnasium_form_costs_the_same_under_delta_hedging():
    environment, totals = Hedging(), np.zeros(2000)
    for number in range(len(totals)):
        (price, _, days), _ = environment.reset(seed=number)
        while days:
            up, down = (environment.call(price + move, days) for move in (1e-4, -1e-4))
            (price, _, days), reward, *_ = environment.step([(up - down) / 2e-4])
            totals[number] += reward
    assert (totals.mean(), totals.std()) == pytest.approx((-107.8, 37.6), abs=2.5)


def test_value_iteration_gives_zipkins_cost_of_lost_sales():
    assert LostSales().optimum() == pytest.approx(4.7285, abs=1e-3)
