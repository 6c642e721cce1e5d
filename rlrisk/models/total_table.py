"""A table policy that also sees the total so far, as plain arrays."""

from typing import NamedTuple, Self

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

    @classmethod
    def ignoring_total(cls, probs: Floats, pair_state: Ints, states: int) -> Self:
        """Lay out an ordinary table, [stage, pair], with one row for each stage and state."""
        probs = np.reshape(probs, (-1, len(pair_state)))
        counts = np.bincount(pair_state, minlength=states)
        acting = counts[counts > 0]
        rows = np.zeros((len(probs), len(acting), acting.max()))
        rows[:, np.arange(acting.max()) < acting[:, None]] = probs
        first_row = np.r_[0, np.cumsum(np.tile(counts > 0, len(probs)))]
        return cls(first_row, np.zeros(first_row[-1]), rows.reshape(first_row[-1], -1), states)

    @property
    def layers(self) -> int:
        return (len(self.first_row) - 1) // self.states

    def row(self, stage: int, state: int, total: float) -> int:
        place = min(stage, self.layers - 1) * self.states + state
        first, end = self.first_row[place : place + 2]
        totals = self.totals[first:end]
        return int(first + np.searchsorted((totals[1:] + totals[:-1]) / 2, total))

    def rows(self, stages: Ints, states: Ints, totals: Floats) -> Ints:
        """Find `row` for many at once, by bisection."""
        places = np.minimum(stages, self.layers - 1) * self.states + states
        low, high = self.first_row[places], self.first_row[places + 1] - 1
        while (low < high).any():
            middle = (low + high) // 2
            following = np.minimum(middle + 1, high)
            above = (self.totals[middle] + self.totals[following]) / 2 < totals
            low, high = np.where(above, following, low), np.where(above, high, middle)
        return low

    def places(self) -> tuple[Ints, Ints]:
        """Each row's layer and state."""
        counts = np.diff(self.first_row)
        return np.divmod(np.repeat(np.arange(len(counts)), counts), self.states)

    def thinned(self) -> Self:
        """The same policy, with only the first and last of each run of equal rows."""
        opens = np.r_[True, (self.probs[1:] != self.probs[:-1]).any(1), True]
        opens[self.first_row] = True
        kept = opens[:-1] | opens[1:]
        first_row = np.r_[0, np.cumsum(kept)][self.first_row]
        return self._replace(first_row=first_row, totals=self.totals[kept], probs=self.probs[kept])
