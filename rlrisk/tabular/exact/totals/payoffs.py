"""The function of the final total whose expectation an objective needs, as a penalty.

Each takes z, the total so far less a level, and what is known of the total still to come.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from rlrisk.arrays import Floats
from rlrisk.objectives.tails import LARGEST_EXPONENT


@dataclass(frozen=True)
class Penalty:
    """No penalty, and the base of the others."""

    level: float = 0.0
    slope: ClassVar[float] = 0.0
    """Its slope where the total is sure to end below the level, if it `settles`."""
    settles: ClassVar[bool] = False
    """Whether it is linear on each side of the level."""

    def at(self, z: Floats) -> Floats:
        return np.zeros_like(z)

    def expected(self, z: Floats, mean: Floats, std: Floats, low: Floats, high: Floats) -> Floats:
        """A cautious value, given the statistics and the range of the remaining total."""
        return (self.at(z + mean - std) + self.at(z + mean + std)) / 2

    def least(self, z: Floats, best_mean: Floats, high: Floats) -> Floats:
        """A lower bound under any policy. Jensen's inequality gives it if convex and falling."""
        return self.at(z + best_mean)


@dataclass(frozen=True)
class Square(Penalty):
    """z², or with `side` −1 its negative."""

    side: int = 1

    def at(self, z: Floats) -> Floats:
        return self.side * z**2


class Shortfall(Penalty):
    slope, settles = -1.0, True

    def at(self, z: Floats) -> Floats:
        return np.maximum(-z, 0.0)

    def expected(self, z: Floats, mean: Floats, std: Floats, low: Floats, high: Floats) -> Floats:
        scarf = (np.hypot(z + mean, std) - z - mean) / 2
        return np.where(z + high <= 0, -z - mean, np.minimum(scarf, self.at(z + low)))


class Below(Penalty):
    settles = True

    def at(self, z: Floats) -> Floats:
        return (z < 0).astype(np.float64)

    def expected(self, z: Floats, mean: Floats, std: Floats, low: Floats, high: Floats) -> Floats:
        cantelli = std**2 / np.maximum(std**2 + (z + mean) ** 2, 1e-300)
        return np.where(z + mean < 0, 1.0, cantelli * self.at(z + low))

    def least(self, z: Floats, best_mean: Floats, high: Floats) -> Floats:
        return self.at(z + high)


@dataclass(frozen=True)
class Exponential(Penalty):
    aversion: float = 1.0

    def at(self, z: Floats) -> Floats:
        return np.expm1(np.minimum(-self.aversion * z, LARGEST_EXPONENT)) / self.aversion


@dataclass(frozen=True)
class Disutility(Penalty):
    utility: Callable[[Floats], Floats] = np.positive

    def at(self, z: Floats) -> Floats:
        return -np.asarray(self.utility(z), np.float64) if len(z) else z
