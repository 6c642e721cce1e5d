"""What independent trajectories came to, and the statistics that they estimate."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from rlrisk.arrays import Floats
from rlrisk.objectives.criteria import Criterion
from rlrisk.objectives.tails import Risk


class Outcomes(NamedTuple):
    """The outcomes of trajectories, which lie along the last axis.

    Every criterion's variance is E[within] + between_weight · Var(values). For the variance of the
    return, `within` is 0; otherwise it is the variance of the rewards about their own mean.
    """

    values: Floats
    within: Floats
    between_weight: float
    costs: Floats
    """One row for each limited cost."""
    draws: Floats
    """Rows of what a tail is taken of: the return or, under `average`, single rewards."""
    step_costs: Floats | None = None
    """[cost, draw, trajectory], where the criterion `needs_step_costs`."""

    def mapped(self, change: Callable[[Floats], Floats]) -> Self:
        """Apply `change`, which acts on the trailing axes, to each array."""
        values, within, between, *others = self
        changed: list[Any] = [each if each is None else change(each) for each in others]
        return type(self)(change(values), change(within), between, *changed)

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        values, within, between, costs, draws, steps = zip(*parts, strict=True)
        arrays = [np.concatenate(each, axis=-1) for each in (values, within, costs, draws)]
        step_costs = None if steps[0] is None else np.concatenate(steps, axis=-1)
        return cls(arrays[0], arrays[1], between[0], arrays[2], arrays[3], step_costs)

    @property
    def mean(self) -> Floats:
        return self.values.mean(-1)

    @property
    def variance_terms(self) -> Floats:
        """One term a trajectory; their mean is an unbiased estimate of the variance."""
        count = self.values.shape[-1]
        squares = (self.values - self.values.mean(-1, keepdims=True)) ** 2
        return self.within + self.between_weight * squares * (count / max(count - 1, 1))

    @property
    def variance(self) -> Floats:
        return self.variance_terms.mean(-1)

    def terms(self, tail: Risk | None, threshold: float | None = None) -> Floats:
        """A row for each statistic, whose mean over the trajectories estimates it."""
        rows = [self.values, self.variance_terms, *self.costs]
        if tail:
            threshold = tail.threshold(self.draws) if threshold is None else threshold
            rows.append(tail.terms(self.draws, threshold).mean(0))
        return np.stack(rows)

    def cost_draws(self, criterion: Criterion, name: str) -> Floats:
        """What `draws` is for the reward: the cost's total or, under `average`, single steps'."""
        number = criterion.costs.index(name)
        if not criterion.long_run:
            return self.costs[number, None]
        assert self.step_costs is not None
        return self.step_costs[number]

    def cost_thresholds(self, criterion: Criterion) -> list[float]:
        risks = criterion.cost_risks
        return [each.best_threshold(self.cost_draws(criterion, each.cost)) for each in risks]

    def all_terms(
        self,
        criterion: Criterion,
        threshold: float | None = None,
        cost_thresholds: Sequence[float] = (),
    ) -> Floats:
        """`terms` of all the criterion's statistics, with the risks of costs in their places."""
        terms, place = self.terms(criterion.tail, threshold), 2 + len(self.costs)
        held = zip(
            criterion.cost_risks, cost_thresholds or self.cost_thresholds(criterion), strict=True
        )
        risks = [each.terms(self.cost_draws(criterion, each.cost), at).mean(0) for each, at in held]
        return np.vstack([terms[:place], *risks, terms[place:]])
