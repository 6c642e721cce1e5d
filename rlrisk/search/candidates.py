"""The policies that a run's phases have found, and which of them deserve more work."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from rlrisk.arrays import Floats
from rlrisk.objectives.objectives import Objective

# Starts closer than both of these, in deviations of the outcome and in violation, count as one.
SAME_MEAN, SAME_VIOLATION = 0.02, 0.08
# The violation that refining can be counted on to remove.
REPARABLE = 0.015
# How far inside the limit the finalists aim.
FINAL_AIM = 0.02
# Standard errors inside the limit. Among so many candidates, fewer are reached by luck alone.
SURELY = 2.5


class Candidate(NamedTuple):
    """A phase's policy, statistics and multipliers, each averaged over its second half."""

    theta: Floats
    statistics: Sequence[float]
    multipliers: Sequence[float]
    noise: float
    """The standard error of its largest violation of a limit; infinite after too few updates."""

    @property
    def mean(self) -> float:
        return self.statistics[0]

    @property
    def trusted(self) -> bool:
        return math.isfinite(self.noise)

    def rank(self, objective: Objective, errors: float = 0.0) -> tuple[float, float]:
        """Sorts those within the limit by this many standard errors first, and by value."""
        violation = objective.violation(*self.statistics) + (errors and errors * self.noise)
        return max(violation, 0.0), -objective.value(*self.statistics)


Candidates = list[Candidate]


def trusted(candidates: Candidates) -> Candidates:
    return [each for each in candidates if each.trusted] or candidates


@dataclass(frozen=True)
class Judge:
    objective: Objective

    def value(self, candidate: Candidate) -> float:
        return self.objective.value(*candidate.statistics)

    def violation(self, candidate: Candidate) -> float:
        return self.objective.violation(*candidate.statistics)

    def ranked(self, candidates: Candidates, errors: float = 0.0) -> Candidates:
        return sorted(candidates, key=lambda each: each.rank(self.objective, errors))

    def promising(self, candidates: Candidates, errors: float = 0.0) -> Candidates:
        """The best within the limit, then those outside that gain most for their violation."""
        best, *rest = self.ranked(candidates, errors)

        def cost_of_gain(each: Candidate) -> float:
            gain = self.value(each) - self.value(best)
            return self.violation(each) / gain if gain > 0 else math.inf

        return [best, *sorted(rest, key=cost_of_gain)]

    def distinct(self, candidates: Candidates, width: float) -> Candidates:
        kept: Candidates = []
        for each in candidates:
            if all(
                abs(each.mean - other.mean) > SAME_MEAN * width
                or abs(self.violation(each) - self.violation(other)) > SAME_VIOLATION
                for other in kept
            ):
                kept.append(each)
        return kept

    def price(self, candidate: Candidate, candidates: Candidates) -> float:
        """The value that it gives up for each unit of violation shed, against the boldest policy.

        One that has not shed half of that policy's violation gets the price of the best safe one.
        """
        bold = max(candidates, key=self.value)
        if self.violation(candidate) > self.violation(bold) / 2:
            candidate = self.ranked(candidates)[0]
        relief = self.violation(bold) - self.violation(candidate)
        return (self.value(bold) - self.value(candidate)) / relief if relief > 0 else 0.0

    def is_stuck(self, candidate: Candidate) -> bool:
        """Whether it is clearly outside the limit."""
        return self.violation(candidate) > REPARABLE + SURELY * min(candidate.noise, 0.05)

    def shortfall(self, candidate: Candidate) -> tuple[float, float]:
        """Sorts those that are not stuck first, by their value once at the limit."""
        violation = self.violation(candidate)
        value = self.value(candidate) - sum(candidate.multipliers) * max(violation, 0.0)
        return violation * self.is_stuck(candidate), -value

    def winner(self, finalists: Candidates, candidates: Candidates) -> Candidate:
        """A finalist that aimed inside the limit and is still outside it is stuck there."""
        safe = self.ranked(candidates, SURELY)[0]
        price = self.price(safe, candidates)

        def merit(each: Candidate) -> tuple[float, float]:
            violation = self.violation(each)
            doubtless_violation = max(violation - max(each.noise - FINAL_AIM / 4, 0.0), 0.0)
            at_limit = self.value(each) - min(sum(each.multipliers), price) * max(
                violation, -FINAL_AIM
            )
            return -doubtless_violation, at_limit

        return max([*finalists, safe], key=merit)
