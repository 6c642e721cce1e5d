"""Training in a child process that can be killed or starved of space, and what a run comes to."""

import multiprocessing
import resource
import sys
from collections.abc import Callable, Mapping
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any

import torch
from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader

import rlrisk
from rlrisk.cli import BAD_INPUT


def start_training(
    config: Mapping[str, Any], out: Path, prepare: Callable[[], object] = lambda: None
) -> BaseProcess:
    """Forked, so that it starts at once. It exits with BAD_INPUT if it cannot write."""

    def train() -> None:
        prepare()
        try:
            rlrisk.train(config, out, resume=True)
        except rlrisk.RlriskError as error:
            if "cannot write" not in str(error):
                raise
            sys.exit(BAD_INPUT)

    child = multiprocessing.get_context("fork").Process(target=train)
    child.start()
    return child


def limit_file_size(most_bytes: int) -> None:
    """The system then cuts a write short and fails it, as it does on a full disk."""
    resource.setrlimit(resource.RLIMIT_FSIZE, (most_bytes, most_bytes))


def logged_steps(run: Path) -> list[int]:
    """Every point in the event files, including any that TensorBoard might hide."""
    files = sorted(run.glob("events.*"))
    events = (event for file in files for event in LegacyEventFileLoader(str(file)).Load())
    return [event.step for event in events if event.HasField("summary") and event.step]


def _plain(value: Any) -> Any:
    """For `repr`, which then shows every digit and takes NaN for equal to itself."""
    if isinstance(value, Mapping):
        return {key: _plain(value[key]) for key in sorted(value, key=str)}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value.tolist() if isinstance(value, torch.Tensor) else value


def outcome(run: Path) -> dict[str, Any]:
    """All that must not depend on how often the run was broken off."""
    checkpoint = torch.load(run / "checkpoint.pt", weights_only=True)
    return {
        "parameters": repr(_plain(checkpoint["policy"])),
        "state": repr(_plain(checkpoint.get("training"))),
        "steps": checkpoint["steps"],
        "curves": repr(checkpoint.get("curves", {}).get("history")),
        "logged": logged_steps(run),
        "files": sorted(file.name for file in run.iterdir() if "tfevents" not in file.name),
    }
