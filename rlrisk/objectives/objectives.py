"""Risk objectives: each is a value to maximise and perhaps a limit, as functions of the moments.

They take floats, arrays or tensors alike, so autograd supplies every method's chain rule. The
mean is always of rewards here, whatever the user's sign.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from rlrisk.config.goals import ObjectiveSettings

OfMoments = Callable[[Any, Any], Any]

# Keeps the root's slope finite at no variance, in units of the outcomes' spread squared.
VARIANCE_FLOOR = 1e-12


@dataclass(frozen=True)
class Limit:
    """A ceiling on the variance, or a floor under the mean."""

    quantity: str
    level: float
    unit: float

    def excess(self, mean: Any, variance: Any) -> Any:
        """Positive where the limit is broken."""
        return (
            variance - self.level if self.quantity == "variance" else self.level - mean
        ) / self.unit

    def moved(self, excess: float) -> "Limit":
        """The limit that allows this much more."""
        shift = excess * self.unit * (1 if self.quantity == "variance" else -1)
        return Limit(self.quantity, self.level + shift, self.unit)


@dataclass(frozen=True)
class Objective:
    value: OfMoments
    limit: Limit | None = None

    def excess(self, mean: Any, variance: Any) -> Any:
        return self.limit.excess(mean, variance) if self.limit else 0.0 * mean


def make_objective(
    settings: ObjectiveSettings, sign: int, spread: float | None = None
) -> Objective:
    """Section 3's objectives. Given the outcomes' `spread`, values and limits have no units."""
    unit = spread or 1.0
    floor = VARIANCE_FLOOR * unit**2
    if settings.name == "variance-constrained":
        size = max(settings.bound, 1e-6 * unit**2) if spread else 1.0
        return Objective(lambda mean, _: mean / unit, Limit("variance", settings.bound, size))
    if settings.name == "min-variance":
        limit = None if settings.target is None else Limit("mean", sign * settings.target, unit)
        return Objective(lambda _, variance: -variance / unit**2, limit)
    if settings.name == "mean-std":
        weight = settings.weight
        return Objective(lambda mean, variance: (mean - weight * (variance + floor) ** 0.5) / unit)
    if settings.name == "sharpe":
        return Objective(lambda mean, variance: mean / (variance + floor) ** 0.5)
    return Objective(lambda mean, _: mean / unit)


def closeness_to(level: float, spread: float, between_weight: float) -> Objective:
    """Minus the mean square distance from `level`.

    The variance is the least such distance over all levels, so every efficient policy of the
    average criterion maximises this for some level, and it has no poor local optima there.
    """
    return Objective(
        lambda mean, variance: -(variance + between_weight * (mean - level) ** 2) / spread**2
    )
