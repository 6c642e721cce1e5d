"""The commands: check, train, evaluate, sweep, export and list."""

import argparse
import atexit
import gc
import importlib
import io
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import rlrisk
from rlrisk.config.loading import load_config, parse_overrides
from rlrisk.config.schema import KINDS
from rlrisk.config.shipped import shipped_configs
from rlrisk.errors import RlriskError, RlriskWarning
from rlrisk.evaluation.table import aligned, group_table, risk_title, terminal_table, with_interval
from rlrisk.runs.hooks import Rows, hooks_of

SOME_FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130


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
    # Refuses a bad config before torch is imported. Training repeats any warning.
    with warnings.catch_warnings(action="ignore", category=RlriskWarning):
        config = load_config(arguments.config, overrides)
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
    _print_tables(hooks_of(config.problem).terminal_tables([summary | {"name": "policy"}]))
    print(f"Saved in {run.path}")


def _print_goal(summary: dict[str, Any]) -> None:
    """Print the statistic of the tail that was maximised or limited, and any gap to the optimum."""
    if key := summary.get("risk"):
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
    # SciPy and torch are slow to import, and --help never needs them.
    from rlrisk.evaluation.groups import groups_of
    from rlrisk.runs.directory import RunDirectory

    # Compared runs share their domain. Evaluating has given any warning.
    with warnings.catch_warnings(action="ignore", category=RlriskWarning):
        hooks = hooks_of(RunDirectory(Path(arguments.words[0])).config().problem)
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
    print(f"Saved {file}")


def _list(_: argparse.Namespace) -> None:
    for section, kinds in KINDS.items():
        print(f"{section}: {', '.join(kinds)}")
    print("shipped configs:")
    for name, file in shipped_configs().items():
        about = file.read_text(encoding="utf-8").partition("\n")[0].removeprefix("# ")
        print(f"  {name:20} {about}")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("rlrisk", description="Decisions under a limit on risk.")
    parser.add_argument("--version", action="version", version=f"rlrisk {rlrisk.__version__}")
    commands = parser.add_subparsers(required=True, dest="command")

    check = commands.add_parser("check", help="try a config briefly and say what was understood")
    check.add_argument("--config", required=True, help="a YAML file, or a shipped config's name")
    check.add_argument("words", nargs="*", metavar="dotted.key=value", help="settings to override")
    check.set_defaults(run=_check)

    train = commands.add_parser("train", help="train a policy and write a run directory")
    train.add_argument("--config", required=True, help="a YAML file, or a shipped config's name")
    train.add_argument("--out", type=Path, help="the run directory (default: a new one in runs/)")
    train.add_argument("--resume", action="store_true", help="continue the run in --out")
    train.add_argument("words", nargs="*", metavar="dotted.key=value", help="settings to override")
    train.set_defaults(run=_train)

    evaluate = commands.add_parser("evaluate", help="compare runs on fresh rollouts")
    evaluate.add_argument("words", nargs="+", metavar="RUN_DIR")
    evaluate.add_argument(
        "--out", type=Path, default=Path("report"), help="the report's folder (default: report)"
    )
    evaluate.add_argument("--steps", type=float, help="fresh steps for each run, such as 1e7")
    evaluate.add_argument("--seed", type=int, default=0, help="the rollouts' seed (default: 0)")
    evaluate.add_argument("--baseline", metavar="RUN", help="the run to set the others against")
    evaluate.set_defaults(run=_evaluate)

    sweep = commands.add_parser("sweep", help="train a grid of settings and draw the frontier")
    sweep.add_argument("--config", required=True, help="a config with a `sweep` key")
    sweep.add_argument("--out", type=Path, help="its folder (default: runs/<config>-sweep)")
    sweep.add_argument("--workers", type=int, help="local processes (default: one a core)")
    sweep.add_argument("--scheduler", metavar="ADDRESS", help="a Dask scheduler to train on")
    sweep.add_argument("words", nargs="*", metavar="dotted.key=value", help="settings to override")
    sweep.set_defaults(run=_sweep)

    export = commands.add_parser(
        "export", help="save a policy as a torch.export program, or in ONNX"
    )
    export.add_argument("directory", type=Path, metavar="RUN_DIR")
    export.add_argument("--out", type=Path, help="the file (default: policy.FORMAT in RUN_DIR)")
    export.add_argument("--format", choices=("pt2", "onnx"), default="pt2", help="default: pt2")
    export.set_defaults(run=_export)

    listing = commands.add_parser("list", help="name the problems, methods and shipped configs")
    listing.set_defaults(run=_list)
    return parser


def main(words: Sequence[str] | None = None) -> int:
    parser = _parser()
    # Overrides and run directories may stand on both sides of an option.
    arguments, later = parser.parse_known_args(words)
    if later and ("words" not in arguments or any(word.startswith("-") for word in later)):
        parser.error(f"unrecognized arguments: {' '.join(later)}")
    arguments.words = getattr(arguments, "words", []) + later
    arguments.owns_process = words is None
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    show_others = warnings.showwarning

    def show(message: Any, category: type[Warning], *place: Any) -> None:
        if category is RlriskWarning:
            print(f"warning: {message}", file=sys.stderr)
        else:
            show_others(message, category, *place)

    with warnings.catch_warnings(action="always", category=RlriskWarning):
        warnings.showwarning = show  # type: ignore[assignment]
        try:
            status = arguments.run(arguments) or 0
            sys.stdout.flush()
            return status
        except RlriskError as error:
            print(f"error: {error}", file=sys.stderr)
            return BAD_INPUT
        except BrokenPipeError:
            # The reader, such as `head`, has seen enough. Python's last flush must not fail too.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 0
        except MemoryError:
            print("error: out of memory. Use a smaller model, horizon or batch.", file=sys.stderr)
            return BAD_INPUT
        except KeyboardInterrupt as stop:
            print(str(stop) or "Stopped.", file=sys.stderr)
            return INTERRUPTED
