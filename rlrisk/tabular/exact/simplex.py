"""The revised simplex method in exact fractions, for a few rows and columns that come one by one.

Floating-point solvers take entries below 1e-9 for 0 and allow limits to be broken by as much.
Here a limit of 0 holds exactly, and columns may differ by any number of orders of magnitude.
"""

from collections.abc import Sequence
from fractions import Fraction
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

Fractions = NDArray[np.object_]
Column = TypeVar("Column")


def fractions(numbers: Any) -> Fractions:
    return np.array([Fraction(number) for number in numbers], dtype=object)


class Basis(Generic[Column]):
    """The basic `columns` of Ax = b, and their `weights`. The first are those of the identity."""

    def __init__(self, columns: Sequence[Column], right: Fractions) -> None:
        self.columns = list(columns)
        self._rows = np.column_stack([right, [fractions(row) for row in np.eye(len(right))]])

    @property
    def weights(self) -> Fractions:
        return self._rows[:, 0]

    def prices(self, values: Fractions) -> Fractions:
        """The dual solution, given the objective's coefficient for each basic column."""
        return values @ self._rows[:, 1:]

    def enter(self, column: Column, entries: Fractions) -> bool:
        """Pivot a column in, or return False if its weight could grow for ever."""
        direction = self._rows[:, 1:] @ entries
        if not len(blocking := np.flatnonzero(direction > 0)):
            return False
        # Ties are broken lexicographically, against cycling.
        leaving = min(blocking, key=lambda row: tuple(self._rows[row] / direction[row]))
        self.replace(int(leaving), column, entries)
        return True

    def replace(self, place: int, column: Column, entries: Fractions) -> None:
        direction = self._rows[:, 1:] @ entries
        pivot_row = self._rows[place] / direction[place]
        self._rows -= np.outer(direction, pivot_row)
        self._rows[place], self.columns[place] = pivot_row, column
