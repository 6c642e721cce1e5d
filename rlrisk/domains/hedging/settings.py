"""Settings of the hedging problem. docs/problems.md explains each key."""

from typing import Annotated, Literal

from pydantic import Field

from rlrisk.settings.environments import OwnProblemSettings
from rlrisk.settings.fields import Count, Positive
from rlrisk.settings.traits import Defaults, Traits


class HedgingSettings(OwnProblemSettings):
    domain = "rlrisk.domains.hedging.domain:HedgingDomain"
    name: Literal["hedging"] = "hedging"
    option: Literal["call", "put"] = "call"
    spot: Positive = 100.0
    strike: Positive = 100.0
    days: Annotated[Count, Field(le=2500)] = 20
    volatility: Annotated[float, Field(gt=0, le=5)] = 0.2
    drift: Annotated[float, Field(ge=-5, le=5)] = 0.05
    cost: Annotated[float, Field(ge=0, lt=1)] = 0.01

    def defaults(self, traits: Traits) -> Defaults:
        return {"steps": 3_000_000}
