"""Fresh rollouts of a saved policy, and the terms whose means estimate its statistics."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from rlrisk.arrays import Floats
from rlrisk.estimators.intervals import mean_interval
from rlrisk.objectives.criteria import Criterion
from rlrisk.objectives.objectives import Constraint
from rlrisk.objectives.outcomes import Outcomes
from rlrisk.objectives.tails import Tail
from rlrisk.rollouts.batches import Totals
from rlrisk.rollouts.chains import WARM_UP_SEGMENTS, measure_chains
from rlrisk.rollouts.measuring import measure, summed_signals
from rlrisk.rollouts.sampler import Sampler

# How often chains in their steady state are taken to drift, in each direction.
FALSE_ALARMS = 0.005
# Between neighbouring segments. Below it, the warm-up is at least five times the chain's memory.
MOST_CORRELATION = 0.3
# A mean that drifts by this many widths of its interval is far from its steady state.
UNSETTLED = 3.0


class Drift(NamedTuple):
    """How a statistic moves along the chains."""

    change: float = 0.0
    """Of a fitted line, over the part that is measured."""
    significant: bool = False
    persistent: bool = False
    """Whether a segment resembles the one before it, so that the start may still matter."""


@dataclass(frozen=True)
class Sample:
    criterion: Criterion
    totals: Totals
    segments: Sequence[Outcomes] = ()
    """Under `average`, the chains piece by piece, with their warm-up."""

    @property
    def trajectories(self) -> int:
        return len(self.totals.outcomes.values)

    @property
    def chain_steps(self) -> int:
        return self.totals.steps // self.trajectories

    @property
    def unended(self) -> int:
        """The episodes that were cut at `max_steps`."""
        return self.criterion.unended(self.trajectories, self.totals.signals["ended"])

    @cached_property
    def value_at_risk(self) -> float:
        return Tail(self.criterion.tail_level).threshold(self.totals.outcomes.draws)

    @cached_property
    def cost_thresholds(self) -> list[float]:
        return self.totals.outcomes.cost_thresholds(self.criterion)

    @cached_property
    def terms(self) -> Floats:
        """[statistic, trajectory], for the mean reward, the variance, each cost and its risks.

        The CVaR follows, and any other statistic of the tail that the goal needs comes last.
        """
        return self._terms(self.totals.outcomes)

    def _terms(self, outcomes: Outcomes) -> Floats:
        reported = replace(self.criterion, tail=Tail(self.criterion.tail_level))
        terms = outcomes.all_terms(reported, self.value_at_risk, self.cost_thresholds)
        if (risk := self.criterion.tail) is None or isinstance(risk, Tail):
            return terms
        threshold = risk.threshold(self.totals.outcomes.draws)
        return np.vstack([terms, risk.terms(outcomes.draws, threshold).mean(0)])

    @cached_property
    def drifts(self) -> list[Drift]:
        """The drift of each row of `terms`. Its line starts in the warm-up's last segment."""
        if not self.segments:
            return [Drift()] * len(self.terms)
        terms = [self._terms(each) for each in self.segments[WARM_UP_SEGMENTS - 1 :]]
        return [_drift(rows) for rows in np.stack(terms, axis=1)]

    @cached_property
    def median(self) -> float:
        return float(np.median(self.totals.outcomes.draws))

    def events(self, limit: Constraint) -> float:
        """How many outcomes had a limited cost or, for another limit, were not the median."""
        outcomes = self.totals.outcomes
        if not limit.is_on_cost:
            return int((~np.isclose(outcomes.draws, self.median, rtol=1e-9, atol=0)).sum())
        count = np.count_nonzero(outcomes.costs[self.criterion.costs.index(limit.name)])
        # A chain keeps only its mean cost. Nothing is discounted, so one event shows its size.
        return math.inf if count and self.segments else int(count)

    @property
    def mean_drifts(self) -> bool:
        drift, (_, low, high) = self.drifts[0], mean_interval(self.terms[0])
        return drift.significant and abs(drift.change) > UNSETTLED * (high - low)

    def late_worsening(
        self, limit: Constraint, long_chains: Sequence[Outcomes], length: int
    ) -> float:
        """How much worse a limited statistic is late in longer chains, if luck cannot explain it.

        `long_chains` holds the segments of chains of `length` steps. Their last segment is set
        against this sample, then their last two, and so on back to the warm-up.
        """
        ours = limit.direction * self.terms[limit.place]
        latest_first = long_chains[WARM_UP_SEGMENTS:][::-1]
        theirs = limit.direction * np.array([self._terms(s)[limit.place] for s in latest_first])
        pooled = np.arange(1, len(theirs) + 1)
        changes = theirs.mean(1).cumsum() / pooled - ours.mean()
        # Each stretch is as precise as so many of this sample's chains.
        worth = pooled / len(theirs) * theirs.shape[1] * length / self.chain_steps
        errors = ours.std(ddof=1) * np.sqrt(1 / worth + 1 / len(ours))
        quantile = special.stdtrit(len(ours) - 1, 1 - FALSE_ALARMS / len(theirs))
        return float(changes[changes > quantile * errors].max(initial=0.0))


def draw_sample(
    sampler: Sampler, theta: Floats, steps: int, seed: int, earlier: Sample | None = None
) -> Sample:
    """Sample about `steps` in all. Trajectories are added to `earlier` ones; chains start again."""
    criterion = sampler.criterion
    if criterion.long_run:
        return Sample(criterion, *measure_chains(sampler, theta, steps, seed))
    parts = [earlier.totals] if earlier else []
    wanted = steps - sum(part.steps for part in parts)
    parts.append(measure(sampler, theta, wanted, seed, with_draws=True))
    outcomes = Outcomes.joined([part.outcomes for part in parts])
    steps = sum(part.steps for part in parts)
    return Sample(criterion, Totals(outcomes, steps, summed_signals(parts)))


def _drift(terms: Floats) -> Drift:
    """Fit a line in time to terms that are [segment, chain], and test its slope."""
    segments, chains = terms.shape
    rounding = 1e-12 * np.abs(terms).max()
    terms = terms - terms.mean()
    if (size := np.abs(terms).max()) <= rounding:
        return Drift()
    terms /= size
    time = np.arange(segments) - (segments - 1) / 2
    slopes = time @ terms / (time @ time)
    slope = slopes.mean()
    # Chains that share one cycle agree on a slope that is only where the segments cut it.
    scatter = terms.mean(1) - slope * time
    error = max(
        slopes.std(ddof=1) / chains**0.5,
        (scatter @ scatter / (segments - 2) / (time @ time)) ** 0.5,
    )
    correlation = np.vdot(terms[1:], terms[:-1]) / np.vdot(terms, terms)
    quantile = special.stdtrit(chains - 2, 1 - FALSE_ALARMS)
    return Drift(
        change=float(slope * size * (segments - 1)),
        significant=bool(abs(slope) > quantile * error),
        persistent=bool(correlation > MOST_CORRELATION),
    )
