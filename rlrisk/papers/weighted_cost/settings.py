"""Settings for weighted-cost problems. docs/weighted-cost.md explains each key."""

from typing import TYPE_CHECKING, Literal

from rlrisk.settings.algorithms import (
    TimescaleSettings,
)
from rlrisk.settings.fields import NonNegative
from rlrisk.settings.sections import AlgorithmSection, set_defaults

if TYPE_CHECKING:
    from rlrisk.config.schema import Config

STEPS_AN_EPOCH = 100


class StepSettings(TimescaleSettings):
    """The step sizes of a compiled recursion."""

    optimiser: Literal["sgd"] = "sgd"
    exponent: NonNegative = 0.662


class WeightedCostSettings(AlgorithmSection):
    maker = "rlrisk.papers.weighted_cost.building:make_method"
    name: Literal["regenerative", "every-update"] = "regenerative"
    estimator: Literal["sampled", "marbach", "printed"] = "sampled"
    actor: StepSettings = StepSettings()
    normalise: bool = True

    @property
    def reads_model(self) -> bool:
        return self.estimator != "sampled"

    def fill_defaults(self, config: "Config") -> None:
        config.steps = config.steps or 30_000_000
        rate = 40.0 if config.problem.tabular_policy else 12.0 * _first_threshold(config)
        set_defaults(self.actor, rate=rate)

    def conflict(self, config: "Config") -> str | None:
        if config.criterion.name != "episodic":
            return (
                f"algorithm '{self.name}' is for criterion 'episodic'. "
                f"Under '{config.criterion.name}', use actor-critic or spsa."
            )
        if not config.problem.has_model:
            return (
                f"algorithm '{self.name}' needs listed states, and {config.problem.name} has "
                "none. Use actor-critic or ppo."
            )
        if config.policy.offset:
            return f"algorithm '{self.name}' has no offset. Remove policy.offset."
        return self.neutral_linear_only(config)


class TwoTimescaleSettings(WeightedCostSettings):
    name: Literal["two-timescale"] = "two-timescale"  # type: ignore[assignment]
    epoch: StepSettings = StepSettings()

    def fill_defaults(self, config: "Config") -> None:
        super().fill_defaults(config)
        rate = STEPS_AN_EPOCH * self.actor.rate
        set_defaults(self.epoch, schedule=self.actor.schedule, rate=rate, exponent=0.547)


def _first_threshold(config: "Config") -> float:
    return max(config.policy.initial or 0.0, 30.0)


ALGORITHMS = (WeightedCostSettings, TwoTimescaleSettings)
