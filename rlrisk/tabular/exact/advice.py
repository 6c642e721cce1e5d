"""What the user of an exact solution should know about the policies that were not asked for."""

import math

from rlrisk.errors import warn
from rlrisk.objectives.goals import Goal
from rlrisk.objectives.tails import REPORTED_LEVEL, Tail
from rlrisk.tabular.exact.risks import WIDEST, Law

LEVELS = (0.01, REPORTED_LEVEL, 0.25)
# A loss of mean below this share of a standard deviation is not worth a warning.
NOTICEABLE, ROUNDING = 1e-3, 1e-9
# Nor is a difference below this share of the values themselves, which may be only their rounding.
VALUE_ROUNDING = 1e-13
VALUE_NAMES = {
    "min-variance": "variance",
    "mean-std": "mean-std value",
    "sharpe": "Sharpe ratio",
    "cvar": "CVaR",
    "entropic": "certainty equivalent",
    "utility": "expected utility",
}


def goal_value(goal: Goal, statistics: tuple[float, ...], shift: float) -> float | None:
    """What the goal optimises, in the user's sign, from statistics that are less by `shift`."""
    mean, variance = statistics[0] + shift, statistics[1]
    if goal.own or (goal.name == "sharpe" and not variance):
        return None
    if goal.name == "min-variance":
        return variance
    if goal.name == "utility":
        return statistics[-1]
    if goal.name in ("cvar", "entropic"):
        return goal.sign * (statistics[-1] + shift)
    if goal.name == "sharpe":
        return mean / variance**0.5
    return goal.sign * (mean - (goal.name == "mean-std") * goal.weight * variance**0.5)


def differ(one: float, other: float) -> bool:
    """Whether two values are further apart than rounding could put them."""
    return not math.isclose(one, other, rel_tol=VALUE_ROUNDING)


def _against(one: float, other: float, joint: str = " against ") -> str:
    """Show two values, with digits enough for two of their difference."""
    shared = math.log10(max(abs(one), abs(other)) / abs(one - other)) if differ(one, other) else 0
    digits = max(math.ceil(shared) + 2, 6)
    return f"{one:.{digits}g}{joint}{other:.{digits}g}"


def note_gain_from_total(goal: Goal, seeing: float, ignoring: float | None) -> None:
    """Give the value of a policy that sees the total. `ignoring` is None if it broke a limit."""
    name, cure = VALUE_NAMES.get(goal.name, "mean"), "Set `policy.accumulated: true` to get it."
    if ignoring is None:
        warn(
            "no policy that ignores the total so far was found within the limits, but one that "
            f"sees it meets them, and its {name} is {seeing:.6g}. {cure}"
        )
    else:
        warn(
            f"a policy that also sees the total so far does better: its {name} is "
            f"{_against(seeing, ignoring, ', against ')}. {cure}"
        )


def note_if_dominated(law: Law, neutral: Law, sign: int) -> None:
    """Warn if the mean is worse than the neutral optimum's and no CVaR is better."""
    mean, (best, variance) = law.statistics[0], neutral.statistics[:2]
    std = variance**0.5
    is_worse = mean < best - NOTICEABLE * std and differ(mean, best)
    if not (is_worse and law.statistics[1] < variance):
        return
    cvars = {level: (law.risk(Tail(level)), neutral.risk(Tail(level))) for level in LEVELS}
    for (ours, _, highest), (theirs, lowest, _) in cvars.values():
        if ours > theirs + ROUNDING * std or highest > lowest + WIDEST * std:
            return
    ours, theirs = (sign * each[0] for each in cvars[REPORTED_LEVEL])
    warn(
        "the lower variance buys nothing. Against the risk-neutral optimum, the mean is worse "
        f"({_against(sign * mean, sign * best)}) and the worst outcomes are no better "
        f"({REPORTED_LEVEL:.0%} CVaR {_against(ours, theirs)}): the policy is steadier only "
        "because it gives up good ones. To improve the worst outcomes, use objective "
        "cvar-constrained or cvar."
    )
