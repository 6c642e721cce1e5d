"""The whole config: its sections, the defaults that depend on others, and what goes with what."""

from itertools import combinations
from typing import Any, Self, get_args

from pydantic import Field, model_validator

from rlrisk.config.algorithms import (
    ActorCriticSettings,
    AlgorithmSettings,
    ExactSettings,
    LearnerSettings,
    PerturbationSettings,
)
from rlrisk.config.fields import Count, Section, Whole
from rlrisk.config.goals import CriterionSettings, MeanSettings, ObjectiveSettings
from rlrisk.config.problems import PolicySettings, ProblemSettings
from rlrisk.errors import warn


def _by_name(*kinds: Any) -> dict[str, type[Section]]:
    return {name: kind for kind in kinds for name in get_args(kind.model_fields["name"].annotation)}


KINDS = {
    "problem": _by_name(*get_args(ProblemSettings)),
    "criterion": _by_name(*get_args(CriterionSettings)),
    "objective": _by_name(*get_args(ObjectiveSettings)),
    "algorithm": _by_name(*get_args(AlgorithmSettings)),
    "policy": _by_name(PolicySettings),
}
DEFAULT_NAMES = {"objective": "mean", "algorithm": "actor-critic", "policy": "linear"}


class Config(Section):
    problem: ProblemSettings = Field(discriminator="name")
    criterion: CriterionSettings = Field(discriminator="name")
    objective: ObjectiveSettings = Field(MeanSettings(), discriminator="name")
    algorithm: AlgorithmSettings = Field(ActorCriticSettings(), discriminator="name")
    policy: PolicySettings = PolicySettings()
    steps: Count | None = None
    checkpoint_every: Count | None = None
    seed: Whole = 0

    @model_validator(mode="after")
    def _resolve(self) -> Self:
        self._fill_defaults()
        if reason := self._conflict():
            raise ValueError(reason)
        return self

    def _fill_defaults(self) -> None:
        # A table has one weight an action. Traffic shares a few weights between all states.
        table = self.problem.name != "traffic"
        algorithm, policy = self.algorithm, self.policy
        if policy.box is None:
            policy.box = (-30.0, 30.0) if table else (0.0, 10.0)
        if policy.initial is None:
            policy.initial = min(max(0.0 if table else 1.0, policy.box[0]), policy.box[1])
        if isinstance(algorithm, LearnerSettings) and table and self.criterion.name == "average":
            # Every step is a sample of the variance here, which allows bolder, shorter climbs.
            _default(algorithm, check=0.3)
            if algorithm.actor.optimiser == "adam":
                _default(algorithm.actor, rate=1.2, decay=0.03)
            _default(algorithm.multiplier, penalty=5.0)
        if isinstance(algorithm, LearnerSettings) and algorithm.actor.decay is None:
            algorithm.actor.decay = 0.04 if table and algorithm.actor.optimiser == "adam" else 0.0
        if isinstance(algorithm, LearnerSettings) and algorithm.scouts is None:
            algorithm.scouts = 10 if table else 0
        if isinstance(algorithm, ActorCriticSettings) and algorithm.trace is None:
            algorithm.trace = (
                0.5 if table and self.criterion.name == "average" else 0.9 if table else 0.97
            )
        if self.steps is None:
            perturbs = isinstance(algorithm, PerturbationSettings)
            if self.criterion.name == "average" or self.objective.name == "mean":
                self.steps = 30_000_000 if perturbs else 10_000_000
            else:
                # A variance of returns gets one sample a trajectory, not one a step.
                self.steps = 100_000_000 if perturbs or table else 30_000_000
        if self.checkpoint_every is None:
            self.checkpoint_every = max(self.steps // 10, 1)

    def _conflict(self) -> str | None:
        algorithm, criterion, policy = self.algorithm, self.criterion.name, self.policy
        assert policy.box is not None and policy.initial is not None
        if not policy.box[0] <= policy.initial <= policy.box[1]:
            return f"policy.initial lies outside policy.box, {list(policy.box)}. Change either."
        if criterion == "episodic" and self.problem.name != "tabular":
            return (
                f"{self.problem.name} never ends, so criterion 'episodic' does not fit. "
                "Use average, discounted or finite-horizon."
            )
        if isinstance(algorithm, ExactSettings):
            return self._exact_conflict(algorithm)
        if isinstance(algorithm, ActorCriticSettings):
            return _actor_critic_conflict(algorithm, criterion)
        return _perturbation_conflict(algorithm, criterion)

    def _exact_conflict(self, algorithm: ExactSettings) -> str | None:
        if self.problem.name == "traffic":
            return (
                "algorithm 'exact' needs a table of transitions, and traffic has none. "
                "Use actor-critic, spsa, sf, spsa-newton or sf-newton."
            )
        if self.policy.offset:
            return "algorithm 'exact' searches all policies. Remove policy.offset."
        if self.objective.name != "mean":
            methods = ["auto", "linear-program"] if self.criterion.name == "average" else ["auto"]
        elif self.criterion.name == "finite-horizon":
            methods = ["auto", "backward-induction"]
        else:
            methods = ["auto", "policy-iteration", "value-iteration", "linear-program"]
        if algorithm.method not in methods:
            return (
                f"algorithm.method '{algorithm.method}' cannot solve '{self.objective.name}' "
                f"under '{self.criterion.name}'. Use {' or '.join(methods)}."
            )
        return None


def _default(section: Section, **values: float) -> None:
    for key in values.keys() - section.model_fields_set:
        setattr(section, key, values[key])


def _actor_critic_conflict(algorithm: ActorCriticSettings, criterion: str) -> str | None:
    if algorithm.update == "batch":
        return None
    if criterion != "average":
        return "algorithm.update 'per-step' is for criterion 'average'. Use update: batch."
    plain = all(scale.optimiser == "sgd" for scale in algorithm.timescales().values())
    extras = algorithm.trace or algorithm.actor.decay or algorithm.smoothing
    if not plain or extras or algorithm.multiplier.method != "plain":
        return (
            "algorithm.update 'per-step' runs the printed recursion: sgd, the plain multiplier, "
            "and no trace, decay or smoothing. Remove those settings or use update: batch."
        )
    return None


def _perturbation_conflict(algorithm: PerturbationSettings, criterion: str) -> str | None:
    if algorithm.evaluation == "td" and algorithm.critic.optimiser != "sgd":
        return "the TD critic steps once a transition. Set algorithm.critic.optimiser to sgd."
    if algorithm.evaluation == "td" and algorithm.trajectories not in (None, 1):
        return "the TD critic follows one trajectory. Set algorithm.length, not trajectories."
    if algorithm.evaluation == "monte-carlo" and criterion != "average":
        if algorithm.trajectories == 1:
            return "a variance needs two returns. Set algorithm.trajectories to 2 or more."
        if criterion != "discounted" and (algorithm.length or algorithm.length_growth):
            return (
                f"under '{criterion}' the criterion sets a trajectory's length. Remove "
                "algorithm.length and length_growth, or use evaluation: td."
            )
    return None


def warn_about_schedules(config: Config) -> None:
    """Assumption A3: power steps need exponents in (0.5, 1], rising from critic to multiplier."""
    if not isinstance(config.algorithm, LearnerSettings):
        return
    scales = config.algorithm.timescales().items()
    powers = [(name, scale.exponent) for name, scale in scales if scale.schedule == "power"]
    for name, exponent in powers:
        if not 0.5 < exponent <= 1:
            warn(f"algorithm.{name}.exponent is {exponent:g}; convergence needs it in (0.5, 1].")
    for (fast, fast_exponent), (slow, slow_exponent) in combinations(powers, 2):
        if fast_exponent >= slow_exponent:
            warn(
                f"the timescales are out of order: the {fast} must learn faster than the {slow}, "
                f"so algorithm.{fast}.exponent ({fast_exponent:g}) should be below "
                f"algorithm.{slow}.exponent ({slow_exponent:g})."
            )
