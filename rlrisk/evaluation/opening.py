"""From what `evaluate` is given to named runs."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from rlrisk.errors import RlriskError, kept_warnings
from rlrisk.runs.directory import RunDirectory
from rlrisk.runs.rules.method import rule_run
from rlrisk.runs.setup import Setup, open_run

Rule = Callable[..., Any]


class OpenRun(NamedTuple):
    name: str
    setup: Setup
    checkpoint: dict[str, Any]
    warnings: list[str]
    """Those of its training or, where none were kept, of its files."""


def open_runs(given: Sequence[Path | Rule]) -> list[OpenRun]:
    """Open each run. A rule gets the problem, the criterion and the limits of the first of them."""
    paths = [each for each in given if isinstance(each, Path)]
    if not paths:
        raise RlriskError("There is no run to evaluate. Give at least one run directory.")
    runs = [
        _opened(name, RunDirectory(path)) for name, path in zip(_names(paths), paths, strict=True)
    ]
    # One with limits, if any has them, so that the rule gets a verdict.
    model = next((run for run in runs if run.setup.limits), runs[0])
    for place, rule in enumerate(given):
        if not isinstance(rule, Path):
            name = getattr(rule, "__name__", "rule").replace("<lambda>", "rule")
            name += f" {place}" * any(name == run.name for run in runs)
            with kept_warnings() as warnings:
                runs.insert(place, OpenRun(name, *rule_run(model.setup.config, rule), warnings))
    return runs


def _opened(name: str, directory: RunDirectory) -> OpenRun:
    with kept_warnings() as on_opening:
        setup, checkpoint = open_run(directory)
    return OpenRun(name, setup, checkpoint, (directory.summary() or {}).get("warnings", on_opening))


def _names(paths: Sequence[Path]) -> list[str]:
    """Folder names, with as much of the path as tells them apart."""
    full = [path.resolve() for path in paths]
    if len({path.name for path in full}) == len(set(full)):
        return [path.name for path in full]
    common = os.path.commonpath([path.parent for path in full])
    return [path.relative_to(common).as_posix() for path in full]
