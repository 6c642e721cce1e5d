"""Settings of the algorithms and their timescales. docs/config.md explains each key."""

from dataclasses import replace
from typing import Annotated, ClassVar, Literal

from pydantic import Field

from rlrisk.settings.fields import Count, Fraction, NonNegative, Positive, Section, Whole
from rlrisk.settings.references import Reference
from rlrisk.settings.sections import AlgorithmSection, under
from rlrisk.settings.traits import (
    REPLAY_STEPS,
    AlgorithmTraits,
    Defaults,
    Estimator,
    Traits,
)

Optimiser = Literal["adam", "sgd"]
ScheduleName = Literal["anneal", "constant", "power", "harmonic", "inverse-square", "log"]
EXPLORATION = 0.05
TRIALS, TABLE_SCOUTS = 4, 10


class ScheduleSettings(Section):
    schedule: ScheduleName = "anneal"
    rate: NonNegative = 1.0
    exponent: NonNegative = 1.0
    delay: NonNegative = 0.0


class TimescaleSettings(ScheduleSettings):
    optimiser: Optimiser = "sgd"


class CriticSettings(TimescaleSettings):
    schedule: ScheduleName = "constant"
    rate: NonNegative = 0.5
    exponent: NonNegative = 0.66


class HessianSettings(TimescaleSettings):
    rate: NonNegative = 0.2
    exponent: NonNegative = 0.7
    floor: Positive = 0.5


class ActorSettings(TimescaleSettings):
    optimiser: Optimiser = "adam"
    rate: NonNegative = 0.8
    exponent: NonNegative = 0.75
    decay: Fraction | None = None


class MultiplierSettings(TimescaleSettings):
    optimiser: Optimiser = "adam"
    rate: NonNegative = 0.15
    method: Literal["penalty", "plain"] = "penalty"
    penalty: NonNegative = 8.0
    maximum: Positive = 1000.0


class TrainerSettings(AlgorithmSection):
    """The keys of every algorithm that is a learner inside the trainer."""

    maker = "rlrisk.runs.learners:make_trainer"
    learner: Reference | None = None
    actor: TimescaleSettings = TimescaleSettings()
    critic: TimescaleSettings = TimescaleSettings()
    multiplier: MultiplierSettings = MultiplierSettings()
    normalise: bool = True
    smoothing: Annotated[float, Field(ge=0, lt=1)] = 0.5
    trials: Annotated[Whole, Field(le=100)] = 0
    scouts: Annotated[Whole, Field(le=100)] | None = None
    check: Annotated[float, Field(ge=0, le=0.9)] = 0.2


class LearnerSettings(TrainerSettings):
    """Those of the learners that can also train a linear policy."""

    estimator_kind: ClassVar[Estimator]
    actor: ActorSettings = ActorSettings()
    critic: CriticSettings = CriticSettings()
    trials: Annotated[Whole, Field(le=100)] = TRIALS

    def timescales(self) -> dict[str, TimescaleSettings]:
        """Those in use, fastest first."""
        return {"critic": self.critic, "actor": self.actor, "multiplier": self.multiplier}

    @property
    def traits(self) -> AlgorithmTraits:
        return AlgorithmTraits(
            name=self.name,
            estimator=self.estimator_kind,
            takes_any_policy=True,
            takes_features=True,
            normalises=self.normalise,
            uses_adam=self.actor.optimiser == "adam",
        )

    def conflict(self, traits: Traits) -> str | None:
        if traits.accumulated and not traits.uses_network:
            return (
                f"algorithm '{self.name}' cannot train a table that sees the total so far. Use "
                "algorithm model-based or policy mlp, or remove policy.accumulated."
            )
        return None

    def defaults(self, traits: Traits) -> Defaults:
        table, adam = traits.uses_table, self.actor.optimiser == "adam"
        values = under("algorithm", scouts=TABLE_SCOUTS if table else 0)
        values |= under("algorithm.actor", decay=0.04 if table and adam else 0.0)
        if traits.uses_network:
            values |= under("algorithm", trials=0)
        if table and traits.criterion == "average":
            # Every step is a sample of the variance here, which allows bolder, shorter runs.
            values |= under("algorithm", check=0.3) | under("algorithm.multiplier", penalty=5.0)
            if adam and "decay" not in self.actor.model_fields_set:  # A null asks for the 0.04.
                values |= under("algorithm.actor", decay=0.03)
        elif table and traits.needs_many_returns:
            # The check's margin is paid for in mean, and the price of variance can be steep.
            values |= under("algorithm", check=0.3)
        return values


_PUBLISHED_STEPS = {"optimiser": "sgd", "schedule": "power", "rate": 1.0}


class ScoreSettings(LearnerSettings):
    """What `actor-critic` and `ppo` share."""

    estimator_kind = "score"
    prefers_network = True
    batch: Count | None = None
    trace: Fraction | None = None
    pool_rewards: bool = True

    def defaults(self, traits: Traits) -> Defaults:
        values = super().defaults(traits)
        if traits.uses_network:
            values |= under("algorithm.critic", optimiser="adam", rate=0.002)
            return values | under("algorithm", trace=0.9)
        if traits.uses_table:
            values |= under("algorithm", trace=0.5 if traits.criterion == "average" else 0.9)
        else:
            values |= under("algorithm", trace=0.97)
        if traits.needs_many_returns:
            values["steps"] = 150_000_000 if traits.uses_table else 30_000_000
        return values


class PpoSettings(ScoreSettings):
    name: Literal["ppo"] = "ppo"
    clip: Annotated[float, Field(gt=0, lt=1)] = 0.2
    epochs: Annotated[Count, Field(le=1000)] = 5
    minibatches: Count = 8
    exploration: NonNegative = EXPLORATION

    @property
    def traits(self) -> AlgorithmTraits:
        return replace(super().traits, clips_ratios=True)

    def holds_cost_risk(self, traits: Traits) -> bool:
        return traits.uses_network

    def defaults(self, traits: Traits) -> Defaults:
        values = super().defaults(traits)
        if traits.uses_network:
            values |= under("algorithm.actor", rate=0.001 if traits.policy == "mlp" else 0.02)
            # It makes few updates, each of many steps.
            values |= under("algorithm.multiplier", rate=0.4)
        else:
            # A linear policy has few parameters, and rollouts cheaper than passes over them.
            values |= under("algorithm", epochs=1, minibatches=3, exploration=0.0)
            values |= under("algorithm.actor", rate=0.4 if traits.uses_table else 0.3)
        return values


class ActorCriticSettings(ScoreSettings):
    name: Literal["actor-critic"] = "actor-critic"
    update: Literal["batch", "per-step"] = "batch"

    def preset(self) -> Defaults:
        """`per-step` takes the published settings."""
        if self.update == "batch":
            return {}
        return (
            under("algorithm", normalise=False, smoothing=0.0, trials=0, check=0.0, trace=0.0)
            | under("algorithm.actor", **_PUBLISHED_STEPS, decay=0.0)
            | under("algorithm.critic", **_PUBLISHED_STEPS)
            | under("algorithm.multiplier", **_PUBLISHED_STEPS, method="plain")
        )

    def defaults(self, traits: Traits) -> Defaults:
        values = super().defaults(traits)
        if traits.uses_network:
            values |= under("algorithm.actor", rate=0.005 if traits.policy == "mlp" else 0.2)
        return values

    def conflict(self, traits: Traits) -> str | None:
        if (refusal := super().conflict(traits)) or self.update == "batch":
            return refusal
        if traits.uses_network:
            return "algorithm.update 'per-step' needs a built-in problem and policy linear."
        if traits.criterion != "average":
            return "algorithm.update 'per-step' is for criterion 'average'. Use update: batch."
        if traits.own_objective:
            return "algorithm.update 'per-step' takes no objective of your own. Use update: batch."
        if traits.needs_cost_or_tail:
            return "algorithm.update 'per-step' knows no cost and no tail risk. Use update: batch."
        plain = all(scale.optimiser == "sgd" for scale in self.timescales().values())
        extras = self.trace or self.actor.decay or self.smoothing
        if not plain or extras or self.multiplier.method != "plain":
            return (
                "algorithm.update 'per-step' runs the published recursion: sgd, the plain "
                "multiplier, and no trace, decay or smoothing. Remove those settings or use "
                "update: batch."
            )
        return None


class SacSettings(TrainerSettings):
    needs_network = True
    most_default_steps = REPLAY_STEPS
    name: Literal["sac"] = "sac"
    batch: Count | None = None
    minibatch: Annotated[Count, Field(ge=3, le=65_536)] = 192
    replay: Annotated[Positive, Field(le=100)] = 1.0
    memory: Annotated[Positive, Field(le=1e6)] = 256.0

    @property
    def traits(self) -> AlgorithmTraits:
        return AlgorithmTraits(name=self.name, takes_any_policy=True)

    def holds_cost_risk(self, traits: Traits) -> bool:
        return True

    def defaults(self, traits: Traits) -> Defaults:
        # The best policy within a limit often draws its actions. An actor that outruns its critics
        # swings about it, and the multiplier winds up.
        rate = 0.001 if traits.may_have_limits else 0.003
        values = under("algorithm.actor", optimiser="adam", rate=rate)
        values |= under("algorithm.critic", optimiser="adam", rate=0.002)
        return values | under("algorithm.multiplier", rate=0.4)

    def conflict(self, traits: Traits) -> str | None:
        if traits.policy != "mlp":
            return "algorithm 'sac' trains a network. Remove `policy`, or use policy mlp."
        return None


class PerturbationSettings(LearnerSettings):
    estimator_kind = "perturbation"
    name: Literal["spsa", "sf"] = "spsa"
    size: Positive = 0.3
    widening: NonNegative = 8.0
    form: Literal["two-sided", "one-sided", "one-simulation"] = "two-sided"
    hadamard: bool = False
    perturbations: Count | None = None
    evaluation: Literal["monte-carlo", "td"] = "monte-carlo"
    trajectories: Count | None = None
    length: Annotated[Count, Field(le=10_000_000)] | None = None
    length_growth: Fraction = 0.0
    common_random_numbers: bool = True

    def preset(self) -> Defaults:
        """The TD critic takes the published steps, one a transition."""
        return under("algorithm.critic", **_PUBLISHED_STEPS) if self.evaluation == "td" else {}

    def timescales(self) -> dict[str, TimescaleSettings]:
        scales = super().timescales()
        if self.evaluation == "monte-carlo":
            del scales["critic"]
        return scales

    def defaults(self, traits: Traits) -> Defaults:
        values = super().defaults(traits)
        if traits.uses_network:
            deep = traits.policy == "mlp"
            values |= under("algorithm", size=0.02 if deep else 0.1, widening=4.0)
            values |= under("algorithm.actor", rate=0.02 if deep else 0.2)
        else:
            # Every parameter adds noise to a perturbation, and a table has many.
            many = 100_000_000 * (
                traits.needs_many_returns + (traits.uses_table and not traits.is_neutral)
            )
            values["steps"] = many or 30_000_000
        return values

    def conflict(self, traits: Traits) -> str | None:
        criterion = traits.criterion
        if self.evaluation == "td" and traits.uses_network:
            return "the TD critic needs a built-in problem and policy linear. Use monte-carlo."
        if self.evaluation == "td" and traits.own_objective:
            return "the TD critic takes no objective of your own. Use evaluation: monte-carlo."
        if self.evaluation == "td" and traits.needs_cost_or_tail:
            return "the TD critic knows no cost and no tail risk. Use evaluation: monte-carlo."
        if self.evaluation == "td" and self.critic.optimiser != "sgd":
            return "the TD critic steps once a transition. Set algorithm.critic.optimiser to sgd."
        if self.evaluation == "td" and self.trajectories not in (None, 1):
            return "the TD critic follows one trajectory. Set algorithm.length, not trajectories."
        if self.evaluation == "monte-carlo" and criterion != "average":
            if self.trajectories == 1:
                return "a variance needs two returns. Set algorithm.trajectories to 2 or more."
            if criterion != "discounted" and (self.length or self.length_growth):
                return (
                    f"under '{criterion}' the criterion sets a trajectory's length. Remove "
                    "algorithm.length and length_growth, or use evaluation: td."
                )
        return None


class NewtonSettings(PerturbationSettings):
    name: Literal["spsa-newton", "sf-newton"] = "spsa-newton"  # type: ignore[assignment]
    hessian: HessianSettings = HessianSettings()

    def timescales(self) -> dict[str, TimescaleSettings]:
        scales = super().timescales() | {"hessian": self.hessian}
        order = ("critic", "hessian", "actor", "multiplier")
        return {name: scales[name] for name in order if name in scales}
