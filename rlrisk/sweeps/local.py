"""Run directories trained to their end by processes on this machine."""

import threading
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from multiprocessing.connection import wait
from pathlib import Path
from typing import Any, NamedTuple

import torch

import rlrisk
from rlrisk.compiled.processes import Died, Line, Worker, cores, dismissal
from rlrisk.errors import RlriskError, RlriskWarning

# Runs in one process would share the global generators of torch and NumPy, the counts of
# threads, the filters of warnings and some simulators. A Dask worker may have many threads.
_ONE_RUN_AT_A_TIME = threading.Lock()
# A run that is told to stop has so long to finish its update and save its checkpoint.
SECONDS_TO_SAVE = 30.0


class Ending(NamedTuple):
    error: str | None
    warnings: list[str]


def finish(path: Path, threads: int = 1) -> Ending:
    """Train one run to its end.

    Whatever goes wrong with one run must not reach the others, nor may it take their cores.
    """
    error = None
    with (
        _ONE_RUN_AT_A_TIME,
        warnings.catch_warnings(record=True, action="always", category=RlriskWarning) as caught,
    ):
        threads_before = torch.get_num_threads()
        torch.set_num_threads(threads)
        try:
            rlrisk.train(path / "config.yaml", path, resume=True)
        except RlriskError as fault:
            error = str(fault)
        except Exception:
            error = traceback.format_exc()
        finally:
            torch.set_num_threads(threads_before)
    return Ending(error, [str(w.message) for w in caught or () if w.category is RlriskWarning])


def _serve(line: Line) -> None:
    while True:
        function, *arguments = line.receive()
        line.send(function(*arguments))


def in_a_worker(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function that may crash its process. If it does, the answer is None."""
    worker = Worker(_serve, imports_main=True)
    dismiss = dismissal(worker, [worker], seconds=lambda _: 0.0)
    try:
        with suppress(Died):
            worker.send((function, *arguments))
            return worker.receive()
        return None
    finally:
        dismiss()


def run_locally(paths: Sequence[Path], workers: int) -> Iterator[tuple[Path, Ending]]:
    """Unlike in a pool, a worker that dies loses only its own run."""
    threads = max(min(workers, cores()) // max(len(paths), 1), 1)
    if workers == 1 or len(paths) == 1:
        yield from ((path, finish(path, threads)) for path in paths)
        return
    waiting = list(paths[::-1])
    busy: dict[Worker, Path] = {}
    idle: list[Worker] = []
    started: list[Worker] = []
    dismiss = dismissal(run_locally, started, seconds=lambda _: SECONDS_TO_SAVE)
    try:
        while waiting or busy:
            while waiting and len(busy) < workers:
                if not idle:
                    # A run's config may name a class of the script, which only the script can give.
                    started.append(Worker(_serve, imports_main=True))
                worker = idle.pop() if idle else started[-1]
                # If it has died, that is found out below.
                with suppress(Died):
                    worker.send((finish, waiting[-1], threads))
                busy[worker] = waiting.pop()
            wait([worker.pipe for worker in busy], timeout=1.0)
            for worker in [each for each in busy if each.has_answered()]:
                try:
                    ending = worker.receive()
                    idle.append(worker)
                except Died:
                    ending = Ending("Its process died, perhaps for lack of memory.", [])
                yield busy.pop(worker), ending
    finally:
        dismiss()
