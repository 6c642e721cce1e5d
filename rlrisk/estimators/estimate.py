"""What every estimator gives a learner."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from torch import Tensor

from rlrisk.arrays import Floats
from rlrisk.objectives.objectives import OfFigures
from rlrisk.rollouts.batches import Transitions


class Units(NamedTuple):
    """Critics learn from (reward − centre) / spread, so that no setting depends on the scale."""

    centre: float = 0.0
    spread: float = 1.0


class Scored(NamedTuple):
    """Σ advantages[i]·∇log μ over the batch estimates the gradient of figure i."""

    batch: Transitions
    advantages: Floats
    improve_critic: Callable[[], None]


@dataclass(frozen=True)
class Estimate:
    figures: list[float]
    surrogate: Callable[[], Tensor]
    """One number a figure, whose gradient in θ estimates the figure's."""
    steps: int
    curves: dict[str, float] = field(default_factory=dict)
    hessian: Callable[[OfFigures], Tensor] | None = None
    """The estimated Hessian in θ of a function of the figures."""
    scored: Scored | None = None


class Estimator(Protocol):
    fixed_batch: bool
    """Whether the settings fix the size of a batch, so that `steps` is ignored."""

    @property
    def smallest_batch(self) -> int: ...

    def estimate(self, steps: int, seed: int, progress: float) -> Estimate: ...

    def state_dict(self) -> dict[str, Any]: ...

    def load_state_dict(self, state: dict[str, Any]) -> None: ...
