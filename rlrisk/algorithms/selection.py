"""The end of training: check candidates on fresh samples and keep the best that meets the limit.

A learner hovers on the limit, so its policy is as likely to be just outside as just inside.
Near the optimum every small move trades mean for risk at the same price. So the policy slides
along the limit's gradient until fresh samples put it inside with 97.5% confidence, and no further.
"""

from typing import NamedTuple

import numpy as np

from rlrisk.algorithms.learner import GradientLearner
from rlrisk.algorithms.stages import Candidate
from rlrisk.arrays import Floats
from rlrisk.estimators.intervals import mean_interval
from rlrisk.objectives.objectives import Objective
from rlrisk.rollouts.measuring import measure
from rlrisk.rollouts.sampler import Sampler, derive_seed

CHECK_TAIL = 1e-3
# Shares of the steps: the gradient, each end of the slope, and each later round.
GRADIENT, SLOPE, ROUNDS = 0.1, 0.08, (0.25, 0.3, 0.19)
# One stride along the gradient aims to lower the excess this much, but moves no weight further.
SMALLEST_RELIEF, LONGEST_STRIDE = 0.02, 0.5
MOST_STRIDES = 4.0
# Checks whose excesses differ by fewer margins than this are taken to lie on one straight line.
NEAR = 3.0


class Checked(NamedTuple):
    value: float
    excess: float
    margin: float
    """From the excess to the upper end of its 95% interval, times the selector's caution."""


class Selector:
    def __init__(
        self, sampler: Sampler, learner: GradientLearner, objective: Objective, seed: int, caution: int
    ) -> None:
        self.sampler, self.learner, self.objective = sampler, learner, objective
        self.seed, self.caution = seed, caution
        self.steps = 0

    def select(self, candidates: list[Candidate], steps: int) -> Floats:
        """The last candidate is the refined one."""
        *others, refined = candidates
        if not self.objective.limit:
            others.sort(key=lambda each: each.rank(self.objective))
            return self._best_of([refined, *others[:2]], steps)[0]
        theta, excess = self._slide(refined, steps)
        if excess > 0 and others:
            fallbacks = {
                min(range(len(others)), key=lambda i: others[i].rank(self.objective, errors))
                for errors in (0.5, 2.0, 6.0)
            }
            spare = max(steps - self.steps, 1)
            fallback, checked = self._best_of([others[i] for i in sorted(fallbacks)], spare)
            if checked.excess < excess:
                return fallback
        return theta

    def _best_of(self, candidates: list[Candidate], steps: int) -> tuple[Floats, Checked]:
        number = 1 + len(ROUNDS)
        checks = [(c.theta, self._check(c.theta, steps / len(candidates), number)) for c in candidates]
        return min(checks, key=lambda c: (max(c[1].excess + c[1].margin / 2, 0.0), -c[1].value))

    def _slide(self, refined: Candidate, steps: int) -> tuple[Floats, float]:
        """The policy and its estimated excess. A place is a number of strides towards safety."""
        stride = self._stride(refined, int(GRADIENT * steps))

        def at(place: float) -> Floats:
            return np.clip(refined.theta + place * stride, *self.learner.bounds)

        here, there = (self._check(at(place), SLOPE * steps, 0) for place in (0.0, 1.0))
        relief = here.excess - there.excess
        # The two share their random numbers, which suits a slope but makes them one check.
        checks, place = [(0.0, here)], 0.0
        excess, margin = here.excess, here.margin * (SLOPE / sum(ROUNDS)) ** 0.5

        def settled() -> float:
            if relief <= 0:
                return place
            wanted = place + (excess + margin) / relief
            return min(max(wanted, -MOST_STRIDES * (there.value < here.value)), MOST_STRIDES)

        for number, share in enumerate(ROUNDS, start=1):
            if number == len(ROUNDS) and excess - (settled() - place) * relief > 0:
                break  # The last round's steps go to the fallbacks.
            last_place, last_excess, place = place, excess, settled()
            check = self._check(at(place), share * steps, number)
            if abs(last_excess - check.excess) > NEAR * check.margin and place != last_place:
                relief = (last_excess - check.excess) / (place - last_place)
            checks.append((place, check))
            excess, margin = _pooled(checks, place, max(relief, 0.0))
        final = settled()
        # Only a short move can go unchecked. One towards safety is still better than none.
        if abs(excess + margin) <= NEAR * margin or final > place:
            shift = min((final - place) * relief, NEAR * margin)
            return at(final), excess - shift
        return at(place), excess

    def _stride(self, refined: Candidate, steps: int) -> Floats:
        self.sampler.policy.weights[:] = refined.theta
        gradient, used = self.learner.limit_gradient(self.objective, steps, self.seed)
        self.steps += used
        low, high = self.learner.bounds
        gradient *= np.clip(refined.theta - 0.05 * np.sign(gradient), low, high) == (
            refined.theta - 0.05 * np.sign(gradient)
        )
        if not gradient.any():
            return gradient
        relief = max(8 * refined.noise, SMALLEST_RELIEF)
        return -gradient * min(relief / np.sum(gradient**2), LONGEST_STRIDE / np.abs(gradient).max())

    def _check(self, theta: Floats, steps: float, round_number: int) -> Checked:
        seed = derive_seed(self.seed, round_number)
        totals = measure(self.sampler, theta, int(steps), seed, CHECK_TAIL)
        self.steps += totals.steps
        outcomes = totals.outcomes
        excess = mean_interval(self.objective.excess(outcomes.values, outcomes.variance_terms))
        value = float(self.objective.value(outcomes.mean, outcomes.variance))
        return Checked(value, excess.estimate, self.caution * (excess.high - excess.estimate))


def _pooled(checks: list[tuple[float, Checked]], place: float, relief: float) -> tuple[float, float]:
    """The excess at `place` and its margin, from the latest check and the earlier ones near it."""
    latest = checks[-1][1]
    if latest.margin == 0:
        return latest.excess, 0.0
    near = [
        (check.excess - (place - where) * relief, check.margin**-2)
        for where, check in checks
        if check.margin > 0
        and max(abs((place - where) * relief), abs(check.excess - latest.excess)) <= NEAR * check.margin
    ]
    excesses, weights = np.array(near).T
    return float(np.average(excesses, weights=weights)), float(weights.sum() ** -0.5)
