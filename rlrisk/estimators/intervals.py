"""Confidence intervals for the mean of independent, possibly skewed, terms."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from rlrisk.arrays import Floats

CONFIDENCE = 0.95
UNSEEN_REACH = 2.0


class Interval(NamedTuple):
    estimate: float
    low: float
    high: float

    def signed(self, sign: int) -> "Interval":
        """Of the quantity times `sign`."""
        estimate, *ends = (sign * each + 0.0 for each in self)
        return Interval(estimate, *sorted(ends))

    def extended(self, change: float) -> "Interval":
        """With one end moved outwards, on the side of `change` and by its size."""
        return Interval(self.estimate, self.low + min(change, 0.0), self.high + max(change, 0.0))


def mean_interval(terms: Floats, confidence: float = CONFIDENCE) -> Interval:
    """Student's interval, stretched on the side of the skew by Hall's (1992) transformation.

    A variance is a mean of squares, which are always skewed; Student's interval alone then
    lies too low too often.
    """
    count, mean = len(terms), float(terms.mean())
    deviations = terms - mean
    largest = float(np.abs(deviations).max())
    if largest == 0:
        return Interval(mean, mean, mean)
    deviations /= largest
    std = math.sqrt(deviations @ deviations / (count - 1))
    lean = float(deviations**2 @ deviations) / (6 * count**1.5 * std**3)
    quantile = float(special.stdtrit(count - 1, (1 + confidence) / 2))

    def stretched(t: float) -> float:
        if abs(lean) < 1e-9:
            return t
        return (math.cbrt(1 + 6 * lean * (t - lean)) - 1) / (2 * lean)

    error = largest * std / math.sqrt(count)
    below, above = max(quantile, stretched(quantile)), max(quantile, -stretched(-quantile))
    return Interval(mean, mean - below * error, mean + above * error)


def cautious_upper_bound(terms: Floats, confidence: float) -> float:
    """The top of `mean_interval`, as if one more term had come that is larger than any seen.

    With a heavy tail an interval misses when the sample lacks the large terms, and then looks
    calm. benchmarks/verdicts.py measures how often this one does.
    """
    return mean_interval(np.r_[terms, beyond_largest(terms)], confidence).high


def beyond_largest(terms: Floats) -> float:
    """The largest term plus twice its lead over the √n-th, which is small for a light tail."""
    rank, largest = max(math.isqrt(len(terms)), 2), terms.max()
    return float(largest + UNSEEN_REACH * (largest - np.partition(terms, -rank)[-rank]))


def quantile_interval(draws: Floats, level: float) -> Interval:
    """Woodruff's (1952): an interval for the share below the quantile, read back as quantiles.

    The columns of `draws` are independent. The rows within one need not be.
    """
    quantile = np.quantile(draws, level, method="inverted_cdf")
    count = draws.shape[1]
    # Ties at the quantile would hide the variance that independent draws are known to have.
    std = max((draws <= quantile).mean(0).std(), math.sqrt(level * (1 - level) / len(draws)))
    reach = special.stdtrit(count - 1, (1 + CONFIDENCE) / 2) * std / math.sqrt(count)
    ends = np.quantile(draws, np.clip([level - reach, level + reach], 0, 1), method="inverted_cdf")
    return Interval(float(quantile), *ends.tolist())
