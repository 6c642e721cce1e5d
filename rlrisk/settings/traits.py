"""What one section of a config may know about the others."""

from dataclasses import dataclass
from typing import Any, Literal

Defaults = dict[str, Any]
"""Values by dotted key, such as {"algorithm.actor.rate": 0.1}."""
Estimator = Literal["score", "perturbation", "exact", "model", "other"]
DEFAULT_BOX = (-30.0, 30.0)
REPLAY_STEPS = 300_000
TAIL_OBJECTIVES = ("cvar-constrained", "cvar", "chance-constrained", "entropic", "utility")
LIMITING_OBJECTIVES = (
    "variance-constrained",
    "cvar-constrained",
    "chance-constrained",
    "min-variance",
)


@dataclass(frozen=True, kw_only=True)
class ProblemTraits:
    name: str
    """For messages only."""
    has_model: bool
    lists_states: bool
    """The linear policy has one parameter for each state and action."""
    can_end: bool
    is_environment: bool
    """It has no features of its own, and its states are known only once it is made."""
    starts_anywhere: bool
    """Its simulator can start from any stage and state."""
    changes: bool = False
    """Its model changes during the run."""
    ordered_actions: bool = False
    """Its actions are points of a range, so neighbours have similar values."""
    has_workers: bool = False
    may_list_states: bool = False
    """It is an environment whose observations may prove to be a table's states."""


@dataclass(frozen=True, kw_only=True)
class AlgorithmTraits:
    name: str
    """For messages only."""
    estimator: Estimator = "other"
    takes_any_policy: bool = False
    """It trains whatever policy the problem supplies."""
    takes_features: bool = False
    """It trains a linear policy on the problem's features, not only a table."""
    clips_ratios: bool = False
    normalises: bool = False
    uses_adam: bool = False
    follows_changes: bool = False
    needs_stationary_rewards: bool = False
    real_actions: Literal["never", "allowed", "preferred"] = "never"
    """Whether it searches a range of actions with a table or a rule as its policy."""

    @property
    def has_timescales(self) -> bool:
        """Whether it has the keys of `LearnerSettings`."""
        return self.estimator in ("score", "perturbation")


@dataclass(frozen=True, kw_only=True)
class Traits:
    """A run in general terms. None stands for what neither the user nor a default has set yet."""

    problem: ProblemTraits
    algorithm: AlgorithmTraits
    criterion: str
    gamma: float | None
    horizon: int | None
    objective: str
    own_objective: bool
    has_constraints: bool
    limits_cost_risk: bool
    """Whether a named cost has a limit on its CVaR or on a chance."""
    is_neutral: bool
    policy: str
    box: tuple[float, float] | None
    initial: float | None
    offset: float
    accumulated: bool
    """Whether the policy sees the total so far."""
    uses_network: bool
    uses_table: bool
    steps: int | None

    @property
    def needs_tail(self) -> bool:
        """Whether the objective needs more of the outcome than its mean and its variance."""
        return self.objective in TAIL_OBJECTIVES

    @property
    def needs_cost_or_tail(self) -> bool:
        return self.has_constraints or self.needs_tail

    @property
    def may_have_limits(self) -> bool:
        """Those of a user's own objective are not known until it is built."""
        return self.has_constraints or self.own_objective or self.objective in LIMITING_OBJECTIVES

    @property
    def needs_many_returns(self) -> bool:
        """Whether risk is measured on returns, with one sample a trajectory and not one a step."""
        return self.criterion != "average" and not self.is_neutral

    @property
    def customises_policy(self) -> bool:
        return bool(self.offset or self.initial or self.box != DEFAULT_BOX)

    def linear_policy(self, box: tuple[float, float], initial: float) -> Defaults:
        """Give these defaults to a linear policy, with `initial` moved into the box in force."""
        if self.policy != "linear":
            return {}
        low, high = self.box or box
        return {"policy.box": box, "policy.initial": min(max(initial, low), high)}
