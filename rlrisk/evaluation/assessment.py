"""What a saved policy achieves."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from rlrisk.arrays import Floats
from rlrisk.errors import doubt, kept_doubts, warn
from rlrisk.estimators.intervals import Interval, beyond_largest, mean_interval, quantile_interval
from rlrisk.evaluation.rollout_evidence import LONG_CHAIN_STEPS, cut_short, look_sizes, settle
from rlrisk.evaluation.samples import Sample, draw_sample
from rlrisk.evaluation.verdicts import FEWEST_FOR_VIOLATED, Finding, LimitEvidence, verdict_on
from rlrisk.models.network_policy import NetworkPolicy
from rlrisk.models.policy import LinearPolicy
from rlrisk.objectives.cost_risks import CostCvar
from rlrisk.objectives.criteria import Criterion
from rlrisk.objectives.objectives import Constraint
from rlrisk.objectives.tails import Chance, Risk, Tail
from rlrisk.rollouts.batches import Totals
from rlrisk.rollouts.sampler import derive_seed
from rlrisk.runs.hooks import hooks_of
from rlrisk.runs.policy_table import tables_of
from rlrisk.runs.setup import Setup

# Training's seeds use small keys, so these streams are never its own.
SUMMARY, EVALUATION = 1000, 1001
FEWEST_STEPS, MOST_STEPS = 200_000, 10_000_000
FEWEST_SLOW_STEPS = 10_000
STEPS_FOR_TAIL_ALONE = 500_000
UNSEEN_EVENTS = 3.7
# An inconclusive evaluation goes on to this many times the steps of training, within a range.
CAP_FACTOR, HIGHEST_CAP = 4, 100_000_000
LINEAR_CAP, NETWORK_CAP = 50_000_000, 3_000_000
LINEAR_LONG_CHAIN_STEPS = 1_000_000


@dataclass(frozen=True)
class Statistics:
    """A policy's statistics, in the user's sign. An exact one is an interval of no width."""

    mean: Interval
    variance: Interval
    costs: Mapping[str, Interval] = field(default_factory=dict)
    var: Interval | None = None
    cvar: Interval | None = None
    risk: Interval | None = None
    """Any other statistic of the tail that the goal needs."""
    cost_risks: Mapping[tuple[str, str], Interval] = field(default_factory=dict)
    """By the cost's name, and "cvar" or "chance"."""

    def limited(self, limit: Constraint) -> Interval | None:
        """The statistic that a limit is on."""
        if limit.quantity == "cost":
            return self.costs[limit.name]
        if limit.is_on_cost:
            return self.cost_risks.get((limit.name, limit.statistic))
        return self.risk if limit.quantity == "chance" else getattr(self, limit.quantity)


@dataclass(frozen=True)
class Assessment:
    sample: Sample
    sampled: Statistics
    exact: Statistics | None
    findings: Mapping[Constraint, Finding]
    doubts: tuple[str, ...]
    from_rollouts: bool = True
    """False if `sampled` comes from the data of an estimated model, and not from `sample`."""

    @property
    def best_known(self) -> Statistics:
        """Each statistic exactly where that is known, and otherwise from the sample."""
        known = {key: each for key, each in vars(self.exact or self.sampled).items() if each}
        return replace(self.sampled, **known)


def assess(setup: Setup, purpose: int, seed: int, steps: int, go_on: bool = False) -> Assessment:
    """Measure the policy on `steps` fresh steps and judge its limits, exactly where possible.

    With `go_on`, sample further while a verdict or the mean is unclear for lack of steps.
    """
    hooks, theta = hooks_of(setup.config.problem), setup.policy.theta_array
    seed = derive_seed(seed, purpose)
    with kept_doubts() as doubts:

        def judge(evidence: LimitEvidence) -> Finding:
            # The rollouts themselves can show that copies repeat each other, so ask again.
            setup.raise_doubts()
            evidence = hooks.amended_evidence(setup, evidence)
            return verdict_on(replace(evidence, doubts=(*doubts, *evidence.doubts)))

        if estimated := getattr(tables_of(setup), "estimated", None):
            # Rollouts of a model that was itself estimated prove nothing, and serve only the plots.
            from_data, evidence = estimated()
            sample = draw_sample(setup.sampler, theta, min(steps, STEPS_FOR_TAIL_ALONE), seed)
            findings = {each.limit: judge(each) for each in evidence}
            setup.raise_doubts()
            return Assessment(sample, from_data, None, findings, tuple(doubts), from_rollouts=False)

        statistics = exact_statistics(setup, with_tail=True)
        exact = {each.limit: judge(each) for each in _exact_evidence(setup, statistics)}
        tail_known = statistics and (statistics.risk or statistics.cvar or not setup.criterion.tail)
        if purpose == SUMMARY and tail_known and len(exact) == len(setup.limits):
            steps = min(steps, STEPS_FOR_TAIL_ALONE)
        sample, sampled_findings = settle(
            setup.sampler,
            theta,
            limits=[limit for limit in setup.limits if limit not in exact],
            sizes=look_sizes(steps, step_cap(setup)) if go_on else [steps],
            seed=seed,
            judge=judge,
            long_chain_steps=_long_chain_steps(setup),
            wants_mean=not statistics,
        )
        setup.raise_doubts()
        # What was computed from the model does not rest on the rollouts.
        say = warn if exact and not sampled_findings else doubt
        for reason in cut_short(sample):
            say(reason)
        if not statistics and sample.mean_drifts:
            doubt(
                f"the mean still drifts along chains of {sample.chain_steps:,} steps, so its "
                "long-run value may lie outside its interval. Evaluate with more --steps."
            )
    sampled = sampled_statistics(sample, setup.problem.sign)
    return Assessment(sample, sampled, statistics, {**exact, **sampled_findings}, tuple(doubts))


def _exact_evidence(setup: Setup, statistics: Statistics | None) -> Iterator[LimitEvidence]:
    """Describe the limits that the model's proven bounds decide. Rollouts get the rest."""
    for limit in setup.limits:
        if statistics and (known := statistics.limited(limit)):
            evidence = LimitEvidence(
                limit=limit,
                source="in the model, by exact computation",
                interval=known.signed(setup.problem.sign if limit.is_floor else 1),
                mean=statistics.mean.estimate,
                variance=statistics.variance.estimate,
            )
            if verdict_on(evidence).verdict != "inconclusive":
                yield evidence


def _long_chain_steps(setup: Setup) -> int:
    """The length of the long chains. Together they take at most a quarter of the cap."""
    is_compiled = isinstance(setup.policy, LinearPolicy)
    longest = LINEAR_LONG_CHAIN_STEPS if is_compiled else LONG_CHAIN_STEPS
    return min(longest, step_cap(setup) // 8)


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
    elif isinstance(setup.policy, NetworkPolicy):
        least = NETWORK_CAP
    return min(max(CAP_FACTOR * (setup.config.steps or 0), least), HIGHEST_CAP)


def exact_statistics(setup: Setup, with_tail: bool = False) -> Statistics | None:
    """Compute the statistics from the model, each between proven bounds."""
    tables, sign, criterion = tables_of(setup), setup.problem.sign, setup.criterion
    if (values := tables.exact_statistics()) is None:
        return None
    pairs = zip(values, tables.exact_errors() or [0.0] * len(values), strict=True)
    mean, variance, *costs = (Interval(each, each - error, each + error) for each, error in pairs)
    found = Statistics(mean.signed(sign), variance, dict(zip(criterion.costs, costs, strict=True)))
    if not with_tail:
        return found
    var, cvar = (
        tables.exact_var(criterion.tail_level),
        tables.exact_risk(Tail(criterion.tail_level)),
    )
    found = replace(found, var=var and var.signed(sign), cvar=cvar and cvar.signed(sign))
    if (risk := _other_risk(criterion)) and (known := tables.exact_risk(risk)):
        return replace(found, risk=known.signed(sign if risk.is_reward else 1))
    return found


def _other_risk(criterion: Criterion) -> Risk | None:
    return None if isinstance(criterion.tail, Tail) else criterion.tail


def sampled_statistics(sample: Sample, sign: int) -> Statistics:
    """Estimate the statistics. Each interval reaches further where the chains still drift."""
    intervals = [
        mean_interval(terms).extended(drift.change)
        for terms, drift in zip(sample.terms, sample.drifts, strict=True)
    ]
    draws, risk = sample.totals.outcomes.draws, None
    if other := _other_risk(sample.criterion):
        risk = intervals.pop().signed(sign if other.is_reward else 1)
        if isinstance(other, Chance):
            risk = _chance_interval(risk, draws.size)
    mean, variance, *of_costs, cvar = intervals
    criterion, cost_risks = sample.criterion, {}
    costs, risks = of_costs[: len(criterion.costs)], of_costs[len(criterion.costs) :]
    var, cvar = _tail_intervals(cvar, draws, criterion.tail_level)
    for each, found in zip(criterion.cost_risks, risks, strict=True):
        if isinstance(each, CostCvar):
            gains = -sample.totals.outcomes.cost_draws(criterion, each.cost)
            found = _tail_intervals(found.signed(-1), gains, each.level)[1].signed(-1)
        else:
            found = _chance_interval(found, draws.size)
        cost_risks[each.cost, each.name] = found
    return Statistics(
        mean=mean.signed(sign),
        variance=variance._replace(low=max(variance.low, 0.0)),
        costs=dict(zip(sample.criterion.costs, costs, strict=True)),
        var=var.signed(sign),
        cvar=cvar.signed(sign),
        risk=risk,
        cost_risks=cost_risks,
    )


def _chance_interval(found: Interval, count: int) -> Interval:
    # An event that was never seen may still have this probability.
    unseen = UNSEEN_EVENTS / count
    low, high = max(min(found.low, 1 - unseen), 0.0), min(max(found.high, unseen), 1.0)
    return Interval(found.estimate, low, high)


def _tail_intervals(cvar: Interval, draws: Floats, level: float) -> tuple[Interval, Interval]:
    """The VaR and the CVaR of the lowest draws."""
    var = quantile_interval(draws, level)
    if draws.size * level + 1e-9 >= FEWEST_FOR_VIOLATED:
        return var, cvar
    # So few outcomes show nothing of the tail's own variance.
    worst = -beyond_largest(-draws.ravel())
    wider = Interval(cvar.estimate, min(cvar.low, worst), max(cvar.high, var.high))
    return var._replace(low=worst), wider


def tail_entries(setup: Setup, statistics: Statistics) -> dict[str, Any]:
    named = {"var": statistics.var, "cvar": statistics.cvar}
    if risk := _other_risk(setup.criterion):
        named[risk.name] = statistics.risk
    entries: dict[str, Any] = {
        "tail_level": setup.criterion.tail_level,
        "risk": setup.criterion.tail and setup.criterion.tail.name,
    }
    for name, known in named.items():
        assert known
        entries |= {name: known.estimate, f"{name}_interval": list(known[1:])}
    return entries


def measure_entries(setup: Setup, totals: Totals) -> dict[str, float | None]:
    signals = totals.signals
    return {
        name: signals[top] / signals[bottom] if signals[bottom] else None
        for name, (top, bottom) in setup.problem.measures.items()
    }
