"""A slow environment's copies, handed over to workers once that is seen to change no result.

All copies begin in this process, which notes every call and never waits for a worker to start.
The workers replay those calls, and take over only if they got the very same numbers.
"""

import time
from typing import Any

import numpy as np
import psutil

from rlrisk.arrays import Floats, Ints, Stream
from rlrisk.compiled.processes import Died
from rlrisk.errors import RlriskError
from rlrisk.problems.generators import global_digests
from rlrisk.problems.vector_env import GeneratorState, Stepped, VectorEnv
from rlrisk.problems.workers import Call, Make, WorkerVectorEnv, checksum

# A process must have so many seconds of work in a tick, in which so many copies are often stepped.
LEAST_WORK, USUAL_ROWS = 400e-6, 16
PIPE_BYTES_A_SECOND = 2e8
# A step's time is known after so many ticks. Workers start after so many seconds of stepping.
TIMED_TICKS, PATIENCE_SECONDS = 20, 0.5
# This process waits for the workers once they are only so many seconds of stepping behind.
NEAR_SECONDS = 0.05
# Workers that have not caught up after so many seconds of stepping are given up.
MOST_SECONDS = 120.0


def idle_cores(since: tuple[float, float]) -> int:
    """How many of the machine's cores have been idle since a reading of `_idle_clock`."""
    idle, elapsed = np.subtract(_idle_clock(), since)
    return round(idle / elapsed)


def _idle_clock() -> tuple[float, float]:
    return psutil.cpu_times().idle, time.perf_counter()


class SharedIfSlow(VectorEnv):
    """Steps `count` copies in this process, and then in up to `processes` if that pays."""

    def __init__(self, make: Make, count: int, processes: int) -> None:
        self.home = self.copies = make(count)
        """`copies` is whichever steps them now: `home`, or the pool."""
        super().__init__(self.home.spaces, count, 0)
        self.observations, self.masks = self.home.observations, self.home.masks
        self.make, self.processes = make, min(processes, count)
        self.undecided = True
        self._pool: WorkerVectorEnv | None = None
        self._calls: list[Call] = []
        """Those that the workers have not been sent."""
        self._sums = np.zeros(count, np.int64)
        self._sums_sent: Ints | None = None
        self._seconds = self._seconds_sent = 0.0
        self._step_times: list[float] = []
        self._idle_before = _idle_clock()

    def reset(self, rows: Ints, streams: Stream, states: Floats | None = None) -> None:
        if self.undecided:
            self._noted("reset", rows, streams)
        else:
            self.copies.reset(rows, streams)

    def step(self, rows: Ints, actions: Any) -> Stepped:
        if self.undecided:
            return self._noted("step", rows, actions)
        return self.copies.step(rows, actions)

    def generators(self, row: int) -> dict[str, GeneratorState]:
        return self.copies.generators(row)

    def close(self) -> None:
        self._stay_home()
        self.home.close()

    def _noted(self, method: str, rows: Ints, argument: Any) -> Any:
        self._calls.append(Call(method, rows.copy(), argument.copy()))
        # Making a copy may seed a global generator, so only steps are watched for draws. They
        # are watched less and less often, since reading the generators is slow.
        ticks = len(self._step_times)
        before = method == "step" and (ticks < TIMED_TICKS or ticks % 16 == 0) and global_digests()
        began = time.perf_counter()
        result = getattr(self.home, method)(rows, argument)
        seconds = time.perf_counter() - began
        checksum(self.home, rows, result, self._sums)
        if method == "step":
            self._seconds += seconds
            self._step_times.append(seconds / len(rows))
        if before and before != global_digests():
            self._stay_home()
        elif method == "step":
            try:
                if self._pool:
                    self._hand_over(self._pool)
                else:
                    self._consider_workers()
            except (RlriskError, Died, OSError):
                self._stay_home()
        return result

    def _consider_workers(self) -> None:
        is_due = self._seconds >= PATIENCE_SECONDS
        if len(self._step_times) != TIMED_TICKS and not is_due:
            return
        count = len(self.masks)
        saved = np.median(self._step_times) - self.observations[0].nbytes / PIPE_BYTES_A_SECOND
        processes = min(self.processes, int(saved * min(count, USUAL_ROWS) / LEAST_WORK))
        if is_due:
            processes = min(processes, 1 + idle_cores(self._idle_before))
        if processes < 2:
            self._stay_home()
        elif is_due:
            self._pool = WorkerVectorEnv(self.make, self.spaces, count, processes - 1, self.home)

    def _hand_over(self, pool: WorkerVectorEnv) -> None:
        """Give the workers the calls that they lack, if they have finished with the last ones."""
        behind = self._seconds - self._seconds_sent
        if self._seconds > MOST_SECONDS:
            self._stay_home()
            return
        if not pool.have_answered():
            return
        if self._sums_sent is not None and not pool.replayed(self._sums_sent):
            self._stay_home()
            return
        is_near = self._sums_sent is not None and (behind < NEAR_SECONDS or len(self._calls) < 3)
        pool.replay(self._calls)
        self._calls, self._sums_sent, self._seconds_sent = [], self._sums.copy(), self._seconds
        if is_near and pool.have_answered(NEAR_SECONDS + 2 * behind):
            if pool.replayed(self._sums):
                self.copies, self.undecided = pool, False
            else:
                self._stay_home()

    def _stay_home(self) -> None:
        self.undecided, self._calls = False, []
        if self._pool:
            self._pool.close()
