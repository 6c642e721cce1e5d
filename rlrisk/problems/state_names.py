"""From the name of a table's state to its number."""

from collections.abc import Collection, Sequence
from functools import cached_property

from rlrisk.arrays import Bools
from rlrisk.errors import RlriskError, suggestion
from rlrisk.readers.names import whole_spelling
from rlrisk.text import normal_name


class StateNames:
    """Looks states up by name. `source` names the table in messages."""

    def __init__(
        self, source: str, states: Sequence[str], terminal: Bools, dead_ends: Collection[int]
    ) -> None:
        self._source, self._terminal, self._dead_ends = source, terminal, dead_ends
        self._numbers = {name: number for number, name in enumerate(states)}

    @cached_property
    def _by_whole_spelling(self) -> dict[str, int]:
        return {whole_spelling(name): number for name, number in self._numbers.items()}

    def acting(self, name: str) -> int:
        """The number of a state in which there is a choice to make."""
        name, source = normal_name(name), self._source
        if (number := self._numbers.get(name)) is None:
            number = self._by_whole_spelling.get(whole_spelling(name))
        if number is None:
            raise RlriskError(f"{source} has no state '{name}'. {suggestion(name, self._numbers)}")
        if number in self._dead_ends:
            raise RlriskError(
                f"{source}: state '{name}' is a dead end: each action there is forbidden, or "
                "can lead to a state where all are. Name another, or allow an action."
            )
        if self._terminal[number]:
            raise RlriskError(f"{source}: state '{name}' is terminal. Name one with actions.")
        return number
