"""Whether a limit is met, and whether the rollouts are of a kind that can show it."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from rlrisk.arrays import Floats
from rlrisk.estimators.intervals import Interval, cautious_upper_bound
from rlrisk.evaluation.samples import Sample, draw_sample
from rlrisk.objectives.objectives import Constraint
from rlrisk.rollouts.chains import CHAIN_STEPS
from rlrisk.rollouts.sampler import Sampler, derive_seed

# Each look may say `met` wrongly once in 200, so all of them together at most once in 50.
LOOKS, LOOK_CONFIDENCE = 4, 0.99
# An outcome that comes once in 100 is missing from this many less than once in 50.
FEWEST_OUTCOMES = 400
FEWEST_IN_TAIL = 20
FEWEST_FOR_VIOLATED = 5
# Of a discounted return's weight, on average.
MOST_WEIGHT_CUT = 0.01
ROUNDING, FLOAT_ROUNDING = 1e-9, 1e-13


class Finding(NamedTuple):
    verdict: str
    reason: str = ""
    """Why it is inconclusive."""
    needs_steps: bool = False
    """Whether more rollouts could settle it."""


def tolerance(limit: Constraint, mean: float, variance: float) -> float:
    """What rounding can account for, in the limit's own units."""
    if limit.is_floor:
        return ROUNDING * max(variance, 0.0) ** 0.5 + FLOAT_ROUNDING * abs(limit.bound)
    from_mean = (FLOAT_ROUNDING * mean) ** 2 if limit.quantity == "variance" else 0.0
    return ROUNDING * abs(limit.bound) + from_mean


def exact_finding(
    limit: Constraint, known: Interval, mean: float, variance: float
) -> Finding | None:
    """Judge a statistic of the reward that lies within proven bounds, if they suffice."""
    violations = [limit.direction * (end - limit.bound) for end in (known.low, known.high)]
    allowed = tolerance(limit, mean, variance)
    if max(violations) <= allowed:
        return Finding("met")
    return Finding("violated") if min(violations) > allowed else None


def sampled_finding(limit: Constraint, sample: Sample, doubts: Sequence[str] = ()) -> Finding:
    """Judge a limit from rollouts.

    It is `met` or `violated` only if the premises hold and a cautious interval lies on one side.
    """
    if reasons := [*doubts, *cut_short(sample)]:
        return Finding("inconclusive", " ".join(reasons))
    violations = limit.direction * (sample.terms[limit.place] - limit.bound)
    violations -= tolerance(limit, *sample.terms[:2].mean(1))
    drift = sample.drifts[limit.place]
    worsening = limit.direction * drift.change
    high = cautious_upper_bound(violations, LOOK_CONFIDENCE) + max(worsening, 0.0)
    low = -cautious_upper_bound(-violations, LOOK_CONFIDENCE) + min(worsening, 0.0)
    unsettled = f"Chains of {sample.chain_steps:,} steps have not reached their steady state."
    in_tail = sample.in_tail_of(limit) if limit.statistic == "cvar" else math.inf
    seen = min(sample.trajectories, in_tail)
    if low > 0 and seen >= FEWEST_FOR_VIOLATED:
        if not (drift.significant and worsening < 0):
            return Finding("violated")
        reason = unsettled
    elif limit.statistic == "chance" and not limit.bound:
        return Finding(
            "inconclusive", "Rollouts cannot show a probability of 0. Allow a small one."
        )
    elif too_few := _too_few(limit, sample):
        reason = too_few
    elif drift.persistent or (drift.significant and worsening > 0):
        reason = unsettled
    elif high <= 0:
        return Finding("met")
    else:
        reason = f"The limit is too close to tell from {sample.totals.steps:,} steps."
    return Finding("inconclusive", reason, needs_steps=True)


def cut_short(sample: Sample) -> list[str]:
    """A sentence for each way in which trajectories stopped before their outcome was known."""
    reasons = []
    if sample.unended:
        reasons.append(
            f"{sample.unended:,} of {sample.trajectories:,} episodes had not ended after "
            f"{sample.criterion.horizon:,} steps and count only that far. Raise "
            "criterion.max_steps, or use finite-horizon if they are meant to stop there."
        )
    if (
        cut := sample.totals.signals.get("weight cut", 0.0) / sample.trajectories
    ) > MOST_WEIGHT_CUT:
        reasons.append(
            f"A time limit cut off {cut:.0%} of the discounted weight, so that part of the "
            "return was never seen. Raise the time limit, or use criterion episodic."
        )
    return reasons


def _too_few(limit: Constraint, sample: Sample) -> str | None:
    count, in_all = sample.trajectories, sample.totals.outcomes.draws.size
    if sample.segments:
        if (length := sample.chain_steps) < CHAIN_STEPS:
            return f"Chains of {length:,} steps are too short; {CHAIN_STEPS} are needed."
    elif count < FEWEST_OUTCOMES:
        return f"{count:,} outcomes are too few to show a rare loss; {FEWEST_OUTCOMES} are needed."
    if limit.statistic == "chance" and in_all * limit.bound < FEWEST_IN_TAIL:
        needed = math.ceil(FEWEST_IN_TAIL / limit.bound)
        return f"{in_all:,} outcomes are too few for so small a probability; {needed:,} are needed."
    if limit.statistic == "cvar" and (in_tail := sample.in_tail_of(limit)) < FEWEST_IN_TAIL:
        return f"The tail holds {in_tail} of {in_all:,} outcomes, and {FEWEST_IN_TAIL} are needed."
    return None


def look_sizes(first: int, cap: int) -> list[int]:
    """The steps at each look, growing by one factor from `first` to `cap`."""
    growth = (max(cap, first) / first) ** (1 / (LOOKS - 1))
    return sorted({round(first * growth**look) for look in range(LOOKS)})


def settle(
    sampler: Sampler,
    theta: Floats,
    limits: Sequence[Constraint],
    sizes: Sequence[int],
    seed: int,
    doubts: Callable[[], Sequence[str]] = tuple,
) -> tuple[Sample, Mapping[Constraint, Finding]]:
    """Sample until no limit is inconclusive for lack of steps, or the last of `sizes` is used."""
    sample = None
    for look, steps in enumerate(sizes):
        if sample and sample.totals.steps >= steps:
            continue
        sample = draw_sample(sampler, theta, steps, derive_seed(seed, look), sample)
        # Asked afterwards, since the rollouts themselves can show that copies repeat each other.
        reasons = doubts()
        findings = {limit: sampled_finding(limit, sample, reasons) for limit in limits}
        if not any(finding.needs_steps for finding in findings.values()):
            break
    assert sample
    return sample, findings
