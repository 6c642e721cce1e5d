"""The pool of an environment whose observations can be listed. Each is taken to be a state."""

import numpy as np

from rlrisk.arrays import Bools, Floats, Ints
from rlrisk.compiled.kernel import BOOLS_2D, FLOATS, FLOATS_2D, INTS, INTS_2D, VOID, kernel
from rlrisk.estimators.counting import MOST_OUTCOMES, counted
from rlrisk.rollouts.network_sampler import NetworkSampler
from rlrisk.tabular.model_based.pool import (
    COUNT,
    NEXT_STATE,
    PAIR,
    SIZE,
    Pool,
    count_row,
    learn_novelty,
)

# An environment's state cannot be saved, so each batch begins with a reset. A copy then takes at
# least so many steps, to get far from the start.
LEAST_WALK = 2000


@kernel(VOID(INTS, INTS, FLOATS_2D, INTS, INTS_2D, FLOATS_2D, INTS, INTS))
def _count(
    pairs: Ints,
    following: Ints,
    paid: Floats,
    slots: Ints,
    rows: Ints,
    signals: Floats,
    visits: Ints,
    place: Ints,
) -> None:
    for copy in range(len(pairs)):
        row = place[SIZE]
        rows[row, PAIR], rows[row, NEXT_STATE] = pairs[copy], following[copy]
        for k in range(paid.shape[1]):
            signals[row, k] = paid[copy, k]
        count_row(slots, rows, signals, visits, place)


@kernel(VOID(INTS, INTS, BOOLS_2D, FLOATS, INTS))
def _explore(pairs: Ints, states: Ints, masks: Bools, novelty: Floats, visits: Ints) -> None:
    """Learn from each copy's last pair, if it has one, and put the most novel in its place."""
    actions = masks.shape[1]
    for copy in range(len(pairs)):
        best = -1
        for action in range(actions):
            pair = states[copy] * actions + action
            if masks[copy, action] and (best < 0 or novelty[pair] > novelty[best]):
                best = pair
        if pairs[copy] >= 0 and best >= 0:
            learn_novelty(novelty, visits, pairs[copy], best)
        pairs[copy] = best


class EnvironmentPool(Pool):
    """Every state has a pair for each action, and one more state stands for the end.

    Under `average` an end leads to the next episode's first state. A time limit ends nothing in
    the counts, since the state does not show the time.
    """

    _SAVED = (*Pool._SAVED, "endings")

    def __init__(self, sampler: NetworkSampler) -> None:
        self.sampler, self.spaces = sampler, sampler.policy.spaces
        self.end, self.actions = self.spaces.levels[0], self.spaces.slots
        super().__init__(np.arange(self.end).repeat(self.actions), self.end + 1, sampler.signals)
        self.endings = np.zeros(3, np.int64)
        """In the last batch, the episodes that ended and that were cut. Then the longest so far."""

    def sample(self, probs: Floats | None, steps: int, restart: float, seed: int) -> None:
        stepper, criterion = self.sampler.stepper, self.sampler.criterion
        copies, random = stepper.copies, np.random.default_rng(seed)
        if self.size + steps > len(self.rows):
            self._hold(self.rows[: self.size], self.signals[: self.size], steps)
        rows = np.arange(np.clip(steps // LEAST_WALK, 1, self.sampler.most_chains))
        time, pairs = np.zeros(len(rows), np.int64), np.full(len(rows), -1)
        logits = None if probs is None else np.log(probs[0].reshape(-1, self.actions))
        # These are not the streams of the copies' worlds, which each reset draws anew.
        stepper.streams(rows, seed, 0)
        states, self.endings[:2] = self._reset(rows, random), 0
        while steps:
            if steps < len(rows):
                rows, time, pairs, states = (a[:steps] for a in (rows, time, pairs, states))
            masks, seen = copies.masks[: len(rows)], 1.0 * states[:, None] + self.spaces.starts[0]
            wanted = np.zeros(masks.shape) if logits is None else logits[states]
            # Drawing also refuses an empty mask, and notes the masks for the saved policy.
            actions = stepper.draw(wanted, seen, masks, rows)
            if logits is None:
                _explore(pairs, states, masks, self.novelty, self.visits)
                actions = (pairs % self.actions)[:, None]
            else:
                pairs = states * self.actions + actions[:, 0]
            paid, terminal, cut = copies.step(rows, actions)
            stepper.check(paid)
            time += 1
            cut = (cut | (time == criterion.horizon)) & ~terminal
            over = terminal | cut
            unused = terminal if criterion.discounts else over
            states = following = self._states(rows, unused)
            if len(again := np.flatnonzero(over | (random.random(len(rows)) < restart))):
                following = self._last_states(following, terminal, cut)
                self.endings[:2] += terminal.sum(), cut.sum()
                self.endings[2] = max(self.endings[2], time.max())
                states[again], time[again] = self._reset(again, random), 0
                if criterion.long_run:
                    following[over] = states[over]
            _count(
                pairs,
                following,
                paid,
                self._slots,
                self.rows,
                self.signals,
                self.visits,
                self.place,
            )
            steps -= len(rows)

    def _states(self, rows: Ints, unused: Bools | None = None) -> Ints:
        seen = self.sampler.stepper.observations(rows, unused)
        return seen[:, 0].astype(np.int64) - self.spaces.starts[0]

    def _last_states(self, states: Ints, terminal: Bools, cut: Bools) -> Ints:
        """An episode's last observation may be anything. If it is no state, it counts as an end."""
        shown = self.sampler.stepper.copies.observations[: len(states), 0] - self.spaces.starts[0]
        known = (shown >= 0) & (shown < self.end) & ~terminal
        return np.where(terminal | cut, np.where(known, shown, self.end), states).astype(np.int64)

    def _reset(self, rows: Ints, random: np.random.Generator) -> Ints:
        self.sampler.stepper.copies.reset(rows, random.integers(2**64, size=len(rows), dtype="u8"))
        states = self._states(rows)
        np.add.at(self.starts, states, 1)
        return states

    def outcomes(self) -> tuple[Ints, Floats]:
        """Rewards may be continuous, so close ones of one move are merged once there are many."""
        rows, signals = super().outcomes()
        if len(rows) > MOST_OUTCOMES:
            moves = np.c_[rows[:, PAIR], np.zeros(len(rows)), rows[:, NEXT_STATE]].astype(np.int32)
            merged = counted(moves.repeat(rows[:, COUNT], 0), signals.repeat(rows[:, COUNT], 0))
            rows = np.c_[merged.indices[:, ::2], merged.counts].astype(np.int64)
            signals, self.place[SIZE] = merged.amounts, len(rows)
            self._hold(rows, signals)
        return rows, signals
