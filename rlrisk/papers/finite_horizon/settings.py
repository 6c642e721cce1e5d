"""Settings for finite-horizon actor-critics. docs/finite-horizon.md explains each key."""

from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field, field_validator

from rlrisk.settings.algorithms import TimescaleSettings
from rlrisk.settings.fields import Count, Label, Positive, Whole
from rlrisk.settings.sections import AlgorithmSection, under
from rlrisk.settings.traits import AlgorithmTraits, Defaults, Traits

STEPS_A_STAGE = 2_000_000
# δ and the actor's rate; for the published recursions (tuned to its queue) its exponent too.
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
    sampler: ClassVar[str] = "rlrisk.papers.finite_horizon.layout:staged_sampler"
    tolerance: Positive | None = None

    def defaults(self, traits: Traits) -> Defaults:
        return {"steps": STEPS_A_STAGE * min(max(traits.horizon or 0, 5), 100)}

    def conflict(self, traits: Traits) -> str | None:
        if traits.criterion != "finite-horizon":
            return (
                f"algorithm '{self.name}' is for criterion 'finite-horizon'. Use that, or "
                "algorithm actor-critic."
            )
        if not traits.problem.starts_anywhere:
            return (
                f"algorithm '{self.name}' must list the states and start from any of them, which "
                f"{traits.problem.name} does not allow. Use actor-critic or spsa."
            )
        if reason := self.neutral_linear_only(traits):
            return reason
        if traits.customises_policy:
            return (
                f"algorithm '{self.name}' has no Boltzmann parameters. Remove policy.offset, "
                "policy.initial and policy.box."
            )
        return None


class TwoTimescaleSettings(StagedSettings):
    printed: bool = False
    size: Share = 0.05
    samples: Count | None = None
    actor: PlainSteps = PlainSteps()
    critic: PlainSteps = PlainSteps()

    @property
    def traits(self) -> AlgorithmTraits:
        real = self.name in ("aca", "p-aca")
        return AlgorithmTraits(name=self.name, real_actions="preferred" if real else "never")

    def defaults(self, traits: Traits) -> Defaults:
        values = super().defaults(traits)
        if self.printed:
            size, rate, exponent = _PUBLISHED_STEPS[self.name]
            values |= under("algorithm.actor", schedule="power", exponent=exponent)
            values |= under("algorithm.critic", schedule="power", exponent=0.55)
        else:
            size, rate = _DEFAULT_STEPS[self.name]
        return values | under("algorithm", size=size) | under("algorithm.actor", rate=rate)

    def conflict(self, traits: Traits) -> str | None:
        if self.critic.rate > 1:
            return "algorithm.critic.rate is the weight of a new sample. Make it at most 1."
        return super().conflict(traits)


class DeterministicSettings(TwoTimescaleSettings):
    name: Literal["aca", "dpafa"] = "aca"
    jumps: bool | None = None

    def defaults(self, traits: Traits) -> Defaults:
        jumps = not (self.printed or traits.problem.ordered_actions)
        return super().defaults(traits) | under("algorithm", jumps=jumps)

    def conflict(self, traits: Traits) -> str | None:
        if self.jumps and self.printed:
            return "the published recursion makes no jumps. Remove algorithm.jumps or printed."
        return super().conflict(traits)


class RandomisedSettings(TwoTimescaleSettings):
    name: Literal["rpafa"] = "rpafa"


class PolynomialSettings(TwoTimescaleSettings):
    name: Literal["p-aca"] = "p-aca"
    degree: Annotated[Whole, Field(le=20)] = 3

    def defaults(self, traits: Traits) -> Defaults:
        values = super().defaults(traits)
        if not self.printed:
            # Gradients averaged over many updates lag, and the actor would swing about the optimum.
            values |= under("algorithm.critic", schedule="constant")
        return values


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

    @property
    def traits(self) -> AlgorithmTraits:
        return AlgorithmTraits(name=self.name, real_actions="allowed")

    def conflict(self, traits: Traits) -> str | None:
        horizon = traits.horizon
        for number, policy in enumerate(self.policies or []):
            if horizon and isinstance(policy, list) and len(policy) != horizon:
                return (
                    f"algorithm.policies.{number} has {len(policy)} stages and criterion.horizon "
                    f"is {horizon}. Give one rule a stage."
                )
        return super().conflict(traits)
