"""Work shared between cores in pieces whose results do not depend on who computes them."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import pairwise
from typing import TypeVar

import torch
from threadpoolctl import threadpool_limits

from rlrisk.compiled.processes import cores, own_processes

Result = TypeVar("Result")

# Fewer steps take less time than starting a thread.
LEAST_STEPS_A_THREAD = 4000
# Longer work is taken in turns, so that a slow core does not hold up the others.
STEPS_A_TURN = 50_000

_threads = ContextVar("threads", default=1)


@contextmanager
def own_threads() -> Iterator[None]:
    """Take over the threads that torch was given, since its sums would depend on their number.

    No worker that is started in the block outlives it.
    """
    threads = torch.get_num_threads()
    token = _threads.set(min(threads, cores()))
    torch.set_num_threads(1)
    try:
        with threadpool_limits(1), torch.enable_grad(), own_processes():
            yield
    finally:
        torch.set_num_threads(threads)
        _threads.reset(token)


def threads_given() -> int:
    """How many cores the present run may use."""
    return _threads.get()


def together(tasks: Sequence[Callable[[], Result]], worthwhile: bool = True) -> list[Result]:
    """The tasks must write to no shared memory. No thread outlives the call."""
    if (threads := min(_threads.get(), len(tasks))) < 2 or not worthwhile:
        return [task() for task in tasks]
    waiting, results = iter(list(enumerate(tasks))), {}

    def work() -> None:
        for number, task in waiting:
            results[number] = task()

    with ThreadPoolExecutor(threads - 1) as pool:
        others = [pool.submit(work) for _ in range(threads - 1)]
        work()
        for other in others:
            other.result()
    return [results[number] for number in range(len(tasks))]


def shares(pieces: int, steps: int) -> list[tuple[int, int]]:
    """Ranges of the pieces, for as many threads as are worth starting for these steps."""
    threads = max(min(_threads.get(), pieces, steps // LEAST_STEPS_A_THREAD), 1)
    turns = 1 if threads == 1 else max(steps // (threads * STEPS_A_TURN), 1)
    count = min(threads * turns, pieces)
    return list(pairwise(pieces * number // count for number in range(count + 1)))
