"""Run directories trained to their end by processes on this machine."""

import multiprocessing
import os
import threading
import traceback
import warnings
from collections.abc import Iterator, Sequence
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any, NamedTuple

import torch

import rlrisk
from rlrisk.errors import RlriskError, RlriskWarning

# Runs in one process would share the global generators of torch and NumPy, the counts of
# threads, the filters of warnings and some simulators. A Dask worker may have many threads.
_ONE_RUN_AT_A_TIME = threading.Lock()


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


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _serve(pipe: Connection) -> None:
    try:
        while True:
            pipe.send(finish(*pipe.recv()))
    except (EOFError, OSError, KeyboardInterrupt):
        pass


class _Worker:
    """A process that trains runs. Unlike in a pool, one that dies loses only its own run."""

    def __init__(self) -> None:
        context = multiprocessing.get_context("spawn")
        self.pipe, theirs = context.Pipe()
        self.process = context.Process(target=_serve, args=(theirs,))
        self.process.start()
        theirs.close()


def run_locally(paths: Sequence[Path], workers: int) -> Iterator[tuple[Path, Ending]]:
    threads = max(min(workers, cores()) // max(len(paths), 1), 1)
    if workers == 1 or len(paths) == 1:
        yield from ((path, finish(path, threads)) for path in paths)
        return
    waiting = list(paths[::-1])
    busy: dict[Connection, tuple[_Worker, Path]] = {}
    idle: list[_Worker] = []
    started: list[_Worker] = []
    try:
        while waiting or busy:
            while waiting and len(busy) < workers:
                if not idle:
                    started.append(_Worker())
                worker = idle.pop() if idle else started[-1]
                worker.pipe.send((waiting[-1], threads))
                busy[worker.pipe] = worker, waiting.pop()
            pipe: Any = wait(list(busy))[0]
            worker, path = busy.pop(pipe)
            try:
                ending = pipe.recv()
                idle.append(worker)
            except (EOFError, OSError):
                ending = Ending("Its process died, perhaps for lack of memory.", [])
            yield path, ending
    finally:
        for worker in started:
            worker.pipe.close()
        # A run that is told to stop saves its checkpoint first.
        for worker, _ in busy.values():
            worker.process.terminate()
        # The idle ones end by themselves, while the report is written.
        for worker, _ in busy.values():
            worker.process.join()
