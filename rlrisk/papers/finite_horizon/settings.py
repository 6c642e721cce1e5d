"""Settings for finite-horizon actor-critics. docs/finite-horizon.md explains each key."""

from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import Field, field_validator

from rlrisk.settings.algorithms import TimescaleSettings
from rlrisk.settings.fields import Count, Label, Positive, Whole
from rlrisk.settings.sections import AlgorithmSection, set_defaults

if TYPE_CHECKING:
    from rlrisk.config.schema import Config

STEPS_A_STAGE = 2_000_000
# δ and the actor's rate; for the printed recursions, whose rates suit flow-control, its exponent.
_DEFAULT_STEPS = {
    "aca": (0.05, 0.1),
    "dpafa": (0.025, 0.1),
    "rpafa": (1.0, 0.3),
    "p-aca": (0.05, 0.1),
}
_PUBLISHED_STEPS = {
    "aca": (0.0225, 0.001, 0.6),
    "dpafa": (0.125, 0.003, 0.6),
    "rpafa": (0.1, 0.001, 0.6),
    "p-aca": (0.1, 0.01, 1.0),
}
Share = Annotated[float, Field(gt=0, le=1)]
Rule = Label | dict[Label, Label]


class PlainSteps(TimescaleSettings):
    optimiser: Literal["sgd"] = "sgd"


class StagedSettings(AlgorithmSection):
    """A method that finds a policy for each stage, from any stage and state."""

    maker = "rlrisk.papers.finite_horizon.building:make_method"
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
        if not (config.problem.has_model or config.problem.name == "flow-control"):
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
            size, rate, exponent = _PUBLISHED_STEPS[self.name]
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
            self.jumps = not (self.printed or config.problem.name == "flow-control")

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
    return isinstance(config.algorithm, StagedSettings) or config.problem.name == "flow-control"


ALGORITHMS: tuple[type[AlgorithmSection], ...] = (
    DeterministicSettings,
    PolynomialSettings,
    RandomisedSettings,
    WeightsSettings,
)
