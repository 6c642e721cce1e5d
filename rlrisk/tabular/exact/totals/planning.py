"""For each objective: its penalty, its range of levels, a grid that can be afforded, its search."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rlrisk.arrays import Floats, Ints
from rlrisk.objectives.goals import VARIANCE_GOALS, Goal
from rlrisk.objectives.tails import Chance, Utility
from rlrisk.tabular.exact.choices import greedy, of_states
from rlrisk.tabular.exact.moments import table_moments
from rlrisk.tabular.exact.totals.grid import Grid, affordable, too_large
from rlrisk.tabular.exact.totals.lagrangian import Lagrangian
from rlrisk.tabular.exact.totals.payoffs import (
    Below,
    Disutility,
    Exponential,
    Penalty,
    Shortfall,
    Square,
)
from rlrisk.tabular.exact.totals.searching import LevelSearch, MeanSearch, Search
from rlrisk.tabular.exact.totals.setting import Setting

# Updates of a node by an outcome in one pass. A lattice is worth several times as many.
PASS_WORK, LATTICE_WORTH = 1e8, 10
# The mean number of nodes of a stage and state: the fewest that is of use, the fewest that is
# taken to save time, and the most that is worth having.
LEAST_WIDTH, SLOW_WIDTH, MOST_WIDTH = 20, 200, 4000
MOST_NODES, MOST_NODES_A_STAGE = 100_000_000, 4_000_000


def plan(setting: Setting, goal: Goal, on_pass: Callable[[], object], side: int = 1) -> Search:
    """The search for this goal. With `side` −1 a high variance is wanted."""
    course, risk = setting.course, goal.risk
    if goal.name == "mean":
        grid = Grid(course, 4 * course.span, split=False)
        return LevelSearch(Lagrangian(setting, grid, Penalty(), True, (0, 0), on_pass), goal, 0.0)
    mean, variance = table_moments(setting.model, setting.criterion, setting.neutral)
    penalty: Penalty = Shortfall()
    if goal.name in VARIANCE_GOALS:
        penalty = Square(mean, side)
    elif isinstance(risk, Chance):
        penalty = Below(risk.edge)
    elif isinstance(risk, Utility):
        penalty = Disutility(0.0, risk.function)
    elif goal.name == "entropic":
        penalty = Exponential(entropic_induction(setting, goal.aversion)[1], goal.aversion)

    def make(step: float, on_lattice: bool = False) -> Lagrangian:
        own, starts = penalty, (0, 0)
        slack = 0.0 if on_lattice else _slack(setting, goal, step)
        if isinstance(own, Below):
            own = replace(own, level=own.level - 1e-9 * step)
        if isinstance(own, Shortfall):
            low, high = _level_range(setting, goal, mean, variance, slack, step)
            last = course.usual_reward * float(np.sum(course.gamma ** np.arange(course.stages)))
            own = replace(own, level=last + step * math.floor((low - last) / step))
            starts = (-max(math.ceil((high - own.level) / step), 0), 0)
        least, most = setting.rest_range
        settled = (own.level - most - slack * isinstance(own, Below), own.level - least)
        grid = Grid(course, step, True, starts, settled if own.settles else None)
        return Lagrangian(setting, grid, own, on_lattice, starts, on_pass)

    lagrangian = _finest(setting, make, isinstance(penalty, Shortfall) and course.may_end)
    if goal.name in VARIANCE_GOALS:
        return MeanSearch(lagrangian, goal, side, variance**0.5)
    slack = 0.0 if lagrangian.on_lattice else _slack(setting, goal, lagrangian.grid.step)
    return LevelSearch(lagrangian, goal, slack)


def _slack(setting: Setting, goal: Goal, step: float) -> float:
    """A bound on what the grid's noise takes from the goal's statistic, or from any total.

    Each stage adds noise of mean 0 within an interval of one step, so Hoeffding's lemma bounds its
    exponential moments, and with them its CVaR. One more step is for a level between two nodes.
    """
    stages = setting.course.stages
    if goal.name.startswith("cvar"):
        return step * (1 + min(stages, math.sqrt(stages * math.log(1 / goal.level) / 2)))
    if goal.name == "entropic":
        return stages * step * min(1.0, goal.aversion * step / 8)
    return stages * step


def _level_range(
    setting: Setting, goal: Goal, mean: float, variance: float, slack: float, step: float
) -> tuple[float, float]:
    """Where the VaR of any policy that matters lies. `mean` and `variance` are the neutral ones."""
    course, level = setting.course, goal.level
    rewards = np.r_[course.rewards, 0.0] if course.may_end else course.rewards
    weight = float(np.sum(course.gamma ** np.arange(course.stages)))
    noise = (course.stages + 1) * step if slack else 0.0
    least = weight * rewards.min() + setting.rest.mean.min() - noise
    most = weight * rewards.max() + setting.rest.mean.max() + noise
    floor = goal.sign * goal.bound
    if goal.name == "cvar":
        floor = -np.inf if goal.costs else mean - math.sqrt(variance * (1 - level) / level)
    low = min(max(floor - slack, least), most)
    # The mean is at least level · CVaR + (1 − level) · VaR.
    return low, min(most, (mean - level * low) / (1 - level)) if level < 1 else most


def _finest(
    setting: Setting, make: Callable[[float, bool], Lagrangian], through_zero: bool
) -> Lagrangian:
    """On the lattice if there is one and it can be afforded, and else on the finest grid."""
    model, course, effort = setting.model, setting.course, setting.effort
    outcomes = np.bincount(model.outcome_state, minlength=len(model.states)) + 8.0

    def width(grid: Grid) -> float:
        return grid.size / sum(np.count_nonzero(np.diff(first)) for first, _ in grid.nodes)

    def memory(grid: Grid) -> float:
        stops = grid.work(model.terminal * 1.0) + grid.nodes[-1][0][-1]
        widest = max(stops, *(first[-1] for first, _ in grid.nodes))
        share = max(grid.size / MOST_NODES, widest / MOST_NODES_A_STAGE)
        return float(share * (1 + len(setting.goal.costs) / 2))

    def time(grid: Grid) -> float:
        return min(grid.work(outcomes) / PASS_WORK, width(grid) / SLOW_WIDTH) / effort

    if not setting.criterion.discounts and (step := course.lattice(through_zero)):
        found = make(step, True)
        if found.grid.is_exact and max(memory(found.grid), time(found.grid) / LATTICE_WORTH) <= 1:
            return found

    def load(grid: Grid) -> float:
        return max(memory(grid), time(grid), width(grid) / (MOST_WIDTH * effort))

    found = make(affordable(lambda step: load(make(step, False).grid), course.span), False)
    if memory(found.grid) > 0.5 and width(found.grid) < LEAST_WIDTH:
        raise too_large(model, f"{course.stages:,} stages of {len(model.states):,} states each")
    return found


def entropic_induction(
    setting: Setting, aversion: float, hopeful: bool = False
) -> tuple[Floats, float]:
    """The best policy under exponential utility, by stage and pair, and its certainty equivalent.

    It has no use for the total (Howard and Matheson, 1972). `hopeful` gives a bound on the value.
    """
    model, course, rest = setting.model, setting.course, setting.rest

    def equivalents(values: Floats, probs: Floats, first: Ints) -> Floats:
        worst = np.minimum.reduceat(values, first)
        exponents = -aversion * (values - np.repeat(worst, np.diff(first, append=len(values))))
        less_one = np.add.reduceat(probs * np.expm1(exponents), first)
        whole = np.add.reduceat(probs * np.exp(exponents), first)
        logs = np.where(whole > 0.5, np.log1p(np.maximum(less_one, -0.5)), np.log(whole))
        return worst - logs / aversion

    values = (
        rest.mean if hopeful else np.maximum(rest.mean - aversion * rest.variance / 2, rest.low)
    )
    table = np.zeros((course.stages, model.pairs))
    for stage in reversed(range(course.stages)):
        worth = course.gamma**stage * model.reward + values[model.next_state]
        scores = equivalents(worth, model.probability, model.first_outcome[:-1])
        chosen = greedy(model, np.where(course.allowed[stage], scores, -np.inf))
        values, table[stage, chosen] = of_states(model, scores, chosen), 1.0
    starts = model.start > 0
    value = float(equivalents(values[starts], model.start[starts], np.zeros(1, np.int64))[0])
    return table if setting.criterion.staged else np.vstack([table, setting.neutral]), value
