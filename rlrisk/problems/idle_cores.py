"""A slow environment's copies, shared with forks on idle cores where that changes no result."""

import math
import mmap
import multiprocessing
import os
import select
import sys
import time
from collections.abc import Callable
from contextlib import closing, suppress
from multiprocessing.connection import Connection
from multiprocessing.util import Finalize
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rlrisk.arrays import Floats, Ints
from rlrisk.compiled.random import Stream
from rlrisk.errors import RlriskError
from rlrisk.problems import workers
from rlrisk.problems.generators import global_digests, globals_kept, seed_globals
from rlrisk.problems.spaces import Spaces
from rlrisk.problems.trials import Episode, play, start
from rlrisk.problems.vector_env import GeneratorState, Stepped, VectorEnv

Make = Callable[[int], VectorEnv]

# A process must have so many seconds of work in a tick, in which so many copies are often stepped.
LEAST_WORK, USUAL_ROWS = 250e-6, 16
TRIAL_STEPS, TRIAL_SECONDS = 40, 0.1
# How long the cores are watched, and the share of that for which one must be idle.
WATCHED_SECONDS, IDLE_SHARE = 0.1, 0.6
# Waking a process takes longer than many a tick, so for this long it only gives way to others.
AWAKE_SECONDS = 0.002
# Their threads do not survive a fork.
UNFORKABLE = ("jax", "tensorflow")
QUOTA = Path("/sys/fs/cgroup/cpu.max")
# What a fork is told, and what it answers. A failure is followed by its message.
STEP, RESET, DONE, FAILED = b"s", b"r", b".", b"!"


class _Trial(NamedTuple):
    """What one copy did from a seed, which any other must do too."""

    episode: Episode
    seconds: float
    """Of the whole trial, with the making of its copies."""
    seconds_a_step: float


def on_idle_cores(make: Make, spaces: Spaces, count: int, signals: int, threads: int) -> VectorEnv:
    """Make `count` copies, in up to `threads` processes if that is safe and pays."""
    if min(threads, count) > 1 and _can_fork() and (trial := _tried(make)):
        useful = int(trial.seconds_a_step * min(count, USUAL_ROWS) / LEAST_WORK)
        if (processes := min(threads, count, useful, 1 + idle_cores())) > 1:
            with suppress(OSError):
                shared = SharedCopies(make, spaces, count, signals, processes)
                if shared.repeat(trial):
                    return shared
    return make(count)


def _can_fork() -> bool:
    torch = sys.modules.get("torch")
    uses_gpu = torch and torch.cuda.is_initialized()
    return sys.platform == "linux" and not (uses_gpu or any(map(sys.modules.get, UNFORKABLE)))


def _played(copies: VectorEnv, count: int, steps: int, seconds: float = math.inf) -> list[Episode]:
    start(copies, [0] * count)
    return play(copies, count, 0, steps, time.monotonic() + seconds)


def _tried(make: Make) -> _Trial | None:
    """None unless steps are slow, and episodes depend on nothing but their seeds and actions."""
    began = time.perf_counter()
    # A fault is left for training to meet and report.
    with globals_kept(), suppress(Exception), closing(make(2)) as copies:
        step, times = copies.step, []

        def timed_step(rows: Ints, actions: Any) -> Stepped:
            before = time.perf_counter()
            stepped = step(rows, actions)
            times.append(time.perf_counter() - before)
            return stepped

        copies.step = timed_step  # type: ignore[method-assign]
        (alone,) = _played(copies, 1, TRIAL_STEPS, TRIAL_SECONDS)
        if (seconds_a_step := float(np.median(times))) * USUAL_ROWS < 2 * LEAST_WORK:
            return None
        start(copies, [0, 0])
        before = global_digests()
        pair = _played(copies, 2, len(alone.signals))
        if all(map(alone.same, pair)) and global_digests() == before:
            return _Trial(alone, time.perf_counter() - began, seconds_a_step)
    return None


def idle_cores() -> int:
    """How many of this process's cores, beside its own, are idle now and within any quota."""
    with suppress(OSError, ValueError):
        before, began = _idle_seconds(), time.perf_counter()
        time.sleep(WATCHED_SECONDS)
        idle = (_idle_seconds() - before) / (time.perf_counter() - began)
        with suppress(OSError, ValueError):
            allowed, period = QUOTA.read_text(encoding="ascii").split()
            idle = min(idle, int(allowed) / int(period))
        return max(int(idle - IDLE_SHARE), 0)
    return 0


def _idle_seconds() -> float:
    names = {f"cpu{number}" for number in os.sched_getaffinity(0)}
    lines = map(str.split, Path("/proc/stat").read_text(encoding="ascii").splitlines())
    return sum(int(line[4]) for line in lines if line[0] in names) / os.sysconf("SC_CLK_TCK")


def _shared(like: Any) -> Any:
    """A copy of an array, in memory that forks share."""
    array = np.frombuffer(mmap.mmap(-1, max(like.nbytes, 1)), like.dtype, like.size)
    array[:] = like.ravel()
    return array.reshape(like.shape)


class _Line:
    """One end of a pipe, for single bytes that are often answered at once."""

    def __init__(self, pipe: Connection) -> None:
        self.pipe, self._poll = pipe, select.poll()
        self._poll.register(pipe, select.POLLIN)

    def send(self, byte: bytes) -> None:
        os.write(self.pipe.fileno(), byte)

    def receive(self) -> bytes:
        until = time.perf_counter() + AWAKE_SECONDS
        while not self._poll.poll(0) and time.perf_counter() < until:
            os.sched_yield()
        if not (byte := os.read(self.pipe.fileno(), 1)):
            raise EOFError
        return byte

    def fault(self) -> RlriskError | None:
        """Wait for a fork's answer."""
        return self.pipe.recv() if self.receive() == FAILED else None


class SharedCopies(VectorEnv):
    """Copy i lives in process i mod `processes`, of which the first is this one.

    Arguments and results lie in shared memory, and a pipe only says when they are there.
    """

    def __init__(
        self, make: Make, spaces: Spaces, count: int, signals: int, processes: int
    ) -> None:
        super().__init__(spaces, count, 0)
        self.observations, self.masks = _shared(self.observations), _shared(self.masks)
        self._make, self._owners = make, np.arange(count) % processes
        self._wanted = _shared(np.full(count, -1))
        """The process that is to act on each copy, if any."""
        self._streams = _shared(np.zeros(count, np.uint64))
        self._actions = _shared(
            np.zeros((count, spaces.heads), float if spaces.continuous else int)
        )
        self._stepped = Stepped(*map(_shared, Stepped.empty(count, signals)))
        self._local, self._lines, self._forks = self._own_copies(), list[_Line](), list[Any]()
        pipes: list[Connection] = []
        seconds = workers.SECONDS_TO_CLOSE * (1 + count // processes)
        self._dismiss = Finalize(
            self, workers.dismiss, (pipes, self._forks, seconds), exitpriority=0
        )
        context = multiprocessing.get_context("fork")
        for number in range(1, processes):
            ours, theirs = context.Pipe()
            ends = [*pipes, ours]
            fork = context.Process(target=self._serve, args=(number, theirs, ends), daemon=True)
            with workers.allowed_children():
                fork.start()
            theirs.close()
            pipes.append(ours)
            self._forks.append(fork)
            self._lines.append(_Line(ours))

    def _own_copies(self) -> VectorEnv:
        copies = self._make(len(self.masks))
        copies.observations, copies.masks = self.observations, self.masks
        return copies

    def repeat(self, trial: _Trial) -> bool:
        """Whether each fork soon repeats the trial's episode. If not, they are all stopped."""
        with suppress(EOFError, OSError):
            for line in self._lines:
                line.pipe.send(len(trial.episode.signals))
            deadline = time.monotonic() + 1.0 + 5 * trial.seconds
            if all(
                line.pipe.poll(max(deadline - time.monotonic(), 0))
                and trial.episode.same(line.pipe.recv())
                for line in self._lines
            ):
                return True
        for fork in self._forks:
            fork.kill()
        self.close()
        return False

    def _serve(self, number: int, pipe: Connection, parents_ends: list[Connection]) -> None:
        workers.detach(*parents_ends)
        # Its parent takes silence for a failure, and goes on alone.
        with suppress(Exception):
            with closing(self._make(1)) as copies:
                pipe.send(_played(copies, 1, pipe.recv())[0])
            line, self._local, seeded = _Line(pipe), self._own_copies(), False
            with closing(self._local):
                while (method := line.receive()) in (STEP, RESET):
                    if not seeded:
                        # In case the global generators are drawn from later than the trial went.
                        seed_globals(number, int(self._streams[self._wanted == number][0]))
                        seeded = True
                    try:
                        self._work(method, number)
                        line.send(DONE)
                    except Exception as error:
                        line.send(FAILED)
                        pipe.send(RlriskError(str(workers.as_reported(error))))

    def _work(self, method: bytes, number: int) -> None:
        if not len(rows := (self._wanted == number).nonzero()[0]):
            return
        if method == RESET:
            self._local.reset(rows, self._streams[rows])
            return
        stepped = self._local.step(rows, self._actions.take(rows, 0))
        for whole, part in zip(self._stepped, stepped, strict=True):
            whole[rows] = part

    def _call(self, method: bytes, rows: Ints) -> None:
        self._wanted[:] = -1
        self._wanted[rows] = owners = self._owners[rows]
        busy = [self._lines[number - 1] for number in set(owners.tolist()) if number]
        self._told(lambda line: line.send(method), busy)
        try:
            self._work(method, 0)
        finally:
            faults = self._told(_Line.fault, busy)
        for fault in filter(None, faults):
            raise fault

    def _told(self, talk: Callable[[_Line], Any], lines: list[_Line]) -> list[Any]:
        try:
            return [talk(line) for line in lines]
        except (EOFError, OSError):
            raise RlriskError(
                "A process that steps the environment died. Set problem.workers to 0 to see why. "
                "The last checkpoint is kept."
            ) from None

    def reset(self, rows: Ints, streams: Stream, states: Floats | None = None) -> None:
        self._streams[rows] = streams
        self._call(RESET, rows)

    def step(self, rows: Ints, actions: Any) -> Stepped:
        self._actions[rows] = actions
        self._call(STEP, rows)
        signals, terminal, truncated = self._stepped
        return Stepped(signals.take(rows, 0), terminal[rows], truncated[rows])

    def generators(self, row: int) -> dict[str, GeneratorState]:
        return self._local.generators(row)

    def close(self) -> None:
        self._dismiss()
        self._local.close()
