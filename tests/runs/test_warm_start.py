import shutil

import numpy as np
import pytest

import rlrisk
from rlrisk.config.loading import load_config
from rlrisk.runs.saved_policy import Policy
from rlrisk.runs.setup import set_up
from rlrisk.runs.warm_start import start_from
from tests.helpers import HEADER, MACHINE_CSV, limited, tabular

CARTPOLE = {"problem": {"name": "gymnasium", "id": "CartPole-v1"}, "criterion": "episodic"}
PENDULUM = {"problem": {"name": "gymnasium", "id": "Pendulum-v1"}, "criterion": "episodic"}


def first_policy(config, run):
    start_from(setup := set_up(load_config(config | {"start_from": run})))
    return Policy(setup, 0)


def lean(observation):
    return int(observation[2] + 0.5 * observation[3] > 0)


def brake(observation):
    return np.clip(-0.2 * observation[2:], -2, 2)


@pytest.mark.parametrize("policy", ["linear", "mlp"])
def test_a_run_begins_at_a_tables_probabilities(tmp_path, policy):
    config = tabular(MACHINE_CSV, tmp_path, objective=limited(4))
    best = rlrisk.train(config | {"algorithm": "exact"}, tmp_path / "best")
    begun, wanted = first_policy(config | {"policy": policy}, best), rlrisk.load_policy(best)
    for state in ("good", "worn"):
        assert begun.probabilities(state) == pytest.approx(wanted.probabilities(state), abs=0.03)
        assert min(begun.probabilities(state).values()) > 0


def test_new_data_is_matched_by_names(tmp_path):
    best = rlrisk.train(tabular(MACHINE_CSV, tmp_path, algorithm="exact"), tmp_path / "best")
    rows = "new,hard,good,1,0\nnew,gentle,good,1,0\ngood,hard,new,1,1\ngood,gentle,good,1,0\n"
    with pytest.warns(rlrisk.RlriskWarning, match="no action for 1 states"):
        begun = first_policy(tabular(HEADER + rows, tmp_path), best)
    assert begun.probabilities("good")["hard"] > 0.99
    assert begun.probabilities("new")["hard"] == pytest.approx(0.5)
    with pytest.raises(rlrisk.RlriskError, match="does not fit"):
        first_policy({"problem": "traffic", "criterion": "average"}, best)


@pytest.mark.quick_sample()
def test_a_network_begins_by_imitating_a_rule(tmp_path):
    rule = rlrisk.train(
        CARTPOLE | {"algorithm": {"name": "fixed", "rule": lean}, "steps": 1}, tmp_path
    )
    begun, random = first_policy(CARTPOLE, rule), np.random.default_rng(0)
    observations = random.normal(0, [0.1, 0.2, 0.03, 0.3], (200, 4))
    assert np.mean([begun.probabilities(each)[lean(each)] for each in observations]) > 0.9


@pytest.mark.quick_sample()
def test_real_actions_are_imitated_too(tmp_path):
    rule = rlrisk.train(
        PENDULUM | {"algorithm": {"name": "fixed", "rule": brake}, "steps": 1}, tmp_path
    )
    answer = first_policy(PENDULUM, rule).probabilities(np.array([-1.0, 0.0, 2.0]))
    assert answer["mean"] == pytest.approx([-0.4], abs=0.05) and answer["std"] > 0.1


def test_the_new_run_stands_alone_and_reaches_the_new_optimum(tmp_path):
    config = tabular(MACHINE_CSV, tmp_path, objective=limited(4), steps=1e6)
    old = rlrisk.train(config, tmp_path / "old")
    config |= {"objective": limited(3.2)}
    best = rlrisk.train(config | {"algorithm": "exact"}, tmp_path / "best").summary["mean"]
    config |= {"start_from": old, "steps": 3e5}
    with pytest.warns(rlrisk.RlriskWarning, match="callback"):
        rlrisk.train(config, tmp_path / "new", callback=lambda _: True)
    shutil.rmtree(old)
    summary = rlrisk.train(config, tmp_path / "new", resume=True).summary
    assert summary["variance"] <= 3.2 * 1.02 and summary["mean"] > best - 0.01 * (1.444 - 0.875)
    with pytest.raises(rlrisk.RlriskError, match=r"start_from: .*not a run directory"):
        rlrisk.train(config, tmp_path / "other")
    assert not (tmp_path / "other").exists()


def test_a_function_is_evaluated_beside_the_runs(tmp_path):
    best = rlrisk.train(
        tabular(MACHINE_CSV, tmp_path, objective=limited(4), algorithm="exact"), tmp_path / "best"
    )

    def careful(state):
        return "gentle"

    rule, learned = rlrisk.evaluate(best, tmp_path / "report", baseline=careful, steps=200_000)
    assert (rule["name"], rule["verdict"], learned["baseline"]) == ("careful", "met", "careful")
    assert (rule["exact_mean"], rule["exact_variance"]) == pytest.approx((0.875, 0.109375))
    assert learned["mean_change"] == pytest.approx(1.11125 - 0.875, abs=0.03)
