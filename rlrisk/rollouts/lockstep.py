"""Continuing rollouts on copies that are stepped all at once, and sometimes wait for an episode."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from rlrisk.arrays import Bools, Floats
from rlrisk.models.seen import indexed
from rlrisk.rollouts.continuing import ContinuingRollouts, Rollout

# The actions kept for resuming are dropped once they are so many numbers, and span so many of the
# longest episode. All copies then begin anew, except under `average`, whose chains go on.
MOST_HISTORY, FEWEST_EPISODES = 2**21, 10


class LockstepRollouts(ContinuingRollouts):
    """Step until every copy has taken its steps, and keep just those.

    The further steps of copies that waited less count in their episodes' totals, but are not
    learned from. Copies share a generator, so resuming plays every tick since they were all reset.
    """

    def collect(self, rollout_length: int, seed: int, random_copies: int = 0) -> Rollout:
        if self._history_is_full():
            self.history, self.begun = [], self.endless
        self._idle: list[Bools] = []
        rollout = super().collect(rollout_length, seed, random_copies)
        idle = np.stack([*self._idle, self._waiting()])
        if idle[:-1].any() or len(idle) > rollout_length + 1:
            return self._without(idle, rollout, rollout_length)
        return rollout

    def _waiting(self) -> Bools:
        assert self.copies.waiting is not None
        return self.copies.waiting[self.rows]

    def _ticks(self, rollout_length: int) -> Iterator[None]:
        taken = np.zeros(len(self.rows), np.int64)
        # An endless chain's last step needs the observation that follows it.
        while (taken - (self.endless & (waiting := self._waiting()))).min() < rollout_length:
            self._idle.append(waiting)
            taken += ~waiting
            yield

    def _without(self, idle: Bools, rollout: Rollout, rollout_length: int) -> Rollout:
        """Close up each copy's steps. `idle` has one more tick, as `seen` has."""
        rows, count = self.rows, len(self.rows)
        along = np.argsort(idle, 0, kind="stable")[: rollout_length + 1]
        steps = along[:-1], rows
        cuts = (rollout.cut.cumsum().reshape(-1, count) - 1)[steps][rollout.cut[steps]]
        signals = rollout.signals[steps]
        return rollout._replace(
            **{key: getattr(rollout, key)[steps] for key in ("actions", "weights", "over", "cut")},
            seen=indexed(rollout.seen, (along, rows)),
            signals=signals,
            at_cuts=indexed(rollout.at_cuts, cuts),
            outcomes=self._of_steps(signals) if self.endless else rollout.outcomes,
        )

    def _history_is_full(self) -> bool:
        longest = max([*self.lengths, 0 if self.endless else self.time.max()])
        size = sum(each.size for each in self.history)
        return bool(size > MOST_HISTORY and self.copies.ticks > FEWEST_EPISODES * longest)

    def _keep_history(self, actions: Any) -> None:
        if (ticks := self.copies.ticks) <= len(actions):
            self.history = [actions[len(actions) - ticks :]]
        elif self.history:
            self.history.append(actions)
        self.worlds[:] = self.copies.stream

    def _saved_history(self) -> Any:
        """As one rollout, since these differ in length."""
        return np.concatenate(self.history)[None] if self.history else np.zeros(0)

    def _replay(self, observations: Floats) -> bool:
        if not self.history:
            return False
        rows, time, length = self.rows, np.zeros_like(self.time), self.criterion.length()
        for actions in self.history[0]:
            acting = ~self._waiting()
            if not self._are_legal(rows[acting], actions[acting]):
                return False
            _, terminal, truncated = self.copies.step(rows, actions)
            time += acting
            if (over := terminal | truncated | ((time >= length) & (not self.endless))).any():
                time[over] = 0
                self.copies.reset(rows[over], self.worlds[over])
        same = self.endless or np.array_equal(time, self.time)
        return same and np.array_equal(self.copies.observations[rows], observations)
