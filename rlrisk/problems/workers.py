"""Copies shared out among worker processes. The results are those of one process."""

import sys
import time
import traceback
import warnings
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
from threadpoolctl import threadpool_limits

from rlrisk.arrays import Floats, Ints, Stream
from rlrisk.compiled.processes import (
    SECONDS_TO_STOP,
    Died,
    Line,
    Worker,
    dismissal,
    finish_undisturbed,
)
from rlrisk.errors import RlriskError, warn
from rlrisk.problems.carried import pickled
from rlrisk.problems.generators import seed_globals
from rlrisk.problems.spaces import Spaces
from rlrisk.problems.vector_env import GeneratorState, Stepped, VectorEnv

Make = Callable[[int], VectorEnv]

# A worker that takes longer than this to close each of its copies is taken to hang.
SECONDS_TO_CLOSE = 5.0

_messages: list[str] = []


class CannotSend(RlriskError):
    """The environment holds something that cannot be pickled, such as a lock or an open file."""


class Call(NamedTuple):
    method: str
    rows: Ints
    argument: Any
    """The streams of a `reset`, or the actions of a `step`."""


def tell_parent(message: str) -> None:
    """In a worker, send a message along with the next answer, to the pool's `on_message`."""
    _messages.append(message)


def checksum(copies: VectorEnv, rows: Ints, stepped: Stepped | None, sums: Ints) -> None:
    """Add what a call gave to the running checksum of each of its copies."""
    for row, numbers in zip(rows.tolist(), _table(copies, rows, stepped), strict=True):
        sums[row] = zlib.crc32(numbers.tobytes(), sums[row])


def _table(copies: VectorEnv, rows: Ints, stepped: Stepped | None) -> Floats:
    """All that a call gave, with a row for each copy. One array is quicker to send than five."""
    columns = [copies.observations.take(rows, 0), copies.masks.take(rows, 0)]
    if stepped:
        columns += [stepped.signals, stepped.terminal[:, None], stepped.truncated[:, None]]
    return np.concatenate(columns, axis=1, dtype=np.float64)


class WorkerVectorEnv(VectorEnv):
    """Steps copies in workers. Copy i lives in process i mod the number of processes.

    With `home`, the first of those is this one, and its copies are those of `home`.
    """

    def __init__(
        self,
        make: Make,
        spaces: Spaces,
        count: int,
        workers: int,
        home: VectorEnv | None = None,
        on_message: Callable[[str], None] = warn,
        cure: str = "Set problem.workers to 0",
    ) -> None:
        super().__init__(spaces, count, 0)
        try:
            self._pickled = pickled(make)
        except Exception as error:  # Objects refuse in their own ways.
            raise CannotSend(f"it cannot be sent to worker processes ({error})") from None
        self.on_message, self.cure = on_message, cure
        self.home, at_home = home, int(home is not None)
        if home is not None:
            self.observations, self.masks = home.observations, home.masks
        processes = min(workers + at_home, count)
        self.owners = np.arange(count) % processes - at_home
        """The number of each copy's worker, or −1 for this process."""
        self.workers: list[Worker] = []
        seconds_to_close = SECONDS_TO_CLOSE * (1 + count // processes)
        self._dismiss = dismissal(
            self,
            self.workers,
            seconds=lambda worker: SECONDS_TO_STOP if worker.is_busy else seconds_to_close,
        )
        self.workers.extend(Worker(_serve) for _ in range(processes - at_home))
        if home is None:
            # Otherwise the user's imports would use up the time that a trial gives to its steps.
            with self._exchange():
                for worker in self.workers:
                    self._send(worker, ("load",))
                for worker in self.workers:
                    self._answer(worker)

    def close(self) -> None:
        self._dismiss()

    def generators(self, row: int) -> dict[str, GeneratorState]:
        if self.home is not None and self.owners[row] < 0:
            return self.home.generators(row)
        worker = self.workers[self.owners[row]]
        with self._exchange():
            self._send(worker, ("generators", row))
            return dict(self._answer(worker))

    def reset(self, rows: Ints, streams: Stream, states: Floats | None = None) -> None:
        self._call("reset", rows, streams)

    def step(self, rows: Ints, actions: Any) -> Stepped:
        table = self._call("step", rows, actions)
        return Stepped(table[:, :-2].copy(), table[:, -2] != 0, table[:, -1] != 0)

    def have_answered(self, seconds: float = 0.0) -> bool:
        """Whether all workers have started, or have done as they were last asked, in this time."""
        deadline = time.monotonic() + seconds
        return all(each.has_answered(max(deadline - time.monotonic(), 0)) for each in self.workers)

    def replay(self, calls: Sequence[Call]) -> None:
        """Ask the workers to repeat their copies' part in these calls, and do not wait."""
        for number, worker in enumerate(self.workers):
            mine = [
                Call(method, rows[share], argument[share])
                for method, rows, argument in calls
                if (share := self.owners[rows] == number).any()
            ]
            self._send(worker, ("replay", mine))

    def replayed(self, sums: Ints) -> bool:
        """Whether the workers' replays gave these checksums."""
        return all(
            np.array_equal(self._answer(worker)[self.owners == number], sums[self.owners == number])
            for number, worker in enumerate(self.workers)
        )

    def _send(self, worker: Worker, request: tuple[Any, ...]) -> None:
        if not worker.has_work:
            # Its first message says only that it has started.
            worker.receive()
            worker.send((self._pickled, len(self.owners), self.workers.index(worker)))
        worker.send(request)

    def _answer(self, worker: Worker) -> Any:
        answer, messages = worker.receive()
        for message in messages:
            self.on_message(message)
        if isinstance(answer, RlriskError):
            raise answer
        return answer

    def _call(self, method: str, rows: Ints, argument: Any) -> Floats:
        """Have each process act on its copies. Give the signals and both flags of each copy."""
        owners, tables, asked = self.owners[rows], [], []
        with self._exchange():
            for number, worker in enumerate(self.workers):
                if len(share := (owners == number).nonzero()[0]):
                    part = argument.take(share, 0)
                    self._send(
                        worker, (method, rows[share].tolist(), part.tobytes(), part.dtype.char)
                    )
                    asked.append((share, worker))
            if self.home is not None and len(share := (owners < 0).nonzero()[0]):
                stepped = getattr(self.home, method)(rows[share], argument.take(share, 0))
                tables.append((share, _table(self.home, rows[share], stepped)))
            for share, worker in asked:
                tables.append((share, np.frombuffer(self._answer(worker)).reshape(len(share), -1)))
        table = np.empty((len(rows), tables[0][1].shape[1]))
        for share, part in tables:
            table[share] = part
        seen = self.observations.shape[1]
        shown = seen + self.masks.shape[1]
        self.observations[rows], self.masks[rows] = table[:, :seen], table[:, seen:shown]
        return table[:, shown:]

    @contextmanager
    def _exchange(self) -> Iterator[None]:
        """After a fault or a Ctrl-C, answers are outstanding and a worker may be hung: end them."""
        try:
            yield
        except BaseException as error:
            self.close()
            if isinstance(error, Died):
                raise RlriskError(
                    f"A worker process died. {self.cure} to see why. The last checkpoint is kept."
                ) from None
            raise


class _Server:
    """A worker's side: its copies, which it makes when they are first needed."""

    def __init__(self, pickled_make: bytes, count: int, number: int) -> None:
        self.pickled_make, self.number = pickled_make, number
        self.copies: VectorEnv | None = None
        self.sums = np.zeros(count, np.int64)

    def answer(self, method: str, *arguments: Any) -> Any:
        if method == "load":
            return callable(self.make)
        if method == "generators":
            return self.copies.generators(*arguments) if self.copies else {}
        if method == "replay":
            # The parent has made the same calls, and shown their warnings.
            with warnings.catch_warnings(action="ignore"):
                return self._replay(*arguments)
        numbers, content, dtype = arguments
        rows, argument = np.array(numbers), np.frombuffer(content, dtype).copy()
        copies = self.copies or self._make(int(argument[0]))
        if method == "reset":
            copies.reset(rows, argument)
            return _table(copies, rows, None).tobytes()
        return _table(copies, rows, copies.step(rows, argument.reshape(len(rows), -1))).tobytes()

    @cached_property
    def make(self) -> Make:
        return cloudpickle.loads(self.pickled_make)

    def _make(self, first_stream: int) -> VectorEnv:
        make = self.make
        # This comes after the user's imports, which may seed every worker alike.
        seed_globals(self.number, first_stream)
        # Sums depend on the number of threads, and the parent computes with one.
        threadpool_limits(1)
        if torch := sys.modules.get("torch"):
            torch.set_num_threads(1)
        self.copies = copies = make(len(self.sums))
        return copies

    def _replay(self, calls: Sequence[Call]) -> Ints:
        for method, rows, argument in calls:
            copies = self.copies or self._make(int(argument[0]))
            checksum(copies, rows, getattr(copies, method)(rows, argument), self.sums)
        return self.sums


def _serve(line: Line) -> None:
    line.send(None)
    server = _Server(*line.receive())
    try:
        try:
            while True:
                request = line.receive()
                try:
                    answer = server.answer(*request)
                except RlriskError as error:
                    answer = error
                except Exception:
                    answer = RlriskError(f"The environment failed:\n{traceback.format_exc()}")
                line.send((answer, _messages))
                _messages.clear()
        finally:
            finish_undisturbed()
    finally:
        # The inner block is there so that a signal cannot come between it and this.
        if server.copies:
            server.copies.close()
