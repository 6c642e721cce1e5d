"""Settings of the parking problem. docs/weighted-cost.md explains each key."""

from typing import TYPE_CHECKING, Annotated, Literal

from pydantic import Field

from rlrisk.papers.weighted_cost.settings import WeightedCostSettings, _first_threshold
from rlrisk.settings.algorithms import (
    LearnerSettings,
    PerturbationSettings,
)
from rlrisk.settings.fields import Count, Fraction
from rlrisk.settings.problems import ListedStatesSettings
from rlrisk.settings.sections import set_defaults

if TYPE_CHECKING:
    from rlrisk.config.schema import Config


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

    def fill_defaults(self, config: "Config") -> None:
        self.features = self.features or ("threshold" if _learns_threshold(config) else "table")
        if self.tabular_policy:
            return
        # No space dearer than the garage is worth taking, so the best threshold lies below this.
        config.policy.fill((-10.0, self.spaces + 10.0), min(self.spaces, self.garage_cost))
        # The threshold has tens of spaces to travel, where a logit has a few units.
        distance, algorithm = _first_threshold(config), config.algorithm
        if not isinstance(algorithm, LearnerSettings):
            return
        if algorithm.actor.optimiser == "adam":
            set_defaults(algorithm.actor, rate=0.03 * distance)
        if isinstance(algorithm, PerturbationSettings):
            set_defaults(algorithm, size=0.015 * distance)
        if config.objective.name != "mean":
            # One weight has no islands to survey, and a long episode is one sample of the variance.
            set_defaults(algorithm, trials=0, check=0.4)
            set_defaults(algorithm.multiplier, penalty=1.5)
            config.steps = config.steps or 100_000_000

    def conflict(self, config: "Config") -> str | None:
        if self.tabular_policy or _learns_threshold(config):
            return None
        return (
            f"algorithm '{config.algorithm.name}' with policy '{config.policy.name}' cannot train "
            "the threshold. Set problem.features to table, or use actor-critic with policy linear."
        )


def _learns_threshold(config: "Config") -> bool:
    by_gradient = isinstance(config.algorithm, LearnerSettings | WeightedCostSettings)
    return by_gradient and config.policy.name == "linear"
