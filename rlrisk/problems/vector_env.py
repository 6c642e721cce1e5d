"""A problem as many copies that are stepped together, which is how a network meets it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from rlrisk.arrays import Bools, Floats, Ints, Stream
from rlrisk.problems.spaces import Spaces


class Stepped(NamedTuple):
    signals: Floats
    """The reward, then the other signals."""
    terminal: Bools
    truncated: Bools
    """By a time limit: the state still has a future."""

    @classmethod
    def empty(cls, count: int, signals: int) -> "Stepped":
        return cls(np.zeros((count, signals)), np.zeros(count, bool), np.zeros(count, bool))


class GeneratorState(NamedTuple):
    identity: tuple[int, int]
    """The process and the place where the generator is kept."""
    digest: str


class VectorEnv(ABC):
    """Nothing resets by itself. Each call acts on some `rows`, and renews what they show."""

    waiting: Bools | None = None
    """For copies in lockstep, those whose next step will not count, as their episode is to come."""
    stream = ticks = 0
    """For the same, the stream of the latest reset of them all, and the ticks since."""

    def __init__(self, spaces: Spaces, count: int, state_size: int) -> None:
        self.spaces = spaces
        self.observations = np.zeros((count, len(spaces.levels)))
        self.masks = np.tile(spaces.existing, (count, 1))
        self.states = np.zeros((count, state_size))

    @abstractmethod
    def reset(self, rows: Ints, streams: Stream, states: Floats | None = None) -> None:
        """Each copy draws from its stream from now on. It goes to its row of any `states`."""

    @abstractmethod
    def step(self, rows: Ints, actions: Any) -> Stepped:
        """`actions` are in the form that `Spaces.actions` takes."""

    def restart(self) -> None:  # noqa: B027
        """Give up every open episode. The next `reset` then leaves no copy waiting."""

    def generators(self, row: int) -> dict[str, GeneratorState]:
        """The random generators that can be found in a copy that has been reset, by name."""
        return {}

    def close(self) -> None:  # noqa: B027
        """Release the copies now. Otherwise that happens when they are collected."""


@dataclass(frozen=True)
class Environment:
    source: str
    spaces: Spaces
    copies: Callable[[int, tuple[str, ...]], VectorEnv]
    """From how many, and the signals wanted."""
    count: int
    """How many copies to step together."""
    signals: tuple[str, ...] | None = None
    """None where any name can be asked for."""
    state_size: int = 0
    """0 where states can be neither saved nor set."""
    can_end: bool = True
    sign: int = 1
    measures: Mapping[str, tuple[str, str]] = field(default_factory=dict)
    model: None = None
    description: str = ""
    """One line on what was understood of the user's input."""
    doubts: Callable[[], tuple[str, ...]] = tuple
    """Tries the problem briefly, and gives each reason why its rollouts prove nothing."""
    observation_space: Callable[[], Any] | None = None
    """Gives Gymnasium's own space, where observations are more than a row of numbers."""
