"""Settings for constrained average-cost problems. docs/phantom.md explains each key."""

from typing import TYPE_CHECKING, Annotated, Literal

from pydantic import Field, field_validator

from rlrisk.papers.weighted_cost.settings import StepSettings
from rlrisk.settings.fields import Count, Fraction, NonNegative, Positive
from rlrisk.settings.sections import AlgorithmSection, set_defaults

if TYPE_CHECKING:
    from rlrisk.config.schema import Config

Length = Annotated[Count, Field(le=1_000_000)]


def _changes(config: "Config") -> bool:
    return config.problem.name == "changing" or bool(getattr(config.problem, "switch", 0))


def _cannot_follow(config: "Config") -> str | None:
    follows = config.algorithm.name in ("phantom", "exact") and config.criterion.name == "average"
    if follows or not _changes(config):
        return None
    return (
        "this model changes during the run. Under criterion 'average', algorithm 'phantom' follows "
        "it and 'exact' solves its last form. Use one of those, or a model that stays the same."
    )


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

    def fill_defaults(self, config: "Config") -> None:
        """None of these depends on `steps`, so that a run can be extended."""
        exact = self.reads_model
        config.steps = config.steps or (1_000_000 if exact else 30_000_000)
        if _changes(config):
            set_defaults(self.actor, schedule="constant")
        tracks = self.actor.schedule == "constant"
        rate = 0.25 if tracks else 1.25
        # The same move in θ takes a step four times as long as one in the angles.
        set_defaults(self.actor, rate=rate * (4 if self.coordinates == "canonical" else 1))
        set_defaults(self.multiplier, rate=2 * rate, schedule=self.actor.schedule)
        set_defaults(self, exploration=0.01 if tracks else 0.1)
        if self.handler == "projected":
            set_defaults(self, penalty=0.5)
            self.period = self.period or 10
        self.average = self.average or ("batch" if exact else "exponential")
        if self.average == "window":
            self.window = self.window or 10
        if self.estimator == "score" and self.forgetting is None:
            self.forgetting = 0.9
        if self.tail is None:
            self.tail = 0.0 if tracks or exact else 0.4

    def conflict(self, config: "Config") -> str | None:
        cure = "Use actor-critic, ppo or spsa for that."
        if config.criterion.name != "average" or config.objective.name != "mean":
            return f"algorithm 'phantom' is for criterion 'average' and objective 'mean'. {cure}"
        policy = config.policy
        if not (config.problem.has_model and config.uses_table):
            return f"algorithm 'phantom' learns only a table of probabilities. {cure}"
        if policy.offset or policy.initial or policy.box != (-30.0, 30.0):
            return (
                "algorithm 'phantom' has its own coordinates. Remove policy.offset, initial and "
                "box, and see algorithm.exploration and first_policy."
            )
        if (self.batch or 0) > (config.steps or 0):
            return "algorithm.batch is longer than the run. Lower it, or raise steps."
        if self.two_sided and self.handler == "projected":
            return "handler 'projected' has no penalty term. Remove algorithm.two_sided."
        if self.reads_model and (self.average != "batch" or self.tail):
            return "exact gradients need no averaging. Remove algorithm.average and tail."
        for key, (applies, when) in self._optional_keys().items():
            if getattr(self, key) is not None and not applies:
                return f"algorithm.{key} is for {when}. Remove it, or set it to null."
        return None


ALGORITHMS = (PhantomSettings,)
