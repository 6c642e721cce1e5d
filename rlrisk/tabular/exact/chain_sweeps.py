"""Gauss-Seidel in the order of each state's likeliest move, for nearly deterministic chains.

Plain iteration on such a chain gains only a factor γ a step. A sweep that visits each state just
after its likeliest successor carries values down a whole path, and each loop of such moves is
summed as a geometric series. What is left is the error of the unlikely moves.
"""

from dataclasses import dataclass

import numpy as np
from numba import types

from rlrisk.arrays import Floats
from rlrisk.compiled.kernel import FLOAT, FLOATS, INT, kernel
from rlrisk.tabular.exact.sparse_rows import PLACES, ROWS, Places, Rows, copy_rows

NEW, ON_PATH, DONE = range(3)


@dataclass(frozen=True)
class ChainSweep:
    """Visit i adds `gains[i]` times the residual of row i of `rows` to state `order[i]`."""

    rows: Rows
    order: Places
    gains: Floats

    @classmethod
    def of(cls, matrix: Rows) -> "ChainSweep":
        size = len(matrix.first) - 1
        likeliest, weights, own_gains = np.empty(size, np.uint32), np.empty(size), np.empty(size)
        _likeliest(*matrix, likeliest, weights, own_gains)
        # The states of a loop are visited twice.
        order, levels = np.empty((2, 2 * size), np.uint32)
        scratch, gains = np.zeros((3, size), np.uint32), np.empty(2 * size)
        visits = _plan(likeliest, weights, own_gains, *scratch, order, levels, gains)
        # Visits of one level do not wait for each other, so the processor can overlap them.
        ranked = np.empty(visits, np.uint32)
        _rank(levels[:visits], np.zeros(levels[:visits].max() + 2, np.uint32), ranked)
        order = order.take(ranked)
        return cls(Rows(*copy_rows(*matrix, order, 1.0)), order, gains.take(ranked))

    def __call__(self, right: Floats, x: Floats) -> float:
        """Improve x in place, and return the largest residual that was met, or NaN."""
        return _sweep(*self.rows, self.order, self.gains, right, x)


@kernel(types.void(*ROWS, PLACES, FLOATS, FLOATS))
def _likeliest(
    first: Places, columns: Places, entries: Floats, to: Places, weights: Floats, gains: Floats
) -> None:
    """Find each row's largest entry off the diagonal, and its weight once staying is summed."""
    for row in range(len(to)):
        column, largest, leaving = row, 0.0, 1.0
        for k in range(first[row], first[row + 1]):
            entry = entries[k] * (columns[k] != row)
            column += (columns[k] - column) * (entry > largest)
            largest, leaving = max(largest, entry), leaving - (entries[k] - entry)
        to[row], weights[row], gains[row] = column, largest / leaving, 1.0 / leaving


@kernel(INT(PLACES, FLOATS, FLOATS, *[PLACES] * 5, FLOATS))
def _plan(
    to: Places,
    weights: Floats,
    own_gains: Floats,
    marks: Places,
    depths: Places,
    path: Places,
    order: Places,
    levels: Places,
    gains: Floats,
) -> int:
    """Follow the moves from each new state, list the path backwards, and count the visits.

    A visit's level is one more than that of the visit which must come before it.
    """
    visits = 0
    for start in range(len(to)):
        end, length = np.uint32(start), 0
        while marks[end] == NEW:
            marks[end], path[length] = ON_PATH, end
            end, length = to[end], length + 1
        if marks[end] == ON_PATH:
            # Go once round the loop, and solve for the state that closes it.
            kept = 1.0
            for level in range(length):
                state = path[length - 1 - level]
                order[visits], levels[visits], gains[visits] = state, level, own_gains[state]
                visits, kept = visits + 1, kept * weights[state]
                if state == end:
                    depths[end] = level
                    break
            gains[visits - 1] /= 1.0 - kept
        for place in range(length - 1, -1, -1):
            state = path[place]
            marks[state] = DONE
            if state != end:
                levels[visits] = depths[state] = depths[to[state]] + 1
                order[visits], gains[visits] = state, own_gains[state]
                visits += 1
    return visits


@kernel(types.void(PLACES, PLACES, PLACES))
def _rank(levels: Places, counts: Places, ranked: Places) -> None:
    """A stable argsort by counting."""
    for level in levels:
        counts[level + 1] += 1
    for level in range(1, len(counts)):
        counts[level] += counts[level - 1]
    for visit in range(len(levels)):
        ranked[counts[levels[visit]]] = visit
        counts[levels[visit]] += 1


@kernel(FLOAT(*ROWS, PLACES, FLOATS, FLOATS, FLOATS))
def _sweep(
    first: Places,
    columns: Places,
    entries: Floats,
    order: Places,
    gains: Floats,
    right: Floats,
    x: Floats,
) -> float:
    largest = total = 0.0
    for visit in range(len(order)):
        row = order[visit]
        residual = right[row] - x[row]
        for k in range(first[visit], first[visit + 1]):
            residual += entries[k] * x[columns[k]]
        x[row] += gains[visit] * residual
        largest, total = max(largest, abs(residual)), total + residual
    return largest + 0.0 * total
