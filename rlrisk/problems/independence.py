"""Tests of the premise behind every interval: that an environment's episodes are independent."""

import time
from collections.abc import Callable
from contextlib import closing, suppress

from rlrisk.problems.generators import globals_kept
from rlrisk.problems.trials import Episode, play, start
from rlrisk.problems.vector_env import GeneratorState, VectorEnv

# Each test stops at so many steps or episodes, or after so many seconds on a slow environment.
STEPS, EPISODES, LENGTH, SECONDS = 1000, 100, 1000, 1.0
# How often a finding must recur before chance is ruled out.
CONFIRMATIONS = 8
SEED_CURE = "Call super().reset(seed=seed) in reset, and draw only from self.np_random."
States = dict[str, GeneratorState]


class Independence:
    """Looks for dependent episodes: once in copies of its own, and then in those in use."""

    def __init__(self, source: str) -> None:
        self.source = source
        self._twins: States = {}
        """Generators that are in the same state in copies with different seeds."""
        self._shares_generator = False
        self._found: str | None = None

    def test(self, make: Callable[[], VectorEnv]) -> None:
        """Run the tests. `make` gives two new copies, or one if there cannot be more."""
        # A fault under random actions is left for training to meet and report.
        with globals_kept(), suppress(Exception), closing(make()) as copies:
            self._found = self._fixed_generator(copies) or self._dependence(copies, make)

    def doubt(self, in_use: list[VectorEnv]) -> str | None:
        # A generator may be drawn from only late, or only under a good policy.
        for copies in in_use if self._twins else ():
            self._found = self._found or self._twin_drawn(copies.generators(0))
        return self._found

    def _dependence(self, tried: VectorEnv, make: Callable[[], VectorEnv]) -> str | None:
        """Find what the generators' states did not show, by playing episodes."""
        if len(tried.masks) < 2:
            return None
        # New copies, since the last ones have had different histories.
        with closing(make()) as copies:
            carried = self._carry_over(copies)
            if found := self._twin_drawn(copies.generators(0)):
                return found
            if not self._shares_generator and self._interfere(copies):
                return (
                    f"Copies of {self.source} share state: stepping one changes another's episode. "
                    "Give each its own objects, or set problem.copies to 1."
                )
        if carried:
            return (
                f"Copies of {self.source} repeat each other: their episodes change in the same "
                "way, whatever the seed, through a fixed generator or state that outlives reset. "
                f"{SEED_CURE} Remove any wrapper that adapts the rewards or the observations."
            )
        return None

    def _fixed_generator(self, copies: VectorEnv) -> str | None:
        """Find generators that reset's seed does not reach, by their states."""
        count = len(copies.masks)
        start(copies, [1, 2][:count])
        first, other = copies.generators(0), copies.generators(count - 1)
        self._twins = {
            name: state
            for name, state in first.items()
            if name in other
            and state.digest == other[name].digest
            and state.identity != other[name].identity
        }
        play(copies, count, 0, LENGTH, time.monotonic() + SECONDS)
        played = copies.generators(0)
        start(copies, [3, 4][:count])
        again = copies.generators(0)
        for name in [name for name in first if name in played and name in again]:
            if played[name].digest != first[name].digest:
                self._shares_generator |= name in other and other[name] == first[name]
                if again[name].digest == first[name].digest:
                    return (
                        f"Episodes of {self.source} repeat each other: every reset puts {name} "
                        f"in the same state, whatever the seed. {SEED_CURE}"
                    )
        return self._twin_drawn(played) or self._twin_drawn(again)

    def _twin_drawn(self, now: States) -> str | None:
        for name, state in self._twins.items():
            if name in now and now[name].digest != state.digest:
                return (
                    f"Copies of {self.source} repeat each other: all draw the same numbers from "
                    f"{name}, which reset's seed does not reach. {SEED_CURE}"
                )
        return None

    def _carry_over(self, copies: VectorEnv) -> bool:
        """Whether a seed played twice gives two episodes, and the same two in every copy.

        If seeds are honoured the two are alike. If draws are unseeded but independent, the copies
        soon differ. This finds what `_fixed_generator` cannot see into.
        """
        deadline, steps, changes = time.monotonic() + SECONDS, 0, 0
        for seed in range(EPISODES):
            start(copies, [seed, seed])
            first = play(copies, 2, seed, LENGTH, deadline)
            length = max(len(episode.signals) for episode in first)
            start(copies, [seed, seed])
            second = play(copies, 2, seed, length)
            if not (Episode.same(*first) and Episode.same(*second)):
                return False
            changes += not first[0].same(second[0])
            steps += 2 * length
            # Once there is a change, go on for longer: independent copies may agree by chance.
            more = CONFIRMATIONS if changes else 1
            late = time.monotonic() > deadline
            if changes >= CONFIRMATIONS or steps >= more * STEPS or late:
                break
        # Independent copies that share one rare event by chance would seldom share a second.
        return changes >= 2

    def _interfere(self, copies: VectorEnv) -> bool:
        """Whether an episode that repeats when played alone never does beside another copy."""
        deadline, length, alone = time.monotonic() + SECONDS, LENGTH // 10, None
        for _ in range(CONFIRMATIONS):
            start(copies, [1])
            (episode,) = play(copies, 1, 0, length, deadline if alone is None else float("inf"))
            if alone is None:
                alone, length = episode, len(episode.signals)
            start(copies, [1, 2])
            if not alone.same(episode) or alone.same(play(copies, 2, 0, length)[0]):
                return False
        return True
