"""The hooks of a road network in SUMO."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from rlrisk.config.schema import Config
from rlrisk.domains.sumo.environment import build_environment
from rlrisk.domains.sumo.files import kept_file
from rlrisk.domains.sumo.lanes import FIRST_THETA
from rlrisk.domains.sumo.settings import SumoSettings
from rlrisk.domains.sumo.shared_linear import SharedLinear
from rlrisk.evaluation.fixed_rules import rule_results, rule_row
from rlrisk.models.networks import Maker
from rlrisk.models.task import Task
from rlrisk.problems.spaces import Spaces
from rlrisk.problems.vector_env import Environment
from rlrisk.runs.goals import criterion_of
from rlrisk.runs.hooks import DomainHooks, Measure, Result
from rlrisk.runs.network_setup import network_sampler
from rlrisk.runs.parts import Setup

PROGRAMME = "programme_"


class SumoDomain(DomainHooks[SumoSettings]):
    free_keys = ("copies",)
    slow_step_cap = 0
    measures: ClassVar[Mapping[str, Measure]] = {
        "throughput": Measure("Throughput", "vehicles arrived a step"),
        "delay": Measure("Delay", "seconds a trip loses against free flow", "{:.1f} s"),
    }

    def build(self, config: Config, spaces: Spaces | None) -> Environment:
        return environment_of(config, trained=spaces is not None)

    def linear_network(self, config: Config) -> tuple[Maker, dict[str, Any]]:
        assert config.policy.box
        first = np.clip(np.multiply(config.policy.initial or 0.0, FIRST_THETA), *config.policy.box)
        # Parameters are shared between columns, so these cannot be standardised one by one.
        return partial(SharedLinear, first.tolist()), {"normalise": False, "clock": False}

    def kept_file(self, key: str) -> bytes:
        return kept_file(self.settings, key)

    def is_slow(self, setup: Setup) -> bool:
        return True

    def reference_results(self, setup: Setup, steps: int, seed: int) -> Result:
        """Measure the network's own signal programme, from the runs' times of day and seeds."""
        untouched = environment_of(setup.config, trained=True, own_programme=True)
        sampler = network_sampler(setup.config, Task(untouched, setup.criterion))
        return rule_results(replace(setup, sampler=sampler), steps, seed, PROGRAMME)

    def reference_rows(self, result: Result) -> list[Result]:
        return [rule_row(result, PROGRAMME, "(own programme)")]


def environment_of(config: Config, trained: bool, own_programme: bool = False) -> Environment:
    """Give `build_environment` what it needs from a config."""
    assert isinstance(config.problem, SumoSettings)
    return build_environment(config.problem, criterion_of(config.criterion), trained, own_programme)
