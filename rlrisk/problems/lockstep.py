"""Copies that can only be stepped all at once, made to look like copies with episodes of their own.

Such a copy cannot rest, and seldom can be reset alone. So one that is asked for a new episode may
be `waiting` for some ticks, and one that nobody wants is kept busy with any legal action.
"""

from abc import abstractmethod
from typing import Any

import numpy as np

from rlrisk.arrays import Bools, Floats, Ints, Stream
from rlrisk.problems.spaces import Spaces
from rlrisk.problems.vector_env import Stepped, VectorEnv


class LockstepEnv(VectorEnv):
    """Whenever no wanted episode is open, all copies are reset from one seed.

    A subclass keeps `current` and `current_masks` as the copies are now, `fresh` for those at the
    start of an episode, and `ended` for those whose episode is over and not yet renewed.
    """

    waiting: Bools
    current: Floats
    current_masks: Bools

    def __init__(self, spaces: Spaces, count: int, signals: int) -> None:
        super().__init__(spaces, count, 0)
        self.signals = signals
        self.current, self.current_masks = self.observations.copy(), self.masks.copy()
        self.fresh, self.ended = np.zeros((2, count), bool)
        self.waiting, self._asked, self._playing = np.zeros((3, count), bool)
        self._next_stream = 0

    @abstractmethod
    def reset_all(self, seed: int) -> None: ...

    @abstractmethod
    def reset_some(self, wanted: Bools) -> None:
        """Renew these copies, and any that have ended, if that is possible without a step."""

    @abstractmethod
    def step_all(self, actions: Any, playing: Bools) -> Stepped:
        """Also set `observations`, which for a `playing` copy that ends is its last one."""

    def restart(self) -> None:
        self._asked[:] = self._playing[:] = False

    def reset(self, rows: Ints, streams: Stream, states: Floats | None = None) -> None:
        self._playing[rows], self._asked[rows] = False, True
        self._next_stream = int(streams[0])
        self._admit()

    def step(self, rows: Ints, actions: Any) -> Stepped:
        acting = ~self.waiting[rows]
        # A copy that is left out has been given up.
        self._playing[:] = False
        self._playing[rows] = acting
        if self._playing.any() or not self._asked.any():
            self.reset_some(self._asked)
            stepped = self._tick(rows, actions, acting)
        else:
            stepped = Stepped.empty(len(rows), self.signals)
        self._admit()
        return stepped

    def _tick(self, rows: Ints, actions: Any, acting: Bools) -> Stepped:
        spaces, count = self.spaces, len(self.masks)
        if len(rows) == count and acting.all():
            chosen = np.empty_like(actions)
        elif spaces.continuous:
            chosen = np.zeros((count, spaces.heads))
        else:
            chosen = self.current_masks.reshape(count, spaces.heads, -1).argmax(2)
        chosen[rows[acting]] = actions[acting]
        signals, terminal, truncated = self.step_all(chosen, self._playing)
        self.masks[:] = self.current_masks
        self.ticks += 1
        signals = signals.take(rows, 0)
        signals[~acting] = 0.0
        return Stepped(signals, terminal[rows] & acting, truncated[rows] & acting)

    def _admit(self) -> None:
        """Let copies that were asked for an episode begin one, where they can."""
        asked, playing = self._asked, self._playing
        if asked.any():
            if playing.any():
                self.reset_some(asked)
            else:
                # 31 bits, which every generator accepts.
                self.reset_all(self._next_stream >> 33)
                self.stream, self.ticks = self._next_stream, 0
                self.observations[:], self.masks[:] = self.current, self.current_masks
            # One that is cut off in mid-episode needs a reset of all, so no other may begin.
            if not (asked & ~self.fresh & ~self.ended).any():
                begun = asked & self.fresh
                self.observations[begun] = self.current[begun]
                self.masks[begun] = self.current_masks[begun]
                playing |= begun
                asked &= ~begun
        self.waiting = asked | (self.ended & ~playing)
        if self.waiting.any():
            self._stand_in()

    def _stand_in(self) -> None:
        """Waiting copies show what another does, since a last observation may be invalid."""
        if len(sound := np.flatnonzero(~self.ended)):
            shown = self.current[sound[0]], self.current_masks[sound[0]]
        else:
            shown = np.array(self.spaces.starts, float), self.spaces.existing
        self.observations[self.waiting], self.masks[self.waiting] = shown
