"""Compiled passes over a sparse matrix M, for solving (I − M)x = b.

Row i of M is `entries[first[i]:first[i + 1]]`, in those `columns`. A column may come twice.
"""

from typing import NamedTuple

import numpy as np
from numba import types
from numpy.typing import NDArray

from rlrisk.arrays import Floats, Ints
from rlrisk.compiled.kernel import FLOAT, FLOATS, FLOATS_2D, INT, INTS, VOID, kernel

# Unsigned indices spare Numba its check for negative ones.
Places = NDArray[np.uint32]
PLACES = types.uint32[::1]
ROWS = (PLACES, PLACES, FLOATS)


class Rows(NamedTuple):
    first: Places
    columns: Places
    entries: Floats


@kernel(types.Tuple(ROWS)(INTS, INTS, FLOATS, INT), allocates=True)
def by_rows(rows: Ints, columns: Ints, entries: Floats, size: int) -> tuple[Places, Places, Floats]:
    """From coordinates, without the zeros. SciPy's checks cost more than a small system's solve."""
    counts = np.zeros(size + 1, np.int64)
    for k in range(len(rows)):
        counts[rows[k] + 1] += entries[k] != 0.0
    for row in range(size):
        counts[row + 1] += counts[row]
    first = counts.astype(np.uint32)
    kept_columns, kept = np.empty(counts[-1], np.uint32), np.empty(counts[-1])
    for k in range(len(rows)):
        if entries[k] != 0.0:
            kept_columns[counts[rows[k]]], kept[counts[rows[k]]] = columns[k], entries[k]
            counts[rows[k]] += 1
    return first, kept_columns, kept


@kernel(allocates=True)
def copy_rows(
    first: Ints | Places,
    columns: Ints | Places,
    entries: Floats,
    rows: Ints | Places,
    factor: float,
) -> tuple[Places, Places, Floats]:
    """These `rows` of a matrix, times `factor`. Row -1 is empty."""
    own = np.zeros(len(rows) + 1, np.uint32)
    for i, row in enumerate(rows):
        own[i + 1] = own[i] + (first[row + 1] - first[row] if row >= 0 else 0)
    kept_columns, kept = np.empty(own[-1], np.uint32), np.empty(own[-1])
    for i, row in enumerate(rows):
        source = np.uint64(first[row])
        for k in range(own[i], own[i + 1]):
            kept_columns[k], kept[k] = columns[source], factor * entries[source]
            source += np.uint64(1)
    return own, kept_columns, kept


@kernel(INT(*ROWS, INT))
def bandwidth(first: Places, columns: Places, entries: Floats, widest: int) -> int:
    """How far entries lie from the diagonal, up to the first row that passes `widest`."""
    width = row = 0
    while row < len(first) - 1 and width <= widest:
        for k in range(first[row], first[row + 1]):
            width = max(width, abs(columns[k] - row))
        row += 1
    return width


@kernel(types.UniTuple(FLOAT, 2)(*ROWS, FLOATS, FLOATS))
def step(
    first: Places, columns: Places, entries: Floats, right: Floats, x: Floats
) -> tuple[float, float]:
    """x ← b + Mx, row by row. Returns the largest change, or NaN, and the sum of the changes.

    The new residuals are part of M times the changes, so the first is a measure of them.
    """
    largest = total = 0.0
    for row in range(len(x)):
        value = right[row]
        for k in range(first[row], first[row + 1]):
            value += entries[k] * x[columns[k]]
        largest, total = max(largest, abs(value - x[row])), total + (value - x[row])
        x[row] = value
    return largest + 0.0 * total, total


@kernel(VOID(*ROWS, FLOATS, FLOATS))
def sweep(first: Places, columns: Places, entries: Floats, right: Floats, x: Floats) -> None:
    """Gauss-Seidel on x, down the rows and back up."""
    for place in range(1 - len(x), len(x)):
        row = np.uint64(len(x) - 1 - abs(place))
        residual, leaving = right[row] - x[row], 1.0
        for k in range(first[row], first[row + np.uint64(1)]):
            residual += entries[k] * x[columns[k]]
            leaving -= entries[k] * (columns[k] == row)
        x[row] += residual * (1.0 / leaving)


@kernel(VOID(*ROWS, FLOATS_2D))
def fill_band(first: Places, columns: Places, entries: Floats, band: Floats) -> None:
    """Add I − M as LAPACK stores a band, transposed."""
    diagonal = 2 * (band.shape[1] // 3)
    for row in range(len(band)):
        band[row, diagonal] += 1.0
        for k in range(first[row], first[row + 1]):
            band[columns[k], diagonal + row - columns[k]] -= entries[k]
