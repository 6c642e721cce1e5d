"""Statistics of the outcome G that look at its losses. Each is an expected utility of G.

    CVaR                  max over ν of  E[ν − (ν − G)⁺ / level]  (Rockafellar and Uryasev, 2000)
    certainty equivalent  max over ν of  E[ν + (1 − exp(−a(G − ν))) / a]
    chance                E 1[G < t]

At the best ν, the `threshold`, the derivative in ν is 0. So with ν held still each is the plain
mean of its `terms`, whose gradient any estimator can find. G is a reward, whatever the user's sign.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from rlrisk.arrays import Floats

REPORTED_LEVEL = 0.05
DRAWS_IN_TAIL, MOST_DRAWS = 20, 20_000
# Sums of decimals miss a threshold that they should equal by about this share of their size.
TIE = 1e-12
# Far beyond the threshold one outcome's term would overflow. Its gradient still points the way.
LARGEST_EXPONENT = 300.0


@dataclass(frozen=True)
class Risk:
    """The one statistic of the outcome's losses that a run needs, beside its mean and variance."""

    name: ClassVar[str]
    """Its key in results."""
    is_reward: ClassVar[bool] = False
    """Whether it is in the reward's units, and so takes the user's sign."""

    def threshold(self, draws: Floats, probs: Floats | None = None) -> float:
        """The best ν for these outcomes, which are equally likely without `probs`."""
        return 0.0

    def terms(self, draws: Floats, threshold: float) -> Floats:
        """One term an outcome, of any shape. Their mean is the statistic."""
        raise NotImplementedError

    def standardised(self, shift: float, scale: float) -> Self:
        """The same for outcomes that are given as (G − shift) / scale."""
        raise NotImplementedError

    def of(self, values: Floats, probs: Floats) -> float:
        return float(probs @ self.terms(values, self.threshold(values, probs)))


@dataclass(frozen=True)
class Tail(Risk):
    """The CVaR: the mean of the worst `level` of outcomes. Its threshold is the VaR."""

    name, is_reward = "cvar", True
    level: float
    floor: float = -math.inf
    """A limit on the CVaR. The VaR of any policy that meets it is at least as high, so ν can be
    kept above it. That keeps a gradient while the whole tail sits on the one worst outcome."""

    def threshold(self, draws: Floats, probs: Floats | None = None) -> float:
        level = self.level if probs is None else self.level * (1 - TIE)
        quantile = np.quantile(draws, level, method="inverted_cdf", weights=probs)
        return max(float(quantile), self.floor)

    def terms(self, draws: Floats, threshold: float) -> Floats:
        return threshold - np.maximum(threshold - draws, 0.0) / self.level

    def standardised(self, shift: float, scale: float) -> Self:
        return replace(self, floor=(self.floor - shift) / scale)


@dataclass(frozen=True)
class Chance(Risk):
    """The probability of an outcome strictly below `bar`."""

    name = "chance"
    bar: float
    rounding: float = 0.0
    """How far below the bar an outcome may be and still count as on it."""

    @property
    def edge(self) -> float:
        return self.bar - (self.rounding or TIE * max(abs(self.bar), 1e-3))

    def terms(self, draws: Floats, threshold: float) -> Floats:
        return (draws < self.edge).astype(np.float64)

    def standardised(self, shift: float, scale: float) -> Self:
        return replace(self, bar=(self.edge - shift) / scale, rounding=1e-9)


@dataclass(frozen=True)
class Entropic(Risk):
    """The certainty equivalent under exponential utility, −log E exp(−aG) / a."""

    name, is_reward = "certainty_equivalent", True
    aversion: float

    def threshold(self, draws: Floats, probs: Floats | None = None) -> float:
        worst = draws.min() if probs is None else draws[probs > 0].min()
        exponents = -self.aversion * np.maximum(draws - worst, 0.0)
        # Near risk neutrality the logarithm's argument is close to 1.
        if (less_one := np.average(np.expm1(exponents), weights=probs)) > -0.5:
            return float(worst - np.log1p(less_one) / self.aversion)
        return float(worst - np.log(np.average(np.exp(exponents), weights=probs)) / self.aversion)

    def terms(self, draws: Floats, threshold: float) -> Floats:
        exponents = np.minimum(self.aversion * (threshold - draws), LARGEST_EXPONENT)
        return threshold - np.expm1(exponents) / self.aversion

    def standardised(self, shift: float, scale: float) -> Self:
        return replace(self, aversion=self.aversion * scale)

    def of(self, values: Floats, probs: Floats) -> float:
        return self.threshold(values, probs)


@dataclass(frozen=True)
class Utility(Risk):
    """The expectation of any function, which takes and gives arrays."""

    name = "expected_utility"
    function: Callable[[Floats], Floats]

    def terms(self, draws: Floats, threshold: float) -> Floats:
        return self.function(draws)

    def standardised(self, shift: float, scale: float) -> Self:
        return replace(self, function=lambda draws: self.function(shift + scale * draws))


class RecentTail:
    """Thresholds from enough recent draws: one small batch's own would flatter its statistic."""

    def __init__(self, tail: Risk) -> None:
        level = tail.level if isinstance(tail, Tail) else REPORTED_LEVEL
        self.tail, self.draws = tail, np.empty(0)
        self._kept = min(math.ceil(DRAWS_IN_TAIL / level), MOST_DRAWS)

    def threshold(self, draws: Floats) -> float:
        pooled = np.r_[self.draws, draws.ravel()]
        self.draws = pooled[-self._kept :]
        return self.tail.threshold(pooled)
