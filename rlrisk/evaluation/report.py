"""report.html, results.json and results.csv."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import jinja2

from rlrisk.domains.portfolio.backtest_plots import backtest_figures
from rlrisk.domains.portfolio.backtest_tables import backtest_columns, backtest_tables
from rlrisk.evaluation import plots
from rlrisk.evaluation.comparison import MeasuredRun
from rlrisk.evaluation.groups import groups_of
from rlrisk.evaluation.policy_plots import policy_figures
from rlrisk.evaluation.table import Result, group_table, table_of, with_interval
from rlrisk.runs.directory import FORMAT_VERSION
from rlrisk.runs.files import replacing, write_csv, write_json

MEASURES = {
    "throughput": ("Throughput", "vehicles arrived a step"),
    "waiting_time": ("Waiting time", "steps a vehicle waits at a junction"),
    "delay": ("Delay", "seconds a trip loses against free flow"),
}


def write_report(folder: Path, runs: Sequence[MeasuredRun], results: Sequence[Result]) -> None:
    groups = groups_of(results)
    write_results(folder, results, groups=groups)
    write_page(
        folder,
        "report",
        config=runs[0].setup.config,
        criterion=runs[0].setup.criterion,
        results=results,
        table=table_of(results),
        groups=groups and group_table(groups),
        periods=backtest_tables(results),
        figures=backtest_figures(results) | _figures(runs, results),
    )


def write_results(folder: Path, results: Sequence[Result], **more: Any) -> None:
    write_json(folder / "results.json", {"format_version": FORMAT_VERSION, "runs": results} | more)
    rows = [_flat(result) for result in results]
    header = list({key: None for row in rows for key in row})
    write_csv(folder / "results.csv", header, [[row.get(key) for key in header] for row in rows])


def write_page(folder: Path, template: str, **content: Any) -> None:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("rlrisk.evaluation", "."), autoescape=True
    )
    page = templates.get_template(f"{template}.html.jinja")
    with replacing(folder / "report.html") as file:
        file.write(page.render(with_interval=with_interval, **content))


def _flat(result: Result) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in result.items():
        if key == "constraints":
            for name, found in value.items():
                flat |= {f"constraint_{name}_{part}": cell for part, cell in _flat(found).items()}
        elif key == "warnings":
            flat[key] = " ".join(value)
        elif key == "backtest":
            flat |= _flat(backtest_columns(value))
        elif key.endswith("_interval"):
            stem = key.removesuffix("_interval")
            flat[f"{stem}_low"], flat[f"{stem}_high"] = value or (None, None)
        else:
            flat[key] = value
    return flat


def _figures(runs: Sequence[MeasuredRun], results: Sequence[Result]) -> dict[str, str]:
    figures = {
        "Mean against variance": plots.as_image(partial(plots.mean_variance, runs=runs)),
        "Distribution of outcomes": plots.as_image(partial(plots.distributions, runs=runs)),
    }
    if any(run.checkpoint.get("curves", {}).get("history") for run in runs):
        for moment in ("mean", "variance"):
            draw = partial(plots.learning_curve, runs=runs, moment=moment)
            figures[f"Learning curve: {moment}"] = plots.as_image(draw)
    for key, (title, label) in MEASURES.items():
        if key in results[0]:
            draw = partial(plots.bars, results=results, key=key, label=label)
            figures[title] = plots.as_image(draw, height=0.9 + 0.4 * len(results))
    return figures | policy_figures(runs)
