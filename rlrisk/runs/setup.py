"""The parts that a config describes, built once for training, evaluation and use."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

from rlrisk.config.environments import OwnProblemSettings
from rlrisk.config.families.finite_horizon import samples_by_stage
from rlrisk.config.problems import PolicySettings
from rlrisk.config.schema import Config
from rlrisk.errors import RlriskError, RlriskWarning, warn
from rlrisk.models.network_policy import NetworkPolicy
from rlrisk.models.policy import BoltzmannPolicy
from rlrisk.objectives.criteria import Criterion, make_criterion
from rlrisk.objectives.objectives import Limit, make_objective
from rlrisk.objectives.tails import Tail
from rlrisk.problems.building import build_problem
from rlrisk.problems.copies import Environment
from rlrisk.problems.problem import Problem
from rlrisk.problems.spaces import Spaces
from rlrisk.rollouts.network_sampler import NetworkSampler
from rlrisk.rollouts.sampler import Sampler
from rlrisk.runs.directory import RunDirectory
from rlrisk.runs.network_setup import network_sampler, own_environment

MOST_PARAMETERS = 50_000_000


@dataclass(frozen=True)
class Setup:
    config: Config
    problem: Problem | Environment
    criterion: Criterion
    policy: BoltzmannPolicy | NetworkPolicy
    sampler: Sampler | NetworkSampler

    @property
    def limits(self) -> tuple[Limit, ...]:
        config = self.config
        return make_objective(config.objective, self.problem.sign, None, config.constraints).limits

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
    criterion = replace(make_criterion(config.criterion), costs=tuple(config.constraints))
    if (wanted := config.objective).name == "cvar-constrained":
        criterion = replace(criterion, tail=Tail(wanted.level, problem.sign * wanted.bound))
    sampler: Sampler | NetworkSampler
    if isinstance(problem, Problem) and isinstance(config.policy, PolicySettings):
        sampler = _linear_sampler(problem, config.policy, criterion)
        if samples_by_stage(config):
            from rlrisk.runs.staged import staged_sampler  # Compiled only when used.

            sampler = staged_sampler(config, problem, criterion, sampler.policy)
    else:
        sampler = network_sampler(config, problem, criterion)
    # With continuous actions, the policy to save is the sampler's actor.
    return Setup(config, problem, criterion, getattr(sampler, "actor", sampler.policy), sampler)


def _linear_sampler(problem: Problem, settings: PolicySettings, criterion: Criterion) -> Sampler:
    if (size := criterion.stages * problem.simulator.policy_shape[0]) > MOST_PARAMETERS:
        raise RlriskError(
            f"One weight for each stage, state and action makes {size:,}, and the limit is "
            f"{MOST_PARAMETERS:,}. Shorten criterion.horizon, or use criterion discounted."
        )
    policy = BoltzmannPolicy(problem.simulator, settings, criterion.stages)
    return Sampler(problem.simulator, criterion, policy)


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
