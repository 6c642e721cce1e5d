"""Leading a greedy policy out of loops that pay nothing and never end.

Undiscounted, any value satisfies the Bellman equation of such a loop. So its values keep the
highest that noise or the first guess ever gave them, and it looks better than its way out. Among
policies that end, a loop is worth just what its best way out is.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from rlrisk.arrays import Bools, Floats, Ints


def without_free_loops(
    values: Floats, tried: Bools, moves: Ints, first_pair: Ints, owner: Ints
) -> Floats:
    """The values with each loop's lowered to tie with its best other action, until none is left.

    `moves` is `Memory.free_moves`, so only the transitions that were seen count.
    """
    values = values.copy()
    while True:
        scores = np.where(tried, values, -np.inf)
        greedy = scores == np.maximum.reduceat(scores, first_pair)[owner]
        loop = _loops(greedy, moves, owner)[owner]
        others = np.flatnonzero((loop >= 0) & (scores > -np.inf) & ~greedy)
        if not len(others):
            return values
        best_other = np.full(len(first_pair), -np.inf)
        np.maximum.at(best_other, loop[others], scores[others])
        lowered = greedy & np.isin(loop, loop[others])
        values[lowered] = best_other[loop[lowered]]


def _loops(taken: Bools, moves: Ints, owner: Ints) -> Ints:
    """The number of the loop that holds each state, or -1 if the `taken` pairs can leave it."""
    states, free = owner[-1] + 1, moves[:, 0] >= 0
    pairs, slots = np.nonzero((moves >= 0) & (taken & free)[:, None])
    origin, destination = owner[pairs], owner[moves[pairs, slots]]
    graph = sparse.csr_array((np.ones(len(pairs)), (origin, destination)), (states, states))
    _, part = csgraph.connected_components(graph, connection="strong")
    left = np.r_[origin[part[origin] != part[destination]], owner[taken & ~free]]
    return np.where(np.isin(part, part[left]), -1, part)
