"""Each state's actions as a box, so that a policy can move through them.

A *position* has one coordinate from 0 to 1 for each dimension of an action.
"""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from rlrisk.arrays import Bools, Floats, Ints
from rlrisk.compiled.kernel import INTS, INTS_2D, kernel
from rlrisk.errors import suggestion
from rlrisk.readers.names import as_numbers


class Play(NamedTuple):
    """A decision: one of the simulator's `actions`, drawn with `probs` along the last axis."""

    actions: Ints
    probs: Floats

    @classmethod
    def surely(cls, actions: Ints) -> "Play":
        return cls(np.ascontiguousarray(actions[..., None]), np.ones((*actions.shape, 1)))


def coordinates(names: Sequence[str]) -> Floats:
    """Names that are not numbers lie on a line in the order given."""
    numbers = as_numbers(names)
    return np.arange(len(names), dtype=float)[:, None] if numbers is None else numbers


class ContinuousActions:
    """Every state has the same box, which the simulator divides into very many `levels`."""

    def __init__(self, states: int, ranges: Sequence[tuple[float, float]], levels: int) -> None:
        self.low, self.high = np.array(ranges).T
        self.levels, self.dimensions = levels, len(ranges)
        self.units = levels ** np.arange(self.dimensions)[::-1]
        self.acting: Bools = np.ones(states, dtype=bool)
        self.spans: Floats = np.tile(self.high - self.low, (states, 1))

    def values(self, positions: Floats) -> Floats:
        return self.low * (1 - positions) + self.high * positions

    def positions(self, values: Floats) -> Floats:
        return ((values - self.low) / (self.high - self.low)).clip(0, 1)

    def nearest(self, positions: Floats, states: Ints | None = None) -> Play:
        digits = np.rint(positions.clip(0, 1) * (self.levels - 1)).astype(np.int64)
        return Play.surely(digits @ self.units)

    between = nearest

    def position_of(self, actions: Ints) -> Floats:
        return actions[..., None] // self.units % self.levels / (self.levels - 1)

    def named(self, name: str) -> Ints:
        """The action of this name in each state, or -1 where there is none."""
        values = as_numbers([name])
        fits = values is not None and values.shape[1] == self.dimensions
        if values is None or not (fits and ((self.low <= values) & (values <= self.high)).all()):
            return np.full(len(self.acting), -1)
        return np.full(len(self.acting), self.nearest(self.positions(values)).actions.item())

    def cure(self, name: str) -> str:
        limits = (
            f"from {low:g} to {high:g}" for low, high in zip(self.low, self.high, strict=True)
        )
        return f"Give a number {', then one '.join(limits)}."


@kernel(INTS(INTS_2D, INTS, INTS, INTS_2D, INTS, INTS_2D), allocates=True)
def _nearest_slots(
    ranks: Ints, first_pair: Ints, order: Ints, levels: Ints, states: Ints, wanted: Ints
) -> Ints:
    slots = np.zeros(len(states), np.int64)
    for row, state in enumerate(states):
        first, end, cell, cells = first_pair[state], first_pair[state + 1], 0, 1
        for k in range(ranks.shape[1]):
            cell, cells = cell * levels[state, k] + wanted[row, k], cells * levels[state, k]
        if cells == end - first:
            slots[row] = order[first + cell] - first
            continue
        least = np.inf
        for pair in range(first, end):
            distance = 0.0
            for k in range(ranks.shape[1]):
                distance += (ranks[pair, k] - wanted[row, k]) ** 2
            if distance < least:
                least, slots[row] = distance, pair - first
    return slots


class FiniteActions:
    """Along each dimension, the values that a state's actions take are set evenly, in order.

    Where those actions do not fill the grid, a gap stands for the action nearest to it.
    """

    def __init__(self, names: Sequence[str], first_pair: Ints, pair_action: Ints) -> None:
        self.names, self.first_pair, self.pair_action = names, first_pair, pair_action
        self.counts = np.diff(first_pair)
        self.acting: Bools = self.counts > 0
        self.legal: Bools = np.arange(self.counts.max()) < self.counts[:, None]
        owners = self.owners = np.arange(len(self.counts)).repeat(self.counts)
        points = coordinates(names)[pair_action]
        self.dimensions = points.shape[1]
        self.ranks = np.zeros(points.shape, np.int64)
        self.levels = np.ones((len(self.counts), self.dimensions), np.int64)
        self.spans: Floats = np.zeros(self.levels.shape)
        for k, column in enumerate(points.T):
            values, numbers = np.unique(column, return_inverse=True)
            distinct, index = np.unique(owners * len(values) + numbers, return_inverse=True)
            first = np.searchsorted(distinct, owners * len(values))
            self.ranks[:, k] = index - first
            np.maximum.at(self.levels[:, k], owners, self.ranks[:, k] + 1)
            np.maximum.at(self.spans[:, k], owners, column - values[distinct[first] % len(values)])
        self.order = np.lexsort((*self.ranks.T[::-1], owners))

    def nearest(self, positions: Floats, states: Ints | None = None) -> Play:
        """`states` default to all of them, along the last axis but one of `positions`."""
        states = np.arange(len(self.counts)) if states is None else states
        ranks = np.rint(positions.clip(0, 1) * (self.levels[states] - 1))
        return Play.surely(self._slots(ranks, states))

    def between(self, positions: Floats, states: Ints | None = None) -> Play:
        """A draw among the vertices of the position's cell, with the position as its mean."""
        states = np.arange(len(self.counts)) if states is None else states
        highest = self.levels[states] - 1
        low, share = np.divmod(positions.clip(0, 1) * highest, 1)
        vertices = np.array(list(product((0, 1), repeat=self.dimensions)))
        actions = [self._slots(np.minimum(low + vertex, highest), states) for vertex in vertices]
        probs = [np.where(vertex, share, 1 - share).prod(-1) for vertex in vertices]
        return Play(np.stack(actions, -1), np.stack(probs, -1))

    def any_of(self, probs: Floats) -> Play:
        """`probs` has one entry for each slot of each state."""
        slots = np.broadcast_to(np.arange(probs.shape[-1]), probs.shape)
        return Play(np.minimum(slots, np.maximum(self.counts - 1, 0)[:, None]), probs)

    def named(self, name: str) -> Ints:
        """The slot of the action of this name in each state, or -1 where it is illegal."""
        slots = np.full(len(self.counts), -1)
        if name in self.names:
            pairs = np.flatnonzero(self.pair_action == self.names.index(name))
            slots[self.owners[pairs]] = pairs - self.first_pair[self.owners[pairs]]
        return slots

    def cure(self, name: str) -> str:
        return "Name one that it has." if name in self.names else suggestion(name, self.names)

    def table(self, play: Play) -> Floats:
        """The probability of each pair at each stage."""
        stages, pairs = len(play.actions), self.first_pair[-1]
        places = (
            self.first_pair[:-1, None] + play.actions + pairs * np.arange(stages)[:, None, None]
        )
        probs = play.probs[:, self.acting].ravel()
        return np.bincount(places[:, self.acting].ravel(), probs, stages * pairs).astype(float)

    def _slots(self, ranks: Floats, states: Ints) -> Ints:
        owners = np.broadcast_to(states, ranks.shape[:-1]).flatten()
        wanted = np.ascontiguousarray(ranks.reshape(-1, self.dimensions), np.int64)
        layout = self.ranks, self.first_pair, self.order, self.levels
        return _nearest_slots(*layout, owners, wanted).reshape(ranks.shape[:-1])


ActionSpace = ContinuousActions | FiniteActions
