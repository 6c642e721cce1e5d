"""A table policy's rows, stage by stage, and where they lie on a grid of rounded totals."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rlrisk.arrays import Floats, Ints
from rlrisk.models.total_table import TotalTable
from rlrisk.problems.model import TabularModel
from rlrisk.tabular.exact.totals.grid import Grid
from rlrisk.tabular.exact.totals.kernels import most_under_rows
from rlrisk.tabular.exact.totals.rest import Rest

Rows = tuple[Ints, Floats, Floats]


class Ends(NamedTuple):
    """Totals at which the process stops being followed, with what is known of the outcome."""

    mean: Floats
    blur: Floats
    """How far off the mean may be."""
    std: Floats
    low: Floats
    high: Floats


def layer_rows(model: TabularModel, table: TotalTable, layer: int) -> Rows:
    """A layer's rows with equal neighbours joined, each with the highest total that it serves."""
    first = table.first_row[layer * table.states : (layer + 1) * table.states + 1]
    totals, probs = table.totals[first[0] : first[-1]], table.probs[first[0] : first[-1]]
    ends = np.r_[(totals[1:] + totals[:-1]) / 2, np.inf]
    ends[(first[1:] - first[0] - 1)[~model.terminal]] = np.inf
    kept = np.flatnonzero(np.isinf(ends) | np.r_[(probs[1:] != probs[:-1]).any(1), True])
    return np.searchsorted(kept, first - first[0]), ends[kept], probs[kept].astype(np.float64)


def pair_sums(model: TabularModel, rows: Rows) -> Floats:
    """Each pair's probabilities, added up over its state's rows."""
    sums = np.add.reduceat(rows[2], rows[0][:-1][~model.terminal])
    place = (np.cumsum(~model.terminal) - 1)[model.pair_state]
    return sums[place, np.arange(model.pairs) - model.first_pair[model.pair_state]]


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
