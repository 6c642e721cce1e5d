"""A sweep's report.html, results.json and results.csv, from its runs' own summaries."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from rlrisk.api import Run
from rlrisk.config.schema import Config
from rlrisk.evaluation.comparison import task_of
from rlrisk.evaluation.groups import grouped, over_seeds, without_seed
from rlrisk.evaluation.plots import as_image
from rlrisk.evaluation.report import write_page, write_results
from rlrisk.evaluation.table import group_table
from rlrisk.sweeps.frontier import Series, draw_frontier, frontier_of
from rlrisk.sweeps.grid import Point


class Member(NamedTuple):
    point: Point
    config: Config
    run: Run

    @property
    def result(self) -> dict[str, Any]:
        return {"name": self.run.path.name} | self.run.summary

    def label(self, *left_out: str) -> str:
        kept = (key for key in self.point if not key.startswith(left_out))
        return ", ".join(f"{key}={self.point[key]}" for key in kept)


def write_sweep_report(
    folder: Path, members: Sequence[Member], failures: Mapping[str, str]
) -> list[dict[str, Any]]:
    """Write the report, with a plot for each problem and criterion, and return the groups."""
    sections, groups = [], []
    tasks = grouped(members, lambda each: task_of(each.config))
    for task in tasks:
        methods = grouped(task, lambda each: each.label("seed", "objective"))
        series = [_series(method, named=len(methods) > 1) for method in methods]
        own_groups = [group for each in series for group in each.groups]
        risk = _risk(task)
        exact = frontier_of([each.config for each in task], risk)
        draw = partial(draw_frontier, series=series, risk=risk, exact=exact)
        sections.append(
            {
                "title": _title(task, alone=len(tasks) == 1),
                "runs": [each.result for each in task],
                "image": as_image(draw),
                "table": group_table(own_groups),
            }
        )
        groups += own_groups
    results = [member.result for member in members]
    configs = [member.config for member in members]
    write_results(folder, results, configs, groups=groups, failures=dict(failures))
    write_page(folder, "sweep", sections=sections, runs=results, failures=failures)
    return groups


def _risk(task: list[Member]) -> str:
    """The statistic to plot the mean against. It must be the same thing for every run."""
    named = {_risk_of(each) for each in task}
    thresholds = {getattr(each.config.objective, "threshold", None) for each in task} - {None}
    if named == {"chance"} and len(thresholds) == 1:
        return "chance"
    levels = {each.result.get("tail_level") for each in task}
    return "cvar" if named - {None} and len(levels) == 1 else "variance"


def _risk_of(member: Member) -> str | None:
    # Summaries of formats 1 and 2 do not say.
    limits_cvar = member.config.objective.name == "cvar-constrained"
    return member.result.get("risk", "cvar" if limits_cvar else None)


def _title(task: list[Member], alone: bool) -> str:
    """Name a plot, with the swept settings that tell it from the others."""
    point, config, _ = task[0]
    shared = (key for key in point if all(each.point.get(key) == point[key] for each in task))
    own = [f"{key}={point[key]}" for key in shared if key.startswith(("problem", "criterion"))]
    return ", ".join([config.problem.name.capitalize(), config.criterion.name, *own * (not alone)])


def _series(members: list[Member], named: bool) -> Series:
    groups = [
        over_seeds(seeds[0].label("seed") or "all seeds", [each.result for each in seeds])
        for seeds in grouped(members, lambda each: without_seed(each.config))
    ]
    name = members[0].label("seed", "objective") if named else members[0].config.algorithm.name
    return Series(name, groups, [each.result for each in members])
