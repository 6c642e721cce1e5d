"""The statistics and the law of the total under a table policy, with proven bounds.

The rewards are rounded to a fine grid, so the true total is within a known blur of a node. A
forward pass gives the statistics. Where the blur leaves the policy's row in doubt, backward passes
that take the best and the worst of those rows bound them. On a lattice there is no blur.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rlrisk.arrays import Floats, Ints
from rlrisk.errors import RlriskError
from rlrisk.objectives.criteria import Criterion
from rlrisk.objectives.tails import TIE, Chance, Entropic, Risk, Tail
from rlrisk.tabular.exact.totals.grid import Grid
from rlrisk.tabular.exact.totals.kernels import follow_rows
from rlrisk.tabular.exact.totals.layers import Blurred, Ends, Rows, pair_sums
from rlrisk.tabular.exact.totals.rest import Rest


class Bounded(NamedTuple):
    value: float
    low: float
    high: float


class TotalEvaluation:
    """A policy's statistics, in terms of rewards.

    Attributes:
        statistics: The mean, the variance and each of the criterion's costs.
        errors: A proven bound on the error of each.
        pair_occupancy: [stage, pair], discounted. One row in all without a horizon.
    """

    def __init__(self, grid: Grid, criterion: Criterion, layers: list[Rows]) -> None:
        self._grid, self._model, self._criterion = grid, grid.course.model, criterion
        model, stages = self._model, grid.course.stages
        self._layers, self._blurred = layers, Blurred(grid, layers)
        self._sorted: dict[str, tuple[Floats, Floats]] = {}
        self._weights = criterion.gamma ** np.arange(stages + 1)
        self._rest = Rest.nothing(model, criterion)
        self._forward()
        if not criterion.staged:
            probs = pair_sums(model, layers[-1])
            if criterion.must_end and self._going.sum() > 1e-3:
                raise RlriskError(
                    f"{model.source}: this policy's episodes are too long to follow their total. "
                    "Use the `discounted` or the `finite-horizon` criterion."
                )
            self._rest = Rest.of(model, criterion, probs, self._weights[-1])
        occupancy = self._visits[:, 0] * self._weights[:-1, None]
        self.pair_occupancy = occupancy if criterion.staged else occupancy.sum(0, keepdims=True)
        self._summarise()

    def _forward(self) -> None:
        grid, model, stages = self._grid, self._model, self._grid.course.stages
        self._visits, self._doubtful = np.zeros((stages, 2, model.pairs)), 0.0
        self._stops: list[tuple[int, Ints, Ints, Floats]] = []
        mass: Floats = model.start[model.start > 0].astype(np.float64)
        for stage in range(stages + 1):
            if stage == stages and self._criterion.staged:
                # Nothing follows, so the state no longer matters.
                _, state, node = grid.entries(stage, grid.stopping(stage))
                lowest = node.min(initial=0)
                pooled = 1.0 * np.bincount(node - lowest, mass)
                node = np.flatnonzero(pooled)
                self._stops.append((stage, 0 * node, node + lowest, pooled[node]))
                break
            entry, state, node = grid.entries(stage, grid.stopping(stage))
            met = mass[entry] > 0
            self._stops.append((stage, state[met], node[met], mass[entry[met]]))
            if stage < stages:
                arrived = np.zeros(grid.nodes[stage + 1][0][-1])
                rows, blur = self._blurred.rows[stage], self._blurred.blur[stage]
                visits = self._visits[stage]
                self._doubtful += follow_rows(*grid.stage(stage), rows, blur, mass, arrived, visits)
                mass = arrived
        _, state, _, mass = self._stops[-1]
        self._going = np.bincount(state, mass, len(model.states)) * ~model.terminal

    def _summarise(self) -> None:
        """Write each statistic as a sum of what the steps pay, and bound those sums."""
        model, rest, grid = self._model, self._rest, self._grid
        gains = [model.reward, *(model.costs[name] for name in self._criterion.costs)]
        found = [
            self._sum(self._weights[:-1, None] * model.expected(gain), last)
            for gain, last in zip(gains, (rest.mean, *rest.costs), strict=True)
        ]
        # With m the mean still to come, (total + m − mean)² grows by little that depends on the
        # total, so the blur does little harm.
        mean, ahead = found[0].value, rest.mean
        earned, rate = np.zeros((2, grid.course.stages, model.pairs))
        for stage in reversed(range(grid.course.stages)):
            worth = self._weights[stage] * model.reward + ahead[model.next_state]
            visits = self._visits[stage, 0] + 1e-200 * grid.course.allowed[stage]
            shares = model.normalised(visits) * model.expected(worth)
            ahead = 1.0 * np.bincount(model.pair_state, shares, len(ahead))
            surprise = worth - ahead[model.outcome_state]
            twice, gap = 2 * model.expected(surprise), self._blurred.origin[stage] + ahead - mean
            earned[stage] = model.expected(surprise**2) + twice * gap[model.pair_state]
            rate[stage] = twice * grid.step
        square = np.array(self._sum(earned, rest.variance, rate))
        square += model.start @ (ahead - mean) ** 2
        square[1] -= max(found[0].high - mean, mean - found[0].low) ** 2
        found.insert(1, Bounded(*np.maximum(square, 0.0)))
        self.statistics = np.array([each.value for each in found])
        self.errors = np.array([max(e.high - e.value, e.value - e.low) for e in found])

    def _sum(self, earned: Floats, last: Floats, rate: Floats | None = None) -> Bounded:
        value = float(np.sum(self._visits[:, 0] * earned) + self._going @ last)
        value += 0.0 if rate is None else float(np.sum(self._visits[:, 1] * rate))
        switches = any(np.isfinite(ends).any() for _, ends, _ in self._layers)
        if self._grid.is_exact or not (self._doubtful if rate is None else switches):
            return Bounded(value, value, value)
        rate = np.zeros_like(earned) if rate is None else rate
        high = self._blurred.most(lambda _, state, __: last[state], (earned, rate))
        low = -self._blurred.most(lambda _, state, __: -last[state], (-earned, -rate))
        return Bounded(value, min(low, value), max(high, value))

    @cached_property
    def _law(self) -> tuple[Ends, Floats]:
        ends = zip(
            *(self._blurred.ends(self._rest, *stop[:3]) for stop in self._stops), strict=True
        )
        return Ends(*map(np.concatenate, ends)), np.concatenate([stop[3] for stop in self._stops])

    def _at_most(self, term: Callable[[Ends], Floats]) -> float:
        """An upper bound on the expectation of a term."""
        if not self._doubtful:
            return float(self._law[1] @ term(self._law[0]))
        return self._blurred.most(lambda *place: term(self._blurred.ends(self._rest, *place)))

    def _shortfall_at_most(self, level: float, shortfall: Callable[[Ends], Floats]) -> float:
        """Bound a shortfall on a finer grid, of only the totals that could end on either side.

        Further down, the policy acts alike and the shortfall grows by what the total falls.
        """
        coarse, model, rest = self._grid, self._model, self._rest
        if coarse.is_exact or self._criterion.must_end:
            return self._at_most(shortfall)
        course, pad = coarse.course, coarse.course.stages * coarse.step
        lowest = np.full((len(self._layers), len(model.states)), np.inf)
        for own, (first, ends, _) in zip(lowest, self._layers, strict=True):
            own[~model.terminal] = ends[first[:-1][~model.terminal]]
        switches = [lowest[min(stage, len(lowest) - 1)] for stage in range(course.stages)]

        def grid_of(step: float) -> Grid:
            blur = min(pad, course.stages * step)
            settled = (level - rest.high - blur, level - rest.low + blur)
            return Grid(course, step, False, (0, 0), settled, [each - blur for each in switches])

        trial = grid_of(coarse.step)
        widest = [max(first[-1] for first, _ in grid.nodes) for grid in (trial, coarse)]
        finer = max(min(coarse.size / trial.size, 2 * widest[1] / widest[0], 100.0), 1.0)
        fine = Blurred(grid_of(coarse.step / finer), self._layers)
        return fine.most(lambda *place: shortfall(fine.ends(rest, *place)), below=-fine.grid.step)

    def _quantile(self, of: str, level: float) -> float:
        """Of one field of the law's `Ends`."""
        if not 0 < level <= 1:
            return float(np.copysign(np.inf, level - 0.5))
        if of not in self._sorted:
            order = (values := getattr(self._law[0], of)).argsort(kind="stable")
            self._sorted[of] = values[order], np.cumsum(self._law[1][order])
        values, below = self._sorted[of]
        return float(values[min(int(np.searchsorted(below, level * (1 - TIE))), len(values) - 1)])

    def value_at_risk(self, level: float) -> Bounded:
        """The lowest outcome that is not exceeded with probability `level`."""
        value, doubt = self._quantile("mean", level), self._doubtful
        if self._is_sharp:
            return Bounded(value, value, value)
        low, high = self._quantile("low", level - doubt), self._quantile("high", level + doubt)
        return Bounded(value, min(low, value), max(high, value))

    @property
    def _is_sharp(self) -> bool:
        return np.array_equal(self._law[0].low, self._law[0].high)

    def risk(self, risk: Risk, *, rough_high: bool = False) -> Bounded:
        """The statistic. Off a lattice, a utility's bounds hold if it is monotone.

        `rough_high` saves the passes that a CVaR's upper bound takes.
        """
        ends, probs = self._law
        if isinstance(risk, Chance):
            edge = risk.edge - 1e-9 * self._grid.step
            value = min(float(probs @ (ends.mean < edge)), 1.0)
            low = -self._at_most(lambda ends: -1.0 * (ends.high < edge))
            high = self._at_most(lambda ends: 1.0 * (ends.low < edge))
        elif isinstance(risk, Tail):
            value, low, high = self._cvar(risk.level, rough_high)
        else:
            value = risk.of(ends.mean, probs / probs.sum())
            low, high = (value, value) if self._is_sharp else self._utility(risk, value)
        if self._is_sharp:
            return Bounded(value, value, value)
        return Bounded(value, min(low, value), max(high, value))

    def _cvar(self, level: float, rough_high: bool) -> tuple[float, float, float]:
        (ends, probs), (var, var_low, var_high) = self._law, self.value_at_risk(level)
        value = var - float(probs @ np.maximum(var - ends.mean, 0.0)) / level
        if self._is_sharp:
            return value, value, value

        def shortfall(ends: Ends) -> Floats:
            by_moments = np.maximum(var - ends.mean + ends.blur, 0.0) + ends.std / 2
            return np.minimum(by_moments, np.maximum(var - ends.low, 0.0))

        low = var - self._shortfall_at_most(var, shortfall) / level
        most = float(self.statistics[0] + self.errors[0])
        if rough_high:
            return max(value, low), low, most
        high = var + self._at_most(lambda e: np.minimum(e.mean + e.blur - var, 0.0)) / level
        # Rockafellar and Uryasev's function is concave, so its slope bounds what the true VaR adds.
        rise = 1 + self._at_most(lambda e: -1.0 * (e.high <= var)) / level
        fall = self._at_most(lambda e: 1.0 * (e.low < var)) / level - 1
        # The mean is at least level · CVaR + (1 − level) · VaR.
        if level < 1:
            var_high = min(var_high, (most - level * low) / (1 - level))
        up = rise * (var_high - var) if rise > 0 else 0.0
        down = fall * (var - max(var_low, low)) if fall > 0 else 0.0
        return max(value, low), low, float(min(high + max(up, down, 0.0), most))

    def _utility(self, risk: Risk, value: float) -> tuple[float, float]:
        with np.errstate(all="ignore"):
            if isinstance(risk, Entropic):
                a = risk.aversion
                most = self._at_most(lambda e: np.expm1(a * (value - e.low)))
                least = -self._at_most(lambda e: -np.expm1(a * (value - e.mean - e.blur)))
                return value - np.log1p(most) / a, value - np.log1p(max(least, -1.0)) / a

            def most_of(sign: int, ends: Ends) -> Floats:
                terms = [sign * risk.terms(each, 0.0) for each in (ends.low, ends.mean, ends.high)]
                return np.where(np.isnan(highest := np.max(terms, 0)), np.inf, highest)

            return -self._at_most(lambda e: most_of(-1, e)), self._at_most(lambda e: most_of(1, e))
