"""What the trainer needs of a learner."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from rlrisk.algorithms.method import Update
from rlrisk.arrays import Floats
from rlrisk.estimators.pilot import Pilot
from rlrisk.objectives.objectives import Objective
from rlrisk.objectives.outcomes import Outcomes
from rlrisk.optim.lagrangian import Lagrangian
from rlrisk.optim.multiplier import Multiplier
from rlrisk.optim.timescale import Timescale
from rlrisk.rollouts.sampler import Sampler


class Learner(ABC):
    """Improves a sampler's policy for an objective, one batch at a time.

    A `Trainer` may replace `objective` between updates, to aim inside the limits or at a level.
    """

    updates = 800
    """About how many updates a run should make."""
    actor: Timescale | None = None

    def __init__(
        self,
        sampler: Sampler,
        objective: Objective,
        multipliers: Sequence[Multiplier] | None,
        smoothing: float = 0.0,
    ) -> None:
        self.sampler, self.policy = sampler, sampler.policy
        self.objective = objective.under(sampler.criterion)
        self.lagrangian = Lagrangian(self.objective.constraints, multipliers, smoothing)

    @abstractmethod
    def update(self, steps: int, seed: int, progress: float = 0.0) -> Update:
        """Learn from about `steps` new transitions, and give their `mean` and `variance`.

        Each update needs a new `seed`. `progress` runs from 0 to 1, and drives the schedules.
        """

    @abstractmethod
    def batch_for(self, wanted: int) -> int:
        """The steps that an update should be given when about `wanted` are."""

    @abstractmethod
    def calibrate(self, pilot: Pilot, outcomes: Outcomes | None) -> None:
        """Take in the size of the first policy's outcomes. A resumed run has only the `pilot`."""

    @abstractmethod
    def parts(self) -> dict[str, Any]:
        """Everything with a `state_dict` that is to be saved, but the policy and the Lagrangian."""

    @property
    def episode_steps(self) -> float:
        """The mean length of an episode as far as it is known, where episodes end."""
        return 0.0

    @property
    def saw_outcomes(self) -> bool:
        """False while it has learned only from episodes that have not ended."""
        return True

    def restart(self, multipliers: Sequence[float]) -> None:
        """Forget what described the old θ, after it has jumped."""
        if self.actor:
            self.actor.forget()
        self.lagrangian.restart(multipliers)

    def mixtures(self, seed: int) -> list[Floats]:
        """Further values of θ for the final check, each like a stretch of the latest policies."""
        return []

    def inherit(self, state: dict[str, Any]) -> None:  # noqa: B027
        """Keep what still helps from the state of a run with the same problem and limits."""

    def state_dict(self) -> dict[str, Any]:
        """Everything but the policy."""
        parts = self.parts() | {"lagrangian": self.lagrangian}
        return {name: part.state_dict() for name, part in parts.items()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name, part in (self.parts() | {"lagrangian": self.lagrangian}).items():
            part.load_state_dict(state[name])
