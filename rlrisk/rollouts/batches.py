"""What rollouts return."""

from typing import Any, NamedTuple

from rlrisk.arrays import Bools, Floats, Ints
from rlrisk.objectives.outcomes import Outcomes


class Transitions(NamedTuple):
    """Trajectories laid end to end; number i stops before row `ends[i]`."""

    choices: Any
    """What the policy saw, in its own form, which has `take(rows, steps)`."""
    actions: Any
    rewards: Floats
    costs: Floats
    """One row for each limited cost."""
    states: Any
    """What the critic sees before each step."""
    last_states: Any
    ends: Ints
    terminal: Bools
    """False where a trajectory was only cut short, so that its last state still has a value."""
    probs: Floats | None = None
    """For a linear policy, μ of each of the `choices`."""
    scores: Floats | None = None
    """Each step's compatible feature, where the sampler keeps that in place of the choices."""

    @property
    def pairs(self) -> Ints:
        """On a table, the weight of each step's state and action."""
        blocks = self.choices.blocks
        return blocks[:: len(blocks) // len(self.rewards)] + self.actions[:, 0]


class Totals(NamedTuple):
    outcomes: Outcomes
    steps: int
    signals: dict[str, float]
    """Each signal's total, with "steps" (after any warm-up), "ended" (terminal states) and
    perhaps "weight cut" (the shares of their discounted weight that time limits cut off)."""
