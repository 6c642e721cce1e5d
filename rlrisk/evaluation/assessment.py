"""What a saved policy achieves."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from rlrisk.errors import warn
from rlrisk.estimators.intervals import Interval, beyond_largest, mean_interval, quantile_interval
from rlrisk.evaluation.samples import Sample
from rlrisk.evaluation.verdicts import (
    FEWEST_FOR_VIOLATED,
    Finding,
    cut_short,
    exact_finding,
    look_sizes,
    settle,
)
from rlrisk.objectives.objectives import Constraint
from rlrisk.rollouts.batches import Totals
from rlrisk.rollouts.compiled_sampler import derive_seed
from rlrisk.runs.hooks import hooks_of
from rlrisk.runs.policy_table import tables_of
from rlrisk.runs.setup import Setup

# Training's seeds use small keys, so these streams are never its own.
SUMMARY, EVALUATION = 1000, 1001
FEWEST_STEPS, MOST_STEPS = 200_000, 10_000_000
FEWEST_SLOW_STEPS = 10_000
STEPS_FOR_TAIL_ALONE = 500_000
# A drift of this many widths of the mean's interval is warned of.
UNSETTLED = 3.0
# An inconclusive evaluation goes on to this many times the steps of training, within a range.
CAP_FACTOR, HIGHEST_CAP = 4, 100_000_000
LINEAR_CAP, NETWORK_CAP = 50_000_000, 3_000_000


@dataclass(frozen=True)
class Statistics:
    """A policy's statistics, in the user's sign. An exact one is an interval of no width."""

    mean: Interval
    variance: Interval
    costs: Mapping[str, Interval] = field(default_factory=dict)
    var: Interval | None = None
    cvar: Interval | None = None


@dataclass(frozen=True)
class Assessment:
    sample: Sample
    sampled: Statistics
    exact: Statistics | None
    findings: Mapping[Constraint, Finding]

    @property
    def best_known(self) -> Statistics:
        """The exact statistics if there are any. A tail is always sampled."""
        sampled = self.sampled
        return replace(self.exact, var=sampled.var, cvar=sampled.cvar) if self.exact else sampled


def assess(setup: Setup, purpose: int, seed: int, steps: int, go_on: bool = False) -> Assessment:
    """Measure the policy on `steps` fresh steps and judge its limits, exactly where possible.

    With `go_on`, sample further while a verdict is inconclusive for lack of steps.
    """
    statistics = tables_of(setup).exact_statistics()
    exact = {
        limit: exact_finding(limit, statistics)
        for limit in setup.limits
        if statistics and limit.quantity != "cvar"
    }
    if statistics and purpose == SUMMARY and not setup.criterion.tail:
        steps = min(steps, STEPS_FOR_TAIL_ALONE)
    sample, findings = settle(
        setup.sampler,
        setup.policy.theta_array,
        [limit for limit in setup.limits if limit not in exact],
        look_sizes(steps, step_cap(setup)) if go_on else [steps],
        derive_seed(seed, purpose),
        setup.doubts,
    )
    for reason in cut_short(sample):
        warn(reason)
    sampled = sampled_statistics(sample, setup.problem.sign)
    drift, (_, low, high) = sample.drifts[0], mean_interval(sample.terms[0])
    if not statistics and drift.significant and abs(drift.change) > UNSETTLED * (high - low):
        warn(
            f"the mean still drifts along chains of {sample.chain_steps:,} steps, so its long-run "
            "value may lie outside its interval. Evaluate with more --steps."
        )
    return Assessment(sample, sampled, _as_statistics(setup, statistics), {**exact, **findings})


def default_steps(setup: Setup) -> int:
    """The steps of an evaluation's first look. A slow simulator gets fewer than training took."""
    if hooks_of(setup.config.problem).is_slow(setup):
        share = 2 if setup.limits else 10
        return min(max((setup.config.steps or 0) // share, FEWEST_SLOW_STEPS), MOST_STEPS)
    return min(max(setup.config.steps or 0, FEWEST_STEPS), MOST_STEPS)


def step_cap(setup: Setup) -> int:
    """The most steps that an inconclusive evaluation goes on to."""
    hooks, least = hooks_of(setup.config.problem), LINEAR_CAP
    if hooks.is_slow(setup):
        least = hooks.slow_step_cap
    elif setup.config.uses_network:
        least = NETWORK_CAP
    return min(max(CAP_FACTOR * (setup.config.steps or 0), least), HIGHEST_CAP)


def exact_statistics(setup: Setup) -> Statistics | None:
    return _as_statistics(setup, tables_of(setup).exact_statistics())


def _as_statistics(setup: Setup, statistics: tuple[float, ...] | None) -> Statistics | None:
    if statistics is None:
        return None
    mean, variance, *costs = (Interval(each, each, each) for each in statistics)
    named = dict(zip(setup.criterion.costs, costs, strict=True))
    return Statistics(mean.signed(setup.problem.sign), variance, named)


def sampled_statistics(sample: Sample, sign: int) -> Statistics:
    """Estimate the statistics. Each interval reaches further where the chains still drift."""
    mean, variance, *costs, cvar = (
        mean_interval(terms).extended(drift.change)
        for terms, drift in zip(sample.terms, sample.drifts, strict=True)
    )
    draws = sample.totals.outcomes.draws
    var = quantile_interval(draws, sample.criterion.tail_level)
    if sample.in_tail < FEWEST_FOR_VIOLATED:
        # So few outcomes show nothing of the tail's own variance.
        worst = -beyond_largest(-draws.ravel())
        var = var._replace(low=worst)
        cvar = Interval(cvar.estimate, min(cvar.low, worst), max(cvar.high, var.high))
    return Statistics(
        mean=mean.signed(sign),
        variance=variance._replace(low=max(variance.low, 0.0)),
        costs=dict(zip(sample.criterion.costs, costs, strict=True)),
        var=var.signed(sign),
        cvar=cvar.signed(sign),
    )


def tail_entries(setup: Setup, statistics: Statistics) -> dict[str, Any]:
    assert statistics.var and statistics.cvar
    return {
        "tail_level": setup.criterion.tail_level,
        "var": statistics.var.estimate,
        "var_interval": list(statistics.var[1:]),
        "cvar": statistics.cvar.estimate,
        "cvar_interval": list(statistics.cvar[1:]),
    }


def measure_entries(setup: Setup, totals: Totals) -> dict[str, float | None]:
    signals = totals.signals
    return {
        name: signals[top] / signals[bottom] if signals[bottom] else None
        for name, (top, bottom) in setup.problem.measures.items()
    }
