"""Settings of a road network in the SUMO simulator. docs/sumo.md explains each key."""

from collections.abc import Mapping
from typing import Annotated, ClassVar, Literal

from pydantic import Field

from rlrisk.settings.environments import OwnProblemSettings
from rlrisk.settings.fields import Count, Label, NonNegative, Whole
from rlrisk.settings.sections import under
from rlrisk.settings.traits import Defaults, Traits

Moment = Annotated[Whole, Field(le=10**9)]
FileName = Annotated[Label, Field(min_length=1)]


class SumoSettings(OwnProblemSettings):
    domain = "rlrisk.domains.sumo.domain:SumoDomain"
    default_policy = "linear"
    name: Literal["sumo"] = "sumo"
    sumocfg: FileName | None = None
    network: FileName | None = None
    routes: FileName | None = None
    additional: FileName | None = None
    begin: Moment | None = None
    end: Moment | None = None
    interval: Annotated[Count, Field(le=3600)] = 10
    warm_up: Moment = 120
    cost: Literal["queues", "delay"] = "queues"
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

    def defaults(self, traits: Traits) -> Defaults:
        average = traits.criterion == "average"
        values = traits.linear_policy(box=(0.0, 10.0), initial=1.0)
        # Under `average` every step is a sample, and otherwise only every trajectory.
        values["steps"] = (30_000 if traits.is_neutral else 80_000) * (1 if average else 2)
        if traits.algorithm.estimator == "score":
            # A decision's effect has faded within a cycle or two.
            values |= under("algorithm", trace=0.7, batch=512 if average else None)
        if traits.algorithm.clips_ratios and traits.policy == "linear":
            # The log-barrier bonus grows with the queues, and would hold θ near 0.
            values |= under("algorithm", exploration=0.0, epochs=2, minibatches=4)
            values |= under("algorithm.actor", rate=0.25)
        return values

    def conflict(self, traits: Traits) -> str | None:
        if not self.sumocfg and not (self.network and self.routes):
            missing = "routes" if self.network else "network"
            return f"'problem.{missing}' is missing. Add it, or give problem.sumocfg."
        if not traits.algorithm.takes_any_policy:
            return f"algorithm '{traits.algorithm.name}' cannot train sumo. Use ppo."
        if traits.accumulated and traits.policy == "linear":
            return "policy.accumulated does not apply to sumo's linear policy. Use policy mlp."
        if traits.offset:
            return "policy.offset does not apply to sumo. Remove it."
        return None
