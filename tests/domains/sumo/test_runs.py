"""Training, resuming and reporting on SUMO."""

import numpy as np
import pytest
import torch

import rlrisk
from rlrisk.config.loading import load_config
from rlrisk.domains.sumo.domain import SumoDomain
from rlrisk.domains.sumo.settings import SumoSettings
from rlrisk.errors import RlriskError
from rlrisk.evaluation.table import terminal_table
from rlrisk.runs.directory import RunDirectory
from rlrisk.runs.setup import open_run, set_up
from tests.domains.sumo.driving import ROW, libsumo
from tests.helpers import saved_parameters, train_until_interrupted


def test_a_run_learns_and_is_reported_beside_the_own_programme(config, network, tmp_path):
    settings = config(warm_up=20) | {"algorithm": {"name": "actor-critic", "batch": 128}}
    run = rlrisk.train(settings | {"steps": 1400, "policy": {"initial": 0}}, tmp_path / "run")
    (result,) = rlrisk.evaluate(run, steps=1000)
    untrained = set_up(load_config(settings)).sampler
    uniform = untrained.totals(np.zeros((1, 7)), ROW, 2, np.full(100, 0.01)).outcomes.values
    assert result["mean_interval"][1] < min(result["programme_mean_interval"][0], *-uniform[0])
    assert "(own programme)" in terminal_table([result], SumoDomain(SumoSettings()))

    # The user's own simulation is neither disturbed by a saved policy nor replaced by a run.
    libsumo.start(["sumo", "-X", "never", "-n", str(network), "-b", "77"])
    try:
        features = np.random.default_rng(0).random((2, 3, 7))
        odds = np.exp(features @ open_run(RunDirectory(run.path))[0].policy.theta_array) * [
            [1, 1, 0],
            [1, 1, 1],
        ]
        for found, each in zip(rlrisk.load_policy(run).probabilities(features), odds, strict=True):
            assert list(found.values()) == pytest.approx(each[each > 0] / each.sum(), rel=1e-4)
        with pytest.raises(RlriskError, match="simulation of its own"):
            rlrisk.evaluate(run)
        assert libsumo.simulation.getTime() == 77
    finally:
        libsumo.close()


def test_a_stopped_run_resumes_to_the_same_weights(config, tmp_path):
    settings = config() | {"algorithm": {"name": "actor-critic", "batch": 30}, "steps": 130}
    settings["checkpoint_every"] = 1
    whole = rlrisk.train(settings, tmp_path / "whole")
    train_until_interrupted(settings, tmp_path / "run", 50)
    assert not torch.equal(saved_parameters(whole), saved_parameters(tmp_path / "run"))
    rlrisk.train(tmp_path / "run" / "config.yaml", tmp_path / "run", resume=True)
    assert torch.equal(saved_parameters(whole), saved_parameters(tmp_path / "run"))


VARIANTS = {
    "mlp": {"policy": "mlp", "algorithm": {"name": "ppo", "batch": 40}},
    "copies": {"problem.copies": 2},
    "spsa": {"algorithm": {"name": "spsa", "length": 20}},
    "discounted": {"criterion": {"name": "discounted", "gamma": 0.5}},
    "episodic": {"criterion": "episodic", "problem.end": 100},
    "horizon": {"criterion": {"name": "finite-horizon", "horizon": 8}},
    "limits": {"objective": {"name": "cvar-constrained", "bound": 9}, "constraints.time_lost": 50},
}


@pytest.mark.quick_sample("mlp")
@pytest.mark.parametrize("name", VARIANTS)
def test_other_settings_train_export_and_report(config, tmp_path, name):
    settings = config() | {"algorithm": {"name": "actor-critic", "batch": 40}, "steps": 100}
    run = rlrisk.train(settings, tmp_path / "run", overrides=VARIANTS[name])
    features = np.random.default_rng(0).random((2, 3, 7))
    probs = rlrisk.load_policy(run).probabilities(features, 1)
    assert [list(each) for each in probs] == [[0, 1], [0, 1, 2]]
    assert run.summary["quantity"] == "cost" and run.summary["mean"] > 0
    if name != "mlp":
        program = torch.export.load(rlrisk.export(run)).module()
        exported = program(torch.tensor(features.reshape(1, -1)).float())[0, 1]
        assert exported.tolist() == pytest.approx(list(probs[1].values()), abs=1e-5)
        rlrisk.evaluate(run, tmp_path / "report", steps=40)
        assert "(own programme)" in (tmp_path / "report" / "report.html").read_text()
