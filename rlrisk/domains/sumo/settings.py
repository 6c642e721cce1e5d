"""Settings of a road network in the SUMO simulator. docs/sumo.md explains each key."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, ClassVar, Literal

from pydantic import Field

from rlrisk.settings.algorithms import LearnerSettings, PpoSettings, ScoreSettings
from rlrisk.settings.environments import OwnProblemSettings
from rlrisk.settings.fields import Count, Label, NonNegative, Whole
from rlrisk.settings.sections import set_defaults

if TYPE_CHECKING:
    from rlrisk.config.schema import Config

Moment = Annotated[Whole, Field(le=10**9)]
FileName = Annotated[Label, Field(min_length=1)]


class SumoSettings(OwnProblemSettings):
    domain = "rlrisk.domains.sumo.domain:SumoDomain"
    name: Literal["sumo"] = "sumo"
    sumocfg: FileName | None = None
    network: FileName | None = None
    routes: FileName | None = None
    additional: FileName | None = None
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

    # The .sumocfg is copied last, since it names the others.
    files: ClassVar[Mapping[str, str]] = {
        "network": "network.net.xml",
        "routes": "routes.rou.xml",
        "additional": "additional.add.xml",
        "sumocfg": "scenario.sumocfg",
    }

    @property
    def copy_names(self) -> dict[str, str]:
        return dict(self.files) if self.sumocfg else super().copy_names

    def merged_file(self, key: str) -> bytes:
        # That module imports this one.
        from rlrisk.domains.sumo.files import kept_file

        return kept_file(self, key)

    def fill_defaults(self, config: "Config") -> None:
        config.policy.fill(box=(0.0, 10.0), initial=1.0)
        algorithm, average = config.algorithm, config.criterion.name == "average"
        if config.steps is None:
            # Under `average` every step is a sample, and otherwise only every trajectory.
            config.steps = (30_000 if config.is_neutral else 80_000) * (1 if average else 2)
        if isinstance(algorithm, ScoreSettings):
            # A decision's effect has faded within a cycle or two.
            set_defaults(algorithm, trace=0.7, batch=512 if average else None)
        if isinstance(algorithm, PpoSettings) and config.policy.name == "linear":
            # A bonus for breadth grows with the queues, and would hold the weights near 0.
            set_defaults(algorithm, exploration=0.0, epochs=2, minibatches=4)
            set_defaults(algorithm.actor, rate=0.25)

    def conflict(self, config: "Config") -> str | None:
        if not self.sumocfg and not (self.network and self.routes):
            missing = "routes" if self.network else "network"
            return f"'problem.{missing}' is missing. Add it, or give problem.sumocfg."
        if not isinstance(config.algorithm, LearnerSettings):
            return f"algorithm '{config.algorithm.name}' cannot train sumo. Use ppo."
        if config.policy.offset:
            return "policy.offset does not apply to sumo. Remove it."
        return None


PROBLEMS = (SumoSettings,)
