"""Risk objectives: each is a value to maximise and any limits, as functions of the figures.

The *figures* of a policy are its mean, its variance, each limited cost and, where it is limited,
the CVaR, in that order. They may be floats, arrays or tensors, so autograd supplies every
method's chain rule. The mean and the CVaR are of rewards here, whatever the user's sign.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, Self

import numpy as np

from rlrisk.config.goals import ObjectiveSettings

OfFigures = Callable[..., Any]

# Keeps the root's slope finite at no variance, in units of the outcomes' spread squared.
VARIANCE_FLOOR = 1e-12
_PLACES = {"mean": 0, "variance": 1, "cvar": -1}


@dataclass(frozen=True)
class Limit:
    """A ceiling on the variance or a cost, or a floor under the mean or the CVaR."""

    quantity: str
    level: float
    unit: float
    name: str = ""
    number: int = 0
    """A cost's name, and its number among the limited costs."""
    centre: float = 0.0
    pull: float = 0.0
    """The limit is on the figure plus pull · (mean − centre)²."""

    @property
    def place(self) -> int:
        return _PLACES.get(self.quantity, 2 + self.number)

    @property
    def is_floor(self) -> bool:
        return self.quantity in ("mean", "cvar")

    @property
    def direction(self) -> int:
        """The sign of a change in the figure that makes things worse."""
        return -1 if self.is_floor else 1

    def excess(self, *figures: Any) -> Any:
        """Positive where the limit is broken."""
        strayed = self.pull and self.pull * (figures[0] - self.centre) ** 2
        return (figures[self.place] + strayed - self.level) / self._signed_unit

    def moved(self, excess: float) -> Self:
        """The limit that allows this much more."""
        return replace(self, level=self.level + excess * self._signed_unit)

    @property
    def _signed_unit(self) -> float:
        return self.direction * self.unit


@dataclass(frozen=True)
class Objective:
    value: OfFigures
    limits: tuple[Limit, ...] = ()

    def excesses(self, *figures: Any) -> list[Any]:
        return [limit.excess(*figures) for limit in self.limits]

    def excess(self, *figures: Any) -> Any:
        """That of the limit most broken. Tensors need there to be one limit at most."""
        return reduce(np.maximum, self.excesses(*figures)) if self.limits else 0.0 * figures[0]

    def moved(self, excess: float) -> Self:
        return replace(self, limits=tuple(limit.moved(excess) for limit in self.limits))

    def centred(self, mean: float, between_weight: float) -> Self:
        """With any limit on the variance put on the mean square distance from `mean` instead.

        That is never less, and under `average` it is linear in the occupancy measure. So no ridge
        of variance is left for a climb to slide over.
        """
        limits = (
            replace(each, centre=mean, pull=between_weight * (each.quantity == "variance"))
            for each in self.limits
        )
        return replace(self, limits=tuple(limits))


def make_objective(
    settings: ObjectiveSettings,
    sign: int,
    spread: float | None = None,
    constraints: Mapping[str, float] | None = None,
    cost_spreads: Sequence[float] = (),
) -> Objective:
    """Given the spreads of the outcomes and of the costs, values and limits have no units."""
    risk = _risk_objective(settings, sign, spread)
    costs = (
        Limit("cost", level, cost_spreads[number] if len(cost_spreads) else 1.0, name, number)
        for number, (name, level) in enumerate((constraints or {}).items())
    )
    return replace(risk, limits=(*risk.limits, *costs))


def _risk_objective(settings: ObjectiveSettings, sign: int, spread: float | None) -> Objective:
    """Section 3's objectives, and the CVaR limit that the paper leaves open."""
    unit = spread or 1.0
    floor = VARIANCE_FLOOR * unit**2
    neutral = Objective(lambda mean, *_: mean / unit)
    if settings.name == "variance-constrained":
        size = max(settings.bound, 1e-6 * unit**2) if spread else 1.0
        return replace(neutral, limits=(Limit("variance", settings.bound, size),))
    if settings.name == "cvar-constrained":
        return replace(neutral, limits=(Limit("cvar", sign * settings.bound, unit),))
    if settings.name == "min-variance":
        limits = () if settings.target is None else (Limit("mean", sign * settings.target, unit),)
        return Objective(lambda _, variance, *__: -variance / unit**2, limits)
    if settings.name == "mean-std":
        weight = settings.weight
        return Objective(
            lambda mean, variance, *_: (mean - weight * (variance + floor) ** 0.5) / unit
        )
    if settings.name == "sharpe":
        return Objective(lambda mean, variance, *_: mean / (variance + floor) ** 0.5)
    return neutral


def closeness_to(level: float, spread: float, between_weight: float) -> Objective:
    """Minus the mean square distance from `level`.

    The variance is the least such distance over all levels, so every efficient policy of the
    average criterion maximises this for some level, and it has no poor local optima there.
    """
    return Objective(
        lambda mean, variance, *_: -(variance + between_weight * (mean - level) ** 2) / spread**2
    )
