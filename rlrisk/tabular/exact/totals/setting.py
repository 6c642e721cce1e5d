"""What every objective's solution starts from: the stages, and the risk-neutral answers."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rlrisk.arrays import Bools, Floats
from rlrisk.objectives.criteria import Criterion
from rlrisk.objectives.goals import Goal
from rlrisk.problems.model import TabularModel
from rlrisk.tabular.exact.certified import EndlessGainError, Rewards
from rlrisk.tabular.exact.dynamic_programming import backward_induction, policy_iteration
from rlrisk.tabular.exact.forbidden import allowed_pairs, with_pairs
from rlrisk.tabular.exact.totals.grid import MOST_MOVES, Course, check_stages
from rlrisk.tabular.exact.totals.rest import Rest, return_range, steps_to_end

ITERATIONS = 100_000
# The total is followed until this share of the return's weight, or of the episodes, is left.
LAST_WEIGHT, LAST_MASS = 1e-4, 1e-11
# The same, where the policy need not see the total and stages are cheap.
PLAIN_LAST_WEIGHT = 1e-9
LONGEST_EPISODE, LONGEST_DETOUR = 2000, 400


@dataclass(frozen=True, eq=False)
class Setting:
    """After the last stage, the risk-neutral policy takes over."""

    model: TabularModel
    criterion: Criterion
    goal: Goal
    effort: float

    @cached_property
    def allowed(self) -> Bools:
        found = allowed_pairs(self.model, self.criterion, self.goal.costs)
        return np.ones((self.criterion.stages, self.model.pairs), bool) if found is None else found

    @cached_property
    def neutral(self) -> Floats:
        """The policy with the best mean, by stage and pair."""
        if self.criterion.staged:
            check_stages(self.model, self.criterion.horizon)
            return backward_induction(self.model, self.criterion.horizon, None, self.allowed).table
        return self._best_for(self.model.reward)[None]

    def _best_for(self, gains: Floats) -> Floats:
        kept, probs = self.allowed[0], np.zeros(self.model.pairs)
        model = with_pairs(self.model, kept)
        rewards = Rewards.of(model, gains[kept[self.model.outcome_pair]])
        probs[kept] = policy_iteration(model, self.criterion, ITERATIONS, rewards).table
        return probs

    @cached_property
    def course(self) -> Course:
        model, criterion, probs = self.model, self.criterion, self.neutral[0]
        if self.criterion.staged:
            return Course(model, 1.0, list(self.allowed))
        most = max(MOST_MOVES // len(model.reward), 1)
        if criterion.discounts:
            stages = criterion.length(min(LAST_WEIGHT / self.effort, 1e-2))
            if self.goal.name == "mean" or (self.goal.name == "entropic" and not self.goal.costs):
                stages = max(stages, min(criterion.length(PLAIN_LAST_WEIGHT), most))
        else:
            # A careful policy may take longer than the neutral one. A random one shows how long.
            wandering = model.normalised(self.allowed[0] * 1.0)
            stages = max(
                steps_to_end(model, each, model.start, LAST_MASS, min(longest, most - 1))
                for each, longest in ((probs, LONGEST_EPISODE), (wandering, LONGEST_DETOUR))
            )
        check_stages(model, stages)
        return Course(model, criterion.gamma, [self.allowed[0]] * max(stages, 1))

    @property
    def _last_weight(self) -> float:
        return self.criterion.gamma**self.course.stages

    @cached_property
    def rest(self) -> Rest:
        """What the neutral policy earns after the last stage. No policy has a higher mean."""
        if self.criterion.staged:
            return Rest.nothing(self.model, self.criterion)
        return Rest.of(self.model, self.criterion, self.neutral[0], self._last_weight)

    @cached_property
    def rest_range(self) -> tuple[Floats, Floats]:
        """What any policy earns after the last stage lies within this."""
        if self.criterion.staged:
            return self.rest.low, self.rest.high
        rewards = self.model.reward[self.allowed[0][self.model.outcome_pair]]
        low, high = return_range(self.model, self.criterion.gamma, rewards)
        return self._last_weight * low, self._last_weight * high

    @cached_property
    def least_costs(self) -> Floats | None:
        """[cost, state] after the last stage. None if one can fall without end."""
        least = self.rest.costs.copy()
        for number, name in enumerate(() if self.criterion.staged else self.criterion.costs):
            try:
                probs = self._best_for(-self.model.costs[name])
            except EndlessGainError:
                return None
            rest = Rest.of(self.model, self.criterion, probs, self._last_weight)
            least[number] = rest.costs[number]
        return least

    @cached_property
    def has_rest(self) -> bool:
        """Whether anything can happen after the last stage."""
        going = ~self.model.terminal[self.model.next_state[self.course.live[-1]]]
        return not self.criterion.staged and bool(going.any())
