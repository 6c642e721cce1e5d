"""SplitMix64 (Steele, Lea and Flood, 2014). A stream is one uint64 in an array.

Streams are cheap to start, so every trajectory has its own. Two policies given the same seed
then meet the same random events: common random numbers.
"""

import math

import numpy as np

from rlrisk.arrays import Stream
from rlrisk.compiled.kernel import kernel


@kernel()
def _scramble(bits: np.uint64) -> np.uint64:
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@kernel()
def start_streams(world: Stream, chooser: Stream, seed: int, trajectory: int) -> None:
    """The simulator and the policy draw apart, so that neither shifts the other's numbers."""
    world[0] = _scramble(_scramble(np.uint64(seed)) + np.uint64(trajectory))
    chooser[0] = _scramble(~world[0])


@kernel()
def uniform(stream: Stream) -> float:
    """A number in [0, 1)."""
    stream[0] += np.uint64(0x9E3779B97F4A7C15)
    return np.int64(_scramble(stream[0]) >> np.uint64(11)) * 2.0**-53


@kernel()
def normal(stream: Stream) -> float:
    """A standard normal number, by the method of Box and Muller."""
    radius = math.sqrt(-2.0 * math.log(1.0 - uniform(stream)))
    return radius * math.cos(2.0 * math.pi * uniform(stream))


@kernel()
def poisson(stream: Stream, rate: float, prob_of_none: float) -> int:
    """By inversion, which takes one draw whatever the result. `prob_of_none` is exp(-rate)."""
    past_none = uniform(stream) - prob_of_none
    past_one = past_none - prob_of_none * rate
    term = prob_of_none * rate * rate * 0.5
    left = past_one - term
    # The likely counts are found without a branch, which the processor could not predict.
    count = (past_none > 0.0) + (past_one > 0.0)
    while left > 0.0 and term > 0.0:
        count += 1
        term *= rate / count
        left -= term
    return count
