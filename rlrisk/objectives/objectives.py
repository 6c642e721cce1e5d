"""Objectives: a value to maximise and any constraints, as functions of a policy's statistics.

The *statistics* are the mean, the variance, each limited cost, each limited risk of a cost, and any
statistic of the tail, such as a CVaR, in that order. They may be floats, arrays or tensors, so
autograd supplies every method's chain rule. The mean and the tail are of rewards here, whatever the
user's sign.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, Self

import numpy as np

from rlrisk.errors import RlriskError, listing, suggestion
from rlrisk.objectives.cost_risks import CostCvar
from rlrisk.objectives.criteria import Criterion

OfStatistics = Callable[..., Any]

_PLACES = {"mean": 0, "variance": 1, "cvar": -1, "chance": -1}
_OF_COSTS = {"cost": "mean", "cost_cvar": "cvar", "cost_chance": "chance"}


@dataclass(frozen=True)
class Constraint:
    """A ceiling on the variance or on a cost, or a floor under the mean or the CVaR of the reward.

    Args:
        quantity: "variance", "cost", "mean" or "cvar".
        bound: The ceiling or the floor.
        unit: What a violation is divided by. Multipliers work best with violations of about 1
            at most, so give the bound or the quantity's usual size.
        name: For a cost, which one.
    """

    quantity: str
    bound: float
    unit: float = 1.0
    name: str = ""
    number: int = 0
    """A cost's number among the limited costs, whose risks are numbered after them."""

    def __post_init__(self) -> None:
        if self.quantity not in (known := (*_PLACES, *_OF_COSTS)):
            cure = suggestion(self.quantity, known)
            raise RlriskError(f"There is no constraint on '{self.quantity}'. {cure}")

    @property
    def place(self) -> int:
        return _PLACES.get(self.quantity, 2 + self.number)

    @property
    def is_on_cost(self) -> bool:
        return self.quantity in _OF_COSTS

    @property
    def statistic(self) -> str:
        """Which one is limited, of the reward or of a cost: mean, variance, cvar or chance."""
        return _OF_COSTS.get(self.quantity, self.quantity)

    @property
    def label(self) -> str:
        """What tells it from a run's other limits. It is empty for the objective's own."""
        is_risk = self.is_on_cost and self.statistic != "mean"
        return f"{self.name}/{self.statistic}" if is_risk else self.name

    @property
    def is_floor(self) -> bool:
        return self.quantity in ("mean", "cvar")

    @property
    def direction(self) -> int:
        """The sign of a change in the statistic that makes things worse."""
        return -1 if self.is_floor else 1

    def tail_level(self, criterion: Criterion) -> float:
        """The share of the outcomes that a limited CVaR is the mean of, and otherwise 1."""
        if self.statistic != "cvar":
            return 1.0
        risk = criterion.risk_of(self.name, "cvar") if self.is_on_cost else None
        return risk.level if isinstance(risk, CostCvar) else criterion.tail_level

    def violation(self, *statistics: Any) -> Any:
        """How far the statistics lie outside the bound, in `unit`s. Negative inside it."""
        return (statistics[self.place] - self.bound) / (self.direction * self.unit)

    def moved(self, violation: float) -> Self:
        """The constraint that allows this much more."""
        return replace(self, bound=self.bound + violation * (self.direction * self.unit))


@dataclass(frozen=True, init=False)
class Objective:
    """What to maximise, within which constraints (Prashanth and Ghavamzadeh, Section 3).

    Args:
        value: A function of the statistics: the mean reward, the variance, then each of the
            task's costs, then its CVaR if it has a tail. It gets floats, arrays or scalar tensors,
            so write it in plain arithmetic: `lambda mean, variance: mean - 0.1 * variance`.
        constraints: Any number of `Constraint`s.
    """

    value: OfStatistics
    constraints: tuple[Constraint, ...]

    def __init__(self, value: OfStatistics, constraints: Iterable[Constraint] = ()) -> None:
        vars(self).update(value=value, constraints=tuple(constraints))

    def violations(self, *statistics: Any) -> list[Any]:
        return [constraint.violation(*statistics) for constraint in self.constraints]

    def violation(self, *statistics: Any) -> Any:
        """The largest violation. Tensors need there to be one constraint at most."""
        if not self.constraints:
            return 0.0 * statistics[0]
        return reduce(np.maximum, self.violations(*statistics))

    def moved(self, violation: float) -> "Objective":
        return Objective(self.value, (each.moved(violation) for each in self.constraints))

    def under(self, criterion: Criterion) -> "Objective":
        """Number each constrained cost as the criterion does, and refuse what it leaves out."""
        return Objective(self.value, (_numbered(each, criterion) for each in self.constraints))


def _numbered(constraint: Constraint, criterion: Criterion) -> Constraint:
    if constraint.place == -1 and constraint.quantity != getattr(criterion.tail, "name", None):
        raise RlriskError(f"The task estimates no {constraint.quantity}. Give it a `tail_level`.")
    if not constraint.is_on_cost:
        return constraint
    if constraint.statistic != "mean":
        risks = [(each.cost, each.name) for each in criterion.cost_risks]
        if (wanted := (constraint.name, constraint.statistic)) not in risks:
            raise RlriskError(
                f"The task estimates no {constraint.statistic} of the cost '{constraint.name}'. "
                "Limit that under a config's `constraints`."
            )
        return replace(constraint, number=len(criterion.costs) + risks.index(wanted))
    if constraint.name not in criterion.costs:
        raise RlriskError(
            f"The constraint's cost '{constraint.name}' is not among the task's, "
            f"[{listing(criterion.costs)}]. Add it to `costs`."
        )
    return replace(constraint, number=criterion.costs.index(constraint.name))


def closeness_to(level: float, std: float, between_weight: float) -> Objective:
    """Minus the mean square distance from `level`.

    The variance is the least such distance over all levels, so every efficient policy of the
    average criterion maximises this for some level, and it has no poor local optima there.
    """
    return Objective(
        lambda mean, variance, *_: -(variance + between_weight * (mean - level) ** 2) / std**2
    )
