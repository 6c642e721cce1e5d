"""What a saved policy achieves, and whether that meets its limit."""

import math
from dataclasses import dataclass
from typing import Any

import torch

from rlrisk.errors import warn
from rlrisk.estimators.intervals import Interval, mean_interval
from rlrisk.exact.moments import policy_table, table_moments
from rlrisk.objectives.objectives import Limit
from rlrisk.rollouts.batches import Totals
from rlrisk.rollouts.measuring import measure
from rlrisk.rollouts.sampler import derive_seed
from rlrisk.runs.setup import Setup

# Training's seeds use small keys, so these streams are never its own.
SUMMARY, EVALUATION = 1000, 1001
FEWEST_STEPS, MOST_STEPS = 200_000, 10_000_000
ROUNDING = 1e-9


@dataclass(frozen=True)
class Figures:
    """In the user's sign. An exact figure is an interval of no width."""

    mean: Interval
    variance: Interval


def default_steps(setup: Setup) -> int:
    """As many as training took, so that a slow simulator is not held up by its evaluation."""
    return min(max(setup.config.steps or 0, FEWEST_STEPS), MOST_STEPS)


def exact_figures(setup: Setup) -> Figures | None:
    if (model := setup.problem.model) is None:
        return None
    with torch.no_grad():
        mean, variance = table_moments(
            model, setup.criterion, policy_table(model, setup.policy).numpy()
        )
    if not math.isfinite(mean + variance):
        return None
    return Figures(Interval(*[model.sign * mean + 0.0] * 3), Interval(*[variance] * 3))


def fresh_rollouts(setup: Setup, steps: int, purpose: int, seed: int) -> Totals:
    totals = measure(setup.sampler, setup.policy.weights, steps, derive_seed(seed, purpose))
    episodes = len(totals.outcomes.values)
    if setup.criterion.name == "episodic" and (cut := episodes - int(totals.signals["ended"])):
        warn(
            f"{cut:,} of {episodes:,} episodes had not ended after {setup.criterion.horizon:,} "
            "steps and count only that far. Raise criterion.max_steps if they should be longer."
        )
    return totals


def sampled_figures(totals: Totals, sign: int) -> Figures:
    variance = mean_interval(totals.outcomes.variance_terms)
    mean = mean_interval(sign * totals.outcomes.values + 0.0)
    return Figures(mean, variance._replace(low=max(variance.low, 0.0)))


def verdict(limit: Limit | None, figures: Figures, sign: int) -> str | None:
    """`met` or `violated` if the whole interval lies on one side of the limit."""
    if limit is None:
        return None
    ends = zip(figures.mean[1:], figures.variance[1:], strict=True)
    excesses = [limit.excess(sign * mean, variance) for mean, variance in ends]
    size = abs(figures.mean.estimate)
    rounding = ROUNDING * abs(limit.level) + (ROUNDING * size) ** 2
    if max(excesses) <= rounding:
        return "met"
    return "violated" if min(excesses) > rounding else "inconclusive"


def limit_text(setup: Setup) -> str | None:
    if (limit := setup.limit) is None:
        return None
    if limit.quantity == "variance":
        return f"variance ≤ {limit.level:g}"
    sign = setup.problem.sign
    return f"mean {setup.quantity} {'≥' if sign > 0 else '≤'} {sign * limit.level:g}"


def judgement(setup: Setup, figures: Figures) -> dict[str, Any]:
    """The verdict, with a sentence for any that is not `met`."""
    outcome = verdict(setup.limit, figures, setup.problem.sign)
    note = least_variance = None
    if outcome == "inconclusive":
        note = "The limit lies inside the 95% interval. Evaluate with more --steps to settle it."
    elif outcome == "violated":
        assert setup.limit is not None
        searched = getattr(setup.config.algorithm, "check", 1.0) > 0
        if setup.limit.quantity == "variance":
            least_variance = figures.variance.estimate
            reached = "The least variance reached" if searched else "The last policy's variance"
            reached += f" is {least_variance:.6g}"
        else:
            reached = f"The nearest mean reached is {figures.mean.estimate:.6g}"
        note = f"No policy was found with {limit_text(setup)}. {reached}."
    return {"verdict": outcome, "least_variance": least_variance, "note": note}
