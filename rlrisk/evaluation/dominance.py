"""Whether a run's care for the variance bought a better bad case, or only gave up good ones."""

from rlrisk.arrays import Floats
from rlrisk.estimators.intervals import Interval, mean_interval
from rlrisk.evaluation.samples import Sample
from rlrisk.evaluation.verdicts import FEWEST_IN_TAIL
from rlrisk.objectives.tails import REPORTED_LEVEL, Tail

LEVELS = (0.01, REPORTED_LEVEL, 0.25)
BUYS_NOTHING = (
    "its lower variance buys nothing. Against {neutral}, its mean is worse and its worst outcomes "
    "are no better: it is steadier only because it gives up good ones. To improve the worst "
    "outcomes, use objective cvar-constrained or cvar."
)


def buys_nothing(sample: Sample, neutral: Sample) -> bool:
    """Whether a variance under the neutral one has a surely worse mean, and no CVaR surely better.

    That is second-order stochastic dominance, at the levels that the samples can show. The CVaR
    that results show must not even seem better.
    """
    size = min(each.totals.outcomes.draws.size for each in (sample, neutral))
    gains = {
        level: paired(*(cvar_terms(each, level) for each in (sample, neutral)))
        for level in LEVELS
        if level * size >= FEWEST_IN_TAIL
    }
    rounding = 1e-9 * neutral.terms[1].mean() ** 0.5
    return (
        REPORTED_LEVEL in gains
        and sample.terms[1].mean() < neutral.terms[1].mean()
        and paired(sample.terms[0], neutral.terms[0]).high < 0
        and gains[REPORTED_LEVEL].estimate <= rounding
        and all(gain.low <= rounding for gain in gains.values())
    )


def cvar_terms(sample: Sample, level: float) -> Floats:
    return sample.totals.outcomes.terms(Tail(level))[-1]


def paired(ours: Floats, theirs: Floats) -> Interval:
    """The mean difference, which has little noise if both met the same random numbers."""
    shared = min(len(ours), len(theirs))
    return mean_interval(ours[:shared] - theirs[:shared])
