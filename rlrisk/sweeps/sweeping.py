"""A sweep from its config to its report."""

import os
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from tqdm import tqdm

from rlrisk.api import Run
from rlrisk.compiled.processes import cores
from rlrisk.config.loading import ConfigSource, Given, load_config, read_config
from rlrisk.config.schema import Config
from rlrisk.errors import RlriskError, RlriskWarning, warn
from rlrisk.runs.directory import RunDirectory
from rlrisk.runs.model_based import complete_defaults
from rlrisk.runs.resuming import config_for
from rlrisk.runs.setup import set_up
from rlrisk.settings.model_based import ModelBasedSettings
from rlrisk.sweeps.bounds import Limit, automatic_points, limit_at
from rlrisk.sweeps.cluster import run_on_cluster
from rlrisk.sweeps.grid import BOUND, Point, axes_of, name_of, points_of
from rlrisk.sweeps.local import in_a_worker, run_locally
from rlrisk.sweeps.report import Member, write_sweep_report


@dataclass(frozen=True)
class Sweep:
    path: Path
    runs: list[Run]
    groups: list[dict[str, Any]]
    """The runs that differ only in their seed, taken together."""
    failures: dict[str, str]
    """Why each run that failed did so, by its name."""


def sweep(
    config: ConfigSource,
    out: str | os.PathLike[str] | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> Sweep:
    """Train every combination in the config's `sweep`, and write their report.

    Runs that `out` already holds are continued or skipped. `workers` defaults to the number of
    cores; `scheduler` is the address of a Dask scheduler to use in their place.
    """
    if workers is not None and (workers < 1 or scheduler):
        raise RlriskError("`workers` counts local processes: at least 1, and not with a scheduler.")
    given = read_config(config, overrides)
    axes = axes_of(given.data, given.origin)
    stem = "sweep" if isinstance(config, Mapping) else f"{Path(config).stem}-sweep"
    folder = Path(out or Path("runs", stem))
    failures: dict[str, str] = {}
    point_configs = _Configs(config, overrides, has_workers=(workers or cores()) > 1)

    def complete(points: list[Point]) -> list[Member]:
        paths = {folder / name_of(point): point for point in points}
        configs = {}
        for path, point in paths.items():
            try:
                configs[path] = _stored(point_configs.at(point, path), path)
            except RlriskError as error:
                failures[path.name] = str(error)
        if configs and (refused := [path.name for path in paths if path not in configs]):
            warn(
                f"{len(refused)} of {len(paths)} runs cannot start; the others go on. "
                f"The first is {refused[0]}: {failures[refused[0]]}"
            )
        todo = [path for path in configs if not RunDirectory(path).summary()]
        endings = (
            run_on_cluster(todo, scheduler) if scheduler else run_locally(todo, workers or cores())
        )
        notes: dict[str, None] = {}
        for path, ending in tqdm(endings, total=len(todo), unit=" runs", disable=not progress):
            notes |= dict.fromkeys(ending.warnings)
            if ending.error:
                failures[path.name] = ending.error
        for note in notes:
            warn(note)
        if all(path.name in failures for path in paths):
            raise RlriskError(
                f"No run succeeded. The first failed thus: {next(iter(failures.values()))}"
            )
        return [
            Member(point, configs[path], Run(path, RunDirectory(path).summary() or {}))
            for path, point in paths.items()
            if path.name not in failures
        ]

    finished: list[Member] = []
    points = points_of(axes)
    if axes.get(BOUND) == []:
        others = {key: values for key, values in axes.items() if key != BOUND}
        finished, points = automatic_points(points_of(others), point_configs.limit_at, complete)
    finished += complete(points) if points else []
    groups = write_sweep_report(folder, finished, failures)
    return Sweep(folder, [member.run for member in finished], groups, failures)


class _Configs:
    """Gives each point the config that `train` would, with the same defaults."""

    def __init__(
        self, source: ConfigSource, overrides: Mapping[str, Any] | None, has_workers: bool
    ) -> None:
        self.source, self.overrides, self.has_workers = source, overrides or {}, has_workers
        self._completed: dict[str, Any] = {}

    def at(self, point: Point, path: Path) -> Config:
        """Load a point's config. A run that `path` already holds keeps its first defaults."""
        run = RunDirectory(path)
        config = config_for(run, self.source, self.overrides, point)
        if not run.config_file.is_file():
            self._complete(config, read_config(self.source, self.overrides, point), point)
        return config

    def limit_at(self, point: Point) -> Limit:
        """What a point's objective limits, before it has a bound."""
        name = read_config(self.source, self.overrides, point).data["objective"].get("name")
        return limit_at(point, name, partial(load_config, self.source, self.overrides))

    def _complete(self, config: Config, given: Given, point: Point) -> None:
        """Set the defaults that need the problem. It is built once for all seeds and bounds."""
        may_grow = isinstance(config.algorithm, ModelBasedSettings) and not given.data.get("steps")
        may_change = config.problem.traits.may_list_states and not given.names_algorithm
        may_change &= ModelBasedSettings.with_keys(given.data["algorithm"]) is not None
        if not (may_grow or may_change):
            return
        key = name_of({key: value for key, value in point.items() if key not in ("seed", BOUND)})
        if key not in self._completed:
            # The rest of what was given may be objects that cannot be sent to a worker.
            needed = {name: given.data.get(name) for name in ("algorithm", "steps")}
            work = partial(_late_defaults, config, given._replace(data=needed))
            # An environment that crashes its process must take only its own runs with it.
            self._completed[key] = in_a_worker(work) if may_change and self.has_workers else work()
        config.steps, config.algorithm = self._completed[key] or (config.steps, config.algorithm)


def _late_defaults(config: Config, given: Given) -> tuple[int | None, Any]:
    # The run itself reports what is amiss with its problem.
    with suppress(RlriskError), warnings.catch_warnings(action="ignore", category=RlriskWarning):
        complete_defaults(set_up(config), given)
    return config.steps, config.algorithm


def _stored(config: Config, path: Path) -> Config:
    """Start or take up its run directory. It then names the copies there, which no one edits."""
    with RunDirectory(path).writing(config, resume=True):
        copies = {key: str(path / name) for key, name in config.problem.copy_names.items()}
    return config.model_copy(update={"problem": config.problem.model_copy(update=copies)})
