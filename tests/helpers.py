import csv
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import rlrisk
from rlrisk.config.loading import load_config
from rlrisk.estimators.score_function import ScoreFunctionEstimator
from rlrisk.models.critic import LinearCritic
from rlrisk.models.policy import LinearPolicy
from rlrisk.models.task import Task
from rlrisk.objectives.criteria import Criterion
from rlrisk.optim.timescale import Timescale
from rlrisk.problems.model_file import read_model
from rlrisk.problems.tabular import tabular_problem
from rlrisk.rollouts.compiled_sampler import CompiledSampler
from rlrisk.runs import session
from rlrisk.runs.methods import make_method
from rlrisk.runs.setup import set_up
from rlrisk.tabular.exact.moments import exact_moments, policy_table

ROOT = Path(__file__).parent.parent
HEADER = "state,action,next_state,probability,reward\n"
MACHINE_CSV = (ROOT / "configs" / "machine.csv").read_text()
CRITERIA = {
    "average": Criterion("average"),
    "discounted": Criterion("discounted", 0.8),
    "normalised": Criterion("discounted", 0.8, normalised=True),
    "episodic": Criterion("episodic", horizon=1000),
    "finite-horizon": Criterion("finite-horizon", horizon=3),
}
# Random rewards, an illegal action, and a way out that `CONTINUING` closes.
ENDING = HEADER + (
    "a,safe,a,0.5,0\na,safe,b,0.3,-1\na,safe,end,0.2,1\n"
    "a,bold,b,0.4,6\na,bold,b,0.3,-1\na,bold,end,0.3,3\n"
    "b,safe,a,0.8,-0.5\nb,safe,end,0.2,-1\n"
    "b,bold,b,0.5,3\nb,bold,a,0.2,-2\nb,bold,end,0.3,0\n"
    "b,wild,a,0.6,7\nb,wild,end,0.4,-2\n"
)
CONTINUING = ENDING.replace("end", "b")


def model_of(text, folder):
    path = folder / "model.csv"
    path.write_text(text, encoding="utf-8")
    return read_model(path)


def tabular(text, folder, criterion="average", **sections):
    path = folder / "given.csv"
    path.write_text(text, encoding="utf-8")
    return {"problem": {"name": "tabular", "path": str(path)}, "criterion": criterion} | sections


def limited(bound):
    return {"name": "variance-constrained", "bound": bound}


def sampler_for(model, criterion, offset=0.0):
    """With a policy that is neither uniform nor near deterministic."""
    task = Task(tabular_problem(model), criterion)
    policy = LinearPolicy(task, offset=offset)
    policy.theta_array[:] = 0.7 * np.sin(1 + 2 * np.arange(len(policy.theta_array)))[:, None]
    return CompiledSampler(task.simulator, criterion, policy)


def small_sampler(kind, folder, offset=0.0):
    """Two start states, and a terminal state wherever the criterion allows one."""
    model = model_of(CONTINUING if kind == "average" else ENDING, folder)
    model = model.starting_from({"a": 0.7, "b": 0.3})
    return model, sampler_for(model, CRITERIA[kind], offset)


def true_moments(model, sampler):
    return torch.stack(exact_moments(model, sampler.criterion, policy_table(model, sampler.policy)))


def jacobian(outputs, theta):
    """`theta` is one tensor or a list of them."""
    rows = [torch.autograd.grad(output, theta, retain_graph=True) for output in outputs]
    return torch.stack([torch.cat([each.ravel() for each in row]) for row in rows]).numpy()


def algorithm_settings(kind, **algorithm):
    criterion = {"name": "average" if kind == "average" else "discounted"}
    config = {"problem": "maintenance", "criterion": criterion, "algorithm": algorithm}
    return load_config(config).algorithm


def score_estimator(sampler, **options):
    task = SimpleNamespace(simulator=sampler.simulator, criterion=sampler.criterion)
    return ScoreFunctionEstimator(sampler, LinearCritic(task), pool_rewards=True, **options)


def estimates(estimator, steps, seeds, critic=None):
    """One for each seed. A critic learns from each in turn, by default with SGD at rate 0.5."""
    for seed in seeds:
        if not isinstance(estimator, ScoreFunctionEstimator):
            yield estimator.estimate(steps, seed)
            continue
        critic = critic or Timescale(torch.optim.SGD(estimator.critic.parameters(), 0.5))
        yield (estimate := estimator.estimate(estimator.collect(steps, seed, scores_only=True)))
        estimator.fit_critic(estimate, critic, seed, 1.0)


def assert_unbiased(samples, truth, bias=0.0, resolution=0.1):
    """Within 4.5 standard errors and the known bias, and those errors small enough to tell."""
    samples, truth = np.asarray(samples), np.asarray(truth)
    error = samples.std(0, ddof=1) / len(samples) ** 0.5
    assert np.all(np.abs(samples.mean(0) - truth) <= 4.5 * error + bias + 1e-12)
    assert np.all(error.max(-1) <= resolution * np.abs(truth).max(-1))


def method_of(config):
    return make_method(set_up(load_config(config)))


def rollouts_of(trainer):
    """The copies of the problem that `ppo` or `sac` steps, as many as its updates would use."""
    experience = getattr(trainer.learner, "estimator", trainer.learner).experience
    if not experience.rollouts:
        experience.collect(trainer.batch, seed=99)
    return experience.rollouts


def train_until_interrupted(config, folder, steps):
    """As if by Ctrl-C, in the first update after so many steps."""

    def learn(setup, method, *others, **options):
        real = method.update

        def update():
            if method.steps > steps:
                raise KeyboardInterrupt
            return real()

        method.update = update
        return session.learn(setup, method, *others, **options)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("rlrisk.api.learn", learn)
        rlrisk.train(config, folder)


def saved_parameters(run):
    """Every tensor of the checkpoint's policy, end to end."""
    policy = torch.load(Path(run) / "checkpoint.pt", weights_only=True)["policy"]
    return torch.cat([each.double().ravel() for each in policy.values() if torch.is_tensor(each)])


def policy_rows(run):
    with (Path(run) / "policy.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))
