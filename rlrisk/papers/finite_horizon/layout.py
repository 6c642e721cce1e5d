"""The sampler for flow-control, and for methods that start from any stage and state."""

from functools import partial

import numpy as np

from rlrisk.config.schema import Config
from rlrisk.domains.flow_control.settings import FlowControlSettings
from rlrisk.errors import RlriskError
from rlrisk.models.policy import LinearPolicy
from rlrisk.objectives.criteria import Criterion
from rlrisk.papers.finite_horizon.action_spaces import (
    ActionSpace,
    ContinuousActions,
    FiniteActions,
    coordinates,
)
from rlrisk.papers.finite_horizon.policies import PolynomialActions, StagedActions, StagedPolicy
from rlrisk.papers.finite_horizon.samplers import ContinuousSampler, Layout, StagedSampler
from rlrisk.papers.finite_horizon.settings import PolynomialSettings
from rlrisk.problems.problem import Problem


def staged_sampler(
    config: Config, problem: Problem, criterion: Criterion, policy: LinearPolicy
) -> StagedSampler:
    layout = _layout(config, problem)
    space = layout.actions
    if isinstance(space, FiniteActions):
        return StagedSampler(problem.simulator, criterion, policy, layout)
    actor: StagedPolicy = StagedActions(criterion.stages, len(layout.states), space.dimensions)
    if isinstance(config.algorithm, PolynomialSettings):
        degree = config.algorithm.degree
        actor = PolynomialActions(criterion.stages, layout.places, degree, space.dimensions)
    return ContinuousSampler(problem.simulator, criterion, policy, layout, actor)


def _layout(config: Config, problem: Problem) -> Layout:
    if isinstance(config.problem, FlowControlSettings):
        return _queue_layout(config.problem, problem)
    model, simulator = problem.model, problem.simulator
    if model is None or simulator.state_of_parameter is None or simulator.state_size != 1:
        raise RlriskError(
            f"algorithm '{config.algorithm.name}' needs a policy with an entry for each state and "
            f"action, which {config.problem.name} does not have. Use actor-critic."
        )
    # The names of terminal states, such as `end`, need not be numbers.
    acting, places = np.flatnonzero(~model.terminal), np.zeros(len(model.states))
    points = coordinates([model.states[state] for state in acting])
    places[acting] = points[:, 0] if points.shape[1] == 1 else np.arange(len(acting))
    places[model.terminal] = places[acting].max()
    actions = FiniteActions(model.actions, model.first_pair, model.pair_action)
    return Layout(model.states, places, actions)


def _queue_layout(settings: FlowControlSettings, problem: Problem) -> Layout:
    from rlrisk.domains.flow_control.simulator import CONTINUOUS, proportional_rules

    lengths = np.arange(settings.buffer + 1)
    actions: ActionSpace = ContinuousActions(len(lengths), settings.ranges, CONTINUOUS)
    if names := problem.action_names(problem.encode_state(0)):
        first_pair = len(names) * np.arange(len(lengths) + 1)
        actions = FiniteActions(names, first_pair, np.tile(np.arange(len(names)), len(lengths)))
    states = [str(length) for length in lengths]
    return Layout(states, lengths.astype(float), actions, partial(proportional_rules, settings))
