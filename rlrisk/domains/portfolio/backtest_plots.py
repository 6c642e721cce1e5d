"""Portfolios over the later period."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter, PercentFormatter

from rlrisk.domains.portfolio.backtest_tables import RULES
from rlrisk.evaluation.plots import figure_of, group_colours, legend_below
from rlrisk.runs.hooks import Result

GREYS = ("#222222", "#999999")
# Over a wider ratio of wealth, a linear axis would hide the early years.
LINEAR_UP_TO = 10


def backtest_figures(results: Sequence[Result]) -> dict[str, Figure]:
    if not results[0].get("backtest", {}).get("curves"):
        return {}
    return {
        "Wealth in the later period": figure_of(partial(_wealth, results=results)),
        "Share invested in the later period": figure_of(partial(_invested, results=results)),
    }


def _draw_runs(axes: Axes, results: Sequence[Result], key: str) -> np.ndarray:
    dates = np.array(results[0]["backtest"]["curves"]["dates"], "datetime64[D]")
    for result, shade in zip(
        results, group_colours([each["group"] for each in results]), strict=True
    ):
        axes.plot(dates, result["backtest"]["curves"][key], color=shade, linewidth=1.2)
    locator = AutoDateLocator(maxticks=8)
    axes.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
    return dates


def _legend(axes: Axes, results: Sequence[Result], *more: str) -> None:
    legend_below(axes, list(axes.lines), [*(result["name"] for result in results), *more])


def _wealth(axes: Axes, results: Sequence[Result]) -> None:
    dates = _draw_runs(axes, results, "policy")
    for key, grey in zip(RULES, GREYS, strict=True):
        axes.plot(dates, results[0]["backtest"]["curves"][key], color=grey, lw=0.8, zorder=0)
    if axes.dataLim.ymax > LINEAR_UP_TO * axes.dataLim.ymin:
        axes.set_yscale("log")
        axes.yaxis.set(major_formatter="{x:g}", minor_formatter=LogFormatter())
    axes.set(ylabel="wealth, from 1")
    _legend(axes, results, *RULES.values())


def _invested(axes: Axes, results: Sequence[Result]) -> None:
    _draw_runs(axes, results, "invested")
    axes.set(ylabel="share of wealth outside cash", ylim=(0, 1.02))
    axes.yaxis.set_major_formatter(PercentFormatter(1.0))
    _legend(axes, results)
