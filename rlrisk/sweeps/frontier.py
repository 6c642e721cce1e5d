"""The plot of what less risk costs: learned runs, and the exact frontier where there is one."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from rlrisk.algorithms.exact import SolverOptions, solve_exactly
from rlrisk.arrays import Floats
from rlrisk.config.schema import Config
from rlrisk.errors import RlriskError, RlriskWarning, warn
from rlrisk.evaluation.plots import colour, legend_below
from rlrisk.exact.moments import table_moments
from rlrisk.objectives.goals import Goal
from rlrisk.runs.goals import criterion_of
from rlrisk.runs.hooks import hooks_of

# Beyond these many parameters the exact frontier would take longer than the sweep.
MOST_FOR_PROGRAMS, MOST_FOR_SEARCH = 20_000, 200
SEARCH = SolverOptions(starts=6)
MOST_SEARCHES = 12
PROVEN = "exact frontier"


class Series(NamedTuple):
    """Groups that differ only in their objective, and their runs."""

    name: str
    groups: list[dict[str, Any]]
    runs: list[dict[str, Any]]


def exact_frontier(config: Config, bounds: Sequence[float]) -> tuple[str, Floats] | None:
    """Its label, and rows of (mean, variance) from the best mean down.

    Where there is a model but no frontier, a warning says why.
    """
    if not config.problem.has_model:
        return None
    with warnings.catch_warnings(action="ignore", category=RlriskWarning):
        model = hooks_of(config.problem).build(config, None).model
    criterion, average = criterion_of(config.criterion), config.criterion.name == "average"
    if not model:
        return None
    size, most = (
        model.pairs * criterion.stages,
        MOST_FOR_PROGRAMS if average else MOST_FOR_SEARCH,
    )
    if size > most:
        if average or bounds:
            warn(
                f"the plot has no exact frontier, as the policy has {size:,} probabilities and "
                f"the most for that is {most:,}. Sweep with algorithm exact to see it."
            )
        return None
    step = -(-len(bounds) // MOST_SEARCHES) or 1
    points = []
    try:
        for bound in [1.0] if average else sorted(bounds, reverse=True)[::step]:
            goal = Goal("variance-constrained", bound, costs=config.constraints)
            found = solve_exactly(model, criterion, goal, SEARCH)
            if found.frontier is not None:
                efficient = found.frontier[: np.argmin(found.frontier[:, 1]) + 1]
                return PROVEN, efficient * [model.sign, 1]
            points.append(table_moments(model, criterion, found.table))
    except RlriskError as fault:
        warn(f"the plot has no exact frontier: {fault}")
        return None
    return ("best found from the model", np.array(points) * [model.sign, 1]) if points else None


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
    axes.set(xlabel="CVaR" if risk == "cvar" else risk, ylabel=f"mean {quantity}")
    legend_below(axes, keys, names)
