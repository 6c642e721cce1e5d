"""Settings of the algorithms and their timescales. docs/config.md explains each key."""

from typing import Annotated, Any, Literal

from pydantic import Field, model_validator

from rlrisk.config.fields import Count, Fraction, NonNegative, Positive, Section, Whole

Optimiser = Literal["adam", "sgd"]
ScheduleName = Literal["anneal", "constant", "power"]


class TimescaleSettings(Section):
    optimiser: Optimiser = "sgd"
    schedule: ScheduleName = "anneal"
    rate: NonNegative = 1.0
    exponent: NonNegative = 1.0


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


class LearnerSettings(Section):
    actor: ActorSettings = ActorSettings()
    critic: CriticSettings = CriticSettings()
    multiplier: MultiplierSettings = MultiplierSettings()
    normalise: bool = True
    smoothing: Annotated[float, Field(ge=0, lt=1)] = 0.5
    trials: Annotated[Whole, Field(le=100)] = 4
    scouts: Annotated[Whole, Field(le=100)] | None = None
    check: Annotated[float, Field(ge=0, le=0.9)] = 0.2

    def timescales(self) -> dict[str, TimescaleSettings]:
        """Those in use, fastest first."""
        return {"critic": self.critic, "actor": self.actor, "multiplier": self.multiplier}


def _over_defaults(given: dict[str, Any], defaults: dict[str, Any]) -> dict[str, Any]:
    merged = defaults | given
    for key, default in defaults.items():
        if isinstance(default, dict) and isinstance(merged[key], dict):
            merged[key] = default | merged[key]
    return merged


_PRINTED_STEPS = {"optimiser": "sgd", "schedule": "power", "rate": 1.0}


class ActorCriticSettings(LearnerSettings):
    name: Literal["actor-critic"] = "actor-critic"
    update: Literal["batch", "per-step"] = "batch"
    batch: Count | None = None
    trace: Fraction | None = None

    @model_validator(mode="before")
    @classmethod
    def _per_step_defaults_are_the_printed_ones(cls, given: Any) -> Any:
        if not isinstance(given, dict) or given.get("update") != "per-step":
            return given
        printed = {
            "actor": _PRINTED_STEPS | {"decay": 0.0},
            "critic": _PRINTED_STEPS,
            "multiplier": _PRINTED_STEPS | {"method": "plain"},
        }
        plain_run = {"normalise": False, "smoothing": 0.0, "trials": 0, "check": 0.0, "trace": 0.0}
        return _over_defaults(given, printed | plain_run)


class PerturbationSettings(LearnerSettings):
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

    @model_validator(mode="before")
    @classmethod
    def _td_steps_once_a_transition(cls, given: Any) -> Any:
        if not isinstance(given, dict) or given.get("evaluation") != "td":
            return given
        return _over_defaults(given, {"critic": _PRINTED_STEPS})

    def timescales(self) -> dict[str, TimescaleSettings]:
        scales = super().timescales()
        if self.evaluation == "monte-carlo":
            del scales["critic"]
        return scales


class NewtonSettings(PerturbationSettings):
    name: Literal["spsa-newton", "sf-newton"] = "spsa-newton"  # type: ignore[assignment]
    hessian: HessianSettings = HessianSettings()

    def timescales(self) -> dict[str, TimescaleSettings]:
        scales = super().timescales() | {"hessian": self.hessian}
        order = ("critic", "hessian", "actor", "multiplier")
        return {name: scales[name] for name in order if name in scales}


class ExactSettings(Section):
    name: Literal["exact"] = "exact"
    method: Literal[
        "auto", "policy-iteration", "value-iteration", "linear-program", "backward-induction"
    ] = "auto"
    starts: Count = 32
    max_iterations: Count = 100_000


AlgorithmSettings = ActorCriticSettings | PerturbationSettings | NewtonSettings | ExactSettings
