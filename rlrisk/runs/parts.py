"""The parts that a config describes, built once for training, evaluation and use."""

from dataclasses import dataclass

from rlrisk.config.schema import Config
from rlrisk.errors import doubt
from rlrisk.models.network_policy import NetworkPolicy
from rlrisk.models.policy import LinearPolicy
from rlrisk.models.task import Task
from rlrisk.models.total_policy import TotalPolicy
from rlrisk.objectives.criteria import Criterion
from rlrisk.objectives.goals import Goal
from rlrisk.objectives.objectives import Constraint
from rlrisk.problems.problem import Problem
from rlrisk.problems.vector_env import Environment
from rlrisk.rollouts.compiled_sampler import CompiledSampler
from rlrisk.rollouts.network_sampler import NetworkSampler
from rlrisk.rollouts.total_sampler import TotalSampler
from rlrisk.runs.rules.policy import RulePolicy


@dataclass(frozen=True)
class Setup:
    """A run's config, and what `set_up` built from it."""

    config: Config
    problem: Problem | Environment
    task: Task
    goal: Goal
    policy: LinearPolicy | NetworkPolicy | TotalPolicy | RulePolicy
    sampler: CompiledSampler | NetworkSampler | TotalSampler
    doubts: tuple[str, ...] = ()
    """Those that were raised while the parts were built."""

    @property
    def criterion(self) -> Criterion:
        return self.task.criterion

    @property
    def limits(self) -> tuple[Constraint, ...]:
        return self.goal.objective().constraints

    @property
    def quantity(self) -> str:
        return "reward" if self.problem.sign > 0 else "cost"

    def raise_doubts(self) -> None:
        """Raise each doubt about the problem. An environment is tried briefly to find them."""
        tried = self.problem.doubts() if isinstance(self.problem, Environment) else ()
        for message in (*self.doubts, *tried):
            doubt(message)
