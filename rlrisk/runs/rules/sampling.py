"""Which policy holds a rule: a linear table where it can, and otherwise a `RulePolicy`."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from rlrisk.arrays import Ints
from rlrisk.config.schema import Config
from rlrisk.errors import doubt
from rlrisk.models.task import Task
from rlrisk.problems.problem import Problem
from rlrisk.problems.tabular import tabular_problem
from rlrisk.problems.vector_env import Environment, Stepped, VectorEnv
from rlrisk.rollouts.network_sampler import NetworkSampler
from rlrisk.rollouts.stepping import Ends, Steps
from rlrisk.runs.goals import criterion_of
from rlrisk.runs.rules.answers import Function
from rlrisk.runs.rules.policy import RulePolicy
from rlrisk.settings.fixed import FixedSettings, rule_file


def function_of(config: Config) -> Function | None:
    settings = config.algorithm
    assert isinstance(settings, FixedSettings)
    return None if rule_file(settings) else Function(settings.rule, config.code)


def needs_history(config: Config) -> bool:
    """Whether the rule depends on more than the criterion's tables do: the state, and any stage."""
    extras = rule.extras if (rule := function_of(config)) else ()
    return "accumulated" in extras or (
        "stage" in extras and not criterion_of(config.criterion).staged
    )


def for_any_table(problem: Problem | Environment) -> Problem | Environment:
    """Give each of a model's pairs its own weight, since a rule need not fit any features."""
    if not (isinstance(problem, Problem) and problem.model and problem.model.pair_features):
        return problem
    plain = tabular_problem(replace(problem.model, pair_features=None))
    return replace(problem, simulator=plain.simulator, model=plain.model)


def rule_sampler(
    config: Config, problem: Problem | Environment, task: Task, saved: bool, stepped: bool
) -> NetworkSampler | None:
    """Make the sampler of a rule that no linear table can hold.

    A `saved` run says whether its rule was `stepped`, so that a table needs no function.
    """
    is_table = isinstance(problem, Problem) and problem.simulator.state_of_parameter is not None
    # The compiled loops keep no single step's costs.
    must_step = stepped if saved else needs_history(config) or task.criterion.needs_step_costs
    function = function_of(config)
    may_remember = not saved and problem.model and function and function.memory.is_possible
    if is_table and not (must_step or may_remember):
        return None
    policy = RulePolicy(problem, task, function)
    if is_table and not (must_step or policy.remembers()):
        return None
    return RuleSampler(task.environment, task.criterion, policy)


class RuleSampler(NetworkSampler):
    """Tells the rule where its episodes begin, so that each has only its own memory."""

    policy: RulePolicy

    def _copies(self) -> Any:
        return _Followed(super()._copies(), self.policy)

    def _run(self, *arguments: Any, **named: Any) -> Iterator[tuple[Steps, Ends | None]]:
        yield from super()._run(*arguments, **named)
        if not (function := self.policy.function) or self.policy.is_tabulated:
            return
        function.memory.watch_now()
        if function.memory.leaked:
            doubt(
                f"{function.source} holds too much to be watched at every call, and changed some "
                "of it unseen, so episodes may have shared its memory. Keep what it remembers in "
                "an attribute that it sets at every call."
            )


class _Followed:
    """Copies of a problem, which count the steps of their episodes for a rule."""

    def __init__(self, copies: VectorEnv, policy: RulePolicy) -> None:
        self._copies, self._policy = copies, policy
        policy.steps_taken = np.zeros(len(copies.masks), np.int64)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._copies, name)

    def reset(self, rows: Ints, *arguments: Any) -> None:
        self._copies.reset(rows, *arguments)
        self._begin(rows)

    def step(self, rows: Ints, actions: Any) -> Stepped:
        self._policy.steps_taken[rows] += 1
        # The rule is also asked for a copy in lockstep whose episode has yet to begin.
        if (waiting := self._copies.waiting) is not None:
            self._begin(rows[waiting[rows]])
        return self._copies.step(rows, actions)

    def _begin(self, rows: Ints) -> None:
        self._policy.steps_taken[rows] = 0
        if (function := self._policy.function) and not self._policy.is_tabulated:
            function.memory.forget(rows.tolist())
