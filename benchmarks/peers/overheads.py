"""rlrisk beside itself: two threads, larger grids, the cost of logging, and of starting."""

import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from statistics import median
from typing import Any
from unittest.mock import patch

import torch

from benchmarks.judging import summary_of
from benchmarks.peers.timing import Row, Work, race, updates
from benchmarks.peers.traffic import bare_rollout
from rlrisk.compiled.threads import own_threads
from rlrisk.search.table_training import TableTraining
from rlrisk.search.training import Training

SIDES = (2, 5, 20)
LOGGED = {"traffic-limited": Training, "maintenance": TableTraining}


def _on_threads(count: int) -> Work:
    rollout = own_threads()(bare_rollout(4_000_000))

    def work() -> int:
        torch.set_num_threads(count)
        return rollout()

    return work


def threads(repeats: int) -> Iterator[Row]:
    two, one = race([partial(_on_threads, count) for count in (2, 1)], 3 * repeats)
    yield Row(
        "the bare rollout on two threads", str(two), f"on one: {one}", f"{two.rate / one.rate:.2f}×"
    )


def grids(repeats: int) -> Iterator[Row]:
    def training(side: int) -> Work:
        grid = {"problem.rows": side, "problem.columns": side, "algorithm.batch": 4000}
        return updates("traffic-average", grid, 3_000_000 // side**2)

    speeds = race([partial(training, side) for side in SIDES], repeats)
    first, *others = (1e9 / speed.rate / side**2 for side, speed in zip(SIDES, speeds, strict=True))
    for side, cost in zip(SIDES[1:], others, strict=True):
        work = f"a step of `actor-critic` for each junction, {side} × {side}"
        yield Row(work, f"{cost:.0f} ns", f"2 × 2: {first:.0f} ns", f"{cost / first:.2f}× the cost")


def logging(repeats: int) -> Iterator[Row]:
    learning: list[float] = []

    def timed(method: Callable[..., Any]) -> Callable[..., Any]:
        def call(training: Training) -> Any:
            began, result = time.perf_counter(), method(training)
            learning.append(time.perf_counter() - began)
            return result

        return call

    def seconds(config: str) -> tuple[float, float]:
        learning.clear()
        method = LOGGED[config]
        with patch.multiple(method, update=timed(method.update), finish=timed(method.finish)):
            whole = summary_of(config, {})["train_seconds"]
        return whole - sum(learning), whole

    for config in LOGGED:
        rest, whole = map(median, zip(*(seconds(config) for _ in range(repeats)), strict=True))
        work = f"logging and checkpoints, `{config}`"
        yield Row(work, f"{rest:.2f} s", f"the run: {whole:.1f} s", f"{rest / whole:.1%}")


def starting(repeats: int) -> Iterator[Row]:
    def seconds(*words: str) -> float:
        began = time.perf_counter()
        subprocess.run([sys.executable, *words], capture_output=True, check=False)
        return time.perf_counter() - began

    commands = {
        "`--help`": ("-m", "rlrisk", "train", "--help"),
        "a config error": ("-m", "rlrisk", "train", "--config", "machine", "sead=1"),
    }
    for name, words in commands.items():
        turns = ((seconds(*words), seconds("-c", "import torch")) for _ in range(repeats))
        ours, peer = map(median, zip(*turns, strict=True))
        yield Row(
            name, f"{ours:.2f} s", f"`import torch`: {peer:.2f} s", f"{ours / peer:.2f}× the time"
        )
