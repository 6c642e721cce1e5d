"""The report's figures."""

import base64
import io
from collections.abc import Callable, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter
from scipy import ndimage, special

from rlrisk.arrays import Floats
from rlrisk.evaluation.comparison import MeasuredRun
from rlrisk.evaluation.groups import grouped
from rlrisk.evaluation.table import shared_name
from rlrisk.objectives.cost_risks import CostChance, CostRisk
from rlrisk.runs.hooks import Result

Runs = Sequence[MeasuredRun]
# Okabe and Ito's colours stay distinct for colour-blind readers.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555", "#b8a800")
RULE_COLOUR = "#333333"
STYLE: Any = {
    "text.parse_math": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "rlrisk",
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
}
FEW_VALUES = 10
# Two lines look like one if they are this share of their range apart.
SAME_LINE = 0.005
LEAST_SHARE, SHARE_TICKS = 0.002, (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)
# A learning curve is drawn faintly, under the running median of this share of its points.
SMOOTHED_SHARE = 0.08
# A legend's width in letters, those that a key takes up, and a row's height in inches.
LEGEND_WIDTH, KEY_WIDTH, LEGEND_ROW = 76, 8, 0.19
LIMIT_LINE: Any = {"color": "#333333", "linestyle": "--", "linewidth": 1}


def colour(number: int) -> str:
    return COLOURS[number % len(COLOURS)]


def as_image(draw: Callable[[Axes], object], height: float = 3.6) -> str:
    """Draw a plot, and give its image."""
    return image_of(figure_of(draw, height))


def figure_of(draw: Callable[[Axes], object], height: float = 3.6) -> Figure:
    """Draw a plot in the report's style."""
    with matplotlib.rc_context(STYLE):
        figure = Figure(figsize=(5.6, height), layout="constrained")
        draw(figure.subplots())
    return figure


def image_of(figure: Figure) -> str:
    """Give a figure as an SVG's data address, in which a run's name can only ever be text."""
    buffer = io.BytesIO()
    with matplotlib.rc_context(STYLE):
        figure.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()


def legend_below(axes: Axes, keys: Sequence[Any], names: Sequence[str]) -> None:
    """The figure grows to hold it, so that it hides nothing however many runs there are."""
    most = LEGEND_WIDTH - KEY_WIDTH
    names = [name if len(name) <= most else f"…{name[1 - most :]}" for name in names]
    columns = LEGEND_WIDTH // (max(map(len, names)) + KEY_WIDTH)
    figure: Any = axes.figure
    figure.set_figheight(figure.get_figheight() + LEGEND_ROW * -(-len(names) // columns))
    figure.legend(keys, names, loc="outside lower center", ncols=columns, fontsize=9)


def group_colours(groups: Sequence[Any]) -> list[str]:
    """Choose each run's colour. Runs of one group, which differ only in their seed, share it."""
    distinct = [same[0] for same in grouped(groups, lambda group: group)]
    return [colour(distinct.index(group)) for group in groups]


def _coloured(runs: Runs) -> list[tuple[MeasuredRun, str]]:
    return list(zip(runs, group_colours([run.settings for run in runs]), strict=True))


def _legend(axes: Axes, runs: Runs, extras: Sequence[Any] = ()) -> None:
    groups = grouped(runs, lambda run: run.settings)
    keys = [axes.plot([], [], "s", color=colour(number))[0] for number in range(len(groups))]
    names = [
        shared_name([run.name for run in group]) + f" ({len(group)} seeds)" * (len(group) > 1)
        for group in groups
    ]
    legend_below(axes, [*keys, *extras], names + [extra.get_label() for extra in extras])


def _levels(runs: Runs, quantity: str) -> set[float]:
    limits = [limit for run in runs for limit in run.setup.limits]
    sign = runs[0].setup.problem.sign if quantity in ("mean", "cvar") else 1
    return {sign * limit.bound for limit in limits if limit.quantity == quantity}


def _side_by_side(axes: Axes, runs: Runs, values: Floats) -> None:
    width = 0.8 / len(runs)
    for number, (run, shade) in enumerate(_coloured(runs)):
        shares = [np.mean(run.draws == value) for value in values]
        places = np.arange(len(values)) + (number + 0.5) * width - 0.4
        axes.bar(places, shares, width, color=shade)
    axes.set_xticks(range(len(values)), [f"{value + 0.0:.4g}" for value in values])


def _histograms(axes: Axes, runs: Runs, draws: Floats) -> None:
    """The outermost bins also hold the rare outcomes beyond them."""
    low, high = np.quantile(draws, [0.0005, 0.9995])
    edges = np.histogram_bin_edges([low, high], bins=_bin_count(draws, high - low))
    for run, shade in _coloured(runs):
        shares = np.histogram(np.clip(run.draws, low, high), edges)[0] / len(run.draws)
        axes.stairs(shares, edges, fill=True, alpha=0.15, color=shade)
        axes.stairs(shares, edges, linewidth=1.4, color=shade)


def distributions(axes: Axes, runs: Runs) -> None:
    draws = np.concatenate([run.draws for run in runs])
    if len(values := np.unique(draws)) <= FEW_VALUES:
        _side_by_side(axes, runs, values)
    else:
        _histograms(axes, runs, draws)
    axes.set(xlabel=_outcome(runs), ylabel="share of outcomes")
    _legend(axes, runs)


def quantiles(axes: Axes, runs: Runs) -> None:
    """Draw each run's outcomes from the worst to the best, with both ends stretched."""
    setup = runs[0].setup
    least = max(LEAST_SHARE, 5 / max(min(len(run.draws) for run in runs), 50))
    shares = special.expit(np.linspace(special.logit(least), -special.logit(least), 301))
    levels = shares if setup.problem.sign > 0 else 1 - shares
    drawn: list[Floats] = []
    for run, shade in _coloured(runs):
        values = np.quantile(run.draws, levels, method="inverted_cdf")
        # A line that would hide an earlier one is dashed.
        hides = any(np.abs(values - each).mean() <= SAME_LINE * np.ptp(each) for each in drawn)
        axes.plot(shares, values, color=shade, linestyle=(0, (3, 3)) if hides else "-")
        drawn.append(values)
    ticks = [tick for tick in SHARE_TICKS if least <= min(tick, 1 - tick) + 1e-12]
    axes.set_xscale("logit")
    axes.set_xticks(ticks, [f"{100 * tick:g}%" for tick in ticks])
    axes.set_xticks([], minor=True)
    axes.set(xlabel="share of outcomes that are worse", ylabel=_outcome(runs))
    _legend(axes, runs)


def cost_tail(axes: Axes, runs: Runs, name: str) -> None:
    """Draw how often a named cost passes each value, with the limits on its risk."""
    least, risks = 1.0, set[CostRisk]()
    for run, shade in _coloured(runs):
        if own := [each for each in run.setup.criterion.cost_risks if each.cost == name]:
            draws = np.sort(run.totals.outcomes.cost_draws(run.setup.criterion, name), axis=None)
            above = np.geomspace(len(draws), 1, 400).round().astype(np.int64)
            values = np.unique(np.r_[np.quantile(draws, np.linspace(0, 1, 100)), draws[-above]])
            shares = 1 - np.searchsorted(draws, values, side="right") / len(draws)
            axes.step(np.r_[values[0], values], np.r_[1.0, shares], where="post", color=shade)
            least, risks = min(least, 1 / len(draws)), risks | set(own)
    marks = {}
    for risk in sorted(risks, key=repr):
        if isinstance(risk, CostChance):
            style: Any = {"color": "black", "label": "limit on the chance"}
            marks[risk.name] = axes.plot(risk.threshold, risk.bound, "x", **style)[0]
        else:
            marks[risk.name] = axes.axvline(risk.bound, label="limit on the CVaR", **LIMIT_LINE)
    axes.set(yscale="log", ylim=(least / 2, 1.3))
    axes.set(xlabel=_outcome(runs, name), ylabel="share of outcomes that are higher")
    _legend(axes, runs, list(marks.values()))


def _outcome(runs: Runs, cost: str = "") -> str:
    setup = runs[0].setup
    return f"{setup.criterion.outcome_word} {cost or setup.quantity}"


def _bin_count(draws: Floats, span: float) -> int:
    """For outcomes on a lattice, bins hold equally many of its points, or the plot would ripple."""
    values = np.unique(draws[:20_000].round(9))
    spacing = np.median(np.diff(values)) if len(values) > 20 else 0.0
    if not span / 400 < spacing < span:
        return 60
    return max(round(span / spacing / np.ceil(span / spacing / 60)), 1)


def _point(axes: Axes, risk: Sequence[float], mean: Sequence[float], **style: Any) -> None:
    """Each of `risk` and `mean` is an estimate and the ends of its interval."""
    (x, *across), (y, *up) = risk, mean
    errors = {"xerr": np.abs(np.c_[across] - x), "yerr": np.abs(np.c_[up] - y)}
    axes.errorbar(x, y, **errors, **style)


def mean_against(axes: Axes, runs: Runs, rules: Sequence[Result], risk: str) -> None:
    """Draw the mean against "variance" or "cvar", for the runs and the domain's fixed rules."""
    for run, shade in _coloured(runs):
        known = run.assessment.best_known
        marker, size, face = (
            ("D", 10, "none") if run.checkpoint.get("optimality") else ("o", 6, shade)
        )
        _point(axes, getattr(known, risk), known.mean, fmt=marker, ms=size, mfc=face, color=shade)
    extras = []
    for rule in rules:
        x, y = ([rule[key], *rule[f"{key}_interval"]] for key in (risk, "mean"))
        _point(axes, x, y, fmt="^", ms=7, color=RULE_COLOUR)
        extras += axes.plot([], [], "^", color=RULE_COLOUR, label=rule["name"].strip("()"))
    extras += [axes.axvline(x, label="bound", **LIMIT_LINE) for x in _levels(runs, risk)][:1]
    extras += [axes.axhline(y, label="target", **LIMIT_LINE) for y in _levels(runs, "mean")][:1]
    setup, label = runs[0].setup, "variance"
    if risk == "cvar":
        label = f"{100 * setup.criterion.tail_level:g}% CVaR of the {_outcome(runs)}"
    else:
        extras += _frontier(axes, runs)
    axes.margins(0.15)
    axes.set(xlabel=label, ylabel=f"mean {setup.quantity}")
    _legend(axes, runs, extras)


def _frontier(axes: Axes, runs: Runs) -> list[Any]:
    """Draw the exact frontier of the mean and the variance, or else an estimate of it."""
    if drawn := [run.checkpoint["frontier"] for run in runs if "frontier" in run.checkpoint]:
        means, variances = drawn[0].numpy().T
        efficient = slice(np.argmin(variances) + 1)
        style: Any = {"color": "#999999", "zorder": 0, "label": "exact frontier"}
        return axes.plot(variances[efficient], means[efficient], **style)
    # What a learner's pooled samples suggest.
    suggested = [run for run in runs if len(run.checkpoint.get("estimated_frontier", ())) > 1]
    if suggested:
        means, variances = suggested[0].checkpoint["estimated_frontier"].numpy().T
        style = {"color": "#999999", "linestyle": ":", "zorder": 0, "label": "estimated frontier"}
        return axes.plot(variances, means, **style)
    return []


def learning_curve(axes: Axes, runs: Runs, moment: str) -> None:
    """The axis fits where runs begin and end, since a trial that lost can stray very far."""
    in_view = list(_levels(runs, moment))
    for run, shade in _coloured(runs):
        if history := run.checkpoint.get("curves", {}).get("history"):
            steps, *moments = np.array(history).T
            curve = moments[moment == "variance"]
            if not len(steps := steps[np.isfinite(curve)]):
                continue
            curve = curve[np.isfinite(curve)]
            smooth = ndimage.median_filter(
                curve, int(SMOOTHED_SHARE * len(curve)) | 1, mode="reflect"
            )
            axes.plot(steps, curve, color=shade, linewidth=0.7, alpha=0.25)
            axes.plot(steps, smooth, color=shade, linewidth=1.6)
            in_view += [curve[0], *smooth[len(curve) // 3 :]]
        elif run.exact:
            in_view.append(getattr(run.exact, moment).estimate)
            axes.axhline(in_view[-1], color=shade, linestyle=":")
    if in_view and (span := np.nanmax(in_view) - np.nanmin(in_view)) > 0:
        low = np.nanmin(in_view) - span / 4
        axes.set_ylim(max(low, 0) if moment == "variance" else low, np.nanmax(in_view) + span / 4)
    name = "bound" if moment == "variance" else "target"
    extras = [axes.axhline(y, label=name, **LIMIT_LINE) for y in _levels(runs, moment)][:1]
    label = "variance" if moment == "variance" else f"mean {runs[0].setup.quantity}"
    axes.set(xlabel="steps", ylabel=f"{label} in training")
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    _legend(axes, runs, extras)


def bars(axes: Axes, results: Sequence[dict[str, Any]], key: str, label: str) -> None:
    colours = group_colours([result["group"] for result in results])
    drawn = axes.barh(range(len(results)), [r[key] or 0.0 for r in results], 0.6, color=colours)
    axes.bar_label(drawn, fmt="%.3f", padding=3)
    axes.set_yticks(range(len(results)), [result["name"][-30:] for result in results])
    axes.invert_yaxis()
    axes.margins(x=0.15)
    axes.set(xlabel=label)
