"""Workers: fresh processes that can always be ended, and that leave nothing running."""

import gc
import multiprocessing
import os
import pickle
import select
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from multiprocessing.connection import Connection
from multiprocessing.util import Finalize
from typing import Any

import loky
import psutil
from loky.backend import get_context

# How long a worker may take to stop if its parent was killed, or if it may be hung.
SECONDS_TO_STOP = 4.0
# Waking a process takes longer than many a step, so for this long it only gives way to others.
AWAKE_SECONDS = 0.002
IS_POSIX = sys.platform != "win32"

_dismissals: ContextVar[list[Callable[[], Any]] | None] = ContextVar("dismissals", default=None)


def cores() -> int:
    """How many cores this process may use, given its affinity and its container's quota."""
    return int(loky.cpu_count())


class Died(Exception):
    """The process at the other end has gone."""


class Line:
    """One end of a pipe, for messages that are often answered within microseconds."""

    def __init__(self, pipe: Connection, is_alive: Callable[[], bool] = lambda: True) -> None:
        self.pipe, self.is_alive = pipe, is_alive

    def send(self, message: Any) -> None:
        try:
            self.pipe.send_bytes(pickle.dumps(message))
        except OSError:
            raise Died from None

    def receive(self) -> Any:
        try:
            # A program that the other process started may hold the pipe open after its death.
            while not (self._comes_soon() or self.pipe.poll(0.5)):
                if not self.is_alive() and not self.pipe.poll():
                    raise Died
            return pickle.loads(self.pipe.recv_bytes())
        except (EOFError, OSError):
            raise Died from None

    def _comes_soon(self) -> bool:
        if not IS_POSIX:
            return False
        poll, until = select.poll(), time.perf_counter() + AWAKE_SECONDS
        poll.register(self.pipe, select.POLLIN)
        while not (has_come := bool(poll.poll(0))) and time.perf_counter() < until:
            os.sched_yield()
        return has_come


class Worker:
    """A process that runs `serve(line)`. It ends with a `SystemExit` there, so `finally` runs.

    It shares no open file with its parent, and runs the parent's script only with `imports_main`.
    """

    def __init__(self, serve: Callable[[Line], None], imports_main: bool = False) -> None:
        self.pipe, their_pipe = multiprocessing.Pipe()
        their_lifeline, self.lifeline = multiprocessing.Pipe(duplex=False)
        self.process = get_context("loky_init_main" if imports_main else "loky").Process(
            target=_run,
            args=(serve, their_pipe, their_lifeline, multiprocessing.get_start_method(True)),
            daemon=False,
        )
        self._line = Line(self.pipe, self.process.is_alive)
        self.has_work = False
        self.is_busy = False
        """Whether an answer is still to come."""
        with allowed_children():
            self.process.start()
        their_pipe.close()
        their_lifeline.close()

    def send(self, request: Any) -> None:
        self.has_work = self.is_busy = True
        self._line.send(request)

    def has_answered(self, seconds: float = 0.0) -> bool:
        """Whether `receive` would return or raise at once."""
        return self.pipe.poll(seconds) or not self.process.is_alive()

    def receive(self) -> Any:
        answer = self._line.receive()
        self.is_busy = False
        return answer


def dismissal(owner: object, workers: list[Worker], seconds: Callable[[Worker], float]) -> Any:
    """A function that ends the workers, each of which has so many `seconds` to do so itself.

    It is also called when `owner` is collected, when `own_processes` is left, and at exit.
    """
    # Unlike weakref's finaliser, this runs at exit before multiprocessing waits for children.
    dismiss = Finalize(owner, _dismiss, (workers, seconds), exitpriority=0)
    if (dismissals := _dismissals.get()) is not None:
        dismissals.append(dismiss)
    return dismiss


@contextmanager
def own_processes() -> Iterator[None]:
    """Allow children in this block, and end its workers, even if a traceback still holds them."""
    dismissals: list[Callable[[], Any]] = []
    token = _dismissals.set(dismissals)
    try:
        with allowed_children():
            yield
    finally:
        _dismissals.reset(token)
        for dismiss in dismissals:
            dismiss()


@contextmanager
def allowed_children() -> Iterator[None]:
    """Let this process start children, which Python denies to a daemon such as a Dask worker."""
    process = multiprocessing.current_process()
    if was_daemon := process.daemon:
        process.daemon = False
    try:
        yield
    finally:
        if was_daemon:
            process.daemon = True


def _dismiss(workers: Sequence[Worker], seconds: Callable[[Worker], float]) -> None:
    began = time.monotonic()
    try:
        for worker in workers:
            with suppress(OSError):
                worker.lifeline.send(None)
        for worker in workers:
            deadline = began + seconds(worker) * worker.has_work
            while worker.process.is_alive() and time.monotonic() < deadline:
                time.sleep(0.005)
    finally:
        # A further Ctrl-C cuts the wait short, and comes here too.
        for worker in workers:
            _kill_family(worker.process.pid, is_alive=worker.process.is_alive())
        for worker in workers:
            worker.process.join()
            worker.pipe.close()
            worker.lifeline.close()


def _kill_family(leader: int, is_alive: bool = True) -> None:
    """Kill a worker, unless it is this process, and every program that it started."""
    family = []
    if is_alive:
        with suppress(psutil.Error):
            family += [psutil.Process(leader), *psutil.Process(leader).children(recursive=True)]
    # A program whose parent has gone is no longer a descendant, but it is still in the session.
    for pid in psutil.pids() if IS_POSIX else ():
        with suppress(OSError, psutil.Error):
            if os.getsid(pid) == leader:
                family.append(psutil.Process(pid))
    for process in family:
        if process.pid != os.getpid():
            with suppress(psutil.Error):
                process.kill()


def _run(
    serve: Callable[[Line], None],
    pipe: Connection,
    lifeline: Connection,
    start_method: str | None,
) -> None:
    """The life of a worker."""
    # In a session of its own, a Ctrl-C reaches only the parent, which decides when to stop.
    if IS_POSIX:
        os.setsid()
    # An environment that starts processes must do so as it would in the parent.
    multiprocessing.set_start_method(start_method, force=True)
    try:
        with suppress(Died, KeyboardInterrupt):
            _on_signals(_leave)
            threading.Thread(target=_watch, args=(lifeline,), daemon=True).start()
            serve(Line(pipe))
    finally:
        finish_undisturbed()
        # Collecting an environment closes it, and it should end its programs in its own way first.
        gc.collect()
        _kill_family(os.getpid())


def _watch(lifeline: Connection) -> None:
    """Stop the worker when its parent says so or dies, whatever it is doing."""
    try:
        lifeline.recv()
        is_orphan = False
    except (EOFError, OSError):
        is_orphan = True
    os.kill(os.getpid(), signal.SIGTERM)
    if not is_orphan:
        # The parent now keeps the time, but may yet be killed.
        with suppress(EOFError, OSError):
            lifeline.recv()
    time.sleep(SECONDS_TO_STOP)
    _kill_family(os.getpid())
    os._exit(1)


def _on_signals(handler: Callable[[int, Any], Any]) -> None:
    # Programs would inherit SIG_IGN, but they start with the default in place of a handler.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, handler)


def _leave(number: int, frame: Any) -> None:
    finish_undisturbed()
    raise SystemExit


def finish_undisturbed() -> None:
    """Say that this worker is tidying up, which a request to stop must not cut short."""
    _on_signals(lambda number, frame: None)
