"""What a saved policy achieves."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from rlrisk.config.environments import GymnasiumSettings
from rlrisk.config.sumo import SumoSettings
from rlrisk.errors import warn
from rlrisk.estimators.intervals import Interval, mean_interval, quantile_interval
from rlrisk.objectives.criteria import Criterion
from rlrisk.objectives.tails import Tail
from rlrisk.rollouts.batches import Totals
from rlrisk.rollouts.measuring import measure
from rlrisk.rollouts.sampler import derive_seed
from rlrisk.runs.policy_table import tables_of
from rlrisk.runs.setup import Setup

# Training's seeds use small keys, so these streams are never its own.
SUMMARY, EVALUATION = 1000, 1001
FEWEST_STEPS, MOST_STEPS = 200_000, 10_000_000
FEWEST_GYMNASIUM_STEPS = 10_000
STEPS_FOR_TAIL_ALONE = 500_000


@dataclass(frozen=True)
class Figures:
    """In the user's sign. An exact figure is an interval of no width."""

    mean: Interval
    variance: Interval
    costs: Mapping[str, Interval] = field(default_factory=dict)
    var: Interval | None = None
    cvar: Interval | None = None


def default_steps(setup: Setup) -> int:
    """No more than training took, so that a slow simulator is not held up by its evaluation."""
    if isinstance(setup.config.problem, GymnasiumSettings | SumoSettings):
        share = 2 if setup.limits else 10
        return min(max((setup.config.steps or 0) // share, FEWEST_GYMNASIUM_STEPS), MOST_STEPS)
    return min(max(setup.config.steps or 0, FEWEST_STEPS), MOST_STEPS)


def exact_figures(setup: Setup) -> Figures | None:
    if (figures := tables_of(setup).exact_figures()) is None:
        return None
    mean, variance, *costs = (Interval(figure, figure, figure) for figure in figures)
    named = dict(zip(setup.criterion.costs, costs, strict=True))
    return Figures(mean.signed(setup.problem.sign), variance, named)


def fresh_rollouts(setup: Setup, steps: int, purpose: int, seed: int) -> Totals:
    seed = derive_seed(seed, purpose)
    totals = measure(setup.sampler, setup.policy.weights, steps, seed, with_draws=True)
    episodes = len(totals.outcomes.values)
    if setup.criterion.name == "episodic" and (cut := episodes - int(totals.signals["ended"])):
        warn(
            f"{cut:,} of {episodes:,} episodes had not ended after {setup.criterion.horizon:,} "
            "steps and count only that far. Raise criterion.max_steps if they should be longer."
        )
    return totals


def sampled_figures(totals: Totals, criterion: Criterion, sign: int) -> Figures:
    outcomes, tail = totals.outcomes, Tail(criterion.tail_level)
    variance = mean_interval(outcomes.variance_terms)
    var = quantile_interval(outcomes.draws, tail.level)
    return Figures(
        mean=mean_interval(outcomes.values).signed(sign),
        variance=variance._replace(low=max(variance.low, 0.0)),
        costs=dict(zip(criterion.costs, map(mean_interval, outcomes.costs), strict=True)),
        var=var.signed(sign),
        cvar=mean_interval(tail.terms(outcomes.draws, var.estimate).mean(0)).signed(sign),
    )


def best_known(sampled: Figures, exact: Figures | None) -> Figures:
    """A tail is always sampled."""
    return replace(exact, var=sampled.var, cvar=sampled.cvar) if exact else sampled


def tail_entries(setup: Setup, figures: Figures) -> dict[str, Any]:
    assert figures.var and figures.cvar
    return {
        "tail_level": setup.criterion.tail_level,
        "var": figures.var.estimate,
        "var_interval": list(figures.var[1:]),
        "cvar": figures.cvar.estimate,
        "cvar_interval": list(figures.cvar[1:]),
    }


def measure_entries(setup: Setup, totals: Totals) -> dict[str, float | None]:
    signals = totals.signals
    return {
        name: signals[top] / signals[bottom] if signals[bottom] else None
        for name, (top, bottom) in setup.problem.measures.items()
    }
