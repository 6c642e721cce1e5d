"""Contestants timed in turn, and the rows that they make."""

import time
from collections.abc import Callable, Mapping, Sequence
from statistics import median
from typing import Any, NamedTuple

from benchmarks.judging import prepared
from rlrisk.compiled.threads import own_threads

Work = Callable[[], int]
"""Does some work, and says how many steps it was."""


class Row(NamedTuple):
    work: str
    ours: str
    peer: str
    ratio: str


class Speed(NamedTuple):
    rate: float
    """The median of the steps a second."""
    start_up: float
    """The seconds that setting up and the first turn took, beyond a usual turn."""

    def __str__(self) -> str:
        return f"{float(f'{self.rate:.3g}'):,.0f} steps/s after {self.start_up:.1f} s"


def race(makers: Sequence[Callable[[], Work]], repeats: int) -> list[Speed]:
    """Turns alternate, so that a slow spell of the machine falls on all."""
    works, firsts = [], []
    for make in makers:
        began = time.perf_counter()
        works.append(make())
        works[-1]()
        firsts.append(time.perf_counter() - began)
    turns = zip(*([_turn(work) for work in works] for _ in range(repeats)), strict=True)
    return [
        Speed(median(steps / s for steps, s in each), max(first - median(s for _, s in each), 0))
        for first, each in zip(firsts, turns, strict=True)
    ]


def _turn(work: Work) -> tuple[int, float]:
    began = time.perf_counter()
    return work(), time.perf_counter() - began


def updates(config: Any, overrides: Mapping[str, Any], steps: int) -> Work:
    """At least so many more steps of one long run."""
    _, method = prepared(config, {"steps": 1000 * steps, **overrides})

    @own_threads()
    def work() -> int:
        before = method.steps
        while method.steps < before + steps:
            method.update()
        return method.steps - before

    return work
