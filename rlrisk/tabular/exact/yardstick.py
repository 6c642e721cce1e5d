"""The optimum over all policies, as the start and the judge of the search among simpler ones."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rlrisk.arrays import Floats
from rlrisk.errors import RlriskError
from rlrisk.objectives.goals import Goal
from rlrisk.objectives.objectives import Objective
from rlrisk.tabular.exact.advice import NOTICEABLE, differ, goal_value, note_gain_from_total
from rlrisk.tabular.exact.limited import ROUNDED
from rlrisk.tabular.exact.linear_programs import policy_of
from rlrisk.tabular.exact.search import INSIDE, Search
from rlrisk.tabular.exact.totals.solving import TotalSolution, solve_with_total

# `optimal` allows this share of the value's scale, since the search stops inside its limits.
GAP = 10 * INSIDE
# Without a horizon the totals are many, and a coarse grid serves for a start and a bound.
ENDLESS_EFFORT = 0.15


class Yardstick(NamedTuple):
    search: Search
    goal: Goal
    limits: Objective
    """As the user gave them. The search's own may have been moved to where they can be met."""
    solution: TotalSolution

    @classmethod
    def of(
        cls, search: Search, goal: Goal, limits: Objective, progress: bool, effort: float
    ) -> "Yardstick | None":
        """None where dynamic programming on the total cannot serve."""
        criterion = search.criterion
        if goal.own or goal.name == "mean" or (criterion.normalised and not criterion.tail):
            return None
        model, criterion = search.scorer.original, replace(criterion, normalised=False)
        if not criterion.staged:
            effort = min(effort, ENDLESS_EFFORT)
        try:
            solution = solve_with_total(model, criterion, goal, progress=progress, effort=effort)
        except RlriskError:
            # The model is too large for it, which the search can bear.
            return None
        return cls(search, goal, limits, solution)

    def marginal(self, elsewhere: Floats) -> Floats:
        """The policy that ignores the total and uses each pair as often, for the same mean."""
        rows = zip(self.solution.pair_occupancy * self.search.allowed, elsewhere, strict=True)
        return np.stack([policy_of(self.search.model, *row) for row in rows])

    def is_optimal(self, statistics: tuple[float, ...]) -> bool:
        value, bound = self._value(statistics), self.solution.best_possible
        return value is not None and bound is not None and self._lead(bound, value) <= GAP

    def advise(self, statistics: tuple[float, ...]) -> None:
        """Say what seeing the total would gain over a policy with these statistics."""
        value, seeing = self._value(statistics), self.solution.value
        risks, shift = self.search.criterion.tail, self.search.scorer.shift
        centred = np.array(self.solution.statistics)
        centred[[0, -1] if risks and risks.is_reward else 0] -= shift
        if self.limits.violation(*centred) > ROUNDED:
            return
        if not self._is_within(statistics):
            note_gain_from_total(self.goal, seeing, None)
        elif value is not None and self._lead(seeing, value) > NOTICEABLE and differ(seeing, value):
            note_gain_from_total(self.goal, seeing, value)

    def _is_within(self, statistics: tuple[float, ...]) -> bool:
        return bool(self.limits.violation(*statistics) <= ROUNDED)

    def _value(self, statistics: tuple[float, ...]) -> float | None:
        """None if the statistics break a limit, or give no value: a ratio with no variance."""
        if not self._is_within(statistics):
            return None
        return goal_value(self.goal, statistics, self.search.scorer.shift)

    def _lead(self, better: float, worse: float) -> float:
        """How far one value of the goal is ahead of another, without units."""
        goal, std = self.goal, self.search.std
        if goal.name == "min-variance":
            return (worse - better) / max(worse, INSIDE * std**2)
        if goal.name == "utility":
            return self.search.objective.value(0.0, 0.0, better - worse)
        if goal.name == "sharpe":
            return (better - worse) / max(abs(worse), 1.0)
        return goal.sign * (better - worse) / std
