"""The end of training: check candidates on fresh samples and keep the best that meets the limit.

A learner hovers on its limit, so its policy is as likely to be just outside as just inside.
Training therefore ends with two policies on the frontier, one at the limit and one well inside.
The saved policy lies on the line between them, as near the limit as fresh samples allow with
97.5% confidence.
"""

from typing import NamedTuple

import numpy as np

from rlrisk.algorithms.candidates import Candidate
from rlrisk.arrays import Floats
from rlrisk.estimators.intervals import mean_interval
from rlrisk.objectives.objectives import Objective
from rlrisk.rollouts.measuring import measure
from rlrisk.rollouts.sampler import Sampler, derive_seed

CHECK_TAIL = 1e-3
# Shares of the steps: for each end of the line, and for each later round.
END_SHARE, ROUND_SHARES = 0.14, (0.3, 0.24, 0.18)
# Places on the line run from 0 (bold) to 1 (safe), and may overshoot by this much.
OVERSHOOT = 0.6
# Checks whose excesses differ by fewer margins than this are taken to lie on one straight piece.
NEAR = 3.0


class Checked(NamedTuple):
    value: float
    excess: float
    margin: float
    """From the excess to the upper end of its 95% interval, times the selector's caution."""


class Selector:
    def __init__(self, sampler: Sampler, objective: Objective, seed: int, caution: float) -> None:
        self.sampler, self.objective, self.seed, self.caution = sampler, objective, seed, caution
        self.steps = 0

    def select(self, candidates: list[Candidate], steps: int) -> Floats:
        """The refined candidate comes last or, if there is a limit, just before the safer one."""
        if not self.objective.limit:
            others = sorted(candidates[:-1], key=lambda each: each.rank(self.objective))
            return self._best_of([candidates[-1], *others[:2]], steps)[0]
        *others, bold, safe = candidates
        theta, excess = self._slide(bold.theta, safe.theta, steps)
        if excess <= 0 or not others:
            return theta
        fallbacks = {
            min(range(len(others)), key=lambda i: others[i].rank(self.objective, errors))
            for errors in (1.0, 2.5, 4.0, 8.0)
        }
        spare = max(steps - self.steps, 1)
        fallback, checked = self._best_of([others[i] for i in sorted(fallbacks)], spare)
        return fallback if checked.excess < excess else theta

    def _best_of(self, candidates: list[Candidate], steps: int) -> tuple[Floats, Checked]:
        each, number = steps / len(candidates), 1 + len(ROUND_SHARES)
        checks = [(one.theta, self._check(one.theta, each, number)) for one in candidates]
        return min(checks, key=lambda c: (max(c[1].excess + c[1].margin / 2, 0.0), -c[1].value))

    def _slide(self, bold: Floats, safe: Floats, steps: int) -> tuple[Floats, float]:
        """The policy, and its estimated excess."""
        first, last = (self._check(theta, END_SHARE * steps, 0) for theta in (bold, safe))
        if last.excess > first.excess:
            bold, safe, first, last = safe, bold, last, first
        relief = first.excess - last.excess
        # Going past an end is a guess, worth making only along a slope that is plain to see.
        overshoot = OVERSHOOT * (relief > first.margin)
        boldest = -overshoot * (first.value > last.value)

        def settled(place: float, excess: float, margin: float) -> float:
            wanted = place + (excess + margin) / relief if relief > 0 else place
            return min(max(wanted, boldest), 1 + overshoot)

        # The ends share their random numbers, which suits a slope but makes them one check.
        checks, place = [(0.0, first)], 0.0
        excess, margin = first.excess, first.margin * END_SHARE**0.5
        for number, share in enumerate(ROUND_SHARES, start=1):
            last_place, last_excess, place = place, excess, settled(place, excess, margin)
            if number == len(ROUND_SHARES) and excess > (place - last_place) * relief:
                # Still outside: the last round's steps go to the fallbacks.
                return bold + place * (safe - bold), excess - (place - last_place) * relief
            check = self._check(bold + place * (safe - bold), share * steps, number)
            fall = (last_excess - check.excess) / (place - last_place) if place != last_place else 0
            if fall > 0 and abs(last_excess - check.excess) > NEAR * check.margin:
                relief = fall
            checks.append((place, check))
            excess, margin = _pooled(checks, relief)
        # Only a short move can go unchecked, but one towards safety is better than none.
        final = settled(place, excess, margin) if excess + margin > -NEAR * margin else place
        return bold + final * (safe - bold), excess - (final - place) * relief

    def _check(self, theta: Floats, steps: float, round_number: int) -> Checked:
        seed = derive_seed(self.seed, round_number)
        totals = measure(self.sampler, theta, int(steps), seed, CHECK_TAIL)
        self.steps += totals.steps
        outcomes = totals.outcomes
        excess = mean_interval(self.objective.excess(outcomes.values, outcomes.variance_terms))
        value = float(self.objective.value(outcomes.mean, outcomes.variance))
        return Checked(value, excess.estimate, self.caution * (excess.high - excess.estimate))


def _pooled(checks: list[tuple[float, Checked]], relief: float) -> tuple[float, float]:
    """The excess at the latest place and its margin, from every check that was near it."""
    place, latest = checks[-1]
    if latest.margin == 0:
        return latest.excess, 0.0
    near = [
        (check.excess - shift, check.margin**-2)
        for where, check in checks
        if max(abs(shift := (place - where) * relief), abs(check.excess - latest.excess))
        < NEAR * check.margin
    ]
    excesses, weights = np.array(near).T
    return float(np.average(excesses, weights=weights)), float(weights.sum() ** -0.5)
