"""The sampler for methods that start from any stage and state."""

import numpy as np

from rlrisk.errors import RlriskError
from rlrisk.models.policy import LinearPolicy
from rlrisk.models.task import Task
from rlrisk.papers.finite_horizon.action_spaces import FiniteActions, coordinates
from rlrisk.papers.finite_horizon.policies import PolynomialActions, StagedActions, StagedPolicy
from rlrisk.papers.finite_horizon.samplers import ContinuousSampler, Layout, StagedSampler
from rlrisk.papers.finite_horizon.settings import PolynomialSettings
from rlrisk.problems.problem import Problem
from rlrisk.settings.sections import AlgorithmSection


def staged_sampler(
    problem: Problem, name: str, task: Task, policy: LinearPolicy, algorithm: AlgorithmSection
) -> StagedSampler:
    """Make the sampler over the states and actions of the table of the problem called `name`."""
    return sampler_over(_table_layout(problem, name, algorithm.name), task, policy, algorithm)


def sampler_over(
    layout: Layout, task: Task, policy: LinearPolicy, algorithm: AlgorithmSection
) -> StagedSampler:
    """Make the sampler over a layout. Continuous actions get an actor of their own."""
    space, criterion = layout.actions, task.criterion
    if isinstance(space, FiniteActions):
        return StagedSampler(task.simulator, criterion, policy, layout)
    actor: StagedPolicy = StagedActions(criterion.stages, len(layout.states), space.dimensions)
    if isinstance(algorithm, PolynomialSettings):
        degree = algorithm.degree
        actor = PolynomialActions(criterion.stages, layout.places, degree, space.dimensions)
    return ContinuousSampler(task.simulator, criterion, policy, layout, actor)


def _table_layout(problem: Problem, name: str, algorithm: str) -> Layout:
    model, simulator = problem.model, problem.simulator
    if model is None or simulator.state_of_parameter is None or simulator.state_size != 1:
        raise RlriskError(
            f"algorithm '{algorithm}' needs a policy with an entry for each state and "
            f"action, which {name} does not have. Use actor-critic."
        )
    # The names of terminal states, such as `end`, need not be numbers.
    acting, places = np.flatnonzero(~model.terminal), np.zeros(len(model.states))
    points = coordinates([model.states[state] for state in acting])
    places[acting] = points[:, 0] if points.shape[1] == 1 else np.arange(len(acting))
    places[model.terminal] = places[acting].max()
    actions = FiniteActions(model.actions, model.first_pair, model.pair_action)
    return Layout(model.states, places, actions)
