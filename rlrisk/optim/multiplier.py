"""Lagrange multipliers, and the loss that they make with an objective."""

from collections.abc import Callable, Sequence
from itertools import zip_longest
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from rlrisk.errors import RlriskError
from rlrisk.objectives.objectives import Constraint, Objective, OfStatistics
from rlrisk.optim.optimisers import adam
from rlrisk.optim.projections import box
from rlrisk.optim.schedules import annealed
from rlrisk.optim.timescale import RateSchedule, Timescale

# What steps and penalties are relative to when λ is 0.
SEED_SIZE = 0.02
RATE = 0.15


class Multiplier:
    """The Lagrange multiplier λ of one constraint, on a timescale of its own.

    With `penalty=None` it is dual ascent, as in equations 25 and 48 of Prashanth and Ghavamzadeh,
    and the constraint's price is λ. But the variance is concave in the occupancy measure, so for
    a fixed λ the best policy is deterministic and plain ascent swings between two of them.
    A penalty adds the augmented Lagrangian's term: the price is max(0, λ + ρ · violation). Both ρ
    and the step then grow with λ, whose right size differs by orders of magnitude between problems.

    Args:
        optimiser: Makes a torch optimiser from a list of parameters, as
            `lambda p: torch.optim.SGD(p, 0.01)` does. By default Adam, annealed from 0.15.
        schedule: A function `(n, progress)` that gives the learning rate of step n.
        penalty: ρ, as a multiple of λ.
        maximum: λ is projected onto [0, `maximum`].
    """

    def __init__(
        self,
        optimiser: Callable[[list[Tensor]], Optimizer] | None = None,
        schedule: RateSchedule | None = None,
        *,
        penalty: float | None = 8.0,
        maximum: float = 1000.0,
    ) -> None:
        if optimiser is None:
            optimiser, schedule = lambda each: adam(each, RATE), schedule or annealed(RATE)
        self.penalty, self.maximum, self.first_value = penalty, maximum, 0.0
        self.parameter = torch.zeros((), dtype=torch.float64)
        self.timescale = Timescale(optimiser([self.parameter]), schedule, [box(0.0, maximum)])

    @property
    def value(self) -> float:
        return self.parameter.item()

    def price(self, violation: float) -> float:
        """What multiplies the constraint's violation in the actor's loss."""
        if self.penalty is None:
            return self.value
        # ρ keeps its first size if λ falls, so that it can still stop the actor at the limit.
        rho = self.penalty * (max(self.value, self.first_value) + SEED_SIZE)
        return max(0.0, self.value + rho * violation)

    def step(self, violation: float, progress: float = 0.0, gain: float = 1.0) -> None:
        """Raise λ if the violation is positive, and lower it if not."""
        gain = 1.0 if self.penalty is None else gain * (self.value + SEED_SIZE)
        self.parameter.grad = torch.tensor(-float(violation), dtype=torch.float64)
        self.timescale.step(progress, gain)

    def restart(self, value: float) -> None:
        self.parameter.fill_(min(value, self.maximum))
        self.first_value = self.value
        self.timescale.forget()

    def state_dict(self) -> dict[str, Any]:
        return {
            "value": self.value,
            "first": self.first_value,
            "timescale": self.timescale.state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.parameter.fill_(state["value"])
        self.first_value = state["first"]
        self.timescale.load_state_dict(state["timescale"])


class Lagrangian:
    """L = −value + Σ price · violation, with a multiplier for each constraint.

    The objectives passed to it have either these constraints, at any bounds, or none.
    """

    def __init__(
        self,
        constraints: Sequence[Constraint],
        multipliers: Sequence[Multiplier] | None = None,
        smoothing: float = 0.0,
    ) -> None:
        self.multipliers = list(multipliers or (Multiplier() for _ in constraints))
        if len(self.multipliers) != len(constraints):
            raise RlriskError(f"Give one multiplier for each constraint: {len(constraints)}.")
        self.tags = [
            f"multiplier/{each.name}" if each.name else "multiplier" for each in constraints
        ]
        self.smoothing = smoothing
        self.smoothed: list[float] = []
        self._prices: list[float] = []

    @property
    def values(self) -> list[float]:
        return [multiplier.value for multiplier in self.multipliers]

    @property
    def curves(self) -> dict[str, float]:
        curves = dict(zip(self.tags, self.values, strict=True))
        if curves:
            curves["step_size/multiplier"] = self.multipliers[0].timescale.rate
        return curves

    def loss(self, objective: Objective, statistics: Sequence[float]) -> OfStatistics:
        """Take these statistics into `smoothed`, and give L with the prices that hold there."""
        pairs = zip(self.smoothed or statistics, statistics, strict=True)
        self.smoothed = [self.smoothing * old + (1 - self.smoothing) * new for old, new in pairs]
        violations = zip(self.multipliers, objective.violations(*self.smoothed), strict=False)
        self._prices = prices = [multiplier.price(each) for multiplier, each in violations]

        def loss(*at: Any) -> Any:
            priced = zip(prices, objective.violations(*at), strict=True)
            return sum(price * violation for price, violation in priced) - objective.value(*at)

        return loss

    def step(
        self, objective: Objective, statistics: Sequence[float], progress: float, gain: float = 1.0
    ) -> None:
        """Step every multiplier. This follows a call of `loss`."""
        violations = objective.violations(*statistics)
        for multiplier, price, violation in zip(
            self.multipliers, self._prices, violations, strict=False
        ):
            # While the actor ignores a constraint its λ waits, since it will be needed on arrival.
            waiting = price == 0 and multiplier.penalty is not None
            multiplier.step(max(violation, 0.0) if waiting else violation, progress, gain)

    def restart(self, values: Sequence[float]) -> None:
        """Set the multipliers, any missing ones to 0, and forget the past statistics."""
        for multiplier, value in zip_longest(self.multipliers, values[: len(self.multipliers)]):
            multiplier.restart(value or 0.0)
        self.smoothed = []

    def state_dict(self) -> dict[str, Any]:
        each = [multiplier.state_dict() for multiplier in self.multipliers]
        return {"multipliers": {"each": each}, "smoothed": self.smoothed}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for multiplier, saved in zip(self.multipliers, state["multipliers"]["each"], strict=False):
            multiplier.load_state_dict(saved)
        self.smoothed = state["smoothed"]


@torch.enable_grad()
def tangent(function: OfStatistics, *statistics: float) -> list[float]:
    """Linearise a function of the statistics: its value where all are 0, then its gradient."""
    point = torch.tensor(statistics, dtype=torch.float64, requires_grad=True)
    value = function(*point)
    (gradient,) = torch.autograd.grad(value, point)
    return [(value - gradient @ point).item(), *gradient.tolist()]
