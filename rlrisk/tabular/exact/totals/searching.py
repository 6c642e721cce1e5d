"""The search over the level and the prices, by column generation with cutting planes.

Each backward pass gives a *column*, the expectations of one policy, and a *cut*, a bound on a
weighted sum under all policies. The cuts say which level could be best. A linear program mixes the
columns at that level, and its prices are the weights of the next pass. When the mixture reaches
the cuts' bound, it is the best of all policies.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from rlrisk.arrays import Floats
from rlrisk.models.total_table import TotalTable
from rlrisk.objectives.goals import VARIANCE_FLOOR, Goal
from rlrisk.tabular.exact.totals.lagrangian import Lagrangian

# Gaps that end the search, as shares of the sizes at stake.
ROUNDING, GRID_GAP = 1e-10, 1e-5
LATTICE_PASSES, GRID_PASSES = 400, 60
# The search goes on from its columns when the limits are tightened.
FURTHER_PASSES = 12
_OPTIONS = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


class Mixture(NamedTuple):
    shares: Floats
    level: int = 0


class Master(NamedTuple):
    shares: Floats
    prices: Floats
    feasible: bool


def mix(values: Floats, violations: Floats, sizes: Floats) -> Master:
    """The columns' best mixture with no violation, or else that with the least.

    `violations` is by limit and column, and `sizes` says what is rounding in each limit.
    """
    count, limits = len(values), len(violations)
    violations = np.where(np.abs(violations) <= 1e-13 * sizes[:, None], 0.0, violations)
    units, unit = np.abs(violations).max(1), float(np.ptp(values)) or 1.0
    units = np.where(units > 0, units, 1.0)
    rows, zeros = violations / units[:, None], np.zeros(limits)
    ones = np.ones((1, count))
    found = linprog((values.max() - values) / unit, rows, zeros, ones, [1.0], options=_OPTIONS)
    if feasible := found.status == 0:
        prices = -found.ineqlin.marginals * unit / units
    else:
        rows, ones = np.c_[rows, -np.ones(limits)], np.c_[ones, 0.0]
        bounds = [(0, None)] * count + [(-1, None)]
        for options in (_OPTIONS, {}):
            found = linprog(
                np.eye(count + 1)[-1], rows, zeros, ones, [1.0], bounds, options=options
            )
            if found.status == 0:
                break
        prices, feasible = -found.ineqlin.marginals / units, found.fun <= 1e-9
    shares = np.where(found.x[:count] > 1e-14, found.x[:count], 0.0)
    return Master(shares / shares.sum(), np.maximum(prices, 0.0), feasible)


class Search:
    """What the two searches share. `margins` tighten the goal's own limit and then each cost's."""

    def __init__(self, lagrangian: Lagrangian, goal: Goal) -> None:
        self.lagrangian, self.goal = lagrangian, goal
        self.cost_limits = np.array([*goal.costs.values()], np.float64)
        self.weightings: list[Floats] = []
        self.columns: list[Floats] = []
        effort = lagrangian.setting.effort
        self.gap = ROUNDING if lagrangian.on_lattice else GRID_GAP / min(effort, 1.0)
        usual = LATTICE_PASSES if lagrangian.on_lattice else GRID_PASSES
        self._budget = int(usual * (1 + len(goal.costs)) * max(effort, 0.5))

    def solve(self, margins: Floats) -> Mixture | None:
        """The best mixture within the limits, or None if there seems to be none."""
        raise NotImplementedError

    def bound(self) -> float:
        """No policy within the limits does better. −∞ if there is none, and ∞ if unknown."""
        raise NotImplementedError

    def table(self, mixture: Mixture) -> TotalTable:
        used = np.argsort(-mixture.shares)[: np.count_nonzero(mixture.shares)]
        weightings = [self.weightings[each] for each in used]
        return self.lagrangian.table(weightings, mixture.shares[used], mixture.level)

    def _renew(self) -> None:
        self._budget = max(self._budget, len(self.columns) + FURTHER_PASSES)

    def _add(self, weights: Floats) -> bool:
        """Make a pass, unless it would repeat one or exceed the budget."""
        weights = weights / (np.abs(weights).max() or 1.0)
        repeats = any(np.allclose(weights, each, 1e-12, 0.0) for each in self.weightings)
        if repeats or len(self.columns) >= self._budget:
            return False
        self.weightings.append(weights)
        self.columns.append(self.lagrangian.best(weights))
        return True

    def _cuts(self, proven: bool = False, lift: float = 0.0) -> Floats:
        """[pass, level]: the most that its weighted sum can be."""
        if proven and (lift or self.lagrangian.setting.has_rest):
            return np.array([self.lagrangian.most(each, lift) for each in self.weightings])
        return np.array([c @ w for c, w in zip(self.columns, self.weightings, strict=True)])


class LevelSearch(Search):
    """For objectives and limits that are linear in the expectations, once the level is fixed.

    `slack` is how much higher than on the grid a CVaR can be, or any total.
    """

    def __init__(self, lagrangian: Lagrangian, goal: Goal, slack: float) -> None:
        super().__init__(lagrangian, goal)
        self.slack, self.levels = slack, lagrangian.levels
        # The objective is ± one expectation, plus a term in the level.
        self.of_mean = goal.name in ("mean", "cvar-constrained", "chance-constrained")
        self.place, self.scale = (0, 1.0) if self.of_mean else (1, -1.0)
        self.constant: Floats = np.zeros(len(self.levels))
        if goal.name == "cvar":
            self.scale, self.constant = -1 / goal.level, self.levels
        self.limited = np.arange(1 if goal.name.endswith("constrained") else 2, 2 + len(goal.costs))

    def _limits(self, margins: Floats) -> Floats:
        """[level, expectation]: the ceilings. Those not `limited` are 0."""
        goal, limits = self.goal, np.zeros((len(self.levels), 2 + len(self.cost_limits)))
        limits[:, 2:] = self.cost_limits - margins[1:]
        if goal.name == "cvar-constrained":
            limits[:, 1] = goal.level * (self.levels - goal.sign * goal.bound - margins[0])
        if goal.name == "chance-constrained":
            limits[:, 1] = max(goal.probability - margins[0], 0.0)
        return limits

    def _sizes(self, limits: Floats) -> Floats:
        sizes = np.maximum(np.abs(limits), np.abs(self.columns[0]))
        if self.goal.name == "cvar-constrained":
            sizes[:, 1] += np.abs(self.levels)
        return sizes

    def _hopes(self, cuts: Floats, limits: Floats) -> Floats:
        """For each level, the most that these cuts allow."""
        hopes, sizes = np.full(len(self.levels), np.inf), self._sizes(limits)[:, self.limited]
        for weights, cut in zip(self.weightings, cuts, strict=True):
            prices = -weights[self.limited]
            room = cut + limits[:, self.limited] @ prices
            if weight := weights[self.place] / self.scale:
                hopes = np.minimum(hopes, self.constant + room / weight)
            else:
                hopes[room < -ROUNDING / 100 * (sizes @ prices)] = -np.inf
        return hopes

    def solve(self, margins: Floats) -> Mixture | None:
        limits, best, reached = self._limits(margins), None, -np.inf
        aim = self.scale * np.eye(limits.shape[1])[self.place]
        self._renew()
        self._add(aim)
        sizes, seen = self._sizes(limits)[:, self.limited], 0
        while True:
            for number, column in enumerate(self.columns[seen:], seen):
                within = ((column - limits)[:, self.limited] <= 1e-13 * sizes).all(1)
                values = np.where(within, self.constant + column @ aim, -np.inf)
                if values.max() > reached:
                    best = Mixture(np.eye(number + 1)[-1], int(values.argmax()))
                    reached = values.max()
            seen, hopes = len(self.columns), self._hopes(self._cuts(), limits)
            level = int(hopes.argmax())
            columns = np.array([each[level] for each in self.columns])
            values = self.constant[level] + columns @ aim
            enough = self.gap * np.ptp(values) + 1e-14 * np.abs(values).max()
            if reached >= hopes[level] - enough if best else hopes[level] == -np.inf:
                return best
            found = mix(values, (columns - limits[level])[:, self.limited].T, sizes[level])
            if found.feasible and found.shares @ values > reached:
                best, reached = Mixture(found.shares, level), found.shares @ values
            if reached >= hopes[level] - enough or not self._add(self._priced(aim, found)):
                return best

    def _priced(self, aim: Floats, found: Master) -> Floats:
        weights = aim * found.feasible
        weights[self.limited] -= found.prices
        return weights

    def nearest(self) -> Mixture:
        """The mixture with the least violation, where there is one level."""
        limits = self._limits(np.zeros(1 + len(self.cost_limits)))
        self._renew()
        while True:
            violations = (np.array(self.columns)[:, 0] - limits[0])[:, self.limited].T
            found = mix(
                np.zeros(len(self.columns)), violations, self._sizes(limits)[0, self.limited]
            )
            if not self._add(self._priced(np.zeros(limits.shape[1]), found)):
                return Mixture(found.shares)

    def bound(self) -> float:
        name, margins = self.goal.name, np.zeros(1 + len(self.cost_limits))
        margins[0] = -self.slack * (name == "cvar-constrained")
        cuts = self._cuts(proven=True, lift=self.slack * (name == "chance-constrained"))
        return float(self._hopes(cuts, self._limits(margins)).max()) + self.slack * (name == "cvar")


class MeanSearch(Search):
    """For the variance. The mean m is the level: at each, the least E z² is a linear program.

    That least value is convex in m, and the cuts are its tangents. Between two of their crossings
    the variance is a concave parabola, so a few candidates hold every objective's best.
    """

    def __init__(self, lagrangian: Lagrangian, goal: Goal, side: int, std: float) -> None:
        super().__init__(lagrangian, goal)
        self.side, self.centre = side, lagrangian.penalty.level
        self.span = lagrangian.grid.course.span
        self.floor = VARIANCE_FLOOR * (std or self.span) ** 2

    def _scores(self, margin: float) -> Callable[[Floats, Floats], tuple[Floats, Floats]]:
        """From means less the centre, and variances, to values and violations beyond rounding."""
        goal = self.goal

        def scores(gap: Floats, variance: Floats) -> tuple[Floats, Floats]:
            rounding = 1e-12 * gap**2 + 1e-15 * self.span * np.abs(gap) + 1e-6 * self.floor
            mean, variance = self.centre + gap, np.where(variance > rounding, variance, 0.0)
            if goal.name == "variance-constrained":
                allowed = max(goal.bound - margin, 0.0) * (1 + ROUNDING) + rounding
                return mean, np.maximum(variance - allowed, 0.0)
            if goal.name == "min-variance":
                least = -np.inf if goal.target is None else goal.sign * goal.target + margin
                return -variance, np.maximum(least - mean - 1e-13 * (self.span + np.abs(mean)), 0.0)
            if goal.name == "mean-std":
                return mean - goal.weight * np.sqrt(variance), 0 * mean
            return mean / np.sqrt(variance + self.floor), 0 * mean

        return scores

    def _hope(self, cuts: Floats, margins: Floats) -> tuple[float, float, float] | None:
        """The best mean (less the centre) that the cuts allow, its penalty and its value."""
        weights, goal = np.array(self.weightings), self.goal
        room = cuts[:, 0] - weights[:, 0] * self.centre
        room -= weights[:, 2:] @ (self.cost_limits - margins[1:])
        rounding = 1e-13 * (np.abs(cuts[:, 0]) + np.abs(weights[:, 0]) * self.span)
        rates, flat = weights[:, 0], weights[:, 1] == 0
        up, down = flat & (rates > 0), flat & (rates < 0)
        high = np.min(room[up] / rates[up], initial=1e6 * self.span)
        low = np.max(room[down] / rates[down], initial=-1e6 * self.span)
        if (flat & (rates == 0) & (room < -rounding)).any():
            return None
        if low > high + 1e-11 * (self.span + abs(self.centre)):
            return None
        lines = ~flat & np.isfinite(room)
        if not lines.any():
            return high, 0.0, np.inf
        slopes, heights = rates[lines] / -weights[lines, 1], room[lines] / weights[lines, 1]
        gaps = [np.array([low, high]), _crossings(slopes, heights)]
        for variance in (0.0, max(goal.bound - margins[0], 0.0)):
            root = np.sqrt(np.maximum(slopes**2 / 4 + heights - variance, 0.0))
            # The smaller root from their product, since the difference could cancel.
            gaps.append(far := slopes / 2 + np.copysign(root, slopes))
            gaps.append((variance - heights)[far != 0] / far[far != 0])
        if goal.target is not None:
            gaps.append(np.array([goal.sign * goal.target + margins[0] - self.centre]))
        if self.side < 0:
            # Where the mean's square is the least share of the second moment.
            rate = 2 * self.centre - slopes
            height = self.centre * (slopes - self.centre) - heights
            gaps.append(-2 * height[rate != 0] / rate[rate != 0] - self.centre)
        gap = np.unique(np.clip(np.concatenate(gaps), min(low, high), high))[::-1]
        penalty = (gap[:, None] * slopes + heights).max(1)
        values, violations = self._scores(margins[0])(gap, self.side * penalty - gap**2)
        if violations.all():
            return None
        place = np.where(violations > 0, -np.inf, values).argmax()
        return gap[place], penalty[place], values[place]

    def solve(self, margins: Floats) -> Mixture | None:
        zeros, scores = np.zeros(len(self.cost_limits)), self._scores(margins[0])
        self._renew()
        for weights in ((1.0, 0.0), (-1.0, 0.0), (0.0, -1.0)):
            self._add(np.r_[weights, zeros])
        limits, best, rank = self.cost_limits - margins[1:], None, (-np.inf, -np.inf)
        while hope := self._hope(self._cuts(), margins):
            columns = np.array(self.columns)[:, 0]
            gaps, penalties = columns[:, 0] - self.centre, columns[:, 1]
            violations = np.vstack([gaps - hope[0], hope[0] - gaps, (columns[:, 2:] - limits).T])
            sizes = np.abs(columns).max(0)
            found = mix(-penalties, violations, np.r_[sizes[0], sizes[0], sizes[2:]])
            gap, penalty = found.shares @ gaps, found.shares @ penalties
            if found.feasible:
                variance = self.side * penalty - gap**2
                if (
                    penalty - hope[1]
                    <= self.gap * variance + 1e-13 * abs(penalty) + 1e-6 * self.floor
                ):
                    return Mixture(found.shares)
                value, violation = scores(np.array(gap), np.array(variance))
                if (-float(violation), float(value)) > rank:
                    best, rank = Mixture(found.shares), (-float(violation), float(value))
            above, below, *prices = found.prices
            if not self._add(-np.r_[above - below, float(found.feasible), prices]):
                settled = len(self.columns) < self._budget or rank[0] < 0
                return Mixture(found.shares) if found.feasible and settled else best
        return None

    def bound(self) -> float:
        if self.side < 0 and self.lagrangian.setting.has_rest:
            return np.inf
        hope = self._hope(self._cuts(proven=True), np.zeros(1 + len(self.cost_limits)))
        if hope and self.goal.name == "sharpe" and self.side * hope[2] < 0:
            return np.inf
        return float(hope[2]) if hope else -np.inf


def _crossings(slopes: Floats, heights: Floats) -> Floats:
    """Where the highest of these lines changes."""
    kept: list[tuple[float, float]] = []

    def crossing(one: tuple[float, float], other: tuple[float, float]) -> float:
        return (one[1] - other[1]) / (other[0] - one[0])

    for line in sorted(zip(slopes.tolist(), heights.tolist(), strict=True)):
        while kept and (
            kept[-1][0] == line[0]
            or (len(kept) > 1 and crossing(kept[-2], line) <= crossing(kept[-2], kept[-1]))
        ):
            kept.pop()
        kept.append(line)
    return np.array([crossing(*pair) for pair in itertools.pairwise(kept)])
