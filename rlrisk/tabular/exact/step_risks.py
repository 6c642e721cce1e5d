"""The objectives of the tail under `average`, where the outcome is one step's reward.

Once its threshold ν is fixed, each is the expectation of a function of the reward, and so is linear
in the occupancy measure. A CVaR's best ν is one of the rewards, found by branch and bound.
"""

import heapq
import math
from collections.abc import Callable
from functools import cache, partial

import numpy as np

from rlrisk.arrays import Floats
from rlrisk.errors import RlriskError
from rlrisk.objectives.criteria import Criterion
from rlrisk.objectives.objectives import Constraint, Objective
from rlrisk.objectives.tails import Chance, Entropic, Risk, Tail
from rlrisk.problems.model import TabularModel
from rlrisk.tabular.exact.certified import Rewards
from rlrisk.tabular.exact.limited import ROUNDED, Checked, Target, checked_policy
from rlrisk.tabular.exact.linear_programs import INSIDE, Mixture, OccupancyProgram
from rlrisk.tabular.exact.moments import occupancy_of, with_amounts, with_rewards

# The weight of the mean beside a CVaR, which decides between policies with the same tail.
TIE_BREAK = 1e-9
# Capping the exponent only flatters a policy, so the bound holds.
LARGEST_EXPONENT = 100.0
# No user's cost has this name.
LIMITED_LOSS = "\0"


class StepRisks:
    """Programs on the rewards less `offset`, within the objective's limits on costs.

    The mean among the statistics is less by `offset` too. So are a CVaR and a certainty equivalent.
    """

    def __init__(
        self, model: TabularModel, criterion: Criterion, offset: float, std: float, iterations: int
    ) -> None:
        assert criterion.tail
        self.risk: Risk = criterion.tail
        self.model, self.criterion = with_rewards(model, model.reward - offset), criterion
        self.outcomes = self.model.reward if self.risk.is_reward else model.reward
        self.rewards = Rewards.of(model, self.model.reward)
        self.std, self.iterations = std, iterations

    def solve(self, objective: Objective) -> Checked:
        self._costs = tuple(each for each in objective.constraints if each.quantity == "cost")
        self._within_costs = cache(partial(self._program, self.model, self._costs))
        limit = next((each for each in objective.constraints if each.quantity != "cost"), None)
        self._proven = self._within_costs(INSIDE).proven
        aim = self._best_risk() if limit is None else self._best_mean(limit)

        def target(margin: float) -> Target:
            found = aim(margin)
            found.program.proven &= self._proven
            statistics = found.statistics
            if limit or self.risk.is_reward:
                place = 0 if limit else -1
                moved = np.array(statistics)
                moved[place] += found.scale
                scale = objective.value(*moved) - objective.value(*statistics)
                return found._replace(scale=scale)
            return found

        return checked_policy(objective, target, self._of_table)

    def _of_table(self, table: Floats) -> tuple[float, ...]:
        return self._statistics(occupancy_of(self.model, self.criterion, table[0]))

    def _statistics(self, occupancy: Floats) -> tuple[float, ...]:
        model = self.model
        probs = occupancy[model.outcome_pair] * model.probability
        met, mean = probs > 0, float(probs @ model.reward)
        if not np.isfinite(mean):
            return (math.nan,) * self.criterion.statistics
        costs = (float(probs @ model.costs[name]) for name in self.criterion.costs)
        risk = self.risk.of(self.outcomes[met], probs[met])
        return mean, float(probs @ (model.reward - mean) ** 2), *costs, risk

    def _program(
        self, model: TabularModel, limits: tuple[Constraint, ...], margin: float
    ) -> OccupancyProgram:
        return OccupancyProgram(model, self.criterion, limits, margin, None, self.iterations)

    def _target(self, program: OccupancyProgram, mixture: Mixture) -> Target:
        scale = float(self.rewards.sizes @ mixture.occupancy) or self.std
        return Target(program, mixture, self._statistics(mixture.occupancy), scale)

    def _maximising(self, terms: Floats, margin: float = INSIDE) -> tuple[float, Target]:
        """The best expectation of one term an outcome, and what attains it."""
        program, rewards = self._within_costs(margin), Rewards.of(self.model, terms)
        target = self._target(program, program.best(rewards))
        if not self.risk.is_reward:
            target = target._replace(scale=float(rewards.sizes @ target.mixture.occupancy))
        return float(rewards.expected @ target.mixture.occupancy), target

    def _limiting(self, losses: Floats, bound: float, unit: float, margin: float) -> Target | None:
        """The best mean with an expected loss of at most `bound`, or None if there is none."""
        model = with_amounts(self.model, costs={**self.model.costs, LIMITED_LOSS: losses})
        violation = self._within_costs(INSIDE).violation
        costs = map(Constraint.moved, self._costs, violation * (1 + INSIDE))
        program = self._program(
            model, (*costs, Constraint("cost", bound, unit, LIMITED_LOSS)), margin
        )
        feasible = not (program.violation > INSIDE * (bound != 0)).any()
        target = self._target(program, program.best(self.rewards)) if feasible else None
        self._proven &= program.proven
        return target

    def _best_risk(self) -> Callable[[float], Target]:
        """The optimum of the risk itself, as a function of the margin inside the limits."""
        if isinstance(self.risk, Tail):
            terms = self._best_cvar(self.risk.level)
        elif isinstance(self.risk, Entropic):
            terms = self._best_certainty_equivalent(self.risk.aversion)
        else:
            terms = np.asarray(self.risk.terms(self.outcomes, 0.0), np.float64)
            if not np.isfinite(terms).all():
                raise RlriskError(
                    f"{self.model.source}: the utility is not finite at the outcome "
                    f"{self.model.sign * self.outcomes[~np.isfinite(terms)][0]:g}. Give a function "
                    "that is finite at every outcome of the model."
                )
        return lambda margin: self._maximising(terms, margin)[1]

    def _best_mean(self, limit: Constraint) -> Callable[[float], Target]:
        """The optimum within the limit on the risk, or else the policy that comes nearest."""
        neutral = partial(self._maximising, self.model.reward)
        if limit.violation(*(first := neutral(INSIDE)[1]).statistics) <= 0:
            return lambda margin: self._inside(limit, first, margin)
        if isinstance(self.risk, Chance):
            losses = self.risk.terms(self.outcomes, 0.0)
            least, nearest = self._maximising(-losses)
            self._proven &= nearest.program.proven
            solve = partial(self._limiting, losses, max(limit.bound, -least), limit.unit)
            return lambda margin: solve(margin) or nearest
        assert isinstance(self.risk, Tail)
        level = self.risk.level

        @cache
        def within(low: float, high: float, margin: float = INSIDE) -> Target | None:
            allowed = level * (high - limit.bound)
            return self._limiting(self._shortfall(low, high), allowed, level * self.std, margin)

        def best_mean(low: float, high: float) -> float:
            return found.statistics[0] if (found := within(low, high)) else -math.inf

        if not (ends := self._best_threshold(best_mean, limit.bound)):
            return self._best_risk()
        best = within(*ends)
        assert best
        return lambda margin: best if margin == INSIDE else within(*ends, margin) or best

    def _inside(self, limit: Constraint, neutral: Target, margin: float) -> Target:
        """The best mean, which meets the limit, at a margin inside the limits on costs."""
        found = neutral if margin == INSIDE else self._maximising(self.model.reward, margin)[1]
        return found if limit.violation(*found.statistics) <= 0 else neutral

    def _shortfall(self, low: float, high: float) -> Floats:
        """(high − reward)⁺, but 0 for the rewards above `low`."""
        return np.where(self.outcomes <= low, high - self.outcomes, 0.0)

    def _best_cvar(self, level: float) -> Floats:
        def terms(low: float, high: float) -> Floats:
            return TIE_BREAK * self.outcomes - self._shortfall(low, high) / level

        ends = self._best_threshold(lambda low, high: high + self._maximising(terms(low, high))[0])
        assert ends
        return terms(*ends)

    def _best_threshold(
        self, relaxed: Callable[[float, float], float], floor: float = -math.inf
    ) -> tuple[float, float] | None:
        """The best ν of at least `floor`, after the reward below it. None if all give −∞.

        ν − E(ν − G)⁺ / level is concave in ν, so it lies under its tangent at `low`. At `high` that
        tangent leaves out the rewards between the two. So no ν up to `high` is better than both
        `low` and `relaxed(low, high)`, which is exact for neighbours.
        """
        values = np.r_[-math.inf, np.unique(self.outcomes)]
        first, last = max(int(np.searchsorted(values, floor)), 1), len(values) - 1
        queue: list[tuple[float, int, int]] = []

        def consider(low: int, high: int) -> None:
            if low < high <= last and (hope := relaxed(values[low], values[high])) > -math.inf:
                # Of ranges that tie within rounding, the narrowest goes first.
                doubt = ROUNDED * self.std * math.log(high - low) / math.log(len(values))
                heapq.heappush(queue, (doubt - hope, low, high))

        consider(first - 1, first)
        consider(first, last)
        while queue:
            _, low, high = heapq.heappop(queue)
            if high == low + 1:
                return values[low], values[high]
            consider(low, (low + high) // 2)
            consider((low + high) // 2, high)
        return None

    def _best_certainty_equivalent(self, aversion: float) -> Floats:
        """Measure the utility from the best value so far, so that it keeps its digits."""
        program = self._within_costs(INSIDE)
        reached = self._maximising(self.outcomes)[1].statistics[-1]
        while True:
            exponents = np.minimum(aversion * (reached - self.outcomes), LARGEST_EXPONENT)
            terms = -np.expm1(exponents) / aversion
            # Only the last program is the certificate.
            program.proven = self._proven
            gain, target = self._maximising(terms)
            if not target.statistics[-1] > reached + INSIDE * target.scale:
                self._proven &= gain <= ROUNDED * min(target.scale, 1 / aversion)
                return terms
            reached = target.statistics[-1]
