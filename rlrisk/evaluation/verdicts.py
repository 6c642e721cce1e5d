"""The one rule by which a limit is `met`, `violated` or `inconclusive`.

Each source of outcomes (a model, rollouts, a log, a history of prices) fills in a `LimitEvidence`,
and `verdict_on` alone decides. docs/verdicts.md gives the reasons and the measured error rates.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from rlrisk.estimators.intervals import Interval
from rlrisk.objectives.objectives import Constraint

# An event that comes once in 100 is missing from this many samples less than once in 50.
FEWEST_SAMPLES = 400
FEWEST_IN_TAIL = 20
FEWEST_FOR_VIOLATED = 5
ROUNDING, FLOAT_ROUNDING = 1e-9, 1e-13


@dataclass(frozen=True, kw_only=True)
class LimitEvidence:
    """What one source shows of one limit. The statistics are of rewards, not in the user's sign.

    The defaults are those of a model, whose statistics are computed and not sampled.
    """

    limit: Constraint
    source: str
    """What the verdict is a claim about, such as "in the simulator, over 500 episodes"."""
    interval: Interval
    """Where the limited statistic lies, after every allowance that the source makes."""
    mean: float
    variance: float
    samples: float = math.inf
    """How many independent observations there are: episodes, or steps of a chain or a log."""
    outcomes: float = math.inf
    """How many outcomes they amount to: totals or, under `average`, single steps."""
    events: float = math.inf
    """How many of those had the limited cost or, for other limits, were not the `usual_outcome`."""
    usual_outcome: float = 0.0
    tail_level: float = 1.0
    """For a CVaR, the share of the outcomes that lie in its tail."""
    doubts: tuple[str, ...] = ()
    """Reasons why the figures may be wrong, however many outcomes there are."""
    why_undecided: str = "The limit lies within the interval."
    """What to say if the interval reaches across the limit."""
    for_more_data: str = ""
    """How the user can get more outcomes."""


class Finding(NamedTuple):
    verdict: str
    evidence: LimitEvidence
    reason: str = ""
    """Why it is inconclusive."""
    cure: str = ""
    """How to get more outcomes, if they could settle it."""


def verdict_on(evidence: LimitEvidence) -> Finding:
    """Judge a limit. It is `met` only with no doubt, enough outcomes and the interval inside."""
    if evidence.doubts:
        return Finding("inconclusive", evidence, " ".join(evidence.doubts))

    excesses = [_excess(evidence, end) for end in evidence.interval[1:]]
    is_outside = all(each > 0 for each in excesses)
    if is_outside and min(evidence.samples, _in_tail(evidence)) >= FEWEST_FOR_VIOLATED:
        return Finding("violated", evidence)

    rare_event = _rare_event(evidence) if math.isfinite(evidence.outcomes) else None
    if rare_event and rare_event.chance <= 0:
        reason = f"{rare_event.name}: a sample cannot show a probability of 0. Allow a small one."
        return Finding("inconclusive", evidence, reason)
    if too_few := _too_few(evidence, rare_event):
        return Finding("inconclusive", evidence, too_few, evidence.for_more_data)
    if all(each <= 0 for each in excesses):
        return Finding("met", evidence)
    return Finding("inconclusive", evidence, evidence.why_undecided, evidence.for_more_data)


def _excess(evidence: LimitEvidence, value: float) -> float:
    """How far a value lies outside the limit, beyond what rounding can account for."""
    limit = evidence.limit
    if limit.is_floor:
        rounding = ROUNDING * max(evidence.variance, 0.0) ** 0.5 + FLOAT_ROUNDING * abs(limit.bound)
    else:
        from_mean = (FLOAT_ROUNDING * evidence.mean) ** 2 if limit.quantity == "variance" else 0.0
        rounding = ROUNDING * abs(limit.bound) + from_mean
    return limit.direction * (value - limit.bound) - rounding


def _in_tail(evidence: LimitEvidence) -> float:
    return evidence.outcomes * evidence.tail_level + ROUNDING


class RareEvent(NamedTuple):
    name: str
    chance: float
    """The probability at which it would break the limit."""


def _rare_event(evidence: LimitEvidence) -> RareEvent | None:
    """Find the event whose rarity the limit rests on, if the interval cannot allow for it.

    An interval takes its width from the spread of the sample. A cost that has hardly occurred, or
    an outcome that has hardly varied, shows too little of that. Its limit is then treated as one on
    the chance of an event, whose size is 1, or that of the outcome if that is smaller.
    """
    limit, estimate = evidence.limit, evidence.interval.estimate
    if limit.statistic == "chance":
        return RareEvent("The limit is on a probability", limit.bound)
    room = limit.direction * (limit.bound - estimate) * evidence.tail_level
    if evidence.events >= FEWEST_IN_TAIL or (evidence.events and room <= 0):
        return None
    how_often = "seldom" if evidence.events else "never"
    if limit.is_on_cost:
        return RareEvent(f"The cost {limit.name} {how_often} occurred", room)
    size = min(abs(evidence.usual_outcome), 1.0) or 1.0
    effect = size**2 if limit.quantity == "variance" else size
    return RareEvent(f"The outcome {how_often} varied", room / effect)


def _too_few(evidence: LimitEvidence, rare_event: RareEvent | None) -> str | None:
    """Say why there are too few outcomes for `met`, if there are."""
    samples, outcomes = evidence.samples, evidence.outcomes
    if samples < FEWEST_SAMPLES:
        return (
            f"{samples:,.0f} outcomes are too few to show a rare loss; {FEWEST_SAMPLES} are needed."
        )
    if (in_tail := _in_tail(evidence)) < FEWEST_IN_TAIL:
        return (
            f"The tail holds {int(in_tail)} of {outcomes:,.0f} outcomes, and {FEWEST_IN_TAIL} are "
            "needed."
        )
    if rare_event and outcomes * rare_event.chance < FEWEST_IN_TAIL:
        return (
            f"{rare_event.name}, and {outcomes:,.0f} outcomes are too few to rule out a chance of "
            f"{rare_event.chance:.3g}; {FEWEST_IN_TAIL / rare_event.chance:,.0f} are needed."
        )
    return None
