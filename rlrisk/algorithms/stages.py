"""The plan of a run: which objective is climbed, from where, for what share of the steps.

Variance has local minima, and the policies within a limit can form separate islands, so one
climb is not enough. The plan surveys the frontier, tries the best starts, and refines the winner.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

from rlrisk.arrays import Floats
from rlrisk.objectives.objectives import Objective, closeness_to

TRIALS = 3
SCOUT_SPACING = 1.3
SMALLEST_MARGIN = 0.02


class Candidate(NamedTuple):
    """A stage's policy and moments, each averaged over its second half."""

    theta: Floats
    mean: float
    variance: float
    multiplier: float
    noise: float
    """The standard error of its excess over the limit."""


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
    start: Callable[[list[Candidate]], Start]


@dataclass(frozen=True)
class Planner:
    objective: Objective
    initial: Floats
    spread: float
    between_weight: float

    def single(self) -> list[Stage]:
        return [Stage("climb", 1.0, 800, (0.0, 1.0), lambda _: Start(self.objective))]

    def search(self, scouts: int, bracket: bool) -> list[Stage]:
        """`bracket` ends with a second, safer policy, so that the limit lies between two."""
        if not scouts:
            stages = [replace(self.single()[0], share=0.85)]
        else:
            stages = [
                Stage("neutral", 0.04, 60, (0.0, 0.3), lambda _: self._extreme(1)),
                Stage("worst", 0.01, 25, (0.0, 0.1), lambda _: self._extreme(-1)),
                *(self._scout(number, scouts) for number in range(scouts)),
                *(self._trial(number, scouts + 2) for number in range(TRIALS)),
                Stage("refine", 0.45, 400, (0.3, 1.0), self._winner),
            ]
        if bracket and self.objective.limit:
            stages.append(Stage("tighten", 0.1, 100, (0.6, 0.9), self._tightened))
        return stages

    def _extreme(self, sign: int) -> Start:
        return Start(Objective(lambda mean, _: sign * mean / self.spread), self.initial)

    def _scout(self, number: int, scouts: int) -> Stage:
        def start(found: list[Candidate]) -> Start:
            # Levels crowd towards the best mean, where an island is worth most.
            depth = ((number + 0.5) / scouts) ** SCOUT_SPACING
            level = found[0].mean + depth * (found[1].mean - found[0].mean)
            return Start(closeness_to(level, self.spread, self.between_weight), self.initial)

        return Stage("scout", 0.15 / scouts, 40, (0.0, 0.2), start)

    def _trial(self, number: int, surveyed: int) -> Stage:
        def start(found: list[Candidate]) -> Start:
            starts = self._promising(found[:surveyed])
            neutral, safest = found[0], starts[0]
            relief = self.excess(neutral) - self.excess(safest)
            price = abs(self.value(neutral) - self.value(safest)) / relief if relief > 0 else 0.0
            return Start(self.objective, starts[number % len(starts)].theta, price)

        return Stage("trial", 0.25 / TRIALS, 100, (0.1, 0.6), start)

    def _promising(self, surveyed: list[Candidate]) -> list[Candidate]:
        """The best within the limit, the near miss that gains most for its excess, the neutral."""
        ranked = sorted(surveyed, key=lambda each: (max(self.excess(each), 0), -self.value(each)))
        if not self.objective.limit:
            return ranked
        best, neutral = ranked[0], surveyed[0]
        better = [each for each in ranked if self.value(each) > self.value(best)]
        near_miss = min(
            (each for each in better if each is not neutral),
            key=lambda each: self.excess(each) / (self.value(each) - self.value(best)),
            default=ranked[1],
        )
        return [best, near_miss, neutral]

    def _winner(self, found: list[Candidate]) -> Start:
        def merit(trial: Candidate) -> float:
            return self.value(trial) - trial.multiplier * max(self.excess(trial), 0.0)

        best = max(found[-TRIALS:], key=merit)
        return Start(self.objective, best.theta, best.multiplier)

    def _tightened(self, found: list[Candidate]) -> Start:
        assert self.objective.limit
        margin = max(8 * found[-1].noise, SMALLEST_MARGIN)
        return Start(replace(self.objective, limit=self.objective.limit.moved(-margin)))

    def value(self, candidate: Candidate) -> float:
        return self.objective.value(candidate.mean, candidate.variance)

    def excess(self, candidate: Candidate) -> float:
        return self.objective.excess(candidate.mean, candidate.variance)
