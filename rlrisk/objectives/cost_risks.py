"""Limits on the risk of a named cost C: its CVaR, or the chance that it passes a threshold.

Each is the mean of its `terms`, as in `tails.py`, but in the cost's own sign:

    CVaR    min over ν of  E[ν + (C − ν)⁺ / level]
    chance  E 1[C > ν], where ν is the user's threshold
"""

import math
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from rlrisk.arrays import Floats
from rlrisk.objectives.tails import Chance, Tail

# While fewer outcomes than this share are under a threshold, training uses an easier one.
FEWEST_UNDER = 0.2


@dataclass(frozen=True)
class CostRisk:
    """A ceiling of `bound` on a statistic of the cost that is named `cost`."""

    name: ClassVar[str]
    """Its key in results."""
    cost: str
    bound: float

    @property
    def title(self) -> str:
        raise NotImplementedError

    def best_threshold(self, draws: Floats) -> float:
        """The ν at which the mean of the `terms` is the statistic of these outcomes."""
        raise NotImplementedError

    def terms(self, draws: Floats, threshold: float) -> Floats:
        raise NotImplementedError

    def of_normal(self, means: Floats, stds: Floats, threshold: float) -> Floats:
        """The expected `terms` of normal outcomes."""
        raise NotImplementedError

    def for_training(self, draws: Floats, power: float) -> tuple[Self, float]:
        """A risk and a ν that give a gradient at these outcomes. `power` < 1 widens a tail."""
        raise NotImplementedError


@dataclass(frozen=True)
class CostCvar(CostRisk):
    """The mean of the highest `level` of the cost's outcomes."""

    name = "cvar"
    level: float

    @property
    def title(self) -> str:
        return f"{100 * self.level:g}% CVaR of {self.cost}"

    def best_threshold(self, draws: Floats) -> float:
        return -Tail(self.level).threshold(-draws)

    def terms(self, draws: Floats, threshold: float) -> Floats:
        return -Tail(self.level).terms(-draws, -threshold)

    def of_normal(self, means: Floats, stds: Floats, threshold: float) -> Floats:
        z = _scores(means - threshold, stds)
        density = np.exp(-z * z / 2) / math.sqrt(2 * math.pi)
        return threshold + ((means - threshold) * _normal_cdf(z) + stds * density) / self.level

    def for_training(self, draws: Floats, power: float) -> tuple[Self, float]:
        """Widen the tail.

        A policy that meets the limit has its VaR under the bound, so ν is kept there.
        """
        wide = replace(self, level=self.level**power)
        return wide, min(wide.best_threshold(draws), self.bound)


@dataclass(frozen=True)
class CostChance(CostRisk):
    """The probability of an outcome strictly above `threshold`."""

    name = "chance"
    threshold: float

    @property
    def title(self) -> str:
        return f"P({self.cost} > {self.threshold:g})"

    def best_threshold(self, draws: Floats) -> float:
        return self.threshold

    def terms(self, draws: Floats, threshold: float) -> Floats:
        return Chance(-threshold).terms(-draws, 0.0)

    def of_normal(self, means: Floats, stds: Floats, threshold: float) -> Floats:
        return _normal_cdf(_scores(means + Chance(-threshold).edge, stds))

    def for_training(self, draws: Floats, power: float) -> tuple[Self, float]:
        """Raise the threshold while few outcomes lie under it.

        If nearly every outcome passes the threshold, only the lowest show the way to it.
        """
        low = np.quantile(draws, min(FEWEST_UNDER, 1 - self.bound), method="inverted_cdf")
        lower = draws[draws < low]
        return self, max(self.threshold, float(lower.max() if lower.size else low))


def _scores(differences: Floats, stds: Floats) -> Floats:
    """Divide differences by their stds, up to ±10, so that a std may be 0."""
    return differences / np.maximum(stds, np.abs(differences) / 10 + np.finfo(float).tiny)


def _normal_cdf(scores: Floats) -> Floats:
    # Loading a table's policy imports this file, and must not wait for SciPy.
    from scipy import special

    return special.ndtr(scores)
