import pytest
import torch

import rlrisk
from rlrisk import toolkit
from tests.helpers import MACHINE_CSV, tabular


class Ascent(toolkit.Method):
    def __init__(self, task, sampler, objective, steps, seed, batch=2000):
        self.budget, self.seed, self.batch, self.taken = steps, seed, batch, 0
        critic = toolkit.LinearCritic(task)
        self.learner = toolkit.ActorCritic(
            toolkit.ScoreFunctionEstimator(sampler, critic),
            objective,
            actor=toolkit.Timescale(torch.optim.Adam(sampler.policy.parameters(), lr=0.2)),
            critic=toolkit.Timescale(torch.optim.SGD(critic.parameters(), lr=0.1)),
        )

    @property
    def steps(self):
        return self.taken

    def update(self):
        update = self.learner.update(self.batch, seed=self.seed + self.taken)
        self.taken += update.steps
        return update

    def state_dict(self):
        return {"learner": self.learner.state_dict(), "taken": self.taken}

    def load_state_dict(self, state):
        self.learner.load_state_dict(state["learner"])
        self.taken = state["taken"]


class NoMethod:
    def __init__(self, task, sampler, objective, steps, seed):
        pass


class Unfinished(NoMethod, toolkit.Method):
    pass


def config_for(name, folder, **keys):
    algorithm = {"name": f"{__name__}:{name}"} | keys
    return tabular(MACHINE_CSV, folder, algorithm=algorithm, policy="linear", steps=500_000)


def test_a_users_method_finds_the_optimum_and_resumes_exactly(tmp_path):
    config = config_for("Ascent", tmp_path, batch=2500)
    best = rlrisk.train(tabular(MACHINE_CSV, tmp_path, algorithm="exact"), tmp_path / "exact")
    whole = rlrisk.train(config, tmp_path / "whole")
    assert whole.summary["exact"]
    assert whole.summary["mean"] == pytest.approx(best.summary["mean"], rel=0.01)

    rlrisk.train(config, tmp_path / "parts", callback=lambda point: point["steps"] > 20_000)
    stopped = torch.load(tmp_path / "parts" / "checkpoint.pt")
    assert not stopped["finished"] and 20_000 < stopped["steps"] < 100_000
    rlrisk.train(config, tmp_path / "parts", resume=True)
    first, second = (torch.load(tmp_path / run / "checkpoint.pt") for run in ("whole", "parts"))
    assert torch.equal(first["policy"]["theta"], second["policy"]["theta"])


@pytest.mark.parametrize(
    ("name", "message"),
    [("NoMethod", "subclass of rlrisk.toolkit.Method"), ("Unfinished", "lacks .*update")],
)
def test_a_class_that_is_no_whole_method_is_refused(name, message, tmp_path):
    with pytest.raises(rlrisk.RlriskError, match=message):
        rlrisk.train(config_for(name, tmp_path), tmp_path / "run")
