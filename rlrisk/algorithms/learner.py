"""What the search needs of a learner."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

from rlrisk.algorithms.method import Update
from rlrisk.objectives.objectives import Objective
from rlrisk.optim.multiplier import Lagrangian


class Gains(NamedTuple):
    """Each scales that timescale's step."""

    actor: float = 1.0
    multiplier: float = 1.0


FULL_GAINS = Gains()


class Learner(Protocol):
    objective: Objective
    lagrangian: Lagrangian

    def batch_for(self, wanted: int) -> int:
        """The steps that an update should be given when about `wanted` are."""

    def update(
        self, steps: int, seed: int, progress: float = 0.0, gains: Gains = FULL_GAINS
    ) -> Update: ...

    def restart(self, multipliers: Sequence[float]) -> None:
        """Forget what described the old θ, after it has jumped."""

    def state_dict(self) -> dict[str, Any]: ...

    def load_state_dict(self, state: dict[str, Any]) -> None: ...
