"""The whole config: its sections, the defaults that depend on others, and what goes with what."""

from itertools import combinations
from typing import TYPE_CHECKING, Any, Self, Union, get_args

from pydantic import Field, model_validator

from rlrisk.domains.changing.settings import ChangingSettings
from rlrisk.domains.flow_control.settings import FlowControlSettings
from rlrisk.domains.inventory.settings import InventorySettings
from rlrisk.domains.maintenance.settings import MaintenanceSettings
from rlrisk.domains.parking.settings import ParkingSettings
from rlrisk.domains.portfolio import settings as portfolio
from rlrisk.domains.sumo import settings as sumo
from rlrisk.domains.traffic.settings import TrafficSettings
from rlrisk.domains.two_state.settings import TwoStateSettings
from rlrisk.errors import warn
from rlrisk.papers.baselines import settings as baselines
from rlrisk.papers.finite_horizon import settings as finite_horizon
from rlrisk.papers.phantom import settings as phantom
from rlrisk.papers.weighted_cost import settings as weighted_cost
from rlrisk.settings import algorithms, environments
from rlrisk.settings.algorithms import ActorCriticSettings, LearnerSettings
from rlrisk.settings.exact import ExactSettings
from rlrisk.settings.fields import Count, Label, Section, Whole
from rlrisk.settings.goals import CriterionSettings, MeanSettings, ObjectiveSettings
from rlrisk.settings.policies import LinearSettings, NetworkSettings
from rlrisk.settings.problems import TabularSettings
from rlrisk.settings.sections import AlgorithmSection, ProblemSection

_FAMILIES = (phantom, weighted_cost, finite_horizon, baselines)
_PROBLEMS: list[type[ProblemSection]] = [
    *(TrafficSettings, TabularSettings, MaintenanceSettings),
    *(*portfolio.PROBLEMS, *environments.PROBLEMS, *sumo.PROBLEMS),
    *(TwoStateSettings, ChangingSettings, ParkingSettings, FlowControlSettings, InventorySettings),
]
_ALGORITHMS = [kind for family in (algorithms, *_FAMILIES) for kind in family.ALGORITHMS]

if TYPE_CHECKING:
    ProblemSettings = ProblemSection
    AlgorithmSettings = AlgorithmSection
else:
    ProblemSettings, AlgorithmSettings = Union[*_PROBLEMS], Union[*_ALGORITHMS, ExactSettings]


def _by_name(*kinds: Any) -> dict[str, type[Section]]:
    return {name: kind for kind in kinds for name in get_args(kind.model_fields["name"].annotation)}


KINDS = {
    "problem": _by_name(*get_args(ProblemSettings)),
    "criterion": _by_name(*get_args(CriterionSettings)),
    "objective": _by_name(*get_args(ObjectiveSettings)),
    "algorithm": _by_name(*get_args(AlgorithmSettings)),
    "policy": _by_name(LinearSettings, NetworkSettings),
}
FILE_KEYS = sorted({key for kind in _PROBLEMS for key in kind.files})
DEFAULT_STEPS = 10_000_000
# Paired runs through the same dates cancel the market's noise, which drowns a score function.
_OWN_ALGORITHMS = {"portfolio": "spsa", "sumo": "ppo"}


def default_name(section: str, problem: Any, algorithm: Any) -> str | None:
    """Users' own problems have no features, so they get a network and `ppo`."""
    own = str(problem) in _by_name(*environments.PROBLEMS)
    return {
        "objective": "mean",
        "algorithm": "ppo" if own else _OWN_ALGORITHMS.get(str(problem), "actor-critic"),
        "policy": "mlp" if own and algorithm in (None, "ppo", "actor-critic") else "linear",
    }.get(section)


class Config(Section):
    problem: ProblemSettings = Field(discriminator="name")
    criterion: CriterionSettings = Field(discriminator="name")
    objective: ObjectiveSettings = Field(MeanSettings(), discriminator="name")
    algorithm: AlgorithmSettings = Field(ActorCriticSettings(), discriminator="name")
    policy: LinearSettings | NetworkSettings = Field(LinearSettings(), discriminator="name")
    constraints: dict[Label, float] = Field(default_factory=dict)
    steps: Count | None = None
    checkpoint_every: Count | None = None
    seed: Whole = 0
    device: str = "cpu"
    code: Label | None = None

    @property
    def is_neutral(self) -> bool:
        return self.objective.name == "mean" and not self.constraints

    @property
    def uses_network(self) -> bool:
        """On a user's own problem even the linear policy is one, with no hidden layer."""
        own = isinstance(self.problem, environments.OwnProblemSettings)
        return own or self.policy.name == "mlp"

    @property
    def names_code(self) -> bool:
        keys = ("id", "factory", "module", "critic_module")
        given = (getattr(part, key, None) for part in (self.problem, self.policy) for key in keys)
        return any(":" in text for text in given if text)

    @property
    def uses_table(self) -> bool:
        return self.problem.tabular_policy and not self.uses_network

    @model_validator(mode="after")
    def _resolve(self) -> Self:
        self.problem.fill_defaults(self)
        self.algorithm.fill_defaults(self)
        self.policy.fill(box=(-30.0, 30.0), initial=0.0)
        self.steps = self.steps or DEFAULT_STEPS
        self.checkpoint_every = self.checkpoint_every or max(self.steps // 10, 1)
        if reason := (
            self._conflict() or self.problem.conflict(self) or self.algorithm.conflict(self)
        ):
            raise ValueError(reason)
        return self

    def _conflict(self) -> str | None:
        policy = self.policy
        assert policy.box is not None and policy.initial is not None
        if not policy.box[0] <= policy.initial <= policy.box[1]:
            return f"policy.initial lies outside policy.box, {list(policy.box)}. Change either."
        if self.device != "cpu" and not self.uses_network:
            return "a linear policy on a built-in problem runs on the CPU. Remove `device`."
        if self.criterion.name == "episodic" and not self.problem.can_end:
            return (
                f"{self.problem.name} never ends, so criterion 'episodic' does not fit. "
                "Use average, discounted or finite-horizon."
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
