"""Continuing rollouts on copies that are stepped all at once, and sometimes wait for an episode."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from rlrisk.arrays import Bools, Floats
from rlrisk.rollouts.continuing import ContinuingRollouts, Rollout

# The actions kept for resuming are dropped once they are so many numbers, and span so many of the
# longest episode. All copies then begin anew, except under `average`, whose chains go on.
MOST_HISTORY, FEWEST_EPISODES = 2**21, 10


class LockstepRollouts(ContinuingRollouts):
    """Step until every copy has taken its ticks, and keep just those.

    The further steps of copies that waited less count in their episodes' totals, but are not
    learned from. Copies share a generator, so resuming plays every tick since they were all reset.
    """

    def collect(self, ticks: int, seed: int, random_copies: int = 0) -> Rollout:
        if self._history_is_full():
            self.history, self.begun = [], self.endless
        self._idle: list[Bools] = []
        rollout = super().collect(ticks, seed, random_copies)
        idle = np.stack([*self._idle, self._waiting()])
        return (
            self._without(idle, rollout, ticks)
            if idle[:-1].any() or len(idle) > ticks + 1
            else rollout
        )

    def _waiting(self) -> Bools:
        assert self.copies.waiting is not None
        return self.copies.waiting[self.rows]

    def _ticks(self, count: int) -> Iterator[Bools | None]:
        taken = np.zeros(len(self.rows), np.int64)
        # An endless chain's last step needs the observation that follows it.
        while (taken - (self.endless & (waiting := self._waiting()))).min() < count:
            self._idle.append(waiting)
            taken += ~waiting
            yield waiting

    def _without(self, idle: Bools, rollout: Rollout, ticks: int) -> Rollout:
        """Close up each copy's steps. `idle` has one more tick, as `seen` has."""
        rows, count = self.rows, len(self.rows)
        along = np.argsort(idle, 0, kind="stable")[: ticks + 1]
        steps = along[:-1], rows
        cuts = (rollout.cut.cumsum().reshape(-1, count) - 1)[steps][rollout.cut[steps]]
        masks = np.concatenate([rollout.masks, rollout.last_masks[None, :count]])[along, rows]
        if (so_far := rollout.costs_so_far) is not None:
            places = np.r_[(along * count + rows).ravel(), idle.size + cuts]
            so_far = so_far[places]
        signals = rollout.signals[steps]
        return rollout._replace(
            **{key: getattr(rollout, key)[steps] for key in ("actions", "weights", "over", "cut")},
            seen=rollout.seen[along, rows],
            masks=masks[:-1],
            signals=signals,
            last_seen=rollout.last_seen[cuts],
            last_masks=np.concatenate([masks[-1], rollout.last_masks[count + cuts]]),
            outcomes=self._of_ticks(signals) if self.endless else rollout.outcomes,
            costs_so_far=so_far,
        )

    def _history_is_full(self) -> bool:
        longest = max([*self.lengths, 0 if self.endless else self.time.max()])
        size = sum(each.size for each in self.history)
        return bool(size > MOST_HISTORY and self.copies.ticks > FEWEST_EPISODES * longest)

    def _remember(self, actions: Any) -> None:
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
