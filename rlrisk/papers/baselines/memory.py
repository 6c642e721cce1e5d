"""What the rules of rules.py are told, and what they keep from one transition to the next."""

from typing import NamedTuple

import numba
import numpy as np

from rlrisk.arrays import Floats, Ints
from rlrisk.optim.schedules import Schedule

PILOT, Q_LEARNING, LINEAR_Q, SARSA, Q_P, ACTOR_CRITIC, RELATIVE_Q, R_SMART = range(8)


class Rule(NamedTuple):
    method: int = PILOT
    gamma: float = 1.0
    impatience: float = 0.0
    length: int = 0
    """The steps after which a trajectory starts again; 0 is never."""
    stage_pairs: int = 0
    """How far apart the tables of two stages lie; 0 if all stages share one."""
    by_visits: bool = True
    step_size: Schedule = Schedule()
    slow_step: Schedule = Schedule()
    """β: the actor's step, or that of R-SMART's ρ."""
    exploration: Schedule = Schedule(rate=1.0)
    trace: float = 0.0
    replacing: bool = False
    bound: float = 0.0
    std: float = 1.0
    contraction: float = 1.0
    corrected: bool = False
    reference: int = -1
    """The distinguished pair, or under SSP the first pair of the distinguished state."""


WALK = np.dtype(
    [
        # The decision that awaits its outcome: the state's pairs, and the one chosen.
        *((name, np.int64) for name in ("first", "count", "slot", "greedy", "under_way", "time")),
        *((name, np.int64) for name in ("steps", "traced")),
        *((name, np.float64) for name in ("gain", "greedy_rewards", "greedy_steps")),
        # The trajectory's return so far, and the weight of its next reward.
        *((name, np.float64) for name in ("earned", "weight")),
    ]
)
# Rows of `Memory.tallies`.
REWARDS, RETURNS, ERRORS = range(3)
# The length of a row of `Memory.free_moves`, and its marks.
MOST_MOVES, UNSEEN, NOT_FREE = 8, -1, -2


class Memory(NamedTuple):
    """A state's entry lies at its first pair. An array that the method does not use is empty."""

    walk: np.ndarray
    values: Floats
    """Q, or the actor's H."""
    visits: Floats
    state_visits: Floats
    companion: Floats
    """SARSA's traces, Q-P-learning's P, or the critic's J."""
    traced: Ints
    """The pairs whose traces are not 0."""
    weights: Floats
    """One row a stage and action: its weights, and last how often they have moved."""
    basis: Floats
    basis_row: Ints
    tallies: Floats
    """For the curves: each row's total weight, origin, and first two moments about that."""
    free_moves: Ints
    """For a pair that has never paid or ended, the first pairs of the states that followed it."""


def blank_memory(
    method: int, stages: int, slots: int, basis: Floats, basis_row: Ints, watch_loops: bool
) -> Memory:
    size, features = stages * len(basis_row), basis.shape[1]
    return Memory(
        walk=np.zeros(1, WALK),
        values=np.zeros(size),
        visits=np.zeros(size),
        state_visits=np.zeros(size),
        companion=np.zeros(size * (method in (SARSA, Q_P, ACTOR_CRITIC))),
        traced=np.zeros(size * (method == SARSA), np.int64),
        weights=np.zeros((stages * (method == LINEAR_Q), slots, features + 1)),
        basis=basis,
        basis_row=basis_row,
        tallies=np.zeros((3, 4)),
        free_moves=np.full((size * watch_loops, MOST_MOVES), UNSEEN),
    )


RULE = numba.typeof(Rule())
MEMORY = numba.typeof(blank_memory(PILOT, 1, 1, np.zeros((1, 1)), np.zeros(1, np.int64), False))
