"""Every step that a run takes on a table, counted by its pair, its next state and its signals.

What a (state, action) pair pays, and where it leads, is the same under every policy. So each
sample serves them all, where a rollout's return serves only the policy that made it.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import torch

from rlrisk.arrays import Floats, Ints
from rlrisk.compiled.kernel import (
    FLOAT,
    FLOATS,
    FLOATS_2D,
    INT,
    INTS,
    INTS_2D,
    STREAM,
    Kernel,
    KernelPointer,
    kernel,
)
from rlrisk.compiled.random import Stream, start_streams, uniform
from rlrisk.problems.simulator import SIMULATOR, Simulator

# The step size and the discount of the Q-learning that explores.
NOVELTY_RATE, NOVELTY_DISCOUNT = 0.25, 0.99
PAIR, NEXT_STATE, COUNT = range(3)
SIZE, STAGE = range(2)


@kernel()
def _slot(slots: Ints, rows: Ints, signals: Floats, row: int) -> int:
    """The place in the hash table of the row that equals this one, or else an empty place."""
    key = rows[row, PAIR] * 1_000_003 + rows[row, NEXT_STATE]
    for k in range(signals.shape[1]):
        bits = np.float64(signals[row, k]).view(np.int64)
        key = (key ^ bits ^ (bits >> 32)) * 0x2545F4914F6CDD1D
    slot = (key >> 32) & (len(slots) - 1)
    while slots[slot] >= 0:
        other = slots[slot]
        same = rows[other, PAIR] == rows[row, PAIR]
        same &= rows[other, NEXT_STATE] == rows[row, NEXT_STATE]
        for k in range(signals.shape[1]):
            same &= signals[other, k] == signals[row, k]
        if same:
            break
        slot = (slot + 1) & (len(slots) - 1)
    return slot


@kernel()
def _index(slots: Ints, rows: Ints, signals: Floats, size: int) -> None:
    for row in range(size):
        slots[_slot(slots, rows, signals, row)] = row


@kernel()
def count_row(slots: Ints, rows: Ints, signals: Floats, visits: Ints, place: Ints) -> None:
    """Count the step that has been written in the first free row."""
    row = place[SIZE]
    slot = _slot(slots, rows, signals, row)
    if slots[slot] < 0:
        slots[slot] = row
        place[SIZE] += 1
    rows[slots[slot], COUNT] += 1
    visits[rows[row, PAIR]] += 1


@kernel()
def learn_novelty(novelty: Floats, visits: Ints, pair: int, best_next: int) -> None:
    """A step of Q-learning for a reward of 1 / visits."""
    target = (1 - NOVELTY_DISCOUNT) / (1 + visits[pair]) + NOVELTY_DISCOUNT * novelty[best_next]
    novelty[pair] += NOVELTY_RATE * (target - novelty[pair])


@kernel()
def _most_novel(novelty: Floats, first: int, end: int) -> int:
    best = first
    for pair in range(first + 1, end):
        if novelty[pair] > novelty[best]:
            best = pair
    return best


@kernel(
    INT(
        *SIMULATOR[:2],
        FLOATS,
        INTS,
        INTS,
        FLOATS_2D,
        FLOAT,
        INT,
        INT,
        STREAM,
        STREAM,
        INTS,
        INTS_2D,
        FLOATS_2D,
        INTS,
        INTS,
        FLOATS,
        FLOATS,
        INTS,
    ),
    allocates=True,
)
def _walk(
    reset: Kernel,
    step: Kernel,
    reals: Floats,
    ints: Ints,
    first_pair: Ints,
    probs: Floats,
    restart: float,
    horizon: int,
    steps: int,
    world: Stream,
    chooser: Stream,
    slots: Ints,
    rows: Ints,
    signals: Floats,
    starts: Ints,
    visits: Ints,
    novelty: Floats,
    state: Floats,
    place: Ints,
) -> int:
    """Follow `probs`, or explore if it has no rows. Stop early when `rows` is full."""
    action, signal = np.zeros(1, np.int64), np.zeros(signals.shape[1])
    if place[STAGE] < 0:
        reset(reals, ints, state, world)
        starts[int(state[0])] += 1
        place[STAGE] = 0
    for taken in range(steps):
        row = place[SIZE]
        if row == len(rows):
            return taken
        first, end = first_pair[int(state[0])], first_pair[int(state[0]) + 1]
        if len(probs):
            pair, layer = first, min(place[STAGE], len(probs) - 1)
            left = uniform(chooser) - probs[layer, pair]
            while left >= 0.0 and pair < end - 1:
                pair += 1
                left -= probs[layer, pair]
        else:
            pair = _most_novel(novelty, first, end)
        action[0] = pair - first
        ended = step(reals, ints, state, action, world, signal)

        rows[row, PAIR], rows[row, NEXT_STATE] = pair, int(state[0])
        for k in range(len(signal)):
            signals[row, k] = signal[k]
        count_row(slots, rows, signals, visits, place)

        place[STAGE] += 1
        if ended or place[STAGE] == horizon or uniform(chooser) < restart:
            reset(reals, ints, state, world)
            starts[int(state[0])] += 1
            place[STAGE] = 0
        if not len(probs):
            first, end = first_pair[int(state[0])], first_pair[int(state[0]) + 1]
            learn_novelty(novelty, visits, pair, _most_novel(novelty, first, end))
    return steps


class Pool(ABC):
    """Walk a problem from its own start, and count what happens.

    `rows` has each distinct outcome's PAIR, NEXT_STATE and COUNT, and `signals` its reward and
    costs, in the first `size` rows. A terminal state has no pairs.
    """

    rows: Ints
    signals: Floats
    _SAVED: tuple[str, ...] = ("starts", "visits", "novelty", "place")

    def __init__(self, pair_state: Ints, states: int, signal_names: tuple[str, ...]) -> None:
        self.pair_state, self.signal_names = pair_state, signal_names
        self.first_pair = np.searchsorted(pair_state, np.arange(states + 1))
        self.starts = np.zeros(states, np.int64)
        self.visits = np.zeros(len(pair_state), np.int64)
        self.novelty = np.ones(len(pair_state))
        self.place = np.array([0, -1])
        self._hold(np.empty((0, 3), np.int64), np.empty((0, len(signal_names))))

    @property
    def size(self) -> int:
        return int(self.place[SIZE])

    def _hold(self, rows: Ints, signals: Floats, more: int = 0) -> None:
        """Keep these rows, with room for more."""
        room = 2 ** (len(rows) + len(self.visits) + more).bit_length()
        padding = ((0, room - len(rows)), (0, 0))
        self.rows, self.signals = np.pad(rows, padding), np.pad(signals, padding)
        self._slots = np.full(2 * room, -1)
        _index(self._slots, self.rows, self.signals, len(rows))

    @abstractmethod
    def sample(self, probs: Floats | None, steps: int, restart: float, seed: int) -> None:
        """Take more steps, and after each go back to the start with probability `restart`.

        `probs` is [stage, pair]. With None the walk explores: it is greedy for the values that
        Q-learning gives a reward of 1 / visits, from an optimistic start.
        """

    def outcomes(self) -> tuple[Ints, Floats]:
        """The rows and the signals that are in use."""
        return self.rows[: self.size], self.signals[: self.size]

    def state_dict(self) -> dict[str, Any]:
        arrays = {name: getattr(self, name) for name in self._SAVED}
        arrays |= {"rows": self.rows[: self.size], "signals": self.signals[: self.size]}
        return {name: torch.tensor(each) for name, each in arrays.items()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name in self._SAVED:
            getattr(self, name)[:] = state[name].numpy()
        self._hold(state["rows"].numpy(), state["signals"].numpy())


class SimulatorPool(Pool):
    """The pool of a table's compiled simulator, whose state is the state's number."""

    _SAVED = ("starts", "visits", "novelty", "state", "place")

    def __init__(self, simulator: Simulator, horizon: int) -> None:
        assert simulator.state_of_parameter is not None and simulator.state_size == 1
        super().__init__(simulator.state_of_parameter, simulator.critic_shape[0], simulator.signals)
        self.simulator, self.horizon, self.state = simulator, horizon, np.zeros(1)
        self._functions = KernelPointer(simulator.reset), KernelPointer(simulator.step)

    def sample(self, probs: Floats | None, steps: int, restart: float, seed: int) -> None:
        probs = np.empty((0, 0)) if probs is None else np.ascontiguousarray(probs)
        world, chooser = np.zeros(1, np.uint64), np.zeros(1, np.uint64)
        start_streams(world, chooser, seed, 0)
        while steps := steps - _walk(
            *self._functions,
            self.simulator.reals,
            self.simulator.ints,
            self.first_pair,
            probs,
            restart,
            self.horizon,
            steps,
            world,
            chooser,
            self._slots,
            self.rows,
            self.signals,
            self.starts,
            self.visits,
            self.novelty,
            self.state,
            self.place,
        ):
            self._hold(self.rows, self.signals)
