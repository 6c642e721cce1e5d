"""The verdicts on a run's limits, in the words and keys of its summary."""

from collections.abc import Mapping
from typing import Any

from rlrisk.estimators.intervals import Interval
from rlrisk.evaluation.assessment import Statistics
from rlrisk.evaluation.verdicts import Finding
from rlrisk.objectives.objectives import Constraint
from rlrisk.runs.setup import Setup

WORST_FIRST = ("violated", "inconclusive", "met")


def judgement(
    setup: Setup, statistics: Statistics, findings: Mapping[Constraint, Finding]
) -> dict[str, Any]:
    """The worst of the limits' verdicts, with a sentence if that is not `met`."""
    verdicts = {limit: findings[limit].verdict for limit in setup.limits}
    outcome = min(verdicts.values(), key=WORST_FIRST.index, default=None)
    text = ", ".join(_text(limit, setup) for limit in verdicts) or None
    broken = [limit for limit, each in verdicts.items() if each == "violated"]
    note = None
    if outcome == "inconclusive":
        note = " ".join(dict.fromkeys(each.reason for each in findings.values() if each.reason))
        if any(each.needs_steps for each in findings.values()):
            note += " Evaluate with more --steps to settle it."
    elif broken:
        reached = (
            f"{_reached(b, setup)} is {_limited(b, statistics).estimate:.6g}." for b in broken
        )
        note = f"No policy was found with {text}. {' '.join(reached)}"
    too_variable = any(limit.quantity == "variance" for limit in broken)
    return {
        "limit": text,
        "verdict": outcome,
        "least_variance": statistics.variance.estimate if too_variable else None,
        "note": note,
        "constraints": {
            limit.name: {
                "limit": limit.bound,
                "mean": (cost := statistics.costs[limit.name]).estimate,
                "mean_interval": list(cost[1:]) if cost.low < cost.high else None,
                "verdict": each,
            }
            for limit, each in verdicts.items()
            if limit.quantity == "cost"
        },
    }


def _limited(limit: Constraint, statistics: Statistics) -> Interval:
    if limit.quantity == "cost":
        return statistics.costs[limit.name]
    return getattr(statistics, limit.quantity)


def _text(limit: Constraint, setup: Setup) -> str:
    if not limit.is_floor:
        return f"{limit.name or 'variance'} ≤ {limit.bound:g}"
    sign = setup.problem.sign
    name = (
        "mean" if limit.quantity == "mean" else f"{100 * setup.criterion.tail_level:g}% CVaR of the"
    )
    return f"{name} {setup.quantity} {'≥' if sign > 0 else '≤'} {sign * limit.bound:g}"


def _reached(limit: Constraint, setup: Setup) -> str:
    name = limit.name or {"cvar": "CVaR"}.get(limit.quantity, limit.quantity)
    if not getattr(setup.config.algorithm, "check", 1.0):
        return f"The last policy's {name}"
    if len(setup.limits) > 1:
        return f"The nearest policy's {name}"
    return f"The {'nearest' if limit.is_floor else 'least'} {name} reached"
