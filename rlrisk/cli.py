"""The command line: its arguments, and how errors and warnings are shown."""

import argparse
import io
import os
import re
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import rlrisk
from rlrisk.errors import RlriskError, RlriskWarning

BAD_INPUT, INTERRUPTED = 2, 130
OUT_OF_MEMORY = re.compile("allocate memory|not enough memory|out of memory|bad_alloc")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("rlrisk", description="Decisions under a limit on risk.")
    parser.add_argument("--version", action="version", version=f"rlrisk {rlrisk.__version__}")
    commands = parser.add_subparsers(required=True, dest="command")

    check = commands.add_parser("check", help="try a config briefly and say what was understood")
    check.add_argument("--config", required=True, help="a YAML file, or a shipped config's name")
    check.add_argument("words", nargs="*", metavar="dotted.key=value", help="settings to override")

    train = commands.add_parser("train", help="train a policy and write a run directory")
    train.add_argument("--config", required=True, help="a YAML file, or a shipped config's name")
    train.add_argument("--out", type=Path, help="the run directory (default: a new one in runs/)")
    train.add_argument("--resume", action="store_true", help="continue the run in --out")
    train.add_argument("words", nargs="*", metavar="dotted.key=value", help="settings to override")

    evaluate = commands.add_parser("evaluate", help="compare runs on fresh rollouts")
    evaluate.add_argument("words", nargs="+", metavar="RUN_DIR")
    evaluate.add_argument(
        "--out", type=Path, default=Path("report"), help="the report's folder (default: report)"
    )
    evaluate.add_argument("--steps", type=float, help="fresh steps for each run, such as 1e7")
    evaluate.add_argument("--seed", type=int, default=0, help="the rollouts' seed (default: 0)")
    evaluate.add_argument("--baseline", metavar="RUN", help="the run to set the others against")

    sweep = commands.add_parser("sweep", help="train a grid of settings and draw the frontier")
    sweep.add_argument("--config", required=True, help="a config with a `sweep` key")
    sweep.add_argument("--out", type=Path, help="its folder (default: runs/<config>-sweep)")
    sweep.add_argument("--workers", type=int, help="local processes (default: one a core)")
    sweep.add_argument("--scheduler", metavar="ADDRESS", help="a Dask scheduler to train on")
    sweep.add_argument("words", nargs="*", metavar="dotted.key=value", help="settings to override")

    export = commands.add_parser(
        "export", help="save a policy as a torch.export program, or in ONNX"
    )
    export.add_argument("directory", type=Path, metavar="RUN_DIR")
    export.add_argument("--out", type=Path, help="the file (default: policy.FORMAT in RUN_DIR)")
    export.add_argument("--format", choices=("pt2", "onnx"), default="pt2", help="default: pt2")

    commands.add_parser("list", help="name the problems, methods and shipped configs")
    return parser


def main(words: Sequence[str] | None = None) -> int:
    parser = _parser()
    # Overrides and run directories may stand on both sides of an option.
    arguments, later = parser.parse_known_args(words)
    if later and ("words" not in arguments or any(word.startswith("-") for word in later)):
        parser.error(f"unrecognized arguments: {' '.join(later)}")
    arguments.words = getattr(arguments, "words", []) + later
    # Imported only now, so that --help does not wait for the settings.
    from rlrisk.commands import COMMANDS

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
            status = COMMANDS[arguments.command](arguments) or 0
            sys.stdout.flush()
            return status
        except RlriskError as error:
            print(f"error: {error}", file=sys.stderr)
            return BAD_INPUT
        except BrokenPipeError:
            # The reader, such as `head`, has seen enough. Python's last flush must not fail too.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 0
        except (MemoryError, RuntimeError) as error:
            # Torch has no class for memory that runs out on the CPU.
            if isinstance(error, RuntimeError) and not OUT_OF_MEMORY.search(str(error)):
                raise
            print("error: out of memory. Use a smaller model, horizon or batch.", file=sys.stderr)
            return BAD_INPUT
        except KeyboardInterrupt as stop:
            print(str(stop) or "Stopped.", file=sys.stderr)
            return INTERRUPTED
