"""report.html, results.json and results.csv."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure

from rlrisk.config.schema import Config
from rlrisk.evaluation import plots
from rlrisk.evaluation.comparison import MeasuredRun
from rlrisk.evaluation.groups import groups_of
from rlrisk.evaluation.headline import headline
from rlrisk.evaluation.policy_plots import policy_figures
from rlrisk.evaluation.table import group_table, table_of, with_interval, within
from rlrisk.runs.directory import FORMAT_VERSION
from rlrisk.runs.files import replacing, write_csv, write_json
from rlrisk.runs.hooks import DomainHooks, Result, hooks_of

# The letters that a table may take on a page of 1,200 pixels.
PAGE_WIDTH = 140


def write_report(folder: Path, runs: Sequence[MeasuredRun], results: Sequence[Result]) -> None:
    groups, hooks = groups_of(results), hooks_of(runs[0].setup.config.problem)
    write_results(folder, results, [run.setup.config for run in runs], groups=groups)
    sections = hooks.report_sections(results)
    images = {
        title: plots.image_of(each) for title, each in sections.items() if isinstance(each, Figure)
    }
    write_page(
        folder,
        "report",
        config=runs[0].setup.config,
        criterion=runs[0].setup.criterion,
        results=results,
        headline=headline(results),
        tables=within(table_of(results, hooks), PAGE_WIDTH),
        from_rollouts=runs[0].assessment.from_rollouts,
        groups=groups and group_table(groups),
        domain_tables={title: rows for title, rows in sections.items() if title not in images},
        domain_note=hooks.report_note,
        figures=[*images.items(), *_figures(runs, results, hooks).items()],
    )


def write_results(
    folder: Path, results: Sequence[Result], configs: Sequence[Config], **more: Any
) -> None:
    """Write results.json, with `more` beside the runs, and results.csv."""
    write_json(folder / "results.json", {"format_version": FORMAT_VERSION, "runs": results} | more)
    pairs = zip(configs, results, strict=True)
    rows = [_flat(hooks_of(config.problem).csv_entries(result)) for config, result in pairs]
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
        elif key in ("warnings", "doubts"):
            flat[key] = " ".join(value)
        elif key.endswith("_interval") and _is_interval(value):
            stem = key.removesuffix("_interval")
            flat[f"{stem}_low"], flat[f"{stem}_high"] = value or (None, None)
        else:
            flat[key] = value
    return flat


def _is_interval(value: Any) -> bool:
    return value is None or (isinstance(value, list | tuple) and len(value) == 2)


def _figures(
    runs: Sequence[MeasuredRun], results: Sequence[Result], hooks: DomainHooks[Any]
) -> dict[str, str]:
    figures = {}
    against = partial(plots.mean_against, runs=runs, rules=hooks.reference_rows(results[0]))
    # CVaRs at different levels cannot share an axis.
    one_level = len({result["tail_level"] for result in results}) == 1
    if one_level and any(result["risk"] == "cvar" for result in results):
        figures["Mean against CVaR"] = plots.as_image(partial(against, risk="cvar"))
    figures |= {
        "Mean against variance": plots.as_image(partial(against, risk="variance")),
        "Quantiles of outcomes": plots.as_image(partial(plots.quantiles, runs=runs)),
        "Distribution of outcomes": plots.as_image(partial(plots.distributions, runs=runs)),
    }
    for name in dict.fromkeys(name for run in runs for name in run.setup.config.risk_limits):
        figures[f"Tail of {name}"] = plots.as_image(partial(plots.cost_tail, runs=runs, name=name))
    if any(run.checkpoint.get("curves", {}).get("history") for run in runs):
        for moment in ("mean", "variance"):
            draw = partial(plots.learning_curve, runs=runs, moment=moment)
            figures[f"Learning curve: {moment}"] = plots.as_image(draw)
    for key, measure in hooks.measures.items():
        draw = partial(plots.bars, results=results, key=key, label=measure.meaning)
        figures[measure.title] = plots.as_image(draw, height=0.9 + 0.4 * len(results))
    return figures | policy_figures(runs)
