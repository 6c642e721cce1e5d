"""A simulator, with what is needed to talk about it in the user's terms."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from rlrisk.arrays import Floats
from rlrisk.problems.model import TabularModel
from rlrisk.problems.simulator import Simulator


@dataclass(frozen=True)
class Problem:
    simulator: Simulator
    sign: int
    """1 if the user speaks of rewards, -1 if of costs. Inside, everything is a reward."""
    encode_state: Callable[[Any], Floats]
    action_names: Callable[[Floats], Sequence[str]]
    """The legal choices of a head in an encoded state."""
    model: TabularModel | None = None
    measures: Mapping[str, tuple[str, str]] = field(default_factory=dict)
    """Extra statistics for the report: the total of one signal over another's, or over "steps"."""
    description: str = ""
    """One line on what was read from the user's input."""
