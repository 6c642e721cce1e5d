"""Evaluating a table policy: how many stages to follow, and how fine a grid the work allows."""

from typing import overload

import numpy as np

from rlrisk.arrays import Floats
from rlrisk.models.total_table import TotalTable
from rlrisk.objectives.criteria import Criterion
from rlrisk.problems.model import TabularModel
from rlrisk.tabular.exact.totals.grid import MOST_MOVES, Course, Grid, affordable, check_stages
from rlrisk.tabular.exact.totals.law import TotalEvaluation
from rlrisk.tabular.exact.totals.layers import Rows, layer_rows, pair_sums
from rlrisk.tabular.exact.totals.rest import steps_to_end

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
) -> TotalEvaluation: ...
@overload
def evaluate_total_table(
    model: TabularModel, criterion: Criterion, table: TotalTable, *, most_work: float | None
) -> TotalEvaluation | None: ...
def evaluate_total_table(
    model: TabularModel,
    criterion: Criterion,
    table: TotalTable,
    *,
    most_work: float | None = None,
    effort: float = 1.0,
) -> TotalEvaluation | None:
    """Evaluate a table. None if even a coarse answer would take more than `most_work`."""
    layers = [layer_rows(model, table, layer) for layer in range(table.layers)]
    used = [pair_sums(model, rows) > 0 for rows in layers]
    stage_work = STAGE_WORK + OUTCOME_WORK * len(model.reward)
    most = int(most_work / stage_work) if most_work else MOST_MOVES // len(model.reward)
    stages = _stages(model, criterion, layers, min(most, LONGEST_EPISODE))
    if most_work and stages > most:
        return None
    check_stages(model, stages)
    course = Course(model, criterion.gamma, [used[min(n, len(used) - 1)] for n in range(stages)])
    grid = _grid(course, layers, most_work, effort)
    return TotalEvaluation(grid, criterion, layers) if grid else None


def _stages(model: TabularModel, criterion: Criterion, layers: list[Rows], most: int) -> int:
    if criterion.staged:
        return criterion.horizon
    if np.isfinite(layers[-1][1]).any():
        raise ValueError("Without a horizon, a table's last layer must ignore the total.")
    if criterion.discounts:
        return max(len(layers) - 1, criterion.length(LAST_WEIGHT))
    mass = model.start
    for rows in layers[:-1]:
        mass = (
            mass[model.pair_state] * model.normalised(pair_sums(model, rows))
        ) @ model.transitions
    more = steps_to_end(model, pair_sums(model, layers[-1]), mass, LAST_MASS, most)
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
