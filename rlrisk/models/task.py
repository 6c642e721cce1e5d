"""A problem under a criterion, as policies, critics and samplers may know it."""

from functools import cached_property, partial

from rlrisk.errors import RlriskError
from rlrisk.objectives.criteria import Criterion
from rlrisk.problems.problem import Problem
from rlrisk.problems.simulator import Simulator
from rlrisk.problems.simulator_env import as_environment
from rlrisk.problems.vector_env import Environment


class Task:
    """A problem under a criterion. It can be simulated, and shows no model.

    `sign` is −1 if the problem pays costs.
    """

    def __init__(
        self, problem: Problem | Environment, criterion: Criterion, name: str = ""
    ) -> None:
        self.criterion, self.sign = criterion, problem.sign
        self._simulator = problem.simulator if isinstance(problem, Problem) else None
        self._environment = (
            partial(as_environment, problem, name)
            if isinstance(problem, Problem)
            else lambda: problem
        )

    @property
    def simulator(self) -> Simulator:
        """The compiled form, with features, that linear policies and critics need."""
        if self._simulator is None:
            raise RlriskError(
                "This problem has no features. Use NetworkPolicy and NetworkCritic; "
                "with torch.nn.Linear as the network they are linear in the observation."
            )
        return self._simulator

    @cached_property
    def environment(self) -> Environment:
        """The form that networks step."""
        return self._environment()
