"""Copies shared out among subprocesses. The results are those of one process."""

import multiprocessing
import signal
import traceback
import weakref
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any

import cloudpickle
import numpy as np

from rlrisk.arrays import Floats, Ints
from rlrisk.compiled.random import Stream
from rlrisk.errors import RlriskError
from rlrisk.problems.copies import Copies, Stepped
from rlrisk.problems.spaces import Spaces


def _serve(pipe: Connection, parents_end: Connection, make: Any, count: int) -> None:
    # The parent decides when to stop. A worker ends when its pipe does, even after a SIGKILL.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    parents_end.close()
    copies = (make if callable(make) else cloudpickle.loads(make))(count)
    try:
        while request := pipe.recv():
            method, rows, argument = request
            try:
                result = getattr(copies, method)(rows, argument)
                pipe.send((result, copies.observations[rows], copies.masks[rows]))
            except RlriskError as error:
                pipe.send(error)
            except Exception:
                pipe.send(RlriskError(f"The environment failed:\n{traceback.format_exc()}"))
    except (EOFError, OSError):
        pass


def _dismiss(pipes: list[Connection], processes: list[Any]) -> None:
    for pipe, process in zip(pipes, processes, strict=True):
        if process.is_alive():
            pipe.send(None)
            process.join(1)
            process.kill()
        pipe.close()


class WorkerCopies(Copies):
    """Copy i lives in worker i mod the number of workers."""

    cure = "Set problem.workers to 0"

    def __init__(
        self, make: Callable[[int], Copies], spaces: Spaces, count: int, workers: int
    ) -> None:
        super().__init__(spaces, count, 0)
        self.pipes: list[Connection] = []
        processes: list[Any] = []
        # A fork inherits what cannot be pickled; other ways to start a process need it pickled.
        forks = multiprocessing.get_start_method() == "fork"
        pickled = make if forks else cloudpickle.dumps(make)
        for _ in range(min(workers, count)):
            ours, theirs = multiprocessing.Pipe()
            arguments = (theirs, ours, pickled, count)
            processes.append(multiprocessing.Process(target=_serve, args=arguments, daemon=True))
            processes[-1].start()
            theirs.close()
            self.pipes.append(ours)
        weakref.finalize(self, _dismiss, self.pipes, processes)

    def reset(self, rows: Ints, streams: Stream, states: Floats | None = None) -> None:
        self._call("reset", rows, streams)

    def step(self, rows: Ints, actions: Any) -> Stepped:
        places, results = zip(*self._call("step", rows, actions), strict=True)
        order = np.argsort(np.concatenate(places))
        return Stepped(*(np.concatenate(parts)[order] for parts in zip(*results, strict=True)))

    def _call(self, method: str, rows: Ints, argument: Any) -> list[tuple[Ints, Any]]:
        shares = [np.flatnonzero(rows % len(self.pipes) == n) for n in range(len(self.pipes))]
        busy = [(pipe, share) for pipe, share in zip(self.pipes, shares, strict=True) if len(share)]
        try:
            for pipe, share in busy:
                pipe.send((method, rows[share], argument[share]))
            answers = [pipe.recv() for pipe, _ in busy]
        except (EOFError, OSError):
            raise RlriskError(
                f"A worker process died. {self.cure} to see why. The last checkpoint is kept."
            ) from None
        results = []
        for (_, share), answer in zip(busy, answers, strict=True):
            if isinstance(answer, RlriskError):
                raise answer
            result, self.observations[rows[share]], self.masks[rows[share]] = answer
            results.append((share, result))
        return results
