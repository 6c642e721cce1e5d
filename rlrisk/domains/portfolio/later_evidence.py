"""What the later period, which training did not see, adds to the verdict on a limit."""

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rlrisk.arrays import Floats
from rlrisk.domains.portfolio.holdings import parts_of, policy_holdings
from rlrisk.estimators.intervals import Interval, mean_interval
from rlrisk.evaluation.rollout_evidence import LOOK_CONFIDENCE
from rlrisk.evaluation.verdicts import LimitEvidence, verdict_on
from rlrisk.objectives.criteria import Criterion
from rlrisk.objectives.outcomes import Outcomes
from rlrisk.runs.parts import Setup

# Turbulent days come together, so the interval is taken over this many stretches of rows.
STRETCHES = 20


def with_later_period(setup: Setup, evidence: LimitEvidence) -> LimitEvidence:
    """Name the period that the rollouts replay, and let the later one count against the limit."""
    problem, limit, criterion = parts_of(setup)[0], evidence.limit, setup.criterion
    dates, split = problem.market.dates, problem.training_rows
    evidence = replace(evidence, source=f"on {dates[1]} to {dates[split]}, which training saw")
    if split == len(dates) - 1:
        return evidence

    holdings = policy_holdings(setup, problem.market)
    returns = holdings.returns[split:]
    length = min(max(criterion.length(), 1), len(returns) - 1)
    outcomes = _outcomes(criterion, returns, holdings.turnover[split:], length)
    terms, independent = outcomes.all_terms(criterion), len(returns) // length
    reached, period = float(terms[limit.place].mean()), f"{dates[split + 1]} to {dates[-1]}"
    if limit.direction * (reached - limit.bound) <= 0:
        return replace(evidence, source=f"{evidence.source}, and checked on {period}")

    stretches = np.array_split(terms[limit.place], min(max(independent, 2), STRETCHES))
    _, low, high = mean_interval(np.array([each.mean() for each in stretches]), LOOK_CONFIDENCE)
    later = replace(
        evidence,
        source=f"on {period}, which training did not see",
        interval=Interval(reached, min(low, reached), max(high, reached)),
        samples=independent,
        outcomes=independent,
    )
    if verdict_on(evidence).verdict == "violated":
        return evidence
    if verdict_on(later).verdict == "violated":
        return later
    broken = (
        f"The policy broke a limit on {period}, with {reached:.4g} against {limit.bound:g}, though "
        "luck could explain that. Train with a tighter limit."
    )
    return replace(evidence, doubts=(*evidence.doubts, broken))


def _outcomes(criterion: Criterion, returns: Floats, turnover: Floats, length: int) -> Outcomes:
    """The outcome of `length` rows from each date of one pass. Turnover is the only cost."""
    weights, windows = criterion.step_weights(length), sliding_window_view(returns, length)
    values = windows @ weights
    within = (windows - values[:, None] / weights.sum()) ** 2 @ weights
    costs = np.tile(sliding_window_view(turnover, length) @ weights, (len(criterion.costs), 1))
    return Outcomes(
        values=values,
        within=0 * within if criterion.of_return else within,
        between_weight=criterion.between_weight,
        costs=costs,
        draws=values[None],
        step_costs=costs[:, None],
    )
