"""Work shared between cores in pieces whose results do not depend on who computes them."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import pairwise
from typing import TypeVar

import torch
from threadpoolctl import threadpool_limits

Result = TypeVar("Result")

# Fewer steps take less time than starting a thread.
LEAST_STEPS_A_THREAD = 4000

_threads = ContextVar("threads", default=1)


@contextmanager
def own_threads() -> Iterator[None]:
    """Take over the threads that torch was given, since its sums would depend on their number."""
    threads = torch.get_num_threads()
    token = _threads.set(threads)
    torch.set_num_threads(1)
    try:
        with threadpool_limits(1), torch.enable_grad():
            yield
    finally:
        torch.set_num_threads(threads)
        _threads.reset(token)


def together(tasks: Sequence[Callable[[], Result]], worthwhile: bool = True) -> list[Result]:
    """The tasks must write to no shared memory. No thread outlives the call, so forks are safe."""
    if min(_threads.get(), len(tasks)) < 2 or not worthwhile:
        return [task() for task in tasks]
    with ThreadPoolExecutor(min(_threads.get(), len(tasks)) - 1) as pool:
        others = [pool.submit(task) for task in tasks[1:]]
        return [tasks[0](), *(other.result() for other in others)]


def shares(pieces: int, steps: int) -> list[tuple[int, int]]:
    """A range of the pieces for each thread that is worth starting for these steps."""
    threads = max(min(_threads.get(), pieces, steps // LEAST_STEPS_A_THREAD), 1)
    return list(pairwise(pieces * number // threads for number in range(threads + 1)))
