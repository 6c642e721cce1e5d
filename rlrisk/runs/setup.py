"""The parts that a config describes, built once for training, evaluation and use."""

import warnings
from dataclasses import dataclass
from typing import Any

from rlrisk.config.schema import Config
from rlrisk.errors import RlriskError, RlriskWarning, warn
from rlrisk.models.network_policy import PackedNetworkPolicy
from rlrisk.models.policy import LinearPolicy
from rlrisk.models.task import Task
from rlrisk.objectives.criteria import Criterion
from rlrisk.objectives.goals import Goal
from rlrisk.objectives.objectives import Constraint
from rlrisk.papers.finite_horizon.settings import samples_by_stage
from rlrisk.problems.problem import Problem
from rlrisk.problems.spaces import Spaces
from rlrisk.problems.vector_env import Environment
from rlrisk.rollouts.compiled_sampler import CompiledSampler
from rlrisk.rollouts.network_sampler import NetworkSampler
from rlrisk.runs.building import build_problem
from rlrisk.runs.directory import RunDirectory
from rlrisk.runs.goals import criterion_of, goal_of
from rlrisk.runs.network_setup import network_sampler, own_environment
from rlrisk.settings.environments import OwnProblemSettings
from rlrisk.settings.policies import LinearSettings

MOST_PARAMETERS = 50_000_000


@dataclass(frozen=True)
class Setup:
    config: Config
    problem: Problem | Environment
    task: Task
    goal: Goal
    policy: LinearPolicy | PackedNetworkPolicy
    sampler: CompiledSampler | NetworkSampler

    @property
    def criterion(self) -> Criterion:
        return self.task.criterion

    @property
    def limits(self) -> tuple[Constraint, ...]:
        return self.goal.objective().constraints

    @property
    def quantity(self) -> str:
        return "reward" if self.problem.sign > 0 else "cost"

    def doubts(self) -> tuple[str, ...]:
        """Try the problem briefly, and warn of each reason why its rollouts would prove nothing."""
        found = self.problem.doubts() if isinstance(self.problem, Environment) else ()
        for doubt in found:
            warn(doubt)
        return found


def set_up(config: Config, spaces: Spaces | None = None) -> Setup:
    """Given its `spaces`, a Gymnasium environment is not made until it is stepped."""
    problem: Problem | Environment
    if isinstance(config.problem, OwnProblemSettings):
        problem = own_environment(config, spaces)
    else:
        problem = build_problem(config.problem, config.criterion.name)
    goal = goal_of(config.objective, problem.sign, config.constraints)
    criterion = goal.measured_by(criterion_of(config.criterion))
    task = Task(problem, criterion, config.problem.name)
    sampler: CompiledSampler | NetworkSampler
    if isinstance(problem, Problem) and isinstance(config.policy, LinearSettings):
        sampler = _linear_sampler(task, config.policy)
        if samples_by_stage(config):
            from rlrisk.papers.finite_horizon.layout import (
                staged_sampler,  # Compiled only when used.
            )

            sampler = staged_sampler(config, problem, criterion, sampler.policy)
    else:
        sampler = network_sampler(config, task)
    # With continuous actions, the policy to save is the sampler's actor.
    policy: Any = getattr(sampler, "actor", sampler.policy)
    return Setup(config, problem, task, goal, policy, sampler)


def _linear_sampler(task: Task, settings: LinearSettings) -> CompiledSampler:
    criterion = task.criterion
    if (size := criterion.stages * task.simulator.policy_shape[0]) > MOST_PARAMETERS:
        raise RlriskError(
            f"One weight for each stage, state and action makes {size:,}, and the limit is "
            f"{MOST_PARAMETERS:,}. Shorten criterion.horizon, or use criterion discounted."
        )
    policy = LinearPolicy(task, settings.initial or 0.0, settings.offset)
    return CompiledSampler(task.simulator, criterion, policy)


def load_weights(setup: Setup, checkpoint: dict[str, Any], directory: RunDirectory) -> None:
    try:
        setup.policy.load_state_dict(checkpoint["policy"])
    except RuntimeError:
        raise RlriskError(
            f"{directory.path}: the checkpoint does not fit config.yaml. Undo any edits there, "
            "or to the code that it names."
        ) from None


def open_run(directory: RunDirectory) -> tuple[Setup, dict[str, Any]]:
    """The run with its saved policy, on the CPU, and its checkpoint."""
    checkpoint, config = directory.checkpoint(), directory.config()
    config.device = "cpu"
    spaces = checkpoint["policy"].get("_extra_state")
    # Notes on the model file were given when it was trained.
    with warnings.catch_warnings(action="ignore", category=RlriskWarning):
        setup = set_up(config, spaces and Spaces(**spaces))
    load_weights(setup, checkpoint, directory)
    return setup, checkpoint
