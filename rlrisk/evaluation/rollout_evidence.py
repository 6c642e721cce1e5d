"""What fresh rollouts show of a limit, and how many of them are drawn."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cache

from rlrisk.arrays import Floats
from rlrisk.estimators.intervals import Interval, cautious_upper_bound, mean_interval
from rlrisk.evaluation.samples import Sample, draw_sample
from rlrisk.evaluation.verdicts import Finding, LimitEvidence, verdict_on
from rlrisk.objectives.objectives import Constraint
from rlrisk.objectives.outcomes import Outcomes
from rlrisk.rollouts.chains import CHAIN_STEPS, measure_chains
from rlrisk.rollouts.sampler import Sampler, derive_seed

# Each look may say `met` wrongly once in 200, so all of them together at most once in 50.
LOOKS, LOOK_CONFIDENCE = 4, 0.99
# The share of a discounted return's weight that time limits may cut off, on average.
MOST_WEIGHT_CUT = 0.01
# The mean's interval is useful at this width, as a share of the mean or of one outcome's spread.
USEFUL_WIDTH = 0.05
LONG_CHAINS, LONG_CHAIN_STEPS = 2, 50_000
MORE_STEPS = "Evaluate with more --steps to settle it."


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
    judge: Callable[[LimitEvidence], Finding] = verdict_on,
    long_chain_steps: int = LONG_CHAIN_STEPS,
    wants_mean: bool = False,
) -> tuple[Sample, Mapping[Constraint, Finding]]:
    """Sample until more steps would not help, or the last of `sizes` is used.

    They help while a limit is inconclusive for lack of them and, with `wants_mean`, while the
    mean's interval is too wide to be useful.
    """

    @cache
    def long_chains() -> Sequence[Outcomes]:
        steps = LONG_CHAINS * long_chain_steps
        return measure_chains(sampler, theta, steps, derive_seed(seed, LOOKS), LONG_CHAINS)[1]

    def finding_on(limit: Constraint, sample: Sample) -> Finding:
        found = judge(rollout_evidence(limit, sample))
        # A system may change only after a long time, which short chains cannot show.
        if found.verdict == "met" and sample.segments and sample.chain_steps < long_chain_steps:
            return judge(rollout_evidence(limit, sample, long_chains(), long_chain_steps))
        return found

    sample = None
    for look, steps in enumerate(sizes):
        if sample and sample.totals.steps >= steps:
            continue
        sample = draw_sample(sampler, theta, steps, derive_seed(seed, look), sample)
        findings = {limit: finding_on(limit, sample) for limit in limits}
        undecided = any(finding.cure for finding in findings.values())
        doubted = any(finding.evidence.doubts for finding in findings.values())
        if not undecided and (doubted or not wants_mean or not _is_vague(sample)):
            break
    assert sample
    return sample, findings


def _is_vague(sample: Sample) -> bool:
    mean, low, high = mean_interval(sample.terms[0]).extended(sample.drifts[0].change)
    return high - low > USEFUL_WIDTH * max(abs(mean), sample.terms[1].mean() ** 0.5)


def rollout_evidence(
    limit: Constraint,
    sample: Sample,
    long_chains: Sequence[Outcomes] = (),
    long_chain_steps: int = 0,
) -> LimitEvidence:
    """Describe a sample, and under `average` the segments of any `long_chains`, to the verdict."""
    # These terms and their bounds grow as the statistic gets worse.
    terms = limit.direction * sample.terms[limit.place]
    drift = sample.drifts[limit.place]
    worsening = limit.direction * drift.change
    worst = cautious_upper_bound(terms, LOOK_CONFIDENCE) + max(worsening, 0.0)
    best = -cautious_upper_bound(-terms, LOOK_CONFIDENCE) + min(worsening, 0.0)

    source = f"in the simulator, over {sample.trajectories:,} episodes"
    why_undecided = f"The limit is too close to tell from {sample.totals.steps:,} steps."
    outcomes = sample.totals.outcomes.draws.size
    if sample.segments:
        length = sample.chain_steps
        source = f"in the simulator, over {sample.trajectories} chains of {length:,} steps"
        if (drift.significant and worsening < 0) or sample.mean_drifts:
            best = -math.inf
        if drift.persistent or (drift.significant and worsening > 0) or sample.mean_drifts:
            worst = math.inf
        if math.isinf(worst - best):
            why_undecided = f"Chains of {length:,} steps have not reached their steady state."
        if length < CHAIN_STEPS:
            worst = math.inf
            why_undecided = f"Chains of {length:,} steps are too short; {CHAIN_STEPS} are needed."
    if long_chains:
        source += f" and {LONG_CHAINS} of {long_chain_steps:,}"
        change = sample.late_worsening(limit, long_chains, long_chain_steps)
        # As with a drift, the statistic may go on to move as far again.
        worst = max(worst, terms.mean() + 2 * change)
        why_undecided = (
            f"Chains of {long_chain_steps:,} steps end up worse than those of "
            f"{sample.chain_steps:,}, so the system has not reached its steady state."
        )
    return LimitEvidence(
        limit=limit,
        source=source,
        interval=Interval(float(terms.mean()), best, worst).signed(limit.direction),
        mean=float(sample.terms[0].mean()),
        variance=float(sample.terms[1].mean()),
        samples=outcomes,
        outcomes=outcomes,
        events=sample.events(limit),
        usual_outcome=sample.median,
        tail_level=limit.tail_level(sample.criterion),
        doubts=cut_short(sample),
        why_undecided=why_undecided,
        for_more_data=MORE_STEPS,
    )


def cut_short(sample: Sample) -> tuple[str, ...]:
    """A sentence for each way in which trajectories stopped before their outcome was known."""
    reasons, signals = [], sample.totals.signals
    if sample.unended:
        reasons.append(
            f"{sample.unended:,} of {sample.trajectories:,} episodes had not ended after "
            f"{sample.criterion.horizon:,} steps and count only that far. Raise "
            "criterion.max_steps, or use finite-horizon if they are meant to stop there."
        )
    cut = signals.get("weight cut", 0.0) / sample.trajectories
    if cut > MOST_WEIGHT_CUT or signals.get("notably cut"):
        reasons.append(
            f"A time limit cut off {100 * cut:.2g}% of the discounted weight, so that part of the "
            "return was never seen. Raise the time limit, or use criterion episodic."
        )
    return tuple(reasons)
