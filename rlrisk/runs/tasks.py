"""Tasks and samplers from plain arguments, for loops outside a run."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from rlrisk.config.loading import load_config
from rlrisk.models.network_policy import NetworkPolicy
from rlrisk.models.policy import LinearPolicy
from rlrisk.models.task import Task
from rlrisk.objectives.tails import Tail
from rlrisk.problems.compiled import CompiledSimulator
from rlrisk.rollouts.compiled_sampler import CompiledSampler
from rlrisk.rollouts.network_sampler import NetworkSampler
from rlrisk.rollouts.sampler import Sampler
from rlrisk.runs.setup import set_up
from rlrisk.settings.levels import checked_level


def make_task(
    problem: Any,
    criterion: str | Mapping[str, Any],
    *,
    costs: Iterable[str] = (),
    tail_level: float | str | None = None,
) -> Task:
    """Say what is to be controlled, and which statistics of a policy are wanted.

    They are the mean reward, its variance, each of `costs`, and then the CVaR if there is a
    `tail_level`. A problem that pays costs has their negatives as rewards, and `task.sign` −1.

    Args:
        problem: A built-in problem's name, a config's `problem` section as a mapping, a Gymnasium
            environment or a function that makes one, or an `rlrisk.CompiledSimulator`.
        criterion: A name such as "average", or a mapping such as
            `{"name": "discounted", "gamma": 0.95}`.
        costs: The names of the problem's costs that are to be estimated.
        tail_level: The share of worst outcomes whose mean is the CVaR. One above a half is
            spelt out, as "worst 95%".
    """
    tail = None if tail_level is None else Tail(checked_level(tail_level, "tail_level"))
    section = problem
    if isinstance(problem, CompiledSimulator):
        section = {"name": "compiled", "factory": lambda: problem}
    elif not isinstance(problem, str | Mapping):
        section = {"name": "gymnasium", "factory": problem}
    limits = dict.fromkeys(costs, 0.0)
    setup = set_up(load_config({"problem": section, "criterion": criterion, "constraints": limits}))
    return Task(setup.problem, replace(setup.criterion, tail=tail), setup.config.problem.name)


def make_sampler(task: Task, policy: LinearPolicy | NetworkPolicy) -> Sampler:
    """Make the sampler that runs a policy, with its latest parameters, on a task.

    A linear policy runs inside a compiled loop, and a network on many copies at once.
    `sampler.transitions(steps, length, seed)` gives trajectories end to end, with `actions`
    [step, head], `rewards` [step], `costs` [cost, step] and `ends` [trajectory]. The same seed
    gives the same random numbers. Set `sampler.adapting` to False to freeze a network's normaliser.

    Args:
        task: From `make_task`.
        policy: A policy for that task.
    """
    if isinstance(policy, LinearPolicy):
        return CompiledSampler(task.simulator, task.criterion, policy)
    sampler = NetworkSampler(task.environment, task.criterion, policy)
    sampler.adapting = True
    return sampler
