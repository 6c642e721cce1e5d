"""Settings for the methods of Gosavi's survey. docs/baselines.md explains each key."""

from typing import Annotated, ClassVar, Literal

from pydantic import Field

from rlrisk.settings.algorithms import ScheduleSettings
from rlrisk.settings.fields import Count, Fraction, Positive, Whole
from rlrisk.settings.sections import AlgorithmSection, chosen, under
from rlrisk.settings.traits import AlgorithmTraits, Defaults, Traits

# The steps that a reward is taken to matter for, where the criterion does not say.
ASSUMED_REACH = 25.0


class BaselineSettings(AlgorithmSection):
    maker = "rlrisk.papers.baselines.building:make_method"
    criteria: ClassVar[tuple[str, ...]] = ("discounted", "episodic", "finite-horizon")
    starts_anywhere: ClassVar[bool] = False

    @property
    def traits(self) -> AlgorithmTraits:
        return AlgorithmTraits(name=self.name, needs_stationary_rewards=self.starts_anywhere)

    def conflict(self, traits: Traits) -> str | None:
        criterion, problem = traits.criterion, traits.problem
        if reason := self.neutral_linear_only(traits):
            return reason
        if traits.offset:
            return f"algorithm '{self.name}' saves a greedy policy. Remove policy.offset."
        if criterion not in self.criteria:
            return (
                f"algorithm '{self.name}' is for criterion {' or '.join(self.criteria)}. "
                f"Under '{criterion}', use {_names_for(criterion)} or actor-critic."
            )
        if problem.is_environment:
            # What its states are like is known only once it is made.
            if criterion == "finite-horizon" and not self.starts_anywhere:
                return (
                    f"algorithm '{self.name}' needs a table for each stage, which a policy on "
                    f"{problem.name} does not have. Use criterion episodic, or actor-critic."
                )
            if problem.has_workers:
                return f"algorithm '{self.name}' follows one trajectory. Remove problem.workers."
        elif not problem.lists_states:
            return unlisted(self.name, problem.name)
        if self.starts_anywhere and not problem.has_model:
            return (
                f"algorithm '{self.name}' must start the simulator in every state, which "
                f"{problem.name} does not allow. Use actor-critic, or q-learning if the states "
                "are discrete."
            )
        return None


def unlisted(algorithm: str, problem: str) -> str:
    return (
        f"algorithm '{algorithm}' needs discrete states and actions that can be listed, and this "
        f"{problem} problem has none. Use actor-critic."
    )


def _names_for(criterion: str) -> str:
    fitting = (kind for kind in ALGORITHMS if criterion in kind.criteria)
    return ", ".join(kind.model_fields["name"].default for kind in fitting)


def _harmonic(key: str, rule: ScheduleSettings, rate: float, delay: float) -> Defaults:
    """Default to the harmonic schedule. Its rate and delay would mean nothing to another."""
    if chosen(rule, "schedule", "harmonic") != "harmonic":
        return {}
    return under(f"algorithm.{key}", schedule="harmonic", rate=rate, delay=delay)


def _reach(traits: Traits) -> float:
    """For about how many steps a reward matters."""
    if traits.gamma is not None:
        return max(round(1 / (1 - traits.gamma), 3), 5.0)
    if traits.horizon is not None:
        return max(traits.horizon / 2, 2.0)
    return ASSUMED_REACH


class TrajectorySettings(BaselineSettings):
    """A method that learns at each transition of one trajectory."""

    step_size: ScheduleSettings = ScheduleSettings()
    clock: Literal["visits", "steps"] = "visits"
    pilot: bool = True
    averaging: bool = True
    impatience: Fraction = 0.0

    def defaults(self, traits: Traits) -> Defaults:
        # An error shrinks like n^(−rate / reach), so this rate outruns the noise's n^(−1/2).
        values = _harmonic("step_size", self.step_size, *self._harmonic_steps(2 * _reach(traits)))
        if traits.criterion == "episodic":
            values |= under("algorithm", impatience=0.003)
        return values

    def _harmonic_steps(self, rate: float) -> tuple[float, float]:
        return rate, rate - 1


class GreedySettings(TrajectorySettings):
    exploration: ScheduleSettings = ScheduleSettings()

    def defaults(self, traits: Traits) -> Defaults:
        values = super().defaults(traits)
        # With too little exploration, an action that is underrated by chance stays so for long.
        if self.exploration.schedule == "anneal":
            values |= under("algorithm.exploration", rate=2.0 if self.name == "sarsa" else 4.0)
        return values


class QLearningSettings(GreedySettings):
    name: Literal["q-learning"] = "q-learning"
    degree: Annotated[Whole, Field(le=30)] | None = None

    def _harmonic_steps(self, rate: float) -> tuple[float, float]:
        # A step is shared among the features.
        return super()._harmonic_steps(rate * (1 + (self.degree or 0)))


class SarsaSettings(GreedySettings):
    name: Literal["sarsa"] = "sarsa"
    trace: Fraction = 0.5
    traces: Literal["accumulating", "replacing"] = "accumulating"

    def _harmonic_steps(self, rate: float) -> tuple[float, float]:
        # Its values rise as exploration falls, and actions now seldom taken must keep up.
        rate += 100
        # The step times the largest trace must not pass 1.
        largest = 1 / max(1 - self.trace, 0.01) if self.traces == "accumulating" else 1.0
        return rate, round(rate * max(largest, 10.0), 3)


class QPLearningSettings(GreedySettings):
    name: Literal["q-p-learning"] = "q-p-learning"
    evaluations: Count = 30
    warm_start: bool = True


class TabularActorCriticSettings(TrajectorySettings):
    name: Literal["tabular-actor-critic"] = "tabular-actor-critic"
    actor_step: ScheduleSettings = ScheduleSettings()
    bound: Annotated[Positive, Field(le=300)] | None = None

    def defaults(self, traits: Traits) -> Defaults:
        return super().defaults(traits) | _harmonic("actor_step", self.actor_step, 50.0, 1000.0)


class RelativeQSettings(GreedySettings):
    criteria = ("average",)
    name: Literal["relative-q"] = "relative-q"


class RSmartSettings(GreedySettings):
    criteria = ("average",)
    name: Literal["r-smart"] = "r-smart"
    version: Literal["contraction", "ssp"] = "contraction"
    contraction: Annotated[float, Field(gt=0, lt=1)] | None = None
    gain_step: ScheduleSettings = ScheduleSettings()
    gain: Literal["corrected", "rewards"] = "corrected"

    def defaults(self, traits: Traits) -> Defaults:
        values = super().defaults(traits) | _harmonic("gain_step", self.gain_step, 5.0, 1000.0)
        if self.version == "contraction":
            values |= under("algorithm", contraction=0.99)
        return values

    def conflict(self, traits: Traits) -> str | None:
        if self.version == "ssp" and self.contraction:
            return "algorithm.version 'ssp' has no contraction. Remove algorithm.contraction."
        return super().conflict(traits)


class EvolutionSettings(BaselineSettings):
    criteria = ("discounted",)
    starts_anywhere = True
    name: Literal["evolutionary-pi"] = "evolutionary-pi"
    population: Annotated[Count, Field(ge=3, le=1000)] = 10
    local_share: Fraction = 0.8
    local_mutation: Fraction = 0.1
    global_mutation: Fraction = 0.9
    evaluation: Literal["td", "monte-carlo"] = "td"
    samples: Count | None = None
    patience: Count | None = None


class PursuitSettings(BaselineSettings):
    criteria = ("finite-horizon",)
    starts_anywhere = True
    name: Literal["pla"] = "pla"
    samples: Count | None = None
    rate: Fraction | None = None


ALGORITHMS: tuple[type[BaselineSettings], ...] = (
    QLearningSettings,
    SarsaSettings,
    QPLearningSettings,
    TabularActorCriticSettings,
    EvolutionSettings,
    RelativeQSettings,
    RSmartSettings,
    PursuitSettings,
)
