"""The plan of a run: which objective is climbed, from where, for what share of the steps.

Variance has local minima, and the policies within a limit can form separate islands, so one
climb is not enough. Scouts survey the frontier, the best of them race in two rounds of trials,
and the winner is refined.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from rlrisk.arrays import Floats
from rlrisk.objectives.objectives import Objective, closeness_to

HEATS, FINALS = 4, 2
# Scouts aim from this far above the best mean down to the worst, as a share of that range.
HIGHEST_AIM = 0.25
# Starts closer than both of these, in share of the range of means and in excess, count as one.
SAME_MEAN, SAME_EXCESS = 0.02, 0.08
LEAST_TIGHTENING, MOST_TIGHTENING = 0.02, 0.15


class Candidate(NamedTuple):
    """A stage's policy and moments, each averaged over its second half."""

    theta: Floats
    mean: float
    variance: float
    multiplier: float
    noise: float
    """The standard error of its excess over the limit."""

    def rank(self, objective: Objective, errors: float = 0.0) -> tuple[float, float]:
        """Sorts those within the limit by this many standard errors first, and by value."""
        excess = objective.excess(self.mean, self.variance) + errors * self.noise
        return max(excess, 0.0), -objective.value(self.mean, self.variance)


Found = list[Candidate]


class Start(NamedTuple):
    objective: Objective
    theta: Floats | None = None
    """None goes on from where the last stage stopped."""
    multiplier: float = 0.0


@dataclass(frozen=True)
class Stage:
    name: str
    share: float
    updates: int
    progress: tuple[float, float]
    """The part of the schedules that it runs through."""
    start: Callable[[Found], Start]


@dataclass(frozen=True)
class Planner:
    objective: Objective
    initial: Floats
    spread: float
    between_weight: float
    scouts: int
    caution: float
    """Scales how far inside the limit the last two stages aim. With 0 they are not run."""

    def stages(self) -> list[Stage]:
        tighten = [Stage("tighten", 0.1, 80, (0.55, 0.9), self._safer)] if self.caution else []
        if self.scouts:
            return [*self._search(), Stage("refine", 0.34, 220, (0.55, 1.0), self._winner), *tighten]

        def climb(_: Found) -> Start:
            return Start(self.objective)

        if not self.caution:
            return [Stage("climb", 1.0, 600, (0.0, 1.0), climb)]
        refine = Stage("refine", 0.3, 150, (0.6, 1.0), lambda found: Start(self._inside(found, 1)))
        return [Stage("climb", 0.5, 500, (0.1, 0.6), climb), refine, *tighten]

    def _search(self) -> list[Stage]:
        stages = [
            Stage("neutral", 0.03, 50, (0.0, 0.3), lambda _: self._extreme(1)),
            Stage("survey", 0.01, 20, (0.0, 0.1), lambda _: self._extreme(-1)),
        ]
        for number in range(self.scouts):
            for start in (partial(self._aimed, number), self._released):
                stages.append(Stage("survey", 0.11 / self.scouts, 18, (0.0, 0.2), start))
        for count, progress in ((HEATS, (0.3, 0.6)), (FINALS, (0.4, 0.75))):
            entrants = len(stages)
            for number in range(count):
                start = partial(self._trial, number, entrants)
                stages.append(Stage("trial", 0.18 / count, 60, progress, start))
        return stages

    def _extreme(self, sign: int) -> Start:
        return Start(Objective(lambda mean, _: sign * mean / self.spread), self.initial)

    def _aimed(self, number: int, found: Found) -> Start:
        # Levels crowd towards the best mean, where an island is worth most.
        depth = (1 + HIGHEST_AIM) * (number / self.scouts) ** 1.3 - HIGHEST_AIM
        level = found[0].mean + depth * (found[1].mean - found[0].mean)
        return Start(closeness_to(level, self.spread, self.between_weight), self.initial)

    def _released(self, _: Found) -> Start:
        """Freed from its level, a scout sinks to the nearest island's centre."""
        if self.objective.limit:
            return Start(Objective(lambda _, variance: -variance / self.spread**2))
        return Start(self.objective)

    def _trial(self, number: int, entrants: int, found: Found) -> Start:
        starts = self._promising(found[:entrants])
        return self._from(starts[number % len(starts)], found[:entrants])

    def _from(self, candidate: Candidate, found: Found) -> Start:
        """A stage that was stuck outside the limit has a multiplier far above the true price."""
        price = self._price(candidate, found)
        return Start(self.objective, candidate.theta, min(candidate.multiplier, 8 * price) or price)

    def _price(self, candidate: Candidate, found: Found) -> float:
        """The value that it gives up for each unit of excess shed, against the boldest policy.

        The boldest itself, and any no safer, get the price of the best policy within the limit.
        """
        bold = max(found, key=self._value)
        safe = min(found, key=lambda each: each.rank(self.objective))
        for each in (candidate, safe):
            if (relief := self._excess(bold) - self._excess(each)) > 0.5 * self._excess(bold) > 0:
                return (self._value(bold) - self._value(each)) / relief
        return (self._value(bold) - self._value(safe)) / relief if relief > 0 else 0.0

    def _promising(self, found: Found) -> Found:
        """The best within the limit, then those outside that gain most for their excess."""
        best, *rest = sorted(found, key=lambda each: each.rank(self.objective))

        def cost_of_gain(each: Candidate) -> float:
            gain = self._value(each) - self._value(best)
            return self._excess(each) / gain if gain > 0 else float("inf")

        width = abs(found[0].mean - found[1].mean)
        starts = [best]
        for each in sorted(rest, key=cost_of_gain):
            if all(
                abs(each.mean - other.mean) > SAME_MEAN * width
                or abs(self._excess(each) - self._excess(other)) > SAME_EXCESS
                for other in starts
            ):
                starts.append(each)
        return starts

    def _winner(self, found: Found) -> Start:
        safe = min(found, key=lambda each: each.rank(self.objective, errors=1))
        price = self._price(safe, found)

        def merit(each: Candidate) -> float:
            doubtless_excess = max(self._excess(each) - each.noise, 0.0)
            return self._value(each) - max(each.multiplier, 2 * price) * doubtless_excess

        start = self._from(max([*found[-FINALS:], safe], key=merit), found)
        return start._replace(objective=self._inside(found, 0.6))

    def _inside(self, found: Found, errors: float, least: float = 0.0) -> Objective:
        """The objective with its limit drawn in by some of the last stage's standard errors."""
        if not (self.objective.limit and self.caution):
            return self.objective
        margin = min(max(errors * self.caution * found[-1].noise, least), MOST_TIGHTENING)
        return replace(self.objective, limit=self.objective.limit.moved(-margin))

    def _safer(self, found: Found) -> Start:
        return Start(self._inside(found, 9, LEAST_TIGHTENING))

    def _value(self, candidate: Candidate) -> float:
        return self.objective.value(candidate.mean, candidate.variance)

    def _excess(self, candidate: Candidate) -> float:
        return self.objective.excess(candidate.mean, candidate.variance)
