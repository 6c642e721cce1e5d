"""The end of training: check candidates on fresh samples and keep the best that meets the limit.

A learner hovers on its limit, so its policy is as likely to be just outside as just inside.
Training therefore ends with two policies on the frontier, one at the limit and one well inside.
The saved policy lies on the line between them, as near the limit as fresh samples allow with
97.5% confidence, or with more where that costs little value.
"""

import math
from typing import NamedTuple

import numpy as np

from rlrisk.arrays import Floats
from rlrisk.estimators.intervals import mean_interval
from rlrisk.objectives.criteria import TRAINING_TAIL
from rlrisk.objectives.objectives import Objective
from rlrisk.rollouts.measuring import measure
from rlrisk.rollouts.sampler import Sampler, derive_seed
from rlrisk.search.candidates import Candidate

# Shares of the steps: for each end of the line, and for each later round.
END_SHARE, ROUND_SHARES = 0.14, (0.3, 0.24, 0.18)
# Places on the line run from 0 (bold) to 1 (safe), and may overshoot by this much.
OVERSHOOT = 0.6
# Checks whose violations differ by fewer margins than this are taken to lie on one straight piece.
NEAR = 3.0
# A 95% interval reaches this many standard errors. No margin is more than this many such reaches.
INTERVAL_ERRORS, MOST_CAUTION = 1.96, 2.0


class Checked(NamedTuple):
    value: float
    violation: Floats
    """One entry a limit."""
    margin: Floats
    """From the violation to the upper end of its 95% interval, times the selector's caution."""


class Selector:
    def __init__(self, sampler: Sampler, objective: Objective, seed: int, caution: float) -> None:
        self.sampler, self.objective, self.seed, self.caution = sampler, objective, seed, caution
        self.steps = 0

    def select(self, candidates: list[Candidate], steps: int) -> Floats:
        """The refined candidate comes last or, if there is a limit, just before the safer one."""
        if not self.objective.constraints:
            others = sorted(candidates[:-1], key=lambda each: each.rank(self.objective))
            return self._best_of([candidates[-1], *others[:2]], steps)[0]
        *others, bold, safe = candidates
        theta, violation = self._slide(bold.theta, safe.theta, steps)
        if violation <= 0 or not others:
            return theta
        fallbacks = {
            min(range(len(others)), key=lambda i: others[i].rank(self.objective, errors))
            for errors in (1.0, 2.5, 4.0, 8.0)
        }
        spare = max(steps - self.steps, 1)
        fallback, checked = self._best_of([others[i] for i in sorted(fallbacks)], spare)
        return fallback if checked.violation.max() < violation else theta

    def _best_of(self, candidates: list[Candidate], steps: int) -> tuple[Floats, Checked]:
        each, number = steps / len(candidates), 1 + len(ROUND_SHARES)
        checks = [(one.theta, self._check(one.theta, each, number)) for one in candidates]
        return min(
            checks, key=lambda c: ((c[1].violation + c[1].margin / 2).max(initial=0.0), -c[1].value)
        )

    def _slide(self, bold: Floats, safe: Floats, steps: int) -> tuple[Floats, float]:
        """The policy, and its largest estimated violation."""
        first, last = (self._check(theta, END_SHARE * steps, 0) for theta in (bold, safe))
        if (
            last.violation.max() > max(first.violation.max(), 0.0)
            or (last.violation > first.violation).all()
        ):
            bold, safe, first, last = safe, bold, last, first
        relief = first.violation - last.violation
        # Going past an end is a guess, worth making only along a slope that is plain to see.
        overshoot = OVERSHOOT * (relief > first.margin).any()
        boldest = -overshoot * (first.value > last.value)

        def settled(place: float, violation: Floats, margin: Floats) -> float:
            moves, room = (each[relief > 0] / relief[relief > 0] for each in (violation, margin))
            moves += [each * self._widening(each * (first.value - last.value)) for each in room]
            return min(max(place + (moves.max() if len(moves) else 0.0), boldest), 1 + overshoot)

        # The ends share their random numbers, which suits a slope but makes them one check.
        checks, place = [(0.0, first)], 0.0
        violation, margin = first.violation, first.margin * END_SHARE**0.5
        for number, share in enumerate(ROUND_SHARES, start=1):
            last_place, place = place, settled(place, violation, margin)
            expected = (violation - (place - last_place) * relief).max()
            if number == len(ROUND_SHARES) and expected > 0:
                # Still outside: the last round's steps go to the fallbacks.
                return bold + place * (safe - bold), expected
            check = self._check(bold + place * (safe - bold), share * steps, number)
            if place != last_place:
                fall = (violation - check.violation) / (place - last_place)
                plain = (fall > 0) & (abs(violation - check.violation) > NEAR * check.margin)
                relief = np.where(plain, fall, relief)
            checks.append((place, check))
            violation, margin = np.array([_pooled(checks, *each) for each in enumerate(relief)]).T
        # Only a short move can go unchecked, but one towards safety is better than none.
        final = (
            settled(place, violation, margin) if (violation > -(NEAR + 1) * margin).any() else place
        )
        return bold + final * (safe - bold), (violation - (final - place) * relief).max()

    def _widening(self, cost: float) -> float:
        """The factor by which to widen a margin that costs this much value.

        Values are in standard deviations of the outcome, and a broken limit counts as losing one.
        If a standard error costs c, then z of them lose cz + Φ(−z), which is least where φ(z) = c.
        """
        density = cost / (self.caution * INTERVAL_ERRORS) * math.sqrt(2 * math.pi)
        errors = math.sqrt(-2 * math.log(min(density, 1.0))) if density > 0 else math.inf
        return max(min(errors / INTERVAL_ERRORS, MOST_CAUTION) / self.caution, 1.0)

    def _check(self, theta: Floats, steps: float, round_number: int) -> Checked:
        seed = derive_seed(self.seed, round_number)
        totals = measure(self.sampler, theta, int(steps), seed, TRAINING_TAIL)
        self.steps += totals.steps
        terms = totals.outcomes.terms(self.sampler.criterion.tail)
        value = float(self.objective.value(*terms.mean(-1)))
        intervals = [mean_interval(violation) for violation in self.objective.violations(*terms)]
        violation, _, high = np.reshape(intervals, (-1, 3)).T
        return Checked(value, violation, self.caution * (high - violation))


def _pooled(checks: list[tuple[float, Checked]], limit: int, relief: float) -> tuple[float, float]:
    """Pool the checks near the latest place into one limit's violation there, and its margin."""
    places, violations, margins = np.array(
        [(place, check.violation[limit], check.margin[limit]) for place, check in checks]
    ).T
    if margins[-1] == 0:
        return violations[-1], 0.0
    shifts = (places[-1] - places) * relief
    near = np.maximum(abs(shifts), abs(violations - violations[-1])) < NEAR * margins
    weights = margins[near] ** -2
    return np.average((violations - shifts)[near], weights=weights), weights.sum() ** -0.5
