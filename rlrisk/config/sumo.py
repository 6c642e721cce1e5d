"""Settings of a road network in the SUMO simulator. docs/sumo.md explains each key."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, ClassVar, Literal

from pydantic import Field

from rlrisk.config.algorithms import LearnerSettings
from rlrisk.config.environments import OwnProblemSettings
from rlrisk.config.fields import Count, Label, NonNegative, Whole

if TYPE_CHECKING:
    from rlrisk.config.schema import Config

Moment = Annotated[Whole, Field(le=10**9)]


class SumoSettings(OwnProblemSettings):
    name: Literal["sumo"] = "sumo"
    network: Annotated[Label, Field(min_length=1)]
    routes: Annotated[Label, Field(min_length=1)]
    begin: Moment | None = None
    end: Moment | None = None
    interval: Annotated[Count, Field(le=3600)] = 10
    warm_up: Moment = 120
    main_roads: list[Label] | None = None
    main_weight: NonNegative = 0.6
    side_weight: NonNegative = 0.4
    queue_weight: NonNegative = 0.5
    timer_weight: NonNegative = 0.5
    copies: Annotated[Count, Field(le=64)] = 1

    files: ClassVar[Mapping[str, str]] = {"network": "network.net.xml", "routes": "routes.rou.xml"}

    def fill_defaults(self, config: "Config") -> None:
        config.policy.fill(box=(0.0, 10.0), initial=1.0)
        if config.steps is None:
            config.steps = 30_000 if config.is_neutral else 80_000

    def conflict(self, config: "Config") -> str | None:
        if not isinstance(config.algorithm, LearnerSettings):
            return f"algorithm '{config.algorithm.name}' cannot train sumo. Use actor-critic."
        if config.policy.offset:
            return "policy.offset does not apply to sumo. Remove it."
        return None


PROBLEMS = (SumoSettings,)
