"""Settings for weighted-cost problems. docs/weighted-cost.md explains each key."""

from typing import Literal

from rlrisk.settings.algorithms import TimescaleSettings
from rlrisk.settings.fields import NonNegative
from rlrisk.settings.sections import AlgorithmSection, chosen, under
from rlrisk.settings.traits import AlgorithmTraits, Defaults, Traits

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

    @property
    def traits(self) -> AlgorithmTraits:
        return AlgorithmTraits(name=self.name, takes_features=True)

    def defaults(self, traits: Traits) -> Defaults:
        # With features, the first parameter tells how far it may have to travel.
        rate = 40.0 if traits.problem.lists_states else 12.0 * max(traits.initial or 0.0, 30.0)
        return {"steps": 30_000_000, "algorithm.actor.rate": rate}

    def conflict(self, traits: Traits) -> str | None:
        if traits.criterion != "episodic":
            return (
                f"algorithm '{self.name}' is for criterion 'episodic'. "
                f"Under '{traits.criterion}', use actor-critic or spsa."
            )
        if not traits.problem.has_model:
            return (
                f"algorithm '{self.name}' needs listed states, and {traits.problem.name} has "
                "none. Use actor-critic or ppo."
            )
        if traits.offset:
            return f"algorithm '{self.name}' has no offset. Remove policy.offset."
        return self.neutral_linear_only(traits)


class TwoTimescaleSettings(WeightedCostSettings):
    name: Literal["two-timescale"] = "two-timescale"  # type: ignore[assignment]
    epoch: StepSettings = StepSettings()

    def defaults(self, traits: Traits) -> Defaults:
        values = super().defaults(traits)
        rate = STEPS_AN_EPOCH * chosen(self.actor, "rate", values["algorithm.actor.rate"])
        schedule = self.actor.schedule
        return values | under("algorithm.epoch", schedule=schedule, rate=rate, exponent=0.547)
