"""What the commands do, as functions."""

import os
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rlrisk.algorithms.method import Method
from rlrisk.compiled.notice import announcing_compilation
from rlrisk.compiled.threads import own_threads
from rlrisk.config.loading import ConfigSource, read_config
from rlrisk.config.schema import warn_about_schedules
from rlrisk.errors import RlriskError, kept_warnings, warn
from rlrisk.evaluation.comparison import measure_runs, result_of
from rlrisk.evaluation.opening import OpenRun, Rule, open_runs
from rlrisk.evaluation.summary import summary_of
from rlrisk.runs.code_record import record_of, running
from rlrisk.runs.directory import POLICY_TABLE, RunDirectory, unused_path
from rlrisk.runs.files import make_folder
from rlrisk.runs.hooks import hooks_of, with_extras
from rlrisk.runs.limits import check_update_fits
from rlrisk.runs.methods import make_method
from rlrisk.runs.model_based import complete_defaults
from rlrisk.runs.policy_table import write_policy_table, write_table_lookup
from rlrisk.runs.resuming import config_for
from rlrisk.runs.session import Callback, learn
from rlrisk.runs.setup import Setup, set_up
from rlrisk.runs.warm_start import start_from

PathName = str | os.PathLike[str]


@dataclass(frozen=True)
class Run:
    """A finished run. It can stand wherever the path of its directory can."""

    path: Path
    summary: dict[str, Any]

    def __fspath__(self) -> str:
        return str(self.path)


@own_threads()
def train(
    config: ConfigSource,
    out: PathName | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    resume: bool = False,
    progress: bool = False,
    callback: Callback | None = None,
) -> Run:
    """Train from a file, a shipped config's name or a mapping. `overrides` has dotted keys.

    `out` defaults to a new folder under runs/. `callback` gets each logged point, by its curves'
    names and `steps`. If it returns True the run is saved and stops, and can be resumed.
    """
    with kept_warnings() as warnings, ExitStack() as stack:
        if progress:
            stack.enter_context(announcing_compilation())
        if resume and out is None:
            raise RlriskError("Resuming needs the run's directory. Give it with --out.")
        begun = RunDirectory(Path(out)) if resume and out else None
        settings = config_for(begun, config, overrides)
        stack.enter_context(running(settings))
        warn_about_schedules(settings)
        setup = set_up(settings)
        if not (begun and begun.config_file.is_file()):
            complete_defaults(setup, read_config(config, overrides))
        if progress and setup.problem.description:
            print(setup.problem.description, flush=True)
        name = settings.problem.name if isinstance(config, Mapping) else Path(config).stem
        directory = RunDirectory(unused_path(name) if out is None else Path(out))
        # Whatever can refuse the settings comes first, so that a refusal leaves no folder behind.
        check_update_fits(setup)
        setup.raise_doubts()
        method = _method_of(setup, from_scratch=not (begun and begun.checkpoint_file.is_file()))
        method.progress = progress
        with directory.writing(settings, resume):
            if not directory.summary_file.exists():
                checkpoint = learn(setup, method, directory, progress, callback)
                if not checkpoint["finished"]:
                    warn(f"the callback stopped the run at step {checkpoint['steps']:,}.")
                    return Run(
                        directory.path, summary_of(setup, checkpoint) | {"warnings": warnings}
                    )
                write_policy_table(setup, directory.path / POLICY_TABLE)
                write_table_lookup(setup, directory)
                extras = hooks_of(settings.problem).results(setup, directory.path)
                summary = summary_of(setup, checkpoint)
                directory.save_summary(with_extras(summary | {"warnings": warnings}, extras))
    return Run(directory.path, directory.summary() or {})


def _method_of(setup: Setup, from_scratch: bool) -> Method:
    """Make the method. The run in `start_from` is needed only until there is a checkpoint."""
    inherited = start_from(setup) if setup.config.start_from and from_scratch else None
    method = make_method(setup)
    if inherited:
        method.inherit(inherited)
    return method


@own_threads()
def evaluate(
    runs: PathName | Iterable[PathName | Rule],
    out: PathName | None = None,
    *,
    steps: int | None = None,
    seed: int = 0,
    baseline: PathName | Rule | None = None,
) -> list[dict[str, Any]]:
    """Measure runs on `steps` fresh steps each, and return the entries of results.json.

    Without `steps`, a run goes on while its verdict is inconclusive for lack of them.
    A function from observation to action can stand beside the runs, as a fixed rule.
    The others are set against the `baseline` run, which is added in front if not among them.
    With `out`, also write report.html, results.json and results.csv there.
    """
    listed = [runs] if isinstance(runs, str | os.PathLike) or callable(runs) else list(runs)
    if (steps is not None and not 1 <= steps < 2**63) or seed < 0:
        raise RlriskError("`steps` must be at least 1, and `seed` at least 0.")
    keys = [_identity(each) for each in listed]
    if baseline is not None and _identity(baseline) not in keys:
        listed, keys = [baseline, *listed], [_identity(baseline), *keys]
    opened = open_runs([each if callable(each) else Path(each) for each in listed])
    with ExitStack() as stack:
        for run in opened:
            stack.enter_context(running(run.setup.config))
        _warn_of_other_problems(opened)
        measured = measure_runs(opened, steps and int(steps), int(seed))
        chosen = None if baseline is None else measured[keys.index(_identity(baseline))]
        results = [result_of(run, measured, chosen) for run in measured]
    if out is not None:
        # Matplotlib is slow to import, and training never needs it.
        from rlrisk.evaluation.report import write_report

        make_folder(Path(out))
        write_report(Path(out), measured, results)
    return results


def _warn_of_other_problems(opened: list[OpenRun]) -> None:
    """Equal settings may name modules of two projects, which need not be the same problem."""
    first, *others = (record_of(run.setup.config).get("problem") for run in opened)
    for run in [run for run, code in zip(opened[1:], others, strict=True) if code != first][:1]:
        warn(
            f"{opened[0].name} and {run.name} have different code for their problems. Each is "
            "measured on its own, so their differences are not only their policies'."
        )


def _identity(run: PathName | Rule) -> object:
    return run if callable(run) else Path(run).resolve()
