"""Building a run's parts from its config, and opening a saved run."""

import pkgutil
import warnings
from dataclasses import replace
from typing import Any

from rlrisk.config.schema import Config
from rlrisk.errors import RlriskError, RlriskWarning, kept_doubts, warn
from rlrisk.models.policy import LinearPolicy
from rlrisk.models.task import Task
from rlrisk.models.total_policy import TotalPolicy
from rlrisk.problems.problem import Problem
from rlrisk.problems.spaces import Spaces
from rlrisk.rollouts.compiled_sampler import CompiledSampler
from rlrisk.rollouts.network_sampler import NetworkSampler
from rlrisk.rollouts.total_sampler import TotalSampler
from rlrisk.runs.directory import RunDirectory
from rlrisk.runs.goals import criterion_of, goal_of
from rlrisk.runs.hooks import hooks_of
from rlrisk.runs.migrations.checkpoints import load_policy_state
from rlrisk.runs.network_setup import network_sampler
from rlrisk.runs.parts import Setup
from rlrisk.runs.rules.sampling import for_any_table, rule_sampler
from rlrisk.settings.fixed import FixedSettings
from rlrisk.settings.policies import LinearSettings, no_table_for_total

__all__ = ["Setup", "load_weights", "open_run", "set_up"]

MOST_PARAMETERS = 50_000_000


def set_up(config: Config, spaces: Spaces | None = None, saved: bool = False) -> Setup:
    """Build a run's parts. Given its `spaces`, an environment need not be made until stepped.

    `saved` says that a checkpoint will be loaded, which has `spaces` unless its policy is linear.
    """
    with kept_doubts() as doubts:
        setup = _parts(config, spaces, saved)
    return replace(setup, doubts=tuple(doubts))


def _parts(config: Config, spaces: Spaces | None, saved: bool) -> Setup:
    problem = hooks_of(config.problem).build(config, spaces)
    if is_rule := isinstance(config.algorithm, FixedSettings):
        problem = for_any_table(problem)
    goal = goal_of(config, problem.sign)
    criterion = goal.measured_by(criterion_of(config.criterion))
    task = Task(problem, criterion, config.problem.name)
    sampler: CompiledSampler | NetworkSampler | TotalSampler
    if is_rule and (stepping := rule_sampler(config, problem, task, saved, spaces is not None)):
        sampler = stepping
    elif not (isinstance(problem, Problem) and isinstance(config.policy, LinearSettings)):
        sampler = network_sampler(config, task)
    elif config.policy.accumulated:
        sampler = _total_sampler(config, problem, task)
    else:
        sampler = _linear_sampler(config, problem, task, config.policy)
    # With continuous actions, the policy to save is the sampler's actor.
    policy: Any = getattr(sampler, "actor", sampler.policy)
    return Setup(config, problem, task, goal, policy, sampler)


def _total_sampler(config: Config, problem: Problem, task: Task) -> TotalSampler:
    """Make the table policy that sees the total so far, and its sampler."""
    if (model := problem.model) is None:
        raise RlriskError(no_table_for_total(config.problem.name))
    if not task.criterion.of_return:
        raise RlriskError(
            "policy.accumulated serves the risk of a total, and this criterion measures that of "
            "single rewards. Remove policy.accumulated, or criterion.normalised."
        )
    policy = TotalPolicy(model.pair_state, len(model.states))
    return TotalSampler(problem.simulator, task.criterion, policy)


def _linear_sampler(
    config: Config, problem: Problem, task: Task, settings: LinearSettings
) -> CompiledSampler:
    """Make the linear policy and its sampler: the domain's, the algorithm's, or the usual one."""
    criterion = task.criterion
    if (size := criterion.stages * task.simulator.policy_shape[0]) > MOST_PARAMETERS:
        raise RlriskError(
            f"One parameter for each stage, state and action makes {size:,}, and the limit is "
            f"{MOST_PARAMETERS:,}. Shorten criterion.horizon, or use criterion discounted."
        )
    policy = LinearPolicy(task, settings.initial or 0.0, settings.offset)
    if sampler := hooks_of(config.problem).linear_sampler(config, problem, task, policy):
        return sampler
    if maker := getattr(config.algorithm, "sampler", None):
        name = config.problem.name
        return pkgutil.resolve_name(maker)(problem, name, task, policy, config.algorithm)
    return CompiledSampler(task.simulator, criterion, policy)


def load_weights(setup: Setup, checkpoint: dict[str, Any], directory: RunDirectory) -> None:
    try:
        load_policy_state(setup.policy, checkpoint["policy"])
    except RuntimeError:
        raise RlriskError(
            f"{directory.path}: the checkpoint does not fit config.yaml. Undo any edits there, "
            "or to the code that it names."
        ) from None


def open_run(directory: RunDirectory) -> tuple[Setup, dict[str, Any]]:
    """Open the run with its saved policy, on the CPU, and its checkpoint."""
    checkpoint, config = directory.checkpoint(), directory.config()
    config.device = "cpu"
    spaces = checkpoint["policy"].get("_extra_state")
    # Notes on its files were given when it was trained. Only its doubts still matter.
    with warnings.catch_warnings(action="ignore", category=RlriskWarning):
        setup = set_up(config, spaces and Spaces(**spaces), saved=True)
    for message in setup.doubts:
        warn(message)
    load_weights(setup, checkpoint, directory)
    return setup, checkpoint
