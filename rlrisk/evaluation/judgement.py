"""The verdicts on a run's limits, in the words and keys of its summary."""

from collections.abc import Mapping
from typing import Any

from rlrisk.evaluation.assessment import Assessment, Statistics
from rlrisk.evaluation.verdicts import LimitEvidence
from rlrisk.objectives.cost_risks import CostCvar
from rlrisk.objectives.objectives import Constraint
from rlrisk.runs.setup import Setup
from rlrisk.settings.fixed import FixedSettings

WORST_FIRST = ("violated", "inconclusive", "met")


def judgement(
    setup: Setup, assessment: Assessment, checkpoint: Mapping[str, Any]
) -> dict[str, Any]:
    """The worst of the limits' verdicts, what it is a claim about, and why if it is not `met`."""
    statistics, findings = assessment.best_known, assessment.findings
    verdicts = {limit: findings[limit].verdict for limit in setup.limits}
    outcome = min(verdicts.values(), key=WORST_FIRST.index, default=None)
    text = ", ".join(_text(limit, setup) for limit in verdicts) or None
    broken = [limit for limit, each in verdicts.items() if each == "violated"]
    note, is_rule = None, isinstance(setup.config.algorithm, FixedSettings)
    if outcome == "inconclusive":
        reasons = [each.reason for each in findings.values()]
        cures = [each.cure for each in findings.values()]
        note = " ".join(filter(None, dict.fromkeys(reasons + cures)))
    elif broken:
        reached = " ".join(_reached(findings[limit].evidence, setup) for limit in broken)
        proven = checkpoint.get("infeasible")
        note = f"No policy {'can have' if proven else 'was found with'} {text}. {reached}"
        if is_rule:
            note = f"The rule breaks {text}. {reached}"
        elif setup.config.uses_network and setup.config.algorithm.name == "ppo":
            note += " If a safer way exists that ppo no longer tries, algorithm sac may find it."
    too_variable = [findings[limit].evidence for limit in broken if limit.quantity == "variance"]
    sources = dict.fromkeys(each.evidence.source for each in findings.values())
    return {
        "limit": text,
        "verdict": outcome,
        "claim": f"Judged {', and '.join(sources)}." if sources else None,
        "doubts": list(assessment.doubts),
        "least_variance": too_variable[0].interval.estimate
        if too_variable and not is_rule
        else None,
        "note": note,
        "constraints": {
            name: _cost_entries(name, setup, statistics, verdicts) for name in setup.criterion.costs
        },
    }


def _cost_entries(
    name: str, setup: Setup, statistics: Statistics, verdicts: Mapping[Constraint, str]
) -> dict[str, Any]:
    """A cost's mean and its limited risks. Its `verdict` is the worst of its limits'."""
    found = {
        limit.statistic: each
        for limit, each in verdicts.items()
        if limit.is_on_cost and limit.name == name
    }
    mean, risks = statistics.costs[name], setup.criterion.cost_risks
    entries = {
        "limit": setup.goal.costs.get(name),
        "mean": mean.estimate,
        "mean_interval": list(mean[1:]) if mean.low < mean.high else None,
        "verdict": min(found.values(), key=WORST_FIRST.index),
    }
    for risk in (each for each in risks if each.cost == name):
        key, (estimate, *interval) = risk.name, statistics.cost_risks[name, risk.name]
        setting = "level" if isinstance(risk, CostCvar) else "threshold"
        entries |= {
            "mean_verdict": found.get("mean"),
            key: estimate,
            f"{key}_interval": interval,
            f"{key}_{setting}": getattr(risk, setting),
            f"{key}_limit": risk.bound,
            f"{key}_verdict": found[key],
        }
    return entries


def _name(limit: Constraint, setup: Setup) -> str:
    """What a limit on a named cost is on."""
    if limit.statistic == "mean":
        return limit.name
    return setup.criterion.risk_of(limit.name, limit.statistic).title


def _text(limit: Constraint, setup: Setup) -> str:
    sign = setup.problem.sign
    if limit.is_on_cost:
        return f"{_name(limit, setup)} ≤ {limit.bound:g}"
    if limit.quantity == "chance":
        event = f"{setup.quantity} {'<' if sign > 0 else '>'} {setup.goal.threshold:g}"
        return f"P({event}) ≤ {limit.bound:g}"
    if not limit.is_floor:
        return f"{limit.name or 'variance'} ≤ {limit.bound:g}"
    name = (
        "mean" if limit.quantity == "mean" else f"{100 * setup.criterion.tail_level:g}% CVaR of the"
    )
    return f"{name} {setup.quantity} {'≥' if sign > 0 else '≤'} {sign * limit.bound:g}"


def _reached(evidence: LimitEvidence, setup: Setup) -> str:
    limit = evidence.limit
    name = limit.name or {"cvar": "CVaR", "chance": "probability"}.get(
        limit.quantity, limit.quantity
    )
    if limit.is_on_cost:
        name = _name(limit, setup)
    if isinstance(setup.config.algorithm, FixedSettings):
        whose = f"Its {name}"
    elif not getattr(setup.config.algorithm, "check", 1.0):
        whose = f"The last policy's {name}"
    elif len(setup.limits) > 1:
        whose = f"The nearest policy's {name}"
    else:
        whose = f"The {'nearest' if limit.is_floor else 'least'} {name} reached"
    known = evidence.interval.signed(setup.problem.sign if limit.is_floor else 1)
    return f"{whose} is {known.estimate:.6g}."
