"""Calling a user's rule, and reading the states and actions that it names."""

import inspect
import math
import re
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property, lru_cache, partial
from numbers import Real
from typing import Any

import numpy as np

from rlrisk.errors import RlriskError, listing
from rlrisk.readers.names import as_numbers
from rlrisk.runs.rules.memory import Memory
from rlrisk.settings.references import resolve
from rlrisk.text import normal_name

EXTRAS = ("stage", "accumulated", "mask")
# Probabilities may be rounded as in 0.33, 0.33, 0.33.
MOST_ROUNDING = 0.011
# Before three digits a comma might separate thousands.
_DECIMAL_COMMA = re.compile(r"-?\d+,(?!\d{3}$)\d+")


class Fault(Exception):
    """What is wrong with one answer. The caller adds where it was given."""


class Function:
    """A rule that is a function. It is imported when first needed."""

    def __init__(self, reference: str, folder: str | None) -> None:
        self.reference, self.folder = reference, folder
        self.source = f"The rule {reference.partition('#')[0]}"

    @cached_property
    def call(self) -> Callable[..., Any]:
        return resolve(self.reference, "algorithm.rule", self.folder)

    @cached_property
    def extras(self) -> tuple[str, ...]:
        """Those of EXTRAS that it has arguments for, after the observation."""
        try:
            names = list(inspect.signature(self.call).parameters)[1:]
        except (TypeError, ValueError):
            return ()
        return tuple(name for name in EXTRAS if name in names)

    @cached_property
    def memory(self) -> Memory:
        return Memory(self.call, self.source)

    @contextmanager
    def episode(self) -> Iterator[None]:
        """Surround calls that share one memory, which begins as the rule was given."""
        self.memory.forget([None])
        with self.memory.calls():
            yield
        self.memory.watch_now()

    def __call__(self, observation: Any, episode: Hashable = None, **extras: Any) -> Any:
        """Ask the rule, inside `memory.calls` or `episode`."""
        call, wanted = self.call, {name: extras[name] for name in self.extras}
        try:
            if not self.memory.is_possible:
                return call(observation, **wanted)
            return self.memory.call(episode, partial(call, observation, **wanted))
        except RlriskError:
            raise
        except Exception as error:  # The user's code may raise anything.
            raise Fault(f"it raised {type(error).__name__}: {error}") from None


def number_in(name: str) -> Any:
    """The number, or the tuple of numbers, that a name spells. Otherwise None."""
    if (rows := as_numbers([name])) is None:
        return None
    numbers = tuple(int(each) if each.is_integer() else each for each in rows[0].tolist())
    return numbers if len(numbers) > 1 else numbers[0]


def plain(value: Any) -> Any:
    """An array or a tensor as Python's own numbers, and a list of one as its entry."""
    value = value.tolist() if hasattr(value, "tolist") else value
    while isinstance(value, list | tuple) and len(value) == 1:
        value = value[0]
    return tuple(value) if isinstance(value, list) else value


def brief(value: Any) -> str:
    text = " ".join(repr(plain(value)).split())
    return text if len(text) <= 80 else f"{text[:79]}…"


class Names:
    """Finds a name's place by its text or, where that is not in doubt, by its value: 3.0 is 3."""

    def __init__(self, names: Sequence[str], or_places: bool = False) -> None:
        """With `or_places`, names that are no numbers may also be given as 0, 1 and so on."""
        self.names, self.or_places = names, or_places
        self._places = {name: place for place, name in enumerate(names)}
        self._found = lru_cache(maxsize=100_000, typed=True)(self._find)

    @cached_property
    def _by_value(self) -> dict[Any, int | None]:
        places: dict[Any, int | None] = {}
        for place, name in enumerate(self.names):
            if (value := number_in(name)) is not None:
                places[value] = None if value in places else place
        return places or {place: place for place in range(len(self.names) * self.or_places)}

    def find(self, given: Any) -> int | None:
        try:
            return self._found(given)
        except TypeError:  # It cannot be hashed.
            return self._find(given)

    def _find(self, given: Any) -> int | None:
        given = plain(given)
        text = normal_name(str(given))
        # policy.csv puts an apostrophe before what a spreadsheet would take for a formula.
        for spelling in (text, text.removeprefix("'")):
            if spelling in self._places:
                return self._places[spelling]
        place = self._by_value.get(int(given) if isinstance(given, bool) else number_in(text))
        if place is None and _DECIMAL_COMMA.fullmatch(text):
            return self._by_value.get(number_in(text.replace(",", ".")))
        return place


def weighted(answer: Any) -> list[tuple[Any, float]]:
    """An action, or a mapping of actions to probabilities, as the actions that may be taken."""
    if isinstance(answer, int | str) or not isinstance(answer, Mapping):
        return [(answer, 1.0)]
    probs = [plain(each) for each in answer.values()]
    if not all(isinstance(each, Real) and 0 <= float(each) < math.inf for each in probs):
        raise Fault(f"it gave {brief(answer)}, whose values are not all probabilities")
    if abs((total := sum(probs)) - 1) > MOST_ROUNDING:
        raise Fault(f"its probabilities sum to {total:g}, and should sum to 1")
    return [(action, prob / total) for action, prob in zip(answer, probs, strict=True) if prob]


def illegal(action: Any, legal: Iterable[Any]) -> Fault:
    return Fault(f"the action {brief(action)} is not legal there. Choose from: {listing(legal)}")


def as_probs(answer: Any, actions: Names, legal: np.ndarray) -> np.ndarray:
    """An answer as a probability for each of `actions`, of which only the `legal` may be taken."""
    probs = np.zeros(len(legal))
    for action, prob in weighted(answer):
        if (place := actions.find(action)) is None or not legal[place]:
            raise illegal(action, (actions.names[each] for each in np.flatnonzero(legal).tolist()))
        probs[place] += prob
    return probs
