"""A learned table is saved with exact zeros."""

import torch

import rlrisk
from rlrisk.runs import session
from tests.helpers import HEADER, policy_rows, tabular

FUEL = HEADER.replace("\n", ",constraint_fuel\n") + "s,slow,s,0.5,0,0\ns,slow,s,0.5,1,0\n"


def test_a_learner_meets_a_limit_of_0_exactly(tmp_path):
    config = tabular(FUEL + "s,fast,s,1,2,1\n", tmp_path, constraints={"fuel": 0}, steps=200_000)
    run = rlrisk.train(config, tmp_path / "run")
    assert (run.summary["verdict"], run.summary["constraints"]["fuel"]["mean"]) == ("met", 0)
    assert [float(row["probability"]) for row in policy_rows(run)] == [1, 0]
    assert rlrisk.load_policy(run).probabilities("s") == {"slow": 1, "fast": 0}


def test_a_huge_penalty_does_not_spoil_a_learned_policy(tmp_path):
    run = rlrisk.train(
        tabular(FUEL + "s,never,s,1,-1e9,0\n", tmp_path, steps=2_000_000), tmp_path / "run"
    )
    assert (run.summary["mean"], run.summary["variance"]) == (0.5, 0.25)


def test_an_extension_goes_on_from_the_policy_before_pruning(tmp_path, monkeypatch):
    config = tabular(FUEL + "s,fast,s,1,2,1\n", tmp_path, constraints={"fuel": 0})
    config["algorithm"] = {"name": "actor-critic", "trials": 0}

    def extended(name):
        for steps in (100_000, 200_000):
            rlrisk.train(config | {"steps": steps}, tmp_path / name, resume=steps > 100_000)
        return torch.load(tmp_path / name / "checkpoint.pt", weights_only=True)

    pruned = extended("pruned")
    monkeypatch.setattr(session, "prune", lambda *_: False)
    plain = extended("plain")
    assert torch.equal(pruned["unpruned"]["theta"], plain["policy"]["theta"])
