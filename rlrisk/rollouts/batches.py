"""What rollouts return."""

from typing import NamedTuple

from rlrisk.arrays import Bools, Floats, Ints
from rlrisk.models.features import Features
from rlrisk.objectives.criteria import Outcomes


class Transitions(NamedTuple):
    """Trajectories laid end to end; number i stops before row `ends[i]`."""

    choices: Features
    """What the policy saw."""
    actions: Ints
    rewards: Floats
    states: Features
    """What the critic sees before each step."""
    last_states: Features
    ends: Ints
    terminal: Bools
    """False where a trajectory was only cut short, so that its last state still has a value."""


class Totals(NamedTuple):
    outcomes: Outcomes
    steps: int
    signals: dict[str, float]
    """Each signal's total, with "steps" (after any warm-up) and "ended" (terminal states)."""
