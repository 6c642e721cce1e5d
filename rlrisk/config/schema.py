"""The whole config, each of whose sections is checked as the kind that it names."""

from itertools import combinations
from typing import Any

from pydantic import Field, SerializeAsAny, ValidationInfo, field_validator

from rlrisk.errors import suggestion, warn
from rlrisk.settings.algorithms import LearnerSettings
from rlrisk.settings.arguments import same_argument
from rlrisk.settings.constraints import CostLimit, CostLimits
from rlrisk.settings.fields import Count, Label, Section, Whole, refusal
from rlrisk.settings.goals import CriterionSettings, ObjectiveSettings
from rlrisk.settings.own import OwnObjective, OwnSection
from rlrisk.settings.policies import LinearSettings, NetworkSettings
from rlrisk.settings.references import same_object
from rlrisk.settings.registry import KINDS
from rlrisk.settings.sections import AlgorithmSection, ProblemSection
from rlrisk.settings.traits import Traits

# The keys that may name a user's function or class.
REFERENCES = {
    "problem": ("factory",),
    "objective": ("function",),
    "algorithm": ("rule", "learner"),
    "policy": ("module", "critic_module"),
}


def needs_name(section: str) -> str:
    return f"'{section}' needs a name, one of: {', '.join(KINDS[section])}."


class Config(Section):
    """A run's settings. `load_config` also fills in the defaults that depend on other sections."""

    problem: SerializeAsAny[ProblemSection]
    criterion: CriterionSettings
    objective: SerializeAsAny[ObjectiveSettings]
    algorithm: SerializeAsAny[AlgorithmSection]
    policy: LinearSettings | NetworkSettings
    constraints: dict[Label, CostLimit] = Field(default_factory=dict)
    steps: Count | None = None
    checkpoint_every: Count | None = None
    seed: Whole = 0
    start_from: Label | None = None
    device: str = "cpu"
    code: Label | None = None

    @field_validator(*KINDS, mode="before")
    @classmethod
    def _of_its_kind(cls, given: Any, info: ValidationInfo) -> Any:
        """Validate a section as the class that the registry has for its name."""
        section = str(info.field_name)
        if isinstance(given, Section):
            return given.model_copy(deep=True)
        if not isinstance(given, dict):
            raise ValueError("it should be a name, or keys with a name among them")
        if "name" not in given:
            raise refusal(needs_name(section))
        if not (kind := KINDS[section].find(given["name"])):
            name = str(given["name"])
            raise refusal(f"unknown {section} '{name}'. {suggestion(name, KINDS[section])}", "name")
        if issubclass(kind, OwnSection):
            return kind.checked(given, (info.context or {}).get("code"))
        return kind.model_validate(given)

    @property
    def is_neutral(self) -> bool:
        return self.objective.name == "mean" and not self.constraints

    @property
    def mean_limits(self) -> dict[str, float]:
        """The ceilings on the means of named costs."""
        found = {name: getattr(each, "mean", each) for name, each in self.constraints.items()}
        return {name: each for name, each in found.items() if isinstance(each, float | int)}

    @property
    def risk_limits(self) -> dict[str, CostLimits]:
        """The named costs that have a limit on their CVaR or on a chance."""
        return {n: each for n, each in self.constraints.items() if isinstance(each, CostLimits)}

    @property
    def uses_network(self) -> bool:
        """Whether the policy is a network. On an environment even the linear one is."""
        return self.problem.is_environment or self.policy.name == "mlp"

    @property
    def names_code(self) -> bool:
        """Whether it names a module, which may have to be looked for in `code`."""
        texts = [getattr(self, section).name for section in KINDS]
        texts.append(getattr(self.problem, "id", None))
        for section, keys in REFERENCES.items():
            texts += [getattr(getattr(self, section), key, None) for key in keys]
        return any(":" in text for text in texts if text)

    @property
    def uses_table(self) -> bool:
        return self.problem.tabular_policy and not self.uses_network

    @property
    def traits(self) -> Traits:
        return Traits(
            problem=self.problem.traits,
            algorithm=self.algorithm.traits,
            criterion=self.criterion.name,
            gamma=getattr(self.criterion, "gamma", None),
            horizon=getattr(self.criterion, "horizon", None),
            objective=self.objective.name,
            own_objective=isinstance(self.objective, OwnObjective),
            has_constraints=bool(self.constraints),
            limits_cost_risk=bool(self.risk_limits),
            is_neutral=self.is_neutral,
            policy=self.policy.name,
            box=self.policy.box,
            initial=self.policy.initial,
            offset=self.policy.offset,
            accumulated=self.policy.accumulated,
            uses_network=self.uses_network,
            uses_table=self.uses_table,
            steps=self.steps,
        )


def renew_references(stored: Config, given: Config) -> None:
    """Update `stored` where it has the given functions and arguments in an older form."""
    for section in KINDS:
        old, new = getattr(stored, section), getattr(given, section)
        for key in ("name", *REFERENCES.get(section, ())):
            was, now = getattr(old, key, None), getattr(new, key, None)
            if was and now and same_object(was, now):
                setattr(old, key, now)
        held = "stored" if isinstance(old, OwnSection) else "kwargs"
        before, after = getattr(old, held, {}), getattr(new, held, {})
        for key in before.keys() & after.keys():
            if same_argument(before[key], after[key]):
                before[key] = after[key]


def warn_about_schedules(config: Config) -> None:
    """Warn unless power steps have exponents in (0.5, 1], rising from critic to multiplier.

    This is Prashanth and Ghavamzadeh's assumption A3.
    """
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
