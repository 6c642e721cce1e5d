"""What a run is asked for, before the size of its rewards is known."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from rlrisk.arrays import Floats
from rlrisk.errors import RlriskError
from rlrisk.objectives.cost_risks import CostRisk
from rlrisk.objectives.criteria import Criterion
from rlrisk.objectives.objectives import Constraint, Objective
from rlrisk.objectives.tails import REPORTED_LEVEL, Chance, Entropic, Risk, Tail, Utility

# Keeps the root's gradient finite at no variance, in units of the outcomes' variance.
VARIANCE_FLOOR = 1e-12
LEAST_CHANCE_UNIT = 1e-3
VARIANCE_GOALS = ("variance-constrained", "min-variance", "mean-std", "sharpe")


@dataclass(frozen=True)
class Goal:
    """A named objective with its numbers, which are in the user's sign, and limits on costs."""

    name: str = "mean"
    bound: float = 0.0
    level: float = REPORTED_LEVEL
    target: float | None = None
    weight: float = 1.0
    threshold: float = 0.0
    probability: float = 0.0
    aversion: float = 1.0
    function: Callable[[Floats], Floats] | None = None
    """The utility of outcomes in the user's sign. It takes and gives arrays."""
    sign: int = 1
    costs: Mapping[str, float] = field(default_factory=dict)
    own: Objective | None = None
    """A user's objective, which takes the place of the named one. It is in terms of rewards."""
    cost_risks: tuple[CostRisk, ...] = ()
    """Limits on the risks of costs. Those on their means are `costs`."""

    def __post_init__(self) -> None:
        # With no threshold no chance is estimated, and the CVaR would be judged in its place.
        if self.own and any(each.quantity == "chance" for each in self.own.constraints):
            raise RlriskError(
                f"objective {self.name} limits a chance, which needs a threshold. Use objective "
                "chance-constrained, or limit the variance, the mean or the cvar."
            )

    @property
    def is_neutral(self) -> bool:
        return self.name == "mean" and not self.cost_names

    @property
    def cost_names(self) -> tuple[str, ...]:
        """The costs with any limit, beginning with those whose means have one."""
        return tuple(dict.fromkeys([*self.costs, *(each.cost for each in self.cost_risks)]))

    @property
    def risk(self) -> Risk | None:
        """The statistic of the losses that it maximises or limits. It is the last statistic."""
        if self.name == "chance-constrained":
            return Chance(self.sign * self.threshold)
        if self.name == "entropic":
            return Entropic(self.aversion)
        if utility := self.function:
            return Utility(lambda rewards: utility(self.sign * rewards))
        floors = [each.bound for each in self.objective().constraints if each.quantity == "cvar"]
        if floors or self.name == "cvar":
            return Tail(self.level, max(floors, default=-math.inf))
        return None

    def measured_by(self, criterion: Criterion) -> Criterion:
        """The criterion with the costs and the tail that this goal needs estimated."""
        return replace(criterion, costs=self.cost_names, tail=self.risk, cost_risks=self.cost_risks)

    def objective(self, std: float | None = None, cost_stds: Sequence[float] = ()) -> Objective:
        """Build the objective.

        Given the outcomes' deviation, and a size for each limit on a cost, it has no units.
        """
        risk = self._of_rewards(std or 1.0)

        def sized(constraint: Constraint) -> Constraint:
            if std and constraint.quantity == "variance":
                return replace(constraint, unit=max(constraint.bound, 1e-6 * std**2))
            if std and constraint.quantity == "chance":
                return replace(constraint, unit=max(constraint.bound, LEAST_CHANCE_UNIT))
            return replace(constraint, unit=std or 1.0)

        costs = [
            Constraint("cost", bound, 1.0, name, number)
            for number, (name, bound) in enumerate(self.costs.items())
        ] + [
            Constraint(f"cost_{each.name}", each.bound, 1.0, each.cost, number)
            for number, each in enumerate(self.cost_risks, len(self.cost_names))
        ]
        if len(cost_stds):
            costs = [replace(each, unit=unit) for each, unit in zip(costs, cost_stds, strict=True)]
        return Objective(risk.value, (*map(sized, risk.constraints), *costs))

    def _of_rewards(self, unit: float) -> Objective:
        """The objectives of Prashanth and Ghavamzadeh's Section 3, and those of the tail."""
        floor, weight = VARIANCE_FLOOR * unit**2, self.weight
        if own := self.own:
            return Objective(
                lambda mean, variance, *_: own.value(mean, variance + floor) / unit, own.constraints
            )
        if self.name == "min-variance":
            targets = [] if self.target is None else [Constraint("mean", self.sign * self.target)]
            return Objective(lambda _, variance, *__: -variance / unit**2, targets)
        if self.name == "mean-std":
            return Objective(
                lambda mean, variance, *_: (mean - weight * (variance + floor) ** 0.5) / unit
            )
        if self.name == "sharpe":
            return Objective(lambda mean, variance, *_: mean / (variance + floor) ** 0.5)
        if self.name in ("cvar", "entropic", "utility"):
            scale = 1.0 if self.name == "utility" else unit
            return Objective(lambda *statistics: statistics[-1] / scale)
        constraints = {
            "chance-constrained": [Constraint("chance", self.probability)],
            "variance-constrained": [Constraint("variance", self.bound)],
            "cvar-constrained": [Constraint("cvar", self.sign * self.bound)],
        }
        return Objective(lambda mean, *_: mean / unit, constraints.get(self.name, ()))
