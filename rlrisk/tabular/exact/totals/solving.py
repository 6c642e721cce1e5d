"""The best of all policies for a goal, as a table that sees the total so far.

Mannor and Tsitsiklis (2011), "Mean-variance optimization in Markov decision processes"; Bäuerle
and Ott (2011), "Markov decision processes with average-value-at-risk criteria".
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from rlrisk.arrays import Floats
from rlrisk.errors import RlriskError
from rlrisk.models.total_table import TotalTable
from rlrisk.objectives.criteria import Criterion
from rlrisk.objectives.goals import VARIANCE_FLOOR, Goal
from rlrisk.problems.model import TabularModel
from rlrisk.tabular.exact.totals.evaluating import evaluate_total_table, plain_table
from rlrisk.tabular.exact.totals.law import Bounded, TotalEvaluation
from rlrisk.tabular.exact.totals.listing import with_every_total
from rlrisk.tabular.exact.totals.planning import entropic_induction, plan
from rlrisk.tabular.exact.totals.searching import LevelSearch, MeanSearch, Search
from rlrisk.tabular.exact.totals.setting import Setting

# A value within this share of the bound, or of the outcomes' std, has met it.
OPTIMAL = 1e-7
ROUNDING = 5e-10
ATTEMPTS = 5
# A gap of this many standard deviations is worth a grid this much finer, if passes are quick.
WIDE_GAP, FINER, QUICK_PASS = 0.1, 8.0, 1e8


@dataclass(frozen=True, eq=False)
class TotalSolution:
    table: TotalTable
    evaluation: TotalEvaluation
    statistics: Floats
    """In terms of rewards: the mean, the variance, each limited cost, and the goal's risk."""
    value: float
    """What the goal optimises, in the user's sign. For `min-variance`, the variance."""
    best_possible: float | None
    """A proven bound on that among policies within the limits, if one is known."""
    optimality: str
    infeasible: bool
    """Whether it is proven that no policy meets the limits. The table is then the nearest."""

    @property
    def pair_occupancy(self) -> Floats:
        return self.evaluation.pair_occupancy


class Candidate(NamedTuple):
    table: TotalTable
    evaluation: TotalEvaluation
    risk: Bounded | None
    violations: Floats
    """Of the goal's own limit and then each cost's, at the worst that the error bounds allow."""
    rank: tuple[float, float]
    """Lower is better: the largest relative violation that may be there, and that estimated."""


def solve_with_total(
    model: TabularModel,
    criterion: Criterion,
    goal: Goal,
    *,
    progress: bool = False,
    effort: float = 1.0,
) -> TotalSolution:
    """Find the best policy for the goal. A lower `effort` is faster and, off a lattice, coarser."""
    if goal.own or not criterion.of_return:
        raise RlriskError(
            "Dynamic programming on the total needs a built-in objective or a utility, and the "
            "variance of a total. Change those, or leave out `policy.accumulated`."
        )
    setting = Setting(model, goal.measured_by(criterion), goal, effort)
    if goal.is_neutral or (goal.name == "entropic" and not goal.costs):
        return _ignoring_total(setting)
    with tqdm(desc="solving", unit=" passes", disable=not progress, leave=False) as bar:
        found, bound, search = _searched(setting, bar.update)
        grid = search.lagrangian.grid
        quick = grid.size * len(model.reward) / len(model.states) < QUICK_PASS
        if (
            effort == 1
            and quick
            and not search.lagrangian.on_lattice
            and _is_rough(goal, found, bound)
        ):
            finer, tighter, _ = _searched(replace(setting, effort=FINER), bar.update)
            found, bound = min(finer, found, key=lambda each: each.rank), min(bound, tighter)
    return _solution(setting, found, bound)


def _searched(setting: Setting, on_pass: Callable[[], object]) -> tuple[Candidate, float, Search]:
    """The best policy found, or else the nearest to the limits, and the bound on the best."""
    search = plan(setting, setting.goal, on_pass)
    found = _within_limits(setting, search)
    if setting.goal.name == "sharpe" and found and found.evaluation.statistics[0] < 0:
        # A negative ratio is raised by more variance.
        other = plan(setting, setting.goal, on_pass, side=-1)
        if wider := _within_limits(setting, other):
            search, found = other, wider
    if not found or found.rank[0]:
        nearest = _nearest(setting, search, on_pass)
        found = min(found, nearest, key=lambda each: each.rank) if found else nearest
    return found, _bound(search), search


def _is_rough(goal: Goal, found: Candidate, bound: float) -> bool:
    """Whether the grid leaves it open if a limit can be met, or what mean it allows."""
    mean, variance = found.evaluation.statistics[:2]
    if not goal.name.endswith("constrained") or not math.isfinite(bound):
        return False
    return bool(found.rank[0] or bound - mean > WIDE_GAP * math.sqrt(variance))


def _ignoring_total(setting: Setting) -> TotalSolution:
    goal = setting.goal
    if goal.is_neutral:
        found = _judged(setting, plain_table(setting.model, setting.neutral))
        return _solution(setting, found, found.evaluation.statistics[0])
    probs, value = entropic_induction(setting, goal.aversion)
    found = _judged(setting, plain_table(setting.model, probs))
    if not setting.criterion.must_end or not setting.has_rest:
        doubt = float(np.max(setting.rest.high - setting.rest.low)) if setting.has_rest else 0.0
        found = found._replace(risk=Bounded(value, value - doubt, value + doubt))
    return _solution(setting, found, entropic_induction(setting, goal.aversion, hopeful=True)[1])


def _within_limits(setting: Setting, search: Search) -> Candidate | None:
    """Solve, and aim further inside the limits until the policy's proven bounds are within them."""
    goal, best = search.goal, None
    margins = np.zeros(1 + len(goal.costs))
    if goal.name == "variance-constrained" and not search.lagrangian.on_lattice:
        margins[0] = 2 * search.gap * goal.bound
    for attempt in range(ATTEMPTS):
        if not (mixture := search.solve(margins)):
            break
        found = _judged(setting, search.table(mixture))
        best = min(best, found, key=lambda each: each.rank) if best else found
        violations = found.violations.copy()
        violations[0] *= goal is setting.goal
        if not violations.any():
            break
        margins += violations * (1.2 + attempt)
    return best


def _nearest(setting: Setting, search: Search, on_pass: Callable[[], object]) -> Candidate:
    """The policy that does best on the limited statistic, or else on the costs."""
    goal = search.goal
    if isinstance(search, LevelSearch) and goal.name in ("mean", "chance-constrained"):
        return _judged(setting, search.table(search.nearest()))
    name = {"variance-constrained": "min-variance", "cvar-constrained": "cvar"}.get(
        goal.name, "mean"
    )
    search = plan(setting, replace(goal, name=name, target=None, function=None), on_pass)
    return _within_limits(setting, search) or _nearest(setting, search, on_pass)


def _judged(setting: Setting, table: TotalTable) -> Candidate:
    goal = setting.goal
    evaluation = evaluate_total_table(
        setting.model, setting.criterion, table, effort=min(setting.effort, 2.0)
    )
    statistics, errors = evaluation.statistics, evaluation.errors
    risk = evaluation.risk(goal.risk, rough_high=True) if goal.risk else None
    known = [Bounded(x, x - error, x + error) for x, error in zip(statistics, errors, strict=True)]
    known += [risk] if risk else []
    violations, rank = np.zeros(1 + len(goal.costs)), np.zeros(2)
    for limit in goal.objective().constraints:
        value, *ends = (limit.violation(*each) for each in zip(*known, strict=True))
        size = math.sqrt(statistics[1]) if limit.is_floor else abs(limit.bound)
        rounding = ROUNDING * size + 1e-14 * abs(limit.bound)
        if limit.quantity == "variance":
            rounding += (1e-13 * statistics[0]) ** 2
        both = np.array([max(ends), value])
        both *= both > rounding
        violations[1 + limit.number if limit.quantity == "cost" else 0] = both[0]
        rank = np.maximum(rank, both / (abs(limit.bound) or 1.0))
    return Candidate(table, evaluation, risk, violations, (rank[0], rank[1]))


def _bound(search: Search) -> float:
    """On what the goal maximises, in terms of rewards."""
    goal, lagrangian = search.goal, search.lagrangian
    if goal.name == "utility" and not (lagrangian.on_lattice and not lagrangian.setting.has_rest):
        # Nothing is known of the function between nodes. The costs may still be out of reach.
        return np.inf
    bound = search.bound()
    if goal.name == "entropic" and np.isfinite(bound):
        assert isinstance(search, LevelSearch)
        # The penalty's level is the best value with no limits.
        loss = math.log1p(max(-goal.aversion * bound, 0.0)) / goal.aversion
        return lagrangian.penalty.level - loss + search.slack
    if isinstance(search, MeanSearch) and goal.name == "sharpe" and bound > 0:
        return np.inf if bound * search.floor**0.5 > 0.01 * abs(search.centre) else bound
    return bound


def _solution(setting: Setting, found: Candidate, bound: float) -> TotalSolution:
    goal, evaluation = setting.goal, found.evaluation
    mean, variance = evaluation.statistics[:2]
    floor = VARIANCE_FLOOR * (variance or setting.course.span**2)

    def of(mean: float, variance: float) -> float:
        std = math.sqrt(max(variance, 0.0))
        values = {"min-variance": -variance, "mean-std": mean - goal.weight * std}
        return (values | {"sharpe": mean / math.sqrt(std**2 + floor)}).get(goal.name, mean)

    value, errors = of(mean, variance), evaluation.errors
    least = min(of(mean - errors[0], variance + side * errors[1]) for side in (-1, 1))
    if found.risk and goal.name in ("cvar", "entropic", "utility"):
        value, least = found.risk.value, found.risk.low
    meets, unitless = not found.rank[0], goal.name in ("min-variance", "sharpe", "utility")
    size = abs(value) if unitless else math.sqrt(variance) + 1e-5 * abs(value)
    size += 1e-5 * setting.course.span ** {"min-variance": 2}.get(goal.name, not unitless)
    optimal = meets and math.isfinite(bound) and bound - least <= OPTIMAL * size
    sign = -1 if goal.name == "min-variance" else 1 if unitless else goal.sign
    best = value if optimal and value > bound else bound
    return TotalSolution(
        table=with_every_total(setting, found.table),
        evaluation=evaluation,
        statistics=np.r_[evaluation.statistics, [found.risk.value] if found.risk else []],
        value=float(sign * value),
        best_possible=float(sign * best) if math.isfinite(best) else None,
        optimality="optimal" if optimal else "best found",
        infeasible=bool(bound == -np.inf and not meets),
    )
