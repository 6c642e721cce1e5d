"""Settings of the flow-control problem. docs/problems.md explains each key."""

from dataclasses import replace
from typing import Annotated, Literal

from pydantic import Field, PrivateAttr

from rlrisk.settings.fields import Count, NonNegative, Positive
from rlrisk.settings.problems import ListedStatesSettings
from rlrisk.settings.sections import under
from rlrisk.settings.traits import Defaults, ProblemTraits, Traits

MOST_EVENTS, MOST_CELLS = 1_000_000, 10_000_000


class FlowControlSettings(ListedStatesSettings):
    domain = "rlrisk.domains.flow_control.domain:FlowControlDomain"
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
        """The queue length wanted at the end of each stage (Bhatnagar and Abdulla, equation 29)."""
        falling = range(self._horizon - 1)
        return self.targets or [
            *(self.buffer * (8 - 6 * r / self._horizon) / 10 for r in falling),
            0,
        ]

    @property
    def traits(self) -> ProblemTraits:
        return replace(super().traits, starts_anywhere=True, ordered_actions=True)

    def bind(self, traits: Traits) -> None:
        self._horizon = traits.horizon or 0

    def defaults(self, traits: Traits) -> Defaults:
        values: Defaults = {}
        if traits.algorithm.real_actions == "preferred":
            values |= under("problem", rate_levels=None)
        if traits.algorithm.estimator == "perturbation" and not traits.uses_network:
            # Perturbing thousands of parameters at once drowns each one's gradient.
            values |= under("problem", features="gap")
        if self.service in ("gamma", "lognormal"):
            values |= under("problem", service_variation=1.0)
        return values

    def conflict(self, traits: Traits) -> str | None:
        if traits.criterion != "finite-horizon":
            return (
                "flow-control has a target for each stage, so it needs criterion "
                "{name: finite-horizon, horizon: 10}, or another horizon."
            )
        if self.targets is not None and len(self.targets) != self._horizon:
            return (
                f"problem.targets has {len(self.targets)} entries and criterion.horizon is "
                f"{self._horizon}. Give one target a stage."
            )
        return self._queue_conflict() or self._algorithm_conflict(traits)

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

    def _algorithm_conflict(self, traits: Traits) -> str | None:
        if traits.algorithm.needs_stationary_rewards:
            return (
                f"algorithm '{traits.algorithm.name}' needs costs that are the same at every "
                "stage, and those of flow-control are not. Use dpafa, rpafa or q-learning."
            )
        if traits.uses_network and (self.features == "gap" or not self.has_model):
            return (
                "a network on flow-control takes exponential service and no problem.features, "
                "since it sees the simulator's whole state. Use policy linear."
            )
        if self.features == "gap" and not traits.algorithm.takes_any_policy:
            return (
                f"algorithm '{traits.algorithm.name}' does not use problem.features 'gap'. Remove "
                "that, or use actor-critic, spsa or sf."
            )
        if traits.algorithm.estimator == "exact" and (traits.needs_tail or traits.accumulated):
            asked = "policy.accumulated" if traits.accumulated else f"objective {traits.objective}"
            return (
                f"algorithm 'exact' cannot take {asked} on flow-control, whose costs change with "
                "the stage. Use actor-critic, or give the model as a tabular problem."
            )
        if self.rate_levels is not None:
            return None
        exact_risk = traits.algorithm.estimator == "exact" and traits.objective != "mean"
        if traits.algorithm.real_actions == "never" or exact_risk:
            return (
                f"algorithm '{traits.algorithm.name}' needs a finite set of rates here. Set "
                "problem.rate_levels, or use aca, p-aca, samw or exact with objective mean."
            )
        return None
