"""The plot of what less risk costs: learned runs, and the exact frontier where there is one."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from rlrisk.arrays import Floats
from rlrisk.config.defaults import conflict
from rlrisk.config.schema import Config
from rlrisk.errors import RlriskError, RlriskWarning, warn
from rlrisk.evaluation.assessment import exact_statistics
from rlrisk.evaluation.groups import grouped
from rlrisk.evaluation.plots import colour, legend_below
from rlrisk.objectives.goals import Goal
from rlrisk.runs.goals import criterion_of, goal_of
from rlrisk.runs.hooks import hooks_of
from rlrisk.runs.policy_table import tables_of
from rlrisk.runs.setup import set_up
from rlrisk.settings.exact import ExactSettings
from rlrisk.settings.goals import VarianceConstrainedSettings
from rlrisk.settings.policies import LinearSettings
from rlrisk.settings.traits import DEFAULT_BOX
from rlrisk.tabular.exact.moments import table_moments
from rlrisk.tabular.solver import SolverOptions, solve_exactly

# Beyond these many parameters the exact frontier would take longer than the sweep.
MOST_FOR_PROGRAMS, MOST_FOR_SEARCH = 20_000, 200
SEARCH = SolverOptions(starts=6)
MOST_SEARCHES = 12
PROVEN, FROM_MODEL = "exact frontier", "best found from the model"


class Series(NamedTuple):
    """Groups that differ only in their objective, and their runs."""

    name: str
    groups: list[dict[str, Any]]
    runs: list[dict[str, Any]]


def frontier_of(configs: Sequence[Config], risk: str) -> tuple[str, Floats] | None:
    """The frontier for a sweep's runs on one task, as rows of the mean and of `risk`."""
    first = configs[0]
    # One frontier holds for one set of limits on the means of costs.
    if first.risk_limits or any(each.constraints != first.constraints for each in configs):
        return None
    if risk == "variance" and not any(each.policy.accumulated for each in configs):
        objectives = [each.objective for each in configs]
        bounds = {
            each.bound for each in objectives if isinstance(each, VarianceConstrainedSettings)
        }
        return exact_frontier(first, list(bounds))
    if not (first.problem.has_model and first.problem.tabular_policy):
        return None
    if all(each.algorithm.name == "exact" for each in configs):
        return None
    distinct = [same[0] for same in grouped(configs, lambda each: each.objective)]
    # A neutral run may be plotted at the level of the others' CVaR, which its config lacks.
    level = goal_of(distinct[-1], sign=1).level
    distinct = [each for each in distinct if risk != "cvar" or goal_of(each, 1).level == level]
    sees_total = any(each.policy.accumulated for each in configs)
    try:
        some = distinct[:: -(-len(distinct) // MOST_SEARCHES)]
        points = sorted(filter(None, (_optimum(each, risk, sees_total) for each in some)))
    except RlriskError as fault:
        warn(f"the plot has no exact frontier: {fault}")
        return None
    return (FROM_MODEL, np.array(points)) if points else None


def _optimum(config: Config, risk: str, accumulated: bool) -> tuple[float, float] | None:
    """Solve one run's goal from the model, and give its mean and its `risk`."""
    policy = LinearSettings(initial=0.0, box=DEFAULT_BOX, accumulated=accumulated)
    config = config.model_copy(
        update={"algorithm": ExactSettings(starts=SEARCH.starts), "policy": policy}
    )
    if reason := conflict(config):
        raise RlriskError(reason)
    with warnings.catch_warnings(action="ignore", category=RlriskWarning):
        tables_of(setup := set_up(config)).solve()
    if not (known := exact_statistics(setup, with_tail=True)):
        return None
    statistic = known.risk if risk == "chance" else getattr(known, risk)
    return statistic and (known.mean.estimate, statistic.estimate)


def exact_frontier(config: Config, bounds: Sequence[float]) -> tuple[str, Floats] | None:
    """Its label, and rows of (mean, variance) from the best mean down.

    Where there is a model but no frontier, a warning says why.
    """
    if not config.problem.has_model:
        return None
    with warnings.catch_warnings(action="ignore", category=RlriskWarning):
        model = hooks_of(config.problem).build(config, None).model
    criterion = criterion_of(config.criterion)
    if not model:
        return None
    # In the long run, one solve by linear programs gives the whole frontier.
    at_once = criterion.long_run
    size, most = model.pairs * criterion.stages, MOST_FOR_PROGRAMS if at_once else MOST_FOR_SEARCH
    if size > most:
        if at_once or bounds:
            warn(
                f"the plot has no exact frontier, as the policy has {size:,} probabilities and "
                f"the most for that is {most:,}. Sweep with algorithm exact to see it."
            )
        return None
    step = -(-len(bounds) // MOST_SEARCHES) or 1
    points = []
    try:
        for bound in [1.0] if at_once else sorted(bounds, reverse=True)[::step]:
            goal = Goal("variance-constrained", bound, costs=config.mean_limits)
            with warnings.catch_warnings(action="ignore", category=RlriskWarning):
                found = solve_exactly(model, criterion, goal, SEARCH._replace(quiet=not at_once))
            if found.frontier is not None:
                efficient = found.frontier[: np.argmin(found.frontier[:, 1]) + 1]
                return PROVEN, efficient * [model.sign, 1]
            points.append(table_moments(model, criterion, found.table))
    except RlriskError as fault:
        warn(f"the plot has no exact frontier: {fault}")
        return None
    return (FROM_MODEL, np.array(points) * [model.sign, 1]) if points else None


def draw_frontier(
    axes: Axes, series: Sequence[Series], risk: str, exact: tuple[str, Floats] | None
) -> None:
    keys, names = [], []
    for number, (name, groups, _) in enumerate(series):
        for group in groups:
            x, y = group[risk], group["mean"]
            across, up = (group[f"{f}_interval"] or [group[f]] * 2 for f in (risk, "mean"))
            errors: Any = {"xerr": abs(np.c_[across] - x), "yerr": abs(np.c_[up] - y)}
            drawn = axes.errorbar(x, y, fmt="o", ms=5, lw=1, color=colour(number), **errors)
        keys.append(drawn[0])
        names.append(name)
    missed = [run for each in series for run in each.runs if run["verdict"] == "violated"]
    if missed:
        places = ([run[key] for run in missed] for key in (risk, "mean"))
        keys += axes.plot(*places, "x", color="#c0272d", ms=8, zorder=3)
        names.append("a run that broke its limit")
    axes.margins(0.08)
    if exact:
        # The view fits the runs, since the frontier can go on far below them.
        axes.autoscale_view()
        axes.autoscale(len(series[0].groups) < 2)
        style = "-" if exact[0] == PROVEN else ".:"
        keys += axes.plot(exact[1][:, 1], exact[1][:, 0], style, color="#999999", zorder=0)
        names.append(exact[0])
    quantity = series[0].groups[0]["quantity"]
    axes.set(
        xlabel={"cvar": "CVaR", "chance": "probability"}.get(risk, risk), ylabel=f"mean {quantity}"
    )
    legend_below(axes, keys, names)
