"""The statistics and the law of the total under a table policy, with proven bounds.

The rewards are rounded to a fine grid, so the true total is within a known blur of a node. A
forward pass gives the figures. Where the blur leaves the policy's row in doubt, backward passes
that take the best and the worst of those rows bound them. On a lattice there is no blur.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, overload

import numpy as np

from rlrisk.arrays import Floats, Ints
from rlrisk.errors import RlriskError
from rlrisk.exact.totals.grid import MOST_MOVES, Course, Grid, affordable, check_stages
from rlrisk.exact.totals.kernels import follow_rows, most_under_rows
from rlrisk.exact.totals.rest import Rest, steps_to_end
from rlrisk.models.total_table import TotalTable
from rlrisk.objectives.criteria import Criterion
from rlrisk.objectives.tails import TIE, Chance, Entropic, Risk, Tail
from rlrisk.problems.model import TabularModel

# Work is counted in updates of one node by one outcome, which take about a nanosecond.
CHEAP = 2e8
USUAL_WORK = 3e8
# What a stage, and each of its outcomes, costs before any node is updated.
STAGE_WORK, OUTCOME_WORK = 3e5, 100
# What a node at which the process stops costs, since those are sorted.
STOP_WORK = 300
# The mean number of nodes of a stage and state.
LEAST_WIDTH, USUAL_WIDTH = 200, 2000
# The most steps in the range of the totals.
FINEST = 500_000
MOST_NODES_A_STAGE = 10_000_000
LAST_WEIGHT, LAST_MASS = 1e-5, 1e-13
LONGEST_EPISODE = 20_000

Rows = tuple[Ints, Floats, Floats]


class Bounded(NamedTuple):
    value: float
    low: float
    high: float


class Ends(NamedTuple):
    """Totals at which the process stops being followed, with what is known of the outcome."""

    mean: Floats
    blur: Floats
    """How far off the mean may be."""
    std: Floats
    low: Floats
    high: Floats


def plain_table(model: TabularModel, probs: Floats) -> TotalTable:
    """The table of a policy that ignores the total. `probs` is by stage and pair."""
    probs = np.atleast_2d(probs)
    rows = np.zeros((len(probs), len(model.states), int(model.action_counts.max())))
    rows[:, model.pair_state, np.arange(model.pairs) - model.first_pair[model.pair_state]] = probs
    acting = rows[:, ~model.terminal].reshape(-1, rows.shape[-1])
    first_row = np.r_[0, np.cumsum(np.tile(~model.terminal, len(probs)))]
    return TotalTable(first_row, np.zeros(len(acting)), acting, len(model.states))


@overload
def evaluate_total_table(
    model: TabularModel, criterion: Criterion, table: TotalTable, *, effort: float = 1.0
) -> "TotalEvaluation": ...
@overload
def evaluate_total_table(
    model: TabularModel, criterion: Criterion, table: TotalTable, *, most_work: float | None
) -> "TotalEvaluation | None": ...
def evaluate_total_table(
    model: TabularModel,
    criterion: Criterion,
    table: TotalTable,
    *,
    most_work: float | None = None,
    effort: float = 1.0,
) -> "TotalEvaluation | None":
    """Evaluate a table. None if even a coarse answer would take more than `most_work`."""
    layers = [_layer(model, table, layer) for layer in range(table.layers)]
    used = [_summed(model, rows) > 0 for rows in layers]
    stage_work = STAGE_WORK + OUTCOME_WORK * len(model.reward)
    most = int(most_work / stage_work) if most_work else MOST_MOVES // len(model.reward)
    stages = _stages(model, criterion, layers, min(most, LONGEST_EPISODE))
    if most_work and stages > most:
        return None
    check_stages(model, stages)
    course = Course(model, criterion.gamma, [used[min(n, len(used) - 1)] for n in range(stages)])
    grid = _grid(course, layers, most_work, effort)
    return TotalEvaluation(grid, criterion, layers) if grid else None


def _layer(model: TabularModel, table: TotalTable, layer: int) -> Rows:
    """A layer's rows with equal neighbours joined, each with the highest total that it serves."""
    first = table.first_row[layer * table.states : (layer + 1) * table.states + 1]
    totals, probs = table.totals[first[0] : first[-1]], table.probs[first[0] : first[-1]]
    ends = np.r_[(totals[1:] + totals[:-1]) / 2, np.inf]
    ends[(first[1:] - first[0] - 1)[~model.terminal]] = np.inf
    kept = np.flatnonzero(np.isinf(ends) | np.r_[(probs[1:] != probs[:-1]).any(1), True])
    return np.searchsorted(kept, first - first[0]), ends[kept], probs[kept].astype(np.float64)


def _summed(model: TabularModel, rows: Rows) -> Floats:
    """Each pair's probabilities, added up over its state's rows."""
    sums = np.add.reduceat(rows[2], rows[0][:-1][~model.terminal])
    place = (np.cumsum(~model.terminal) - 1)[model.pair_state]
    return sums[place, np.arange(model.pairs) - model.first_pair[model.pair_state]]


def _stages(model: TabularModel, criterion: Criterion, layers: list[Rows], most: int) -> int:
    if criterion.name == "finite-horizon":
        return criterion.horizon
    if np.isfinite(layers[-1][1]).any():
        raise ValueError("Without a horizon, a table's last layer must ignore the total.")
    if criterion.name == "discounted":
        return max(len(layers) - 1, criterion.length(LAST_WEIGHT))
    mass = model.start
    for rows in layers[:-1]:
        mass = (mass[model.pair_state] * model.normalised(_summed(model, rows))) @ model.transitions
    more = steps_to_end(model, _summed(model, layers[-1]), mass, LAST_MASS, most)
    return max(len(layers) - 1 + more, 1)


def _grid(
    course: Course, layers: list[Rows], most_work: float | None, effort: float
) -> Grid | None:
    model = course.model
    # A node takes the outcomes of the actions that its row mixes.
    mixed = np.mean([np.mean((rows[2] > 0).sum(1)) for rows in layers])
    outcomes = np.bincount(model.outcome_state, minlength=len(model.states))
    each = 3 + mixed * outcomes / np.maximum(model.action_counts, 1)

    def load(grid: Grid, work: float, least_width: float) -> float:
        width = grid.size / sum(np.count_nonzero(np.diff(first)) for first, _ in grid.nodes)
        widest = max(first[-1] for first, _ in grid.nodes)
        timely = (
            grid.work(each) / work
            if most_work
            else min(grid.work(each) / work, width / least_width)
        )
        # The nodes at which the process stops are kept, as its law.
        stops = grid.work(model.terminal * 1.0) + grid.nodes[-1][0][-1]
        if most_work:
            timely += STOP_WORK * stops / work
        return float(max(timely, max(widest, 3 * stops) / MOST_NODES_A_STAGE))

    if step := course.lattice():
        grid = Grid(course, step, split=False)
        if load(grid, most_work or 20 * USUAL_WORK, 10 * USUAL_WIDTH) <= 1:
            return grid
    work, width = most_work or USUAL_WORK * effort, USUAL_WIDTH * min(effort, 1.0)

    def load_at(step: float) -> float:
        fineness = course.span / step / (FINEST * effort)
        return max(load(Grid(course, step, split=False), work, width), fineness)

    grid = Grid(course, affordable(load_at, course.span), split=False)
    return None if most_work and course.span / grid.step < LEAST_WIDTH else grid


class Blurred:
    """A table's rows on a grid of rounded totals, which are off by at most `blur` steps."""

    def __init__(self, grid: Grid, layers: list[Rows]) -> None:
        strays = np.r_[np.zeros((1, 2)), np.cumsum(grid.rounding, 0)]
        self.grid, self.blur = grid, np.ptp(strays, axis=1) / 2
        if not grid.is_exact:
            self.blur[1:] += 1e-6
        self.origin, self.rows = grid.origin + grid.step * strays.mean(1), list[Rows]()
        for stage in range(grid.course.stages):
            first, ends, probs = layers[min(stage, len(layers) - 1)]
            self.rows.append((first, (ends - self.origin[stage]) / grid.step, probs))

    def ends(self, rest: Rest, stage: int, state: Ints, node: Ints) -> Ends:
        total = self.origin[stage] + node * self.grid.step
        blur = np.full(len(node), self.blur[stage] * self.grid.step)
        low, high = total - blur + rest.low[state], total + blur + rest.high[state]
        return Ends(total + rest.mean[state], blur, np.sqrt(rest.variance)[state], low, high)

    def most(
        self,
        final: Callable[[int, Ints, Ints], Floats],
        paid: tuple[Floats, Floats] | None = None,
        below: float = 0.0,
    ) -> float:
        """Bound the expectation of what is `paid` on the way, and `final` at the end."""
        grid, model, ahead = self.grid, self.grid.course.model, np.empty(0)
        earned, rate = paid or np.zeros((2, grid.course.stages, model.pairs))
        for stage in reversed(range(grid.course.stages + 1)):
            values = np.empty(grid.nodes[stage][0][-1])
            entry, state, node = grid.entries(stage, grid.stopping(stage))
            values[entry] = final(stage, state, node)
            if stage < grid.course.stages:
                given = (self.rows[stage], self.blur[stage], earned[stage], rate[stage], below)
                most_under_rows(*grid.stage(stage), *given, ahead, values)
            ahead = values
        return float(model.start[model.start > 0] @ ahead)


class TotalEvaluation:
    """A policy's figures, in terms of rewards.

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
        if criterion.name != "finite-horizon":
            probs = _summed(model, layers[-1])
            if criterion.name == "episodic" and self._going.sum() > 1e-3:
                raise RlriskError(
                    f"{model.source}: this policy's episodes are too long to follow their total. "
                    "Use the `discounted` or the `finite-horizon` criterion."
                )
            self._rest = Rest.of(model, criterion, probs, self._weights[-1])
        occupancy = self._visits[:, 0] * self._weights[:-1, None]
        finite = criterion.name == "finite-horizon"
        self.pair_occupancy = occupancy if finite else occupancy.sum(0, keepdims=True)
        self._summarise()

    def _forward(self) -> None:
        grid, model, stages = self._grid, self._model, self._grid.course.stages
        self._visits, self._doubtful = np.zeros((stages, 2, model.pairs)), 0.0
        self._stops: list[tuple[int, Ints, Ints, Floats]] = []
        mass: Floats = model.start[model.start > 0].astype(np.float64)
        for stage in range(stages + 1):
            if stage == stages and self._criterion.name == "finite-horizon":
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
        if coarse.is_exact or self._criterion.name == "episodic":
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
