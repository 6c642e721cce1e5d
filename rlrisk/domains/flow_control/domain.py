"""The hooks of flow control. Samplers and tables are imported, and so compiled, when used."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from rlrisk.config.schema import Config
from rlrisk.domains.flow_control.settings import FlowControlSettings
from rlrisk.domains.flow_control.simulator import CONTINUOUS, build, proportional_rules
from rlrisk.problems.problem import Problem
from rlrisk.problems.spaces import Spaces
from rlrisk.runs.hooks import DomainHooks

if TYPE_CHECKING:
    from rlrisk.models.policy import LinearPolicy
    from rlrisk.models.task import Task
    from rlrisk.papers.finite_horizon.samplers import Layout, StagedSampler
    from rlrisk.runs.parts import Setup
    from rlrisk.runs.tables import Tables


class FlowControlDomain(DomainHooks[FlowControlSettings]):
    free_keys = ("features", "rate_levels")
    example_horizon = 10

    def build(self, config: Config, spaces: Spaces | None) -> Problem:
        return build(self.settings)

    def linear_sampler(
        self, config: Config, problem: Problem, task: "Task", policy: "LinearPolicy"
    ) -> "StagedSampler":
        from rlrisk.papers.finite_horizon.layout import sampler_over

        return sampler_over(self._layout(problem), task, policy, config.algorithm)

    def _layout(self, problem: Problem) -> "Layout":
        """Lay out the queue's lengths as the states, and its rates as the actions."""
        from rlrisk.papers.finite_horizon.action_spaces import (
            ActionSpace,
            ContinuousActions,
            FiniteActions,
        )
        from rlrisk.papers.finite_horizon.samplers import Layout

        settings, lengths = self.settings, np.arange(self.settings.buffer + 1)
        actions: ActionSpace = ContinuousActions(len(lengths), settings.ranges, CONTINUOUS)
        if names := problem.action_names(problem.encode_state(0)):
            first_pair = len(names) * np.arange(len(lengths) + 1)
            actions = FiniteActions(names, first_pair, np.tile(np.arange(len(names)), len(lengths)))
        states = [str(length) for length in lengths]
        return Layout(states, lengths.astype(float), actions, partial(proportional_rules, settings))

    def tables(self, setup: "Setup") -> "Tables":
        from rlrisk.domains.flow_control.tables import QueueTables

        return QueueTables(setup)
