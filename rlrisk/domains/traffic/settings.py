"""Settings of the traffic grid. docs/problems.md explains each key."""

from typing import Annotated, Literal

from pydantic import Field

from rlrisk.settings.fields import Count, NonNegative, Positive
from rlrisk.settings.sections import ProblemSection
from rlrisk.settings.traits import Defaults, Traits

Side = Annotated[Count, Field(le=1000)]


ArrivalRate = Annotated[float, Field(ge=0, le=500)]


class TrafficSettings(ProblemSection):
    domain = "rlrisk.domains.traffic.domain:TrafficDomain"
    name: Literal["traffic"] = "traffic"
    rows: Side = 2
    columns: Side = 2
    capacity: Count = 20
    timer_cap: Count = 300
    main_rate: ArrivalRate = 0.5
    side_rate: ArrivalRate = 0.025
    main_weight: NonNegative = 0.6
    side_weight: NonNegative = 0.4
    queue_weight: NonNegative = 0.5
    timer_weight: NonNegative = 0.5
    features: Literal["scaled", "graded"] = "scaled"
    queue_scale: Positive = 2.0
    timer_scale: Positive = 5.0
    queue_thresholds: tuple[NonNegative, NonNegative] = (6.0, 14.0)
    timer_threshold: NonNegative = 130.0

    @property
    def has_model(self) -> bool:
        return False

    def defaults(self, traits: Traits) -> Defaults:
        return traits.linear_policy(box=(0.0, 10.0), initial=1.0)
