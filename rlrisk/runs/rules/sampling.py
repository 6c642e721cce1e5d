"""Which policy holds a rule: a linear table where it can, and otherwise a `RulePolicy`."""

from dataclasses import replace

from rlrisk.config.schema import Config
from rlrisk.models.task import Task
from rlrisk.problems.problem import Problem
from rlrisk.problems.tabular import tabular_problem
from rlrisk.problems.vector_env import Environment
from rlrisk.rollouts.network_sampler import NetworkSampler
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
        "stage" in extras and config.criterion.name != "finite-horizon"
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
    if is_table and not must_step:
        return None
    policy = RulePolicy(problem, task, function_of(config))
    return NetworkSampler(task.environment, task.criterion, policy)
