"""The policies that a run's stages have found, and which of them deserve more work."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from rlrisk.arrays import Floats
from rlrisk.objectives.objectives import Objective

# Starts closer than both of these, in share of the range of means and in excess, count as one.
SAME_MEAN, SAME_EXCESS = 0.02, 0.08
# The excess that refining can be counted on to remove.
REPARABLE = 0.015
# How far inside the limit the finalists aim.
FINAL_AIM = 0.02
# Standard errors inside the limit. Among so many candidates, fewer are reached by luck alone.
SURELY = 2.5


class Candidate(NamedTuple):
    """A stage's policy, figures and multipliers, each averaged over its second half."""

    theta: Floats
    figures: Sequence[float]
    multipliers: Sequence[float]
    noise: float
    """The standard error of its largest excess over a limit; infinite after only a rough look."""

    @property
    def mean(self) -> float:
        return self.figures[0]

    @property
    def trusted(self) -> bool:
        return math.isfinite(self.noise)

    def rank(self, objective: Objective, errors: float = 0.0) -> tuple[float, float]:
        """Sorts those within the limit by this many standard errors first, and by value."""
        excess = objective.excess(*self.figures) + (errors and errors * self.noise)
        return max(excess, 0.0), -objective.value(*self.figures)


Found = list[Candidate]


def trusted(found: Found) -> Found:
    return [each for each in found if each.trusted] or found


@dataclass(frozen=True)
class Judge:
    objective: Objective

    def value(self, candidate: Candidate) -> float:
        return self.objective.value(*candidate.figures)

    def excess(self, candidate: Candidate) -> float:
        return self.objective.excess(*candidate.figures)

    def ranked(self, found: Found, errors: float = 0.0) -> Found:
        return sorted(found, key=lambda each: each.rank(self.objective, errors))

    def promising(self, found: Found, errors: float = 0.0) -> Found:
        """The best within the limit, then those outside that gain most for their excess."""
        best, *rest = self.ranked(found, errors)

        def cost_of_gain(each: Candidate) -> float:
            gain = self.value(each) - self.value(best)
            return self.excess(each) / gain if gain > 0 else math.inf

        return [best, *sorted(rest, key=cost_of_gain)]

    def distinct(self, found: Found, width: float) -> Found:
        kept: Found = []
        for each in found:
            if all(
                abs(each.mean - other.mean) > SAME_MEAN * width
                or abs(self.excess(each) - self.excess(other)) > SAME_EXCESS
                for other in kept
            ):
                kept.append(each)
        return kept

    def price(self, candidate: Candidate, found: Found) -> float:
        """The value that it gives up for each unit of excess shed, against the boldest policy.

        One that has not shed half of that policy's excess gets the price of the best safe one.
        """
        bold = max(found, key=self.value)
        if self.excess(candidate) > self.excess(bold) / 2:
            candidate = self.ranked(found)[0]
        relief = self.excess(bold) - self.excess(candidate)
        return (self.value(bold) - self.value(candidate)) / relief if relief > 0 else 0.0

    def is_stuck(self, candidate: Candidate) -> bool:
        """Whether it is clearly outside the limit."""
        return self.excess(candidate) > REPARABLE + SURELY * min(candidate.noise, 0.05)

    def shortfall(self, candidate: Candidate) -> tuple[float, float]:
        """Sorts those that are not stuck first, by their value once at the limit."""
        excess = self.excess(candidate)
        value = self.value(candidate) - sum(candidate.multipliers) * max(excess, 0.0)
        return excess * self.is_stuck(candidate), -value

    def winner(self, finalists: Found, found: Found) -> Candidate:
        """A finalist that aimed inside the limit and is still outside it is stuck there."""
        safe = self.ranked(found, SURELY)[0]
        price = self.price(safe, found)

        def merit(each: Candidate) -> tuple[float, float]:
            excess = self.excess(each)
            doubtless_excess = max(excess - max(each.noise - FINAL_AIM / 4, 0.0), 0.0)
            at_limit = self.value(each) - min(sum(each.multipliers), price) * max(
                excess, -FINAL_AIM
            )
            return -doubtless_excess, at_limit

        return max([*finalists, safe], key=merit)
