"""Settings for finite-horizon actor-critics. docs/finite-horizon.md explains each key."""

from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import Field, PrivateAttr, field_validator

from rlrisk.config.algorithms import LearnerSettings, PerturbationSettings, TimescaleSettings
from rlrisk.config.exact import ExactSettings
from rlrisk.config.fields import Count, Label, NonNegative, Positive, Whole
from rlrisk.config.problems import ListedStatesSettings
from rlrisk.config.sections import AlgorithmSection, ProblemSection, set_defaults

if TYPE_CHECKING:
    from rlrisk.config.schema import Config

MOST_EVENTS, MOST_CELLS = 1_000_000, 10_000_000
STEPS_A_STAGE = 2_000_000
# δ and the actor's rate; for the printed recursions, whose rates suit flow-control, its exponent.
_DEFAULT_STEPS = {
    "aca": (0.05, 0.1),
    "dpafa": (0.025, 0.1),
    "rpafa": (1.0, 0.3),
    "p-aca": (0.05, 0.1),
}
_PRINTED_STEPS = {
    "aca": (0.0225, 0.001, 0.6),
    "dpafa": (0.125, 0.003, 0.6),
    "rpafa": (0.1, 0.001, 0.6),
    "p-aca": (0.1, 0.01, 1.0),
}
Share = Annotated[float, Field(gt=0, le=1)]
Rule = Label | dict[Label, Label]


class FlowControlSettings(ListedStatesSettings):
    name: Literal["flow-control"] = "flow-control"
    buffer: Annotated[Count, Field(le=100_000)] = 50
    period: Positive = 5.0
    uncontrolled_rate: NonNegative = 0.2
    min_rate: NonNegative = 0.05
    max_rate: Positive = 4.5
    rate_levels: Annotated[Count, Field(ge=2, le=1000)] | None = 5
    service: Literal["exponential", "deterministic", "gamma", "lognormal"] = "exponential"
    service_rate: Positive = 2.0
    max_service_rate: Positive | None = None
    service_variation: Annotated[float, Field(ge=0.01, le=10)] | None = None
    targets: list[NonNegative] | None = None
    features: Literal["table", "gap"] = "table"
    _horizon: int = PrivateAttr(0)

    @property
    def has_model(self) -> bool:
        return self.service == "exponential"

    @property
    def tabular_policy(self) -> bool:
        return self.rate_levels is not None and self.features == "table"

    @property
    def ranges(self) -> list[tuple[float, float]]:
        """The lowest and highest value of each number in an action."""
        service = [(self.service_rate, self.max_service_rate)] if self.max_service_rate else []
        return [(self.min_rate, self.max_rate), *service]

    @property
    def events(self) -> float:
        """The mean number of arrivals and services in a period, at the highest rates."""
        fastest = self.max_service_rate or self.service_rate
        return self.period * (self.uncontrolled_rate + self.max_rate + fastest)

    @property
    def stage_targets(self) -> list[float]:
        """The queue length wanted at the end of each stage (equation 29)."""
        falling = range(self._horizon - 1)
        return self.targets or [
            *(self.buffer * (8 - 6 * r / self._horizon) / 10 for r in falling),
            0,
        ]

    def fill_defaults(self, config: "Config") -> None:
        self._horizon = getattr(config.criterion, "horizon", 0)
        if config.algorithm.name in ("aca", "p-aca"):
            set_defaults(self, rate_levels=None)
        if isinstance(config.algorithm, PerturbationSettings) and not config.uses_network:
            # Perturbing thousands of weights at once drowns each one's gradient.
            set_defaults(self, features="gap")
        if self.service in ("gamma", "lognormal") and self.service_variation is None:
            self.service_variation = 1.0

    def conflict(self, config: "Config") -> str | None:
        if config.criterion.name != "finite-horizon":
            return (
                "flow-control has a target for each stage, so it needs criterion "
                "{name: finite-horizon, horizon: 10}, or another horizon."
            )
        if self.targets is not None and len(self.targets) != self._horizon:
            return (
                f"problem.targets has {len(self.targets)} entries and criterion.horizon is "
                f"{self._horizon}. Give one target a stage."
            )
        return self._queue_conflict() or self._algorithm_conflict(config)

    def _queue_conflict(self) -> str | None:
        if self.min_rate >= self.max_rate:
            return "problem.min_rate must be below problem.max_rate. Change either."
        if self.max_service_rate and self.max_service_rate <= self.service_rate:
            return "problem.max_service_rate must be above problem.service_rate. Change either."
        if self.service_variation and self.service not in ("gamma", "lognormal"):
            return (
                f"{self.service} service has no service_variation to set. Remove it, or use "
                "service gamma or lognormal."
            )
        if self.events > MOST_EVENTS:
            return (
                f"a stage would simulate {self.events:.3g} events, and the limit is "
                f"{MOST_EVENTS:,}. Lower the rates or problem.period."
            )
        if self._horizon * (self.buffer + 1) > MOST_CELLS:
            return (
                f"stages times queue lengths may be {MOST_CELLS:,} at most. Lower "
                "criterion.horizon or problem.buffer."
            )
        return None

    def _algorithm_conflict(self, config: "Config") -> str | None:
        if getattr(config.algorithm, "starts_anywhere", False):
            return (
                f"algorithm '{config.algorithm.name}' needs costs that are the same at every "
                "stage, and those of flow-control are not. Use dpafa, rpafa or q-learning."
            )
        if config.uses_network and (self.features == "gap" or not self.has_model):
            return (
                "a network on flow-control takes exponential service and no problem.features, "
                "since it sees the simulator's whole state. Use policy linear."
            )
        if self.features == "gap" and not isinstance(config.algorithm, LearnerSettings):
            return (
                f"algorithm '{config.algorithm.name}' does not use problem.features 'gap'. Remove "
                "that, or use actor-critic, spsa or sf."
            )
        if self.rate_levels is not None:
            return None
        exact = isinstance(config.algorithm, ExactSettings) and config.objective.name == "mean"
        if not exact and config.algorithm.name not in ("aca", "p-aca", "samw"):
            return (
                f"algorithm '{config.algorithm.name}' needs a finite set of rates here. Set "
                "problem.rate_levels, or use aca, p-aca, samw or exact with objective mean."
            )
        return None


class PlainSteps(TimescaleSettings):
    optimiser: Literal["sgd"] = "sgd"


class StagedSettings(AlgorithmSection):
    """A method that finds a policy for each stage, from any stage and state."""

    tolerance: Positive | None = None

    def fill_defaults(self, config: "Config") -> None:
        stages = min(max(getattr(config.criterion, "horizon", 0), 5), 100)
        config.steps = config.steps or STEPS_A_STAGE * stages

    def conflict(self, config: "Config") -> str | None:
        if config.criterion.name != "finite-horizon":
            return (
                f"algorithm '{self.name}' is for criterion 'finite-horizon'. Use that, or "
                "algorithm actor-critic."
            )
        if not (config.problem.has_model or isinstance(config.problem, FlowControlSettings)):
            return (
                f"algorithm '{self.name}' must list the states and start from any of them, which "
                f"{config.problem.name} does not allow. Use actor-critic or spsa."
            )
        if reason := self.neutral_linear_only(config):
            return reason
        policy = config.policy
        if policy.offset or policy.initial or policy.box != (-30, 30):
            return (
                f"algorithm '{self.name}' has no Boltzmann weights. Remove policy.offset, "
                "policy.initial and policy.box."
            )
        return None


class TwoTimescaleSettings(StagedSettings):
    printed: bool = False
    size: Share = 0.05
    samples: Count | None = None
    actor: PlainSteps = PlainSteps()
    critic: PlainSteps = PlainSteps()

    def fill_defaults(self, config: "Config") -> None:
        super().fill_defaults(config)
        if self.printed:
            size, rate, exponent = _PRINTED_STEPS[self.name]
            set_defaults(self.actor, schedule="power", exponent=exponent)
            set_defaults(self.critic, schedule="power", exponent=0.55)
        else:
            size, rate = _DEFAULT_STEPS[self.name]
        set_defaults(self, size=size)
        set_defaults(self.actor, rate=rate)

    def conflict(self, config: "Config") -> str | None:
        if self.critic.rate > 1:
            return "algorithm.critic.rate is the weight of a new sample. Make it at most 1."
        return super().conflict(config)


class DeterministicSettings(TwoTimescaleSettings):
    name: Literal["aca", "dpafa"] = "aca"
    jumps: bool | None = None

    def fill_defaults(self, config: "Config") -> None:
        super().fill_defaults(config)
        if self.jumps is None:
            self.jumps = not (self.printed or isinstance(config.problem, FlowControlSettings))

    def conflict(self, config: "Config") -> str | None:
        if self.jumps and self.printed:
            return "the printed recursion makes no jumps. Remove algorithm.jumps or printed."
        return super().conflict(config)


class RandomisedSettings(TwoTimescaleSettings):
    name: Literal["rpafa"] = "rpafa"


class PolynomialSettings(TwoTimescaleSettings):
    name: Literal["p-aca"] = "p-aca"
    degree: Annotated[Whole, Field(le=20)] = 3

    def fill_defaults(self, config: "Config") -> None:
        if not self.printed:
            # Slopes averaged over many updates lag, and the actor would swing about the optimum.
            set_defaults(self.critic, schedule="constant")
        super().fill_defaults(config)


class WeightsSettings(StagedSettings):
    name: Literal["samw"] = "samw"
    beta: Annotated[float, Field(gt=1)] = 1.025
    policies: list[Rule | list[Rule]] | None = None

    @field_validator("policies", mode="before")
    @classmethod
    def _lists_rules(cls, policies: Any) -> Any:
        def is_rule(rule: Any) -> bool:
            actions = list(rule.values()) if isinstance(rule, dict) else [rule]
            return bool(actions) and all(isinstance(a, str | int | float) for a in actions)

        def is_policy(policy: Any) -> bool:
            return all(map(is_rule, policy)) if isinstance(policy, list) else is_rule(policy)

        if policies is None or (
            isinstance(policies, list) and policies and all(map(is_policy, policies))
        ):
            return policies
        raise ValueError(
            "list the policies, each an action, a mapping from states to actions, or a list of "
            "those with one a stage"
        )

    def conflict(self, config: "Config") -> str | None:
        horizon = getattr(config.criterion, "horizon", None)
        for number, policy in enumerate(self.policies or []):
            if horizon and isinstance(policy, list) and len(policy) != horizon:
                return (
                    f"algorithm.policies.{number} has {len(policy)} stages and criterion.horizon "
                    f"is {horizon}. Give one rule a stage."
                )
        return super().conflict(config)


def samples_by_stage(config: "Config") -> bool:
    """Whether the linear policy needs the sampler that can start from any stage and state."""
    return isinstance(config.algorithm, StagedSettings) or isinstance(
        config.problem, FlowControlSettings
    )


PROBLEMS: tuple[type[ProblemSection], ...] = (FlowControlSettings,)
ALGORITHMS: tuple[type[AlgorithmSection], ...] = (
    DeterministicSettings,
    PolynomialSettings,
    RandomisedSettings,
    WeightsSettings,
)
