"""How rewards add up to an outcome, and which statistics of it are wanted."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from rlrisk.arrays import Floats
from rlrisk.objectives.cost_risks import CostRisk
from rlrisk.objectives.tails import REPORTED_LEVEL, Risk, Tail

TRAINING_TAIL = 1e-2
MEASURING_TAIL = 1e-5


@dataclass(frozen=True)
class Criterion:
    name: str
    gamma: float = 1.0
    horizon: int = 0
    """The horizon under finite-horizon, and the cap on an episode under episodic."""
    normalised: bool = False
    costs: tuple[str, ...] = ()
    """The named costs that are limited. They add up as the rewards do."""
    tail: Risk | None = None
    """The statistic of the losses that the goal needs, such as a CVaR."""
    cost_risks: tuple[CostRisk, ...] = ()
    """The limited statistics of those costs, other than their means."""

    @property
    def statistics(self) -> int:
        """How many: the mean, the variance, each cost, each cost's risk, and any of the tail."""
        return 2 + len(self.costs) + len(self.cost_risks) + bool(self.tail)

    def risk_of(self, cost: str, statistic: str) -> CostRisk:
        return next(each for each in self.cost_risks if (each.cost, each.name) == (cost, statistic))

    @property
    def risky_totals(self) -> list[int]:
        """The numbers of the costs whose totals have a limit on their risk."""
        numbers = {self.costs.index(each.cost) for each in self.cost_risks}
        return [] if self.name == "average" else sorted(numbers)

    @property
    def needs_step_costs(self) -> bool:
        """Whether a limit is on the risk of single steps' costs."""
        return self.name == "average" and bool(self.cost_risks)

    @property
    def tail_level(self) -> float:
        """The share of worst outcomes that VaR and CVaR are reported for."""
        return self.tail.level if isinstance(self.tail, Tail) else REPORTED_LEVEL

    @property
    def stages(self) -> int:
        return self.horizon if self.name == "finite-horizon" else 1

    @property
    def of_return(self) -> bool:
        """Whether the variance is that of the return, and not of single rewards."""
        return self.name != "average" and not self.normalised

    @property
    def total_weight(self) -> float:
        """The outcome of a reward of 1 at every step."""
        if self.name == "discounted":
            return 1 / (1 - self.gamma)
        return 1.0 if self.name == "average" else float(self.horizon)

    @property
    def between_weight(self) -> float:
        """How much the differences between trajectories count in the variance."""
        return 1 - self.gamma if self.normalised else 1.0

    def clock(self, time: Any) -> Any:
        """What a network is told of the step's number: under `discounted`, its weight."""
        return self.gamma**time if self.name == "discounted" else time

    def length(self, tail: float = TRAINING_TAIL) -> int:
        """The steps after which at most `tail` of a return's weight is left."""
        if self.name != "discounted":
            return self.horizon
        return math.ceil(math.log(tail) / math.log(self.gamma)) if self.gamma > 0 else 1

    def step_weights(self, length: int) -> Floats:
        """The weight of each step's reward in a trajectory of this length.

        A discounted trajectory's second half stands in for the steps cut off, so that adding a
        constant to every reward moves the mean by exactly the right amount.
        """
        if self.name == "average":
            return np.full(length, 1 / length)
        weights = self.gamma ** np.arange(length, dtype=np.float64)
        if self.name == "discounted":
            weights[length // 2 :] += self.gamma**length / (1 - self.gamma) / (length - length // 2)
        return weights
