"""The rows that a solution's table lists."""

import numpy as np

from rlrisk.models.total_table import TotalTable
from rlrisk.tabular.exact.totals.evaluating import plain_table
from rlrisk.tabular.exact.totals.grid import Grid
from rlrisk.tabular.exact.totals.kernels import follow_rows
from rlrisk.tabular.exact.totals.setting import Setting

MOST_ROWS, MOST_NODES = 200_000, 5_000_000


def with_every_total(setting: Setting, table: TotalTable) -> TotalTable:
    """The same policy with a row for each total that any policy can reach, if those are few.

    Otherwise only the ends of each run of equal rows are kept.
    """
    model, course, thinned = setting.model, setting.course, table.thinned()
    if (
        not (step := course.lattice())
        or (grid := Grid(course, step, split=False)).size > MOST_NODES
    ):
        return thinned
    states, acting = len(model.states), ~model.terminal
    ends = np.full(acting.sum(), np.inf)
    reached, places, totals = np.ones(np.count_nonzero(model.start)), [], []
    for stage in range(table.layers):
        state, total = np.flatnonzero(acting), np.zeros(len(ends))
        if stage < table.layers - (not setting.criterion.staged):
            entry, own, node = grid.entries(stage, acting)
            met = reached[entry] > 0
            others = np.setdiff1d(state, own[met])
            state, total = (
                np.r_[own[met], others],
                np.r_[grid.total(stage, node[met]), 0.0 * others],
            )
            allowed = plain_table(model, course.allowed[stage] * 1.0)
            every_action = (allowed.first_row, ends, allowed.probs)
            arrived, visits = np.zeros(grid.nodes[stage + 1][0][-1]), np.zeros((2, model.pairs))
            follow_rows(*grid.stage(stage), every_action, 0.0, reached, arrived, visits)
            reached = np.sign(arrived)
        order = state.argsort(kind="stable")
        places.append(stage * states + state[order])
        totals.append(total[order])
        if sum(map(len, places)) > MOST_ROWS:
            return thinned
    place, total = np.concatenate(places), np.concatenate(totals)
    probs = table.probs[table.rows(place // states, place % states, total)]
    return TotalTable(np.searchsorted(place, np.arange(len(table.first_row))), total, probs, states)
