"""The time that the compiler takes: told to the user, and kept out of the time of training."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from numba.core import event
from tqdm import tqdm

# A shorter wait needs no explanation.
PATIENCE = 1.5
MESSAGE = "compiling; later runs will reuse the result"


class _Stopwatch(event.Listener):
    """Adds up the time inside one kind of Numba's events, which nest and overlap."""

    def __init__(self) -> None:
        self.spent, self._depth, self._since, self._lock = 0.0, 0, 0.0, threading.Lock()

    def on_start(self, _: Any) -> None:
        self._count(1)

    def on_end(self, _: Any) -> None:
        self._count(-1)

    def _count(self, change: int) -> None:
        with self._lock:
            now = time.perf_counter()
            self.spent += (now - self._since) * (self._depth > 0)
            self._depth, self._since = max(self._depth + change, 0), now


class _Announcer(_Stopwatch):
    said = False

    def on_start(self, started: Any) -> None:
        super().on_start(started)
        if self.spent > PATIENCE and not _Announcer.said:
            _Announcer.said = True
            tqdm.write(MESSAGE, file=sys.stderr)


# Numba holds this lock while it compiles, and while it reads its cache.
_BUSY = _Stopwatch()
event.register("numba:compiler_lock", _BUSY)


def working_seconds() -> float:
    """Read a clock that stands still while kernels are compiled or loaded."""
    return time.perf_counter() - _BUSY.spent


@contextmanager
def announcing_compilation() -> Iterator[None]:
    """Say on the standard error, once a process, that kernels are being compiled."""
    with event.install_listener("numba:compile", _Announcer()):
        yield
