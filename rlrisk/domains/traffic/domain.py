"""The hooks of the traffic grid."""

from collections.abc import Mapping
from typing import ClassVar

from rlrisk.config.schema import Config
from rlrisk.domains.traffic.settings import TrafficSettings
from rlrisk.domains.traffic.simulator import build
from rlrisk.problems.problem import Problem
from rlrisk.problems.spaces import Spaces
from rlrisk.runs.hooks import DomainHooks, Measure


class TrafficDomain(DomainHooks[TrafficSettings]):
    free_keys = ("features", "queue_scale", "timer_scale", "queue_thresholds", "timer_threshold")
    always_has_heads = True
    measures: ClassVar[Mapping[str, Measure]] = {
        "throughput": Measure("Throughput", "vehicles arrived a step"),
        "waiting_time": Measure("Waiting time", "steps a vehicle waits at a junction"),
    }

    def build(self, config: Config, spaces: Spaces | None) -> Problem:
        return build(self.settings)
