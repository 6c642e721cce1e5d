"""rlrisk beside itself: two threads, larger grids, the cost of logging, and of starting."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import count
from statistics import median
from typing import Any
from unittest.mock import patch

import torch

from benchmarks.judging import summary_of
from benchmarks.peers.timing import Row, Work, race, updates
from benchmarks.peers.traffic import bare_rollout
from rlrisk.algorithms.method import Method
from rlrisk.compiled.threads import own_threads
from rlrisk.tabular.model_based.method import ModelBased
from rlrisk.training.trainer import Trainer

SIDES = (2, 5, 20)
LOGGED: dict[str, Any] = {"traffic-limited": Trainer, "maintenance": ModelBased}


def _on_threads(number: int) -> Work:
    rollout = own_threads()(bare_rollout(4_000_000))

    def work() -> int:
        torch.set_num_threads(number)
        return rollout()

    return work


def threads(repeats: int) -> Iterator[Row]:
    two, one = race([partial(_on_threads, number) for number in (2, 1)], 3 * repeats)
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
        def call(training: Method) -> Any:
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
    """Whole processes. A cold one has an empty cache of kernels, and a warm one has that cache."""
    with tempfile.TemporaryDirectory() as folder:
        tutorial = ("-m", "rlrisk", "train", "--config", "machine", "--out")
        caches = (f"{folder}/kernels-{number}" for number in count())
        cache, run = next(caches), ""

        def seconds(*words: str, status: int = 0) -> float:
            environment, began = os.environ | {"NUMBA_CACHE_DIR": cache}, time.perf_counter()
            done = subprocess.run([sys.executable, *words], capture_output=True, env=environment)
            if done.returncode != status:
                raise RuntimeError(done.stderr.decode())
            return time.perf_counter() - began

        def train(cold: bool = False) -> float:
            nonlocal cache, run
            cache, run = next(caches) if cold else cache, tempfile.mkdtemp(dir=folder)
            return seconds(*tutorial, run)

        asking = "import sys, rlrisk; rlrisk.load_policy(sys.argv[1]).act('good')"
        commands: dict[str, Callable[[], float]] = {
            "the tutorial's first command, cold": partial(train, cold=True),
            "the same, warm": train,
            "`load_policy` of its table, and one action": lambda: seconds("-c", asking, run),
            "`--help`": partial(seconds, "-m", "rlrisk", "train", "--help"),
            "a config error": partial(seconds, *tutorial, folder, "sead=1", status=2),
        }
        turns = [
            [seconds("-c", "import torch"), *(command() for command in commands.values())]
            for _ in range(repeats)
        ]
    peer, *others = map(median, zip(*turns, strict=True))
    for name, ours in zip(commands, others, strict=True):
        yield Row(
            name, f"{ours:.2f} s", f"`import torch`: {peer:.2f} s", f"{ours / peer:.2f}× the time"
        )
