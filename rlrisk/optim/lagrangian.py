"""The Lagrangian: an objective's value, less a price for each limit's violation."""

import math
from collections.abc import Callable, Sequence
from itertools import zip_longest
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
import torch

from rlrisk.arrays import Floats
from rlrisk.errors import RlriskError
from rlrisk.objectives.objectives import Constraint, Objective, OfStatistics
from rlrisk.optim.multiplier import Multiplier

# In `weights` a multiplier takes this share of its step, since its learners make few, large moves.
MULTIPLIER_GAIN = 0.25
# There a price stays under a ceiling that doubles with each such share of the run, so that it
# cannot wind up while the task is being learned. It starts lower where a policy could give up.
FIRST_CEILING, LOW_CEILING, DOUBLING = 4.0, 0.5, 0.1
# The share of the run over which a bonus for the mean fades, where a policy could give up.
MEAN_BONUS_UNTIL = 0.25


class Feedback(NamedTuple):
    """What a batch tells the multipliers. The defaults suit a batch of whole episodes."""

    statistics: Sequence[float]
    unit_of: Callable[[Constraint], float] = attrgetter("unit")
    """The size of a large violation of a limit."""
    lag: float = 1.0
    """The updates that pass before a change of the policy shows in the statistics."""
    can_give_up: bool = False
    """Whether episodes differ in length, so that ending one early may be a way to avoid risk."""
    wide_tail_until: float = 0.0
    """The progress until which a CVaR is trained on a wider tail than its own."""
    step_errors: tuple[float, ...] = ()
    """If known, the standard errors that the statistics would have from a single step."""


class Lagrangian:
    """L = −value + Σ price · violation, with a multiplier for each constraint.

    A price is the multiplier plus a term in proportion to the violation, as in Stooke, Achiam and
    Abbeel's "Responsive Safety in Reinforcement Learning by PID Lagrangian Methods" (2020). Each
    batch calls one of two methods, and either steps the multipliers. `loss` serves a learner that
    follows L's own gradient, and `weights` one that follows standardised advantages.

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
        self.tags = [f"multiplier/{each.label}".removesuffix("/") for each in constraints]
        self.smoothing = smoothing
        self.smoothed: list[float] = []
        """The statistics, in which earlier batches have the weight `smoothing`."""
        self.violations: list[float] = []
        """Those that the multipliers were last told of."""

    @property
    def values(self) -> list[float]:
        return [multiplier.value for multiplier in self.multipliers]

    @property
    def curves(self) -> dict[str, float]:
        curves = dict(zip(self.tags, self.values, strict=True))
        if curves:
            curves["step_size/multiplier"] = self.multipliers[0].timescale.rate
        return curves

    def loss(
        self, objective: Objective, statistics: Sequence[float], progress: float
    ) -> OfStatistics:
        """Take in a batch's statistics, and give L as a function of them, at the present prices."""
        self._smooth(statistics)
        self.violations, prices = objective.violations(*statistics), []
        each = zip(
            self.multipliers, objective.violations(*self.smoothed), self.violations, strict=False
        )
        for multiplier, smoothed, violation in each:
            prices.append(multiplier.price(smoothed))
            # While the actor ignores a constraint its λ waits, since it will be needed on arrival.
            waiting = prices[-1] == 0 and multiplier.penalty is not None
            multiplier.step(max(violation, 0.0) if waiting else violation, progress)

        def loss(*at: Any) -> Any:
            priced = zip(prices, objective.violations(*at), strict=True)
            return sum(price * violation for price, violation in priced) - objective.value(*at)

        return loss

    def prices(self, objective: Objective, feedback: Feedback, progress: float) -> list[float]:
        """Take in a batch's feedback, and give the prices for `weights`.

        A price shows in the outcomes only after `lag` updates. Both of its gains fall with that
        delay, or it would swing between none and far too much.
        """
        self._smooth(feedback.statistics)
        ceiling = (LOW_CEILING if feedback.can_give_up else FIRST_CEILING) * 2 ** (
            progress / DOUBLING
        )
        self.violations, prices = [], []
        for limit, multiplier in zip(objective.constraints, self.multipliers, strict=False):
            statistic = self.smoothed[limit.place]
            self.violations.append(
                limit.direction * (statistic - limit.bound) / feedback.unit_of(limit)
            )
            violation = math.tanh(self.violations[-1])
            # While no outcome clears the threshold, only a better mean can lead there.
            hopeless = limit.quantity == "chance" and statistic > 0.99
            price = min(multiplier.price(violation / feedback.lag), ceiling)
            prices.append(0.0 if hopeless else price)
            # A price on a wider tail need not lower the violation, and would rise in vain. Its
            # schedule waits with it, or only small steps would be left for the whole way.
            start = feedback.wide_tail_until if limit.quantity == "cvar" else 0.0
            if progress >= start:
                gain = MULTIPLIER_GAIN / math.sqrt(feedback.lag)
                multiplier.step(violation, (progress - start) / (1 - start), gain)
            multiplier.parameter.clamp_(max=ceiling)
        return prices

    def weights(
        self,
        objective: Objective,
        prices: Sequence[float],
        sizes: Floats,
        can_give_up: bool,
        progress: float,
    ) -> Floats:
        """The weight in −L of each statistic's advantages, which have these `sizes`.

        The objective's advantages and each limit's are brought to one size before they are added,
        so a price has no units, and is near 1 whatever the scale of rewards and costs.
        """
        gradient = np.array(tangent(objective.value, *self.smoothed)[1:])
        weights = gradient / (np.linalg.norm(gradient * sizes) or 1.0)
        # Without this, a policy that has yet to learn the task lowers its risk by failing at once.
        if can_give_up and gradient[1:].any():
            weights[0] += max(1 - progress / MEAN_BONUS_UNTIL, 0.0) / sizes[0]
        for limit, price in zip(objective.constraints, prices, strict=True):
            weights[limit.place] -= price * limit.direction / sizes[limit.place]
        return weights

    def _smooth(self, statistics: Sequence[float]) -> None:
        pairs = zip(self.smoothed or statistics, statistics, strict=True)
        self.smoothed = [self.smoothing * old + (1 - self.smoothing) * new for old, new in pairs]

    def restart(self, values: Sequence[float]) -> None:
        """Set the multipliers, any missing ones to 0, and forget the past statistics."""
        for multiplier, value in zip_longest(self.multipliers, values[: len(self.multipliers)]):
            multiplier.restart(value or 0.0)
        self.smoothed = []

    def state_dict(self) -> dict[str, Any]:
        each = [multiplier.state_dict() for multiplier in self.multipliers]
        return {"multipliers": each, "smoothed": self.smoothed}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for multiplier, saved in zip(self.multipliers, state["multipliers"], strict=True):
            multiplier.load_state_dict(saved)
        self.smoothed = state["smoothed"]

    def inherit(self, state: dict[str, Any]) -> None:
        """Start from another run's multipliers, for the same limits at any bounds."""
        for multiplier, saved in zip(self.multipliers, state["multipliers"], strict=True):
            multiplier.parameter.fill_(min(saved["value"], multiplier.maximum))


@torch.enable_grad()
def tangent(function: OfStatistics, *statistics: float) -> list[float]:
    """Linearise a function of the statistics: its value where all are 0, then its gradient."""
    point = torch.tensor(statistics, dtype=torch.float64, requires_grad=True)
    value = function(*point)
    (gradient,) = torch.autograd.grad(value, point)
    return [(value - gradient @ point).item(), *gradient.tolist()]
