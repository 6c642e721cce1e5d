"""A constraint's Lagrange multiplier."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from rlrisk.optim.optimisers import adam
from rlrisk.optim.projections import box
from rlrisk.optim.schedules import annealed
from rlrisk.optim.timescale import RateSchedule, Timescale

# What steps and penalties are relative to when λ is 0.
SEED_SIZE = 0.02
RATE = 0.15
# Where λ begins if it has too few updates to grow from nothing.
FIRST_MULTIPLIER = 0.5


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
