"""Settings of the algorithms and their timescales. docs/config.md explains each key."""

from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal

from pydantic import Field, model_validator

from rlrisk.settings.fields import Count, Fraction, NonNegative, Positive, Section, Whole
from rlrisk.settings.sections import AlgorithmSection, set_defaults

if TYPE_CHECKING:
    from rlrisk.config.schema import Config

Optimiser = Literal["adam", "sgd"]
ScheduleName = Literal["anneal", "constant", "power", "harmonic", "inverse-square", "log"]
EXPLORATION = 0.05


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


class LearnerSettings(AlgorithmSection):
    maker = "rlrisk.runs.learners:make_method"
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

    def fill_defaults(self, config: "Config") -> None:
        table, adam = config.uses_table, self.actor.optimiser == "adam"
        if config.uses_network:
            set_defaults(self, trials=0)
        if table and config.criterion.name == "average":
            # Every step is a sample of the variance here, which allows bolder, shorter climbs.
            set_defaults(self, check=0.3)
            set_defaults(self.multiplier, penalty=5.0)
            if adam:
                set_defaults(self.actor, decay=0.03)
        elif table and _needs_many_returns(config):
            # The check's margin is paid for in mean, and the price of variance can be steep.
            set_defaults(self, check=0.3)
        if self.actor.decay is None:
            self.actor.decay = 0.04 if table and adam else 0.0
        if self.scouts is None:
            self.scouts = 10 if table else 0


def _needs_many_returns(config: "Config") -> bool:
    """A figure of the return gets one sample a trajectory, not one a step."""
    return config.criterion.name != "average" and not config.is_neutral


def _over_defaults(given: dict[str, Any], defaults: dict[str, Any]) -> dict[str, Any]:
    merged = defaults | given
    for key, default in defaults.items():
        if isinstance(default, dict) and isinstance(merged[key], dict):
            merged[key] = default | merged[key]
    return merged


_PUBLISHED_STEPS = {"optimiser": "sgd", "schedule": "power", "rate": 1.0}


class ScoreSettings(LearnerSettings):
    """What `actor-critic` and `ppo` share."""

    batch: Count | None = None
    trace: Fraction | None = None
    pool_rewards: bool = True

    fewest_network_steps: ClassVar[int] = 512

    @property
    def critic_passes(self) -> tuple[int, int]:
        """A neural critic's epochs over a batch, and the minibatches of each."""
        return 1, 8

    def fill_defaults(self, config: "Config") -> None:
        super().fill_defaults(config)
        if config.uses_network:
            set_defaults(self.critic, optimiser="adam", rate=0.002)
        if self.trace is None and config.uses_table:
            self.trace = 0.5 if config.criterion.name == "average" else 0.9
        elif self.trace is None:
            self.trace = 0.9 if config.uses_network else 0.97
        if config.steps is None and _needs_many_returns(config) and not config.uses_network:
            config.steps = 150_000_000 if config.uses_table else 30_000_000


class PpoSettings(ScoreSettings):
    name: Literal["ppo"] = "ppo"
    clip: Annotated[float, Field(gt=0, lt=1)] = 0.2
    epochs: Annotated[Count, Field(le=1000)] = 5
    minibatches: Count = 8
    exploration: NonNegative = EXPLORATION

    fewest_network_steps: ClassVar[int] = 2048

    @property
    def critic_passes(self) -> tuple[int, int]:
        return min(self.epochs, 4), self.minibatches

    def fill_defaults(self, config: "Config") -> None:
        if config.uses_network:
            set_defaults(self.actor, rate=0.001 if config.policy.name == "mlp" else 0.02)
            # It makes few updates, each of many steps.
            set_defaults(self.multiplier, rate=0.4)
        else:
            # A linear policy has few weights, and rollouts cheaper than passes over them.
            set_defaults(self, epochs=1, minibatches=3, exploration=0.0)
            set_defaults(self.actor, rate=0.4 if config.uses_table else 0.3)
        super().fill_defaults(config)


class ActorCriticSettings(ScoreSettings):
    name: Literal["actor-critic"] = "actor-critic"
    update: Literal["batch", "per-step"] = "batch"

    # With a network it is `ppo` with one step a batch, which no clip can reach.
    epochs: ClassVar[int] = 1
    minibatches: ClassVar[int] = 1
    clip: ClassVar[float] = 0.2
    exploration: ClassVar[float] = EXPLORATION

    @model_validator(mode="before")
    @classmethod
    def _per_step_defaults_are_the_published_ones(cls, given: Any) -> Any:
        if not isinstance(given, dict) or given.get("update") != "per-step":
            return given
        printed = {
            "actor": _PUBLISHED_STEPS | {"decay": 0.0},
            "critic": _PUBLISHED_STEPS,
            "multiplier": _PUBLISHED_STEPS | {"method": "plain"},
        }
        plain_run = {"normalise": False, "smoothing": 0.0, "trials": 0, "check": 0.0, "trace": 0.0}
        return _over_defaults(given, printed | plain_run)

    def fill_defaults(self, config: "Config") -> None:
        if config.uses_network:
            set_defaults(self.actor, rate=0.005 if config.policy.name == "mlp" else 0.2)
        super().fill_defaults(config)

    def conflict(self, config: "Config") -> str | None:
        if self.update == "batch":
            return None
        if config.uses_network:
            return "algorithm.update 'per-step' needs a built-in problem and policy linear."
        if config.criterion.name != "average":
            return "algorithm.update 'per-step' is for criterion 'average'. Use update: batch."
        if config.constraints or config.objective.name == "cvar-constrained":
            return "algorithm.update 'per-step' limits no cost and no CVaR. Use update: batch."
        plain = all(scale.optimiser == "sgd" for scale in self.timescales().values())
        extras = self.trace or self.actor.decay or self.smoothing
        if not plain or extras or self.multiplier.method != "plain":
            return (
                "algorithm.update 'per-step' runs the printed recursion: sgd, the plain "
                "multiplier, and no trace, decay or smoothing. Remove those settings or use "
                "update: batch."
            )
        return None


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
        return _over_defaults(given, {"critic": _PUBLISHED_STEPS})

    def timescales(self) -> dict[str, TimescaleSettings]:
        scales = super().timescales()
        if self.evaluation == "monte-carlo":
            del scales["critic"]
        return scales

    def fill_defaults(self, config: "Config") -> None:
        super().fill_defaults(config)
        if config.uses_network:
            deep = config.policy.name == "mlp"
            set_defaults(self, size=0.02 if deep else 0.1, widening=4.0)
            set_defaults(self.actor, rate=0.02 if deep else 0.2)
        elif config.steps is None and _needs_many_returns(config):
            config.steps = 200_000_000 if config.uses_table else 100_000_000
        elif config.steps is None:
            config.steps = 30_000_000

    def conflict(self, config: "Config") -> str | None:
        criterion = config.criterion.name
        if self.evaluation == "td" and config.uses_network:
            return "the TD critic needs a built-in problem and policy linear. Use monte-carlo."
        if self.evaluation == "td" and (
            config.constraints or config.objective.name == "cvar-constrained"
        ):
            return "the TD critic knows no cost and no CVaR. Use evaluation: monte-carlo."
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


ALGORITHMS = (ActorCriticSettings, PpoSettings, PerturbationSettings, NewtonSettings)
