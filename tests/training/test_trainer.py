"""`train` runs the toolkit's own parts, and a learner that is named is the one that learns."""

import ast

import pytest
import torch

import rlrisk
from examples import own_loss
from rlrisk import toolkit
from tests.environments import Arms, own
from tests.helpers import ROOT, limited

pytestmark = pytest.mark.filterwarnings("ignore::rlrisk.RlriskWarning")
MACHINE = {"problem": own_loss.CONFIG["problem"], "criterion": "average"}
# The machine's best mean with a variance of at most 4, and its range of means.
BEST, WIDTH = 1.11125, 1.444444 - 0.875
LIMITED_ARMS = own(Arms, constraints={"cost": 0.3})
PORTFOLIO = {
    "problem": {"name": "portfolio", "path": ROOT / "configs" / "portfolio.csv"},
    "criterion": "average",
}


def record_calls(monkeypatch, kind, name):
    """Replace a method, and give the list that will hold the object of each call."""
    called, real = [], getattr(kind, name)

    def recording(self, *given, **named):
        called.append(self)
        return real(self, *given, **named)

    monkeypatch.setattr(kind, name, recording)
    return called


CASES = {
    "default": (toolkit.PPO, LIMITED_ARMS),
    "sac": (toolkit.SAC, LIMITED_ARMS | {"algorithm": {"name": "sac", "replay": 0.02}}),
    "table": (toolkit.PPO, MACHINE | {"algorithm": "ppo", "policy": "linear"}),
    "network on a table": (toolkit.PPO, MACHINE | {"algorithm": "ppo", "policy": "mlp"}),
    "portfolio": (toolkit.PPO, PORTFOLIO | {"algorithm": "ppo", "policy": "mlp"}),
    **{
        key: (toolkit.PPO, LIMITED_ARMS | {"algorithm": {"name": "ppo", key: value}})
        for key, value in (("trials", 1), ("scouts", 1), ("normalise", False))
    },
    "actor-critic": (toolkit.ActorCritic, MACHINE | {"algorithm": "actor-critic"}),
    "spsa": (toolkit.PerturbationLearner, MACHINE | {"algorithm": "spsa"}),
}


@pytest.mark.parametrize("case", CASES)
def test_train_updates_the_toolkits_learner_inside_its_trainer(tmp_path, monkeypatch, case):
    kind, config = CASES[case]
    learners = record_calls(monkeypatch, kind, "update")
    trainers = record_calls(monkeypatch, toolkit.Trainer, "update")
    rlrisk.train(config | {"steps": 3000}, tmp_path)
    assert {type(each) for each in learners} == {kind}
    assert {type(each) for each in trainers} == {toolkit.Trainer}
    assert [each.learner for each in trainers] == learners


@pytest.mark.parametrize("name", ["actor-critic", "ppo", "spsa", "sf", "spsa-newton", "sf-newton"])
@pytest.mark.quick_sample("actor-critic", "spsa]")
def test_a_learner_whose_actor_is_frozen_does_not_reach_a_tables_optimum(tmp_path, name):
    def mean(folder, **keys):
        config = MACHINE | {"algorithm": {"name": name, **keys}, "policy": "linear", "steps": 5e5}
        return rlrisk.train(config, tmp_path / folder).summary["mean"]

    # The first policy is uniform, and has a mean of 1.2.
    assert mean("frozen", actor={"rate": 1e-12}) < 1.21
    assert mean("free") > 1.444444 - 0.02 * WIDTH


def timescale(module, rate):
    parameters = [each for each in module.parameters() if each.requires_grad]
    return toolkit.Timescale(torch.optim.Adam(parameters), lambda _, done: rate * 0.05**done)


@pytest.mark.parametrize(("name", "steps"), [("ppo", 40_000), ("sac", 20_000)])
@pytest.mark.quick_sample("ppo")
def test_a_trainer_holds_a_learner_built_by_hand_within_its_limit(name, steps):
    """The first arm pays 1 and costs 1, so the best policy takes it 30% of the time."""
    torch.manual_seed(0)
    task = toolkit.make_task(Arms, "episodic", costs=["cost"])
    policy = toolkit.NetworkPolicy(task)
    sampler, actor = toolkit.make_sampler(task, policy), timescale(policy, 0.001)
    limit = toolkit.Constraint("cost", 0.3, name="cost")
    objective = toolkit.Objective(lambda mean, *_: mean, [limit])
    if name == "ppo":
        critic = toolkit.NetworkCritic(task, accumulated=True)
        estimator = toolkit.UtilityEstimator(sampler, critic)
        learner = toolkit.PPO(estimator, objective, actor, timescale(critic, 0.002))
    else:
        twins = toolkit.TwinCritic(task)
        learner = toolkit.SAC(sampler, twins, objective, actor, timescale(twins, 0.002), replay=0.1)
    trainer = toolkit.Trainer(learner, steps)
    trainer.run()
    assert trainer.steps == pytest.approx(steps, rel=0.02)
    assert 0.65 * 0.3 < policy.probs([0])[0, 0, 0] <= 0.3


def test_the_own_loss_is_the_one_that_learns_and_gets_a_verdict(tmp_path, monkeypatch):
    own_losses = record_calls(monkeypatch, own_loss.PenalisedPPO, "surrogate")
    clipped = record_calls(monkeypatch, toolkit.PPO, "surrogate")
    run = own_loss.train(tmp_path / "run")
    assert own_losses and not clipped
    assert run.summary["verdict"] == "met" and run.summary["mean"] >= BEST - 0.1 * WIDTH
    assert rlrisk.evaluate(run, steps=1000)[0]["exact_mean"] == run.summary["mean"]


def test_the_own_loss_is_short_and_uses_only_public_names():
    text = (ROOT / "examples" / "own_loss.py").read_text(encoding="utf-8")
    imports = [node for node in ast.parse(text).body if isinstance(node, ast.ImportFrom)]
    ours = [(n.module, n.names[0].name) for n in imports if n.module.startswith("rlrisk")]
    assert len(text.splitlines()) < 60 and ours == [("rlrisk", "toolkit")]


PENALISED = "examples.own_loss:PenalisedPPO"


@pytest.mark.parametrize(
    ("algorithm", "message"),
    [
        ({"name": PENALISED}, f'algorithm: {{name: ppo, learner: "{PENALISED}"}}'),
        ({"name": "rlrisk.toolkit:SAC"}, "algorithm: {name: sac, learner: "),
        ({"name": "spsa", "learner": PENALISED}, "subclass of PerturbationLearner"),
        ({"name": "ppo", "learner": "examples.own_loss:Missing"}, "algorithm.learner: cannot find"),
    ],
    ids=["ppo as a method", "sac as a method", "another kind", "missing"],
)
def test_a_learner_in_the_wrong_place_is_refused_with_the_cure(tmp_path, algorithm, message):
    with pytest.raises(rlrisk.RlriskError) as refusal:
        rlrisk.train(MACHINE | {"objective": limited(4), "algorithm": algorithm}, tmp_path / "run")
    assert message in str(refusal.value) and not (tmp_path / "run").exists()
