"""What each (state, action) pair of a table pays, from every sample of a run."""

import numpy as np

from rlrisk.arrays import Floats
from rlrisk.rollouts.batches import Transitions


class PooledRewards:
    """Under `average` the figures depend on rewards only through each pair's first two moments.

    No policy changes those, so they can be pooled over the run and stand in for a batch's own
    rewards. Rare large losses then stop drowning the gradient.
    """

    def __init__(self, pairs: int) -> None:
        self.sums = np.zeros((3, pairs))

    def absorb(self, batch: Transitions, rewards: Floats) -> tuple[Floats, Floats]:
        """The mean and the variance of the reward of each step's pair."""
        pair = batch.pairs
        for total, amounts in zip(self.sums, (None, rewards, rewards**2), strict=True):
            total += np.bincount(pair, amounts, len(total))
        mean, square = self.sums[1:] / np.maximum(self.sums[0], 1)
        return mean[pair], np.maximum(square - mean**2, 0.0)[pair]
