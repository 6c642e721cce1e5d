"""What each command does with its parsed arguments, and what it prints."""

import argparse
import atexit
import gc
import importlib
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import rlrisk
from rlrisk.config.loading import load_config, parse_overrides
from rlrisk.config.shipped import shipped_configs
from rlrisk.errors import RlriskWarning
from rlrisk.evaluation.table import (
    aligned,
    group_table,
    risk_title,
    terminal_table,
    with_interval,
)
from rlrisk.runs.hooks import DomainHooks, Rows, hooks_of
from rlrisk.settings.registry import KINDS

SOME_FAILED = 1


@contextmanager
def _working(arguments: argparse.Namespace) -> Iterator[None]:
    """Import torch and Numba, which a bad config need not wait for, and explain any compiling."""
    if arguments.owns_process:
        # Imports make a million objects that stay. Searching them for garbage, on the way and
        # again at exit, takes half as long as importing them.
        gc.disable()
        importlib.import_module("rlrisk.api")
        gc.freeze()
        gc.enable()
        atexit.register(gc.freeze)
    from rlrisk.compiled.notice import announcing_compilation

    with announcing_compilation():
        yield


def _check(arguments: argparse.Namespace) -> None:
    config = load_config(arguments.config, parse_overrides(arguments.words))
    with _working(arguments):
        from rlrisk.runs.checking import check_run
        from rlrisk.runs.setup import set_up

        print(*check_run(set_up(config)), sep="\n")


def _train(arguments: argparse.Namespace) -> None:
    overrides = parse_overrides(arguments.words)
    # A run that goes on may keep settings that a new one could not have.
    if not (arguments.resume and arguments.out and (arguments.out / "config.yaml").is_file()):
        # Refuses a bad config before torch is imported. Training repeats any warning.
        with warnings.catch_warnings(action="ignore", category=RlriskWarning):
            load_config(arguments.config, overrides)
    with _working(arguments):
        given = {"overrides": overrides, "resume": arguments.resume}
        run = rlrisk.train(arguments.config, arguments.out, **given, progress=True)
    summary = run.summary
    mean = with_interval(summary["mean"], summary["mean_interval"])
    variance = with_interval(summary["variance"], summary["variance_interval"])
    basis = [
        "exact" if summary["exact"] else "95% intervals",
        summary["optimality"],
    ]
    print(
        f"mean {summary['quantity']} {mean}, variance {variance} ({', '.join(filter(None, basis))})"
    )
    _print_goal(summary)
    if summary["verdict"]:
        print(f"{summary['limit']}: {summary['verdict']}. {summary['note'] or ''}".rstrip())
    if claim := summary.get("claim"):
        print(claim)
    _print_tables(_hooks_of_run(run.path).terminal_tables([summary | {"name": "policy"}]))
    print(f"Saved in {run.path}")


def _hooks_of_run(path: Path) -> DomainHooks[Any]:
    # This imports torch, which a config error need not wait for.
    from rlrisk.runs.directory import RunDirectory

    # Training or evaluating has given any warning.
    with warnings.catch_warnings(action="ignore", category=RlriskWarning):
        return hooks_of(RunDirectory(path).config().problem)


def _print_goal(summary: dict[str, Any]) -> None:
    """Print the objective's statistic of the tail, and any gap to the optimum.

    A run with no limit is often made in order to choose one, so it shows the CVaR.
    """
    key = summary.get("risk") or (None if summary["verdict"] else "cvar")
    # The summaries of format 1 have no CVaR.
    if key and key in summary:
        print(
            f"{risk_title(key, summary)} {with_interval(summary[key], summary[f'{key}_interval'])}"
        )
    if summary.get("best_possible") is not None and summary["optimality"] != "optimal":
        print(f"No policy within the limits does better than {summary['best_possible']:.6g}.")


def _print_tables(tables: dict[str, Rows]) -> None:
    for title, rows in tables.items():
        print(f"\n{title}\n{aligned(rows)}")


def _evaluate(arguments: argparse.Namespace) -> None:
    with _working(arguments):
        given = {key: getattr(arguments, key) for key in ("steps", "seed", "baseline")}
        results = rlrisk.evaluate(arguments.words, arguments.out, **given)
    # This imports SciPy and torch, which a config error need not wait for.
    from rlrisk.evaluation.groups import groups_of

    # Compared runs share their domain.
    hooks = _hooks_of_run(Path(arguments.words[0]))
    print(terminal_table(results, hooks))
    if groups := groups_of(results):
        print(f"\n{aligned(group_table(groups))}")
    _print_tables(hooks.terminal_tables(results))
    print(f"Report: {arguments.out / 'report.html'}")


def _sweep(arguments: argparse.Namespace) -> int:
    done = rlrisk.sweep(
        arguments.config,
        arguments.out,
        overrides=parse_overrides(arguments.words),
        workers=arguments.workers,
        scheduler=arguments.scheduler,
        progress=True,
    )
    print(aligned(group_table(done.groups)))
    for name, why in done.failures.items():
        print(f"error: {name} failed: {why}", file=sys.stderr)
    print(f"Report: {done.path / 'report.html'}")
    return SOME_FAILED if done.failures else 0


def _export(arguments: argparse.Namespace) -> None:
    with _working(arguments):
        file = rlrisk.export(arguments.directory, arguments.out, format=arguments.format)
    from rlrisk.runs.exporting import acting_file

    print(f"Saved {acting_file(file)}, which gives the action")
    print(f"Saved {file}, which gives only its distribution")


def _list(_: argparse.Namespace) -> None:
    for section, kinds in KINDS.items():
        print(f"{section}: {', '.join(kinds)}")
    print("shipped configs:")
    for name, file in shipped_configs().items():
        about = file.read_text(encoding="utf-8").partition("\n")[0].removeprefix("# ")
        print(f"  {name:20} {about}")


COMMANDS: dict[str, Callable[[argparse.Namespace], int | None]] = {
    "check": _check,
    "train": _train,
    "evaluate": _evaluate,
    "sweep": _sweep,
    "export": _export,
    "list": _list,
}
