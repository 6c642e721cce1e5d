"""The end of training: check candidates on fresh samples and keep the best that meets the limit."""

from typing import NamedTuple

from rlrisk.algorithms.stages import Candidate
from rlrisk.arrays import Floats
from rlrisk.estimators.intervals import mean_interval
from rlrisk.objectives.objectives import Objective
from rlrisk.rollouts.measuring import measure
from rlrisk.rollouts.sampler import Sampler, derive_seed

CHECK_TAIL = 1e-3
SCREENING_SHARE = 0.3
# How far beyond the finalists a policy may lie, as a share of the distance between them.
REACH = 0.7


class Checked(NamedTuple):
    theta: Floats
    value: float
    excess: float
    margin: float
    """From the estimated excess to the upper end of its 95% interval, times the caution."""

    @property
    def passes(self) -> bool:
        return self.excess + self.margin <= 0


class Selector:
    def __init__(self, sampler: Sampler, objective: Objective, seed: int, caution: float) -> None:
        self.sampler, self.objective, self.seed, self.caution = sampler, objective, seed, caution
        self.steps = 0

    def select(self, candidates: list[Candidate], finalists: int, steps: int) -> Floats:
        """The last `finalists` candidates are the refined ones; the rest are fallbacks."""
        shortlist = self._shortlist(candidates, finalists)
        screening = steps * (SCREENING_SHARE if self.objective.limit else 1.0)
        checked = [self._check(each.theta, screening / len(shortlist), 0) for each in shortlist]
        if not self.objective.limit:
            return max(checked, key=lambda each: each.value).theta
        return self._meet_limit(checked, finalists, steps - self.steps)

    def _shortlist(self, candidates: list[Candidate], finalists: int) -> list[Candidate]:
        def rank(each: Candidate) -> tuple[float, float]:
            excess = self.objective.excess(each.mean, each.variance)
            return max(excess + 2 * each.noise, 0), -self.objective.value(each.mean, each.variance)

        shortlist = candidates[-finalists:]
        fallback = min(candidates[:-finalists], key=rank, default=None)
        if fallback and rank(fallback) < min(map(rank, shortlist)):
            shortlist.append(fallback)
        return shortlist

    def _meet_limit(self, checked: list[Checked], finalists: int, steps: int) -> Floats:
        """Slide between the finalists to where the limit is met with just enough margin."""
        bold = max(checked[:finalists], key=lambda each: each.excess)
        safe = min(checked[:finalists], key=lambda each: each.excess)
        relief = bold.excess - safe.excess

        def between(place: float) -> Floats:
            return bold.theta + place * (safe.theta - bold.theta)

        place = 0.0
        if relief > 0:
            expected_margin = bold.margin * (self.steps / len(checked) / max(steps, 1)) ** 0.5
            place = min(max((bold.excess + expected_margin) / relief, -REACH), 1 + REACH)
        final = self._check(between(place), steps, 1)
        miss = final.excess + final.margin
        if relief > 0 and abs(miss) <= 3 * final.margin:
            # A move this small can trust the slope between the finalists, unchecked.
            place += miss / relief
            if -REACH <= place <= 1 + REACH:
                return between(place)
        if final.passes:
            return final.theta
        if passing := [each for each in checked if each.passes]:
            return max(passing, key=lambda each: each.value).theta
        return min([final, *checked], key=lambda each: each.excess).theta

    def _check(self, theta: Floats, steps: float, round_number: int) -> Checked:
        seed = derive_seed(self.seed, round_number)
        totals = measure(self.sampler, theta, int(steps), seed, CHECK_TAIL)
        self.steps += totals.steps
        outcomes = totals.outcomes
        excess = mean_interval(self.objective.excess(outcomes.values, outcomes.variance_terms))
        value = float(self.objective.value(outcomes.mean, outcomes.variance))
        margin = self.caution * (excess.high - excess.estimate)
        return Checked(theta, value, excess.estimate, margin)
