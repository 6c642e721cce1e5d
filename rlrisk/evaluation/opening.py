"""From what `evaluate` is given to named runs."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from rlrisk.errors import kept_warnings
from rlrisk.runs.directory import RunDirectory
from rlrisk.runs.setup import Setup, open_run


class OpenRun(NamedTuple):
    name: str
    setup: Setup
    checkpoint: dict[str, Any]
    warnings: list[str]
    """Those of its training or, where none were kept, of its files."""


def open_runs(paths: Sequence[Path]) -> list[OpenRun]:
    return [
        _opened(name, RunDirectory(path)) for name, path in zip(_names(paths), paths, strict=True)
    ]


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
