"""Settings for constrained average-cost problems. docs/phantom.md explains each key."""

from typing import Annotated, Literal

from pydantic import Field, field_validator

from rlrisk.papers.weighted_cost.settings import StepSettings
from rlrisk.settings.fields import Count, Fraction, NonNegative, Positive
from rlrisk.settings.sections import AlgorithmSection, chosen, under
from rlrisk.settings.traits import AlgorithmTraits, Defaults, Traits

Length = Annotated[Count, Field(le=1_000_000)]


class DualSettings(StepSettings):
    initial: NonNegative = 0.0
    maximum: Positive = 1000.0


class PhantomSettings(AlgorithmSection):
    maker = "rlrisk.papers.phantom.building:make_method"
    name: Literal["phantom"] = "phantom"
    coordinates: Literal["spherical", "canonical"] = "spherical"
    estimator: Literal["frozen", "doeblin", "score", "exact"] = "frozen"
    forgetting: Fraction | None = None
    batch: Length | None = None
    average: Literal["batch", "running", "window", "exponential"] | None = None
    window: Length | None = None
    delta: Annotated[float, Field(gt=0, le=1)] | None = None
    handler: Literal["primal-dual", "multiplier", "fixed", "projected"] = "primal-dual"
    penalty: NonNegative = 10.0
    two_sided: bool = False
    shift: bool = True
    period: Count | None = None
    actor: StepSettings = StepSettings()
    multiplier: DualSettings = DualSettings()
    normalise: bool = True
    exploration: Annotated[float, Field(ge=0, le=0.5)] = 0.1
    margin: NonNegative = 3.0
    tail: Fraction | None = None
    first_policy: list[list[Fraction]] | None = None

    @field_validator("first_policy")
    @classmethod
    def _rows_sum_to_one(cls, rows: list[list[float]] | None) -> list[list[float]] | None:
        for number, row in enumerate(rows or [], start=1):
            if abs(sum(row) - 1) > 0.011:
                raise ValueError(f"row {number} sums to {sum(row):g}; make it 1")
        return rows

    @property
    def reads_model(self) -> bool:
        return self.estimator == "exact"

    def _optional_keys(self) -> dict[str, tuple[bool, str]]:
        """Whether each applies, and when it would."""
        return {
            "forgetting": (self.estimator == "score", "estimator score"),
            "window": (self.average == "window", "average window"),
            "delta": (self.average == "exponential", "average exponential"),
            "period": (
                self.handler in ("multiplier", "projected"),
                "handler multiplier or projected",
            ),
        }

    @property
    def traits(self) -> AlgorithmTraits:
        return AlgorithmTraits(name=self.name, follows_changes=True)

    def defaults(self, traits: Traits) -> Defaults:
        """Give defaults that do not depend on `steps`, so that a run can be extended."""
        exact = self.reads_model
        schedule = chosen(
            self.actor, "schedule", "constant" if traits.problem.changes else "anneal"
        )
        tracks = schedule == "constant"
        rate = 0.25 if tracks else 1.25
        # The same move in θ takes a step four times as long as one in the angles.
        stretch = 4 if self.coordinates == "canonical" else 1
        values = {
            "steps": 1_000_000 if exact else 30_000_000,
            "algorithm.actor.schedule": schedule,
            "algorithm.actor.rate": rate * stretch,
            "algorithm.multiplier.schedule": schedule,
            "algorithm.multiplier.rate": 2 * rate,
            "algorithm.exploration": 0.01 if tracks else 0.1,
            "algorithm.average": "batch" if exact else "exponential",
            "algorithm.tail": 0.0 if tracks or exact else 0.4,
        }
        if self.handler == "projected":
            values |= under("algorithm", penalty=0.5, period=10)
        if self.average == "window":
            values |= under("algorithm", window=10)
        if self.estimator == "score":
            values |= under("algorithm", forgetting=0.9)
        return values

    def conflict(self, traits: Traits) -> str | None:
        cure = "Use actor-critic, ppo or spsa for that."
        if traits.criterion != "average" or traits.objective != "mean":
            return f"algorithm 'phantom' is for criterion 'average' and objective 'mean'. {cure}"
        if not (traits.problem.has_model and traits.uses_table):
            return f"algorithm 'phantom' learns only a table of probabilities. {cure}"
        if traits.customises_policy:
            return (
                "algorithm 'phantom' has its own coordinates. Remove policy.offset, initial and "
                "box, and see algorithm.exploration and first_policy."
            )
        if (self.batch or 0) > (traits.steps or 0):
            return "algorithm.batch is longer than the run. Lower it, or raise steps."
        if self.two_sided and self.handler == "projected":
            return "handler 'projected' has no penalty term. Remove algorithm.two_sided."
        if self.reads_model and (self.average != "batch" or self.tail):
            return "exact gradients need no averaging. Remove algorithm.average and tail."
        for key, (applies, when) in self._optional_keys().items():
            if getattr(self, key) is not None and not applies:
                return f"algorithm.{key} is for {when}. Remove it, or set it to null."
        return None
