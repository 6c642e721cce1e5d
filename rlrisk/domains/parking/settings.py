"""Settings of the parking problem. docs/problems.md explains each key."""

from typing import Annotated, Literal

from pydantic import Field

from rlrisk.settings.fields import Count, Fraction
from rlrisk.settings.problems import ListedStatesSettings
from rlrisk.settings.sections import under
from rlrisk.settings.traits import Defaults, Traits


class ParkingSettings(ListedStatesSettings):
    domain = "rlrisk.domains.parking.domain:ParkingDomain"
    name: Literal["parking"] = "parking"
    spaces: Annotated[Count, Field(le=100_000)] = 200
    free_probability: Fraction = 0.05
    garage_cost: Annotated[float, Field(ge=0, le=1e60)] = 100.0
    features: Literal["threshold", "table"] | None = None

    @property
    def tabular_policy(self) -> bool:
        return self.features == "table"

    @property
    def can_end(self) -> bool:
        return True

    def defaults(self, traits: Traits) -> Defaults:
        features = self.features or ("threshold" if _learns_threshold(traits) else "table")
        values = under("problem", features=features)
        if features == "table":
            return values
        # No space dearer than the garage is worth taking, so the best threshold lies below this.
        highest = min(self.spaces, self.garage_cost)
        values |= traits.linear_policy(box=(-10.0, self.spaces + 10.0), initial=highest)
        if not traits.algorithm.has_timescales:
            return values
        # The threshold has tens of spaces to travel, where a logit has a few units.
        distance = max(values["policy.initial"] if traits.initial is None else traits.initial, 30.0)
        if traits.algorithm.uses_adam:
            values |= under("algorithm.actor", rate=0.03 * distance)
        if traits.algorithm.estimator == "perturbation":
            values |= under("algorithm", size=0.015 * distance)
        if traits.objective != "mean":
            # One parameter needs no trial runs, and a long episode is one sample of the variance.
            values |= under("algorithm", trials=0, check=0.4)
            values |= under("algorithm.multiplier", penalty=1.5) | {"steps": 100_000_000}
        return values

    def conflict(self, traits: Traits) -> str | None:
        if self.tabular_policy or _learns_threshold(traits):
            return None
        return (
            f"algorithm '{traits.algorithm.name}' with policy '{traits.policy}' cannot train "
            "the threshold. Set problem.features to table, or use actor-critic with policy linear."
        )


def _learns_threshold(traits: Traits) -> bool:
    return traits.algorithm.takes_features and traits.policy == "linear"
