"""A table policy that also sees the total so far, as plain arrays."""

from typing import NamedTuple

import numpy as np

from rlrisk.arrays import Floats, Ints


class TotalTable(NamedTuple):
    """For each layer and state, some totals in rising order, each with its actions' probabilities.

    Stage n uses layer n, and the last layer serves all later stages. A total is the reward so far,
    discounted as the criterion says. The policy follows the row whose total is nearest, or the
    lower of two. Every state with actions has a row in every layer, and a terminal state has none.
    """

    first_row: Ints
    """Layer n and state s own the rows from entry n · states + s up to the next entry."""
    totals: Floats
    """[row]"""
    probs: Floats
    """[row, choice], where choice k is the state's k-th legal action. The rest of a row is 0."""
    states: int

    @property
    def layers(self) -> int:
        return (len(self.first_row) - 1) // self.states

    def row(self, stage: int, state: int, total: float) -> int:
        place = min(stage, self.layers - 1) * self.states + state
        first, end = self.first_row[place : place + 2]
        totals = self.totals[first:end]
        return int(first + np.searchsorted((totals[1:] + totals[:-1]) / 2, total))
