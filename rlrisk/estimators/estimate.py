"""What every estimator gives a learner."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor


class Units(NamedTuple):
    """Critics learn from (reward − mean) / std, so that no setting depends on the scale."""

    mean: float = 0.0
    std: float = 1.0


RAW_UNITS = Units()


@dataclass(frozen=True)
class Estimate:
    """A policy's statistics and their gradients, from one batch."""

    statistics: list[float]
    surrogate: Callable[[], Tensor]
    """One number a statistic, whose gradient in θ estimates the statistic's."""
    steps: int
    curves: dict[str, float]

    def differentiable(self, at: Sequence[float] | None = None) -> Tensor:
        """[statistic]: the estimates, or the values `at`, carrying the estimated gradients.

        Call `backward` on any function of them, and autograd applies its chain rule.
        """
        surrogate = self.surrogate()
        carrier = surrogate - surrogate.detach()
        return carrier + carrier.new_tensor(at or self.statistics)
