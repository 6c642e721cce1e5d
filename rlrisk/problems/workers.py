"""Copies shared out among subprocesses. The results are those of one process."""

import multiprocessing
import signal
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection
from multiprocessing.util import Finalize
from typing import Any

import cloudpickle
import numpy as np

from rlrisk.arrays import Floats, Ints
from rlrisk.compiled.random import Stream
from rlrisk.errors import RlriskError
from rlrisk.problems.generators import seed_globals
from rlrisk.problems.spaces import Spaces
from rlrisk.problems.vector_env import GeneratorState, Stepped, VectorEnv

# A worker that takes longer than this for each of its copies is taken to hang.
SECONDS_TO_CLOSE = 5.0


def detach(*parents_ends: Connection) -> None:
    """Make a worker ignore signals, and close its parent's ends of the pipes.

    The parent decides when to stop. A worker ends when its pipe does, even after a SIGKILL.
    """
    for each in (signal.SIGINT, signal.SIGTERM):
        signal.signal(each, signal.SIG_IGN)
    for end in parents_ends:
        end.close()


def as_reported(error: Exception) -> RlriskError:
    """An error that is being handled in a worker, as its parent is to raise it."""
    if isinstance(error, RlriskError):
        return error
    return RlriskError(f"The environment failed:\n{traceback.format_exc()}")


def _serve(pipe: Connection, parents_end: Connection, make: Any, count: int, number: int) -> None:
    detach(parents_end)
    copies = None
    with suppress(EOFError, OSError):
        while request := pipe.recv():
            method, rows, argument = request
            try:
                if copies is None:
                    # The first request is a reset. A fork has its parent's global generators.
                    seed_globals(number, int(argument[0]))
                    copies = (make if callable(make) else cloudpickle.loads(make))(count)
                if method == "generators":
                    result = copies.generators(int(rows[0]))
                else:
                    result = getattr(copies, method)(rows, argument)
                pipe.send((result, copies.observations[rows], copies.masks[rows]))
            except Exception as error:
                pipe.send(as_reported(error))
    if copies:
        copies.close()


def dismiss(pipes: list[Connection], processes: list[Any], seconds: float) -> None:
    for pipe in pipes:
        with suppress(OSError):
            pipe.send(None)
    deadline = time.monotonic() + seconds
    try:
        for process in processes:
            process.join(max(deadline - time.monotonic(), 0))
    finally:
        for pipe, process in zip(pipes, processes, strict=True):
            process.kill()
            pipe.close()


@contextmanager
def allowed_children() -> Iterator[None]:
    """Let this process start children.

    Python denies them to a daemon, such as a Dask worker, lest they outlive it. Ours end with it.
    """
    process = multiprocessing.current_process()
    was_daemon, process.daemon = process.daemon, False
    try:
        yield
    finally:
        process.daemon = was_daemon


class WorkerVectorEnv(VectorEnv):
    """Steps copies in subprocesses. Copy i lives in worker i mod the number of workers."""

    cure = "Set problem.workers to 0"

    def __init__(
        self, make: Callable[[int], VectorEnv], spaces: Spaces, count: int, workers: int
    ) -> None:
        super().__init__(spaces, count, 0)
        self.pipes: list[Connection] = []
        processes: list[Any] = []
        # A fork inherits what cannot be pickled; other ways to start a process need it pickled.
        self.forks = multiprocessing.get_start_method() == "fork"
        try:
            pickled = make if self.forks else cloudpickle.dumps(make)
        except Exception as error:  # Objects refuse in their own ways.
            raise RlriskError(
                f"The environment cannot be sent to worker processes: {error}. {self.cure}, or "
                "create that object inside the environment."
            ) from None
        seconds = SECONDS_TO_CLOSE * (1 + count // workers)
        # Unlike weakref's finaliser, this runs at exit before multiprocessing waits for children.
        self._dismiss = Finalize(self, dismiss, (self.pipes, processes, seconds), exitpriority=0)
        for number in range(min(workers, count)):
            ours, theirs = multiprocessing.Pipe()
            arguments = (theirs, ours, pickled, count, number)
            process = multiprocessing.Process(target=_serve, args=arguments, daemon=True)
            with allowed_children():
                process.start()
            theirs.close()
            processes.append(process)
            self.pipes.append(ours)

    def close(self) -> None:
        self._dismiss()

    def generators(self, row: int) -> dict[str, GeneratorState]:
        return self._call("generators", np.array([row]), np.zeros(1))[0][1]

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
            guard = "" if self.forks else ' A script must train under `if __name__ == "__main__":`.'
            raise RlriskError(
                f"A worker process died.{guard} {self.cure} to see why. "
                "The last checkpoint is kept."
            ) from None
        results = []
        for (_, share), answer in zip(busy, answers, strict=True):
            if isinstance(answer, RlriskError):
                raise answer
            result, self.observations[rows[share]], self.masks[rows[share]] = answer
            results.append((share, result))
        return results
