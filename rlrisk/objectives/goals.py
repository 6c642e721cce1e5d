"""What a run is asked for, before the size of its rewards is known."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from rlrisk.objectives.criteria import REPORTED_LEVEL, Criterion
from rlrisk.objectives.objectives import Constraint, Objective
from rlrisk.objectives.tails import Tail

# Keeps the root's gradient finite at no variance, in units of the outcomes' variance.
VARIANCE_FLOOR = 1e-12


@dataclass(frozen=True)
class Goal:
    """A named objective with its numbers, which are in the user's sign, and limits on costs."""

    name: str = "mean"
    bound: float = 0.0
    level: float = REPORTED_LEVEL
    target: float | None = None
    weight: float = 1.0
    sign: int = 1
    costs: Mapping[str, float] = field(default_factory=dict)
    own: Objective | None = None
    """A user's objective, which takes the place of the named one. It is in terms of rewards."""

    @property
    def is_neutral(self) -> bool:
        return self.name == "mean" and not self.costs

    def measured_by(self, criterion: Criterion) -> Criterion:
        """The criterion with the costs and the tail that this goal needs estimated."""
        floors = [each.bound for each in self.objective().constraints if each.quantity == "cvar"]
        tail = Tail(self.level, max(floors)) if floors else None
        return replace(criterion, costs=tuple(self.costs), tail=tail)

    def objective(self, std: float | None = None, cost_stds: Sequence[float] = ()) -> Objective:
        """Given the standard deviations of the outcomes and the costs, it has no units."""
        risk = self._of_rewards(std or 1.0)

        def sized(constraint: Constraint) -> Constraint:
            if std and constraint.quantity == "variance":
                return replace(constraint, unit=max(constraint.bound, 1e-6 * std**2))
            return replace(constraint, unit=std or 1.0)

        costs = (
            Constraint("cost", bound, cost_stds[number] if len(cost_stds) else 1.0, name, number)
            for number, (name, bound) in enumerate(self.costs.items())
        )
        return Objective(risk.value, (*map(sized, risk.constraints), *costs))

    def _of_rewards(self, unit: float) -> Objective:
        """The objectives of Prashanth and Ghavamzadeh's Section 3, and a limit on the CVaR."""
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
        constraints = {
            "variance-constrained": [Constraint("variance", self.bound)],
            "cvar-constrained": [Constraint("cvar", self.sign * self.bound)],
        }
        return Objective(lambda mean, *_: mean / unit, constraints.get(self.name, ()))
