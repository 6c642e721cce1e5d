"""The search past local optima: short optimisation runs, whose winner the main run goes on from.

The variance is the least mean square distance from a level. So the policies that stay closest to
each level lie along the whole frontier, and that objective has no poor local optima of its own.
Short runs aim at levels from above the best mean down to the worst. Then the real objective is
optimised from the neutral policy and from the most promising of the others.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from rlrisk.arrays import Floats
from rlrisk.objectives.objectives import Objective, closeness_to
from rlrisk.optim.multiplier import FIRST_MULTIPLIER

# The highest level lies this share of the range of means above the best mean.
HIGHEST_LEVEL = 0.5
# Results closer than both of these, in deviations of the outcome and in violation, count as one.
SAME_MEAN, SAME_VIOLATION = 0.02, 0.08
# A violation this small, or within so many standard errors, is one that the main run can remove.
REPARABLE, ERRORS = 0.015, 2.5


class Start(NamedTuple):
    objective: Objective
    theta: Floats | None = None
    """None goes on from where the last phase stopped."""
    multipliers: Sequence[float] = ()


class Result(NamedTuple):
    """A phase's θ, statistics and multipliers, each averaged over its second half."""

    theta: Floats
    statistics: Sequence[float]
    multipliers: Sequence[float]
    error: float
    """The standard error of its largest violation."""


class Phase(NamedTuple):
    name: str
    share: float
    """Of the steps, in proportion to the other phases'."""
    updates: int
    progress: tuple[float, float]
    """The part of the schedules that it runs through."""
    start: Callable[[Sequence[Result]], Start]
    """From the results of the phases before it."""


class Starts:
    """Plans the phases of a run. `std` is the deviation of the first policy's outcomes."""

    def __init__(
        self, objective: Objective, initial: Floats, std: float, between_weight: float
    ) -> None:
        self.objective, self.initial = objective, initial
        self.std, self.between_weight = std, between_weight

    def phases(self, starts: int, levels: int, updates: int) -> list[Phase]:
        """The last is the main run, which has `updates`."""
        if not starts:
            return [Phase("learn", 1.0, updates, (0.0, 1.0), lambda _: Start(self.objective))]
        phases = [Phase("neutral", 0.03, 50, (0.0, 0.3), partial(self._extreme, 1))]
        if levels:
            phases.append(Phase("levels", 0.01, 20, (0.0, 0.1), partial(self._extreme, -1)))
        for number in range(levels):
            for start in (partial(self._at_level, number / levels), self._released):
                phases.append(Phase("levels", 0.08 / levels, 20, (0.0, 0.2), start))
        for number in range(starts):
            start = partial(self._start, number, len(phases) - number)
            phases.append(Phase("start", 0.35 / starts, 200, (0.2, 0.6), start))
        main = partial(self._winner, starts)
        return [*phases, Phase("learn", 0.5, updates // 2, (0.55, 1.0), main)]

    def _extreme(self, sign: int, _: Sequence[Result]) -> Start:
        return Start(Objective(lambda mean, *_: sign * mean / self.std), self.initial)

    def _at_level(self, depth: float, results: Sequence[Result]) -> Start:
        best, worst = (each.statistics[0] for each in results[:2])
        level = best + ((1 + HIGHEST_LEVEL) * depth - HIGHEST_LEVEL) * (worst - best)
        return Start(closeness_to(level, self.std, self.between_weight), self.initial)

    def _released(self, _: Sequence[Result]) -> Start:
        """Freed from its level, a run sinks to the nearest policy with little risk."""
        if limits := self.objective.constraints:
            return Start(Objective(lambda *at: -sum(each.violation(*at) for each in limits)))
        return Start(self.objective)

    def _start(self, number: int, earlier: int, results: Sequence[Result]) -> Start:
        """Set out from the neutral policy and the best found so far, and after those afresh."""
        thetas = [each.theta for each in self._promising(results[:earlier])] + [self.initial]
        multipliers = [FIRST_MULTIPLIER] * len(self.objective.constraints)
        return Start(self.objective, thetas[number % len(thetas)], multipliers)

    def best_inside(self, results: Sequence[Result]) -> Result:
        """The best of those that are surely inside the limits, or else the nearest to that."""

        def rank(each: Result) -> tuple[float, float]:
            return max(self._violation(each) + ERRORS * each.error, 0.0), -self._value(each)

        return min(results, key=rank)

    def _promising(self, results: Sequence[Result]) -> list[Result]:
        """The best inside the limits, the neutral one, then those that gain most by a violation."""
        best = self.best_inside(results)

        def cost_of_gain(each: Result) -> float:
            gain = self._value(each) - self._value(best)
            return self._violation(each) / gain if gain > 0 else math.inf

        kept: list[Result] = []
        for each in (best, results[0], *sorted(results, key=cost_of_gain)):
            if not any(self._are_alike(each, other) for other in kept):
                kept.append(each)
        return kept

    def _are_alike(self, one: Result, other: Result) -> bool:
        same_mean = abs(one.statistics[0] - other.statistics[0]) <= SAME_MEAN * self.std
        return same_mean and abs(self._violation(one) - self._violation(other)) <= SAME_VIOLATION

    def _winner(self, starts: int, results: Sequence[Result]) -> Start:
        """Go on from the start that is best once at its limits, if it is not stuck outside."""

        def rank(each: Result) -> tuple[float, float]:
            violation = self._violation(each)
            is_stuck = violation > REPARABLE + ERRORS * each.error
            at_limit = self._value(each) - sum(each.multipliers) * max(violation, 0.0)
            return violation * is_stuck, -at_limit

        winner = min(results[-starts:], key=rank)
        return Start(self.objective, winner.theta, winner.multipliers)

    def _value(self, result: Result) -> float:
        return self.objective.value(*result.statistics)

    def _violation(self, result: Result) -> float:
        return self.objective.violation(*result.statistics)
