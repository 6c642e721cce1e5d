"""Confidence intervals for the mean of independent, possibly skewed, terms."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from rlrisk.arrays import Floats

CONFIDENCE = 0.95


class Interval(NamedTuple):
    estimate: float
    low: float
    high: float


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
    spread = math.sqrt(deviations @ deviations / (count - 1))
    lean = float(np.mean((deviations / spread) ** 3)) / (6 * math.sqrt(count))
    quantile = float(special.stdtrit(count - 1, (1 + confidence) / 2))

    def stretched(t: float) -> float:
        if abs(lean) < 1e-9:
            return t
        return (math.cbrt(1 + 6 * lean * (t - lean)) - 1) / (2 * lean)

    error = largest * spread / math.sqrt(count)
    below, above = max(quantile, stretched(quantile)), max(quantile, -stretched(-quantile))
    return Interval(mean, mean - below * error, mean + above * error)
