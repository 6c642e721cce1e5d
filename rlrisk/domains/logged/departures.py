"""One test for many premises: within a stratum, does a score depend on which bin a row is in?

Scores are bounded and Bennett's inequality gives the chance, so that neither heavy tails nor rare
events nor strata of a few rows make luck look like a finding.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from rlrisk.arrays import Floats, Ints
from rlrisk.domains.logged.reading import Steps

# In mean absolute deviations: where a score is clipped, and where an amount counts as extreme.
CLIP, EXTREME = 4.0, 8.0
# The commonest strata are also tested alone, since their changes may cancel or be diluted.
STRATA_ALONE = 24


class Strata:
    """Groups of rows that the model takes to be alike, numbered from the commonest."""

    def __init__(self, keys: Ints) -> None:
        if keys.max() > 4 * len(keys):
            keys = np.unique(keys, return_inverse=True)[1]
        sizes = np.bincount(keys)
        order = np.argsort(-sizes, kind="stable")
        self.of_row, self.sizes = order.argsort()[keys], sizes[order][: np.count_nonzero(sizes)]

    def means(self, values: Floats) -> Floats:
        """The mean of each row's stratum."""
        return (np.bincount(self.of_row, values) / self.sizes)[self.of_row]

    def centred(self, values: Floats) -> Floats:
        deviations = values - self.means(values)
        # A stratum of equal values must not be left with its rounding errors.
        return np.where(abs(deviations) > 1e-9 * abs(values), deviations, 0.0)

    def scaled(self, values: Floats) -> Floats:
        """Deviations from the stratum's mean, in its mean absolute deviations."""
        deviations = self.centred(values)
        return deviations / np.maximum(self.means(abs(deviations)), 1e-300)


class Score(NamedTuple):
    subject: str
    values: Floats
    """Centred in each stratum."""


def outcome_scores(steps: Steps, pairs: Strata) -> Iterator[Score]:
    """Scores of all that the model says depends only on the state and the action."""
    names = [steps.payoff_name, *(f"cost '{name}'" for name in steps.cost_names)]
    for name, amounts in zip(names, steps.amounts.T, strict=True):
        scaled = pairs.scaled(amounts)
        if scaled.any():
            clipped = pairs.centred(scaled.clip(-CLIP, CLIP))
            yield Score(f"the mean {name}", clipped)
            yield Score(f"the spread of the {name}", pairs.centred(clipped**2))
            yield Score(
                f"the rate of extremes in the {name}", pairs.centred(1.0 * (abs(scaled) > EXTREME))
            )
    state, _, following = steps.indices.T
    moves = Strata(pairs.of_row * len(steps.states) + following)
    if len(moves.sizes) > len(pairs.sizes):
        # The next state's mean reward shows a turn for the worse. Other changes show in how
        # usual the move is, or in an arbitrary number for the state. Its own number would not do,
        # as that says when it was first met.
        rows = np.bincount(state, minlength=len(steps.states)).clip(min=1)
        worth = np.bincount(state, steps.amounts[:, 0], len(rows)) / rows
        for values in (worth[following], np.sin(following), 1.0 * moves.sizes[moves.of_row]):
            yield Score("the next state", pairs.centred(pairs.scaled(values).clip(-CLIP, CLIP)))


class Departure(NamedTuple):
    chance: float
    """A bound on the chance of so large a departure by luck, over all that were tried."""
    first: int
    end: int
    """The departure is in the bins from `first` up to `end`."""


class Bins:
    """Tests every run of neighbouring bins against the rest."""

    def __init__(self, strata: Strata, bins: Ints) -> None:
        self.strata, self.bins, self.count = strata, bins, int(bins.max()) + 1
        self.groups = min(len(strata.sizes), STRATA_ALONE + 1)
        self.cells = np.minimum(strata.of_row, self.groups - 1) * self.count + bins
        self.first, self.end = np.triu_indices(self.count + 1, 1)

    def departure(self, score: Floats) -> Departure:
        variances = np.bincount(self.strata.of_row, score**2) / (self.strata.sizes - 1).clip(min=1)
        sums, inside = (self._in_runs(each) for each in (score, variances[self.strata.of_row]))
        whole = inside.max(axis=1, keepdims=True)
        variance = inside * (1 - inside / np.maximum(whole, 1e-300))
        # A run's sum is minus that of the other rows. The smaller side has the skewed one.
        sums = np.where(2 * inside > whole, -sums, sums)
        largest = np.where(sums > 0, score.max(), -score.min())
        tested = (variance > 1e-9 * whole) & (largest > 0)
        if not tested.any():
            return Departure(1.0, 0, 0)
        expected = variance[tested] / largest[tested] ** 2
        excess = abs(sums[tested]) / largest[tested]
        exponent = special.kl_div(expected + excess, expected)
        # Of runs that tell the same, the shortest is the one to name.
        runs = np.nonzero(tested)[1]
        run = runs[(exponent * (1 - 1e-6 * (inside / whole.clip(1e-300))[tested])).argmax()]
        chance = tested.sum() * np.exp(-exponent.max())
        return Departure(float(chance), int(self.first[run]), int(self.end[run]))

    def _in_runs(self, values: Floats) -> Floats:
        """Sums [group, run]. The last group is all strata together."""
        table = np.bincount(self.cells, values, self.groups * self.count).reshape(self.groups, -1)
        if self.groups > 1:
            table = np.vstack([table, table.sum(axis=0)])
        running = np.pad(table.cumsum(axis=1), ((0, 0), (1, 0)))
        return running[:, self.end] - running[:, self.first]
