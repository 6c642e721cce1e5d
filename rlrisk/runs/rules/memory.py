"""A rule's memory, kept apart for each of the episodes that are stepped side by side.

The rule is never copied. Before a call, each place that it is known to change is set as the
episode left it, or as it was given if the episode is new. The other places are watched.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from rlrisk.errors import RlriskError
from rlrisk.runs.rules.places import Place, Places, same

# The work that watching may take, in `Place.size`: at first, and for each call. A rule that holds
# much, such as a large model, is then watched only now and then.
FIRST_WORK = 30_000
WORK_IF_IT_REMEMBERS, WORK_IF_IT_WRITES, WORK_OTHERWISE = 50.0, 4.0, 0.2


class Memory:
    def __init__(self, call: Callable[..., Any], source: str) -> None:
        places, self._source = Places(call), source
        self.used: list[Place] = []
        """The places that the rule has been seen to change."""
        self.leaked = False
        """Whether a change was seen so late that other episodes may have read it."""
        self._watched = places.found
        self._watched_given = [place.read() for place in self._watched]
        self._used_given: list[Any] = []
        self._episodes: dict[Hashable, list[Any]] = {}
        self._work, self._size = float(FIRST_WORK), sum(place.size for place in places.found)
        self._work_a_call = WORK_IF_IT_WRITES if places.writes else WORK_OTHERWISE
        self._unwatched_calls = 0
        self._set_outside: set[int] = set()
        self._changed_once: set[int] = set()

    @property
    def is_possible(self) -> bool:
        return bool(self._watched or self.used)

    def forget(self, episodes: Iterable[Hashable]) -> None:
        for episode in episodes if self._episodes else ():
            self._episodes.pop(episode, None)

    def holds(self, episode: Hashable) -> list[Any]:
        """What the episode has left in each place that is `used`."""
        return self._episodes.get(episode, [])

    @contextmanager
    def calls(self) -> Iterator[None]:
        """Surround calls between which nothing else runs. The rule is left as it was found."""
        if not self._unwatched_calls and self._work >= self._size:
            # What changes between the rule's calls, such as a price that the environment sets,
            # is no memory.
            self._work -= self._size
            for number in self._changed():
                self._watched_given[number] = self._watched[number].read()
                self._set_outside.add(id(self._watched[number]))
        self._used_given = [place.read() for place in self.used]
        try:
            yield
        finally:
            self._write(self._used_given)

    def call(self, episode: Hashable, function: Callable[[], Any]) -> Any:
        if self.used:
            own = self.holds(episode)
            self._write([*own, *self._used_given[len(own) :]])
        try:
            return function()
        finally:
            self._work += self._work_a_call
            self._unwatched_calls += 1
            if self._work >= self._size:
                self._work -= self._size
                self._watch()
            if self.used:
                self._episodes[episode] = [place.read() for place in self.used]

    def watch_now(self) -> None:
        """Look for what the latest calls changed, if they were not watched, and undo it."""
        if self._unwatched_calls:
            with self.calls():
                self._unwatched_calls += 1
                self._watch()

    def _watch(self) -> None:
        is_late, self._unwatched_calls = self._unwatched_calls > 1, 0
        for number in reversed(self._changed()):
            place = self._watched[number]
            # A library's object may fill a cache on its first use, but a memory goes on changing.
            is_first_use = not place.is_users and id(place) not in self._changed_once
            if is_late and (is_first_use or id(place) in self._set_outside):
                self._changed_once.add(id(place))
                self._watched_given[number] = place.read()
                continue
            if place.write is None:
                raise RlriskError(
                    f"{self._source} keeps its memory in an iterator or a generator, which cannot "
                    "be wound back for each episode. Count the steps in a variable, or make the "
                    "iterator inside the rule, on its first call."
                )
            self.leaked |= is_late
            self.used.append(self._watched.pop(number))
            self._used_given.append(self._watched_given.pop(number))
            self._size -= place.size
            self._work_a_call = WORK_IF_IT_REMEMBERS if place.is_users else self._work_a_call

    def _changed(self) -> list[int]:
        pairs = enumerate(zip(self._watched, self._watched_given, strict=True))
        return [number for number, (place, given) in pairs if not same(place.read(), given)]

    def _write(self, readings: list[Any]) -> None:
        for place, reading in zip(self.used, readings, strict=True):
            assert place.write
            place.write(reading)
