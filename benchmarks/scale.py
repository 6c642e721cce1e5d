"""Load time against rows, and peak memory against rows and steps. Each case has its own process."""

import argparse
import multiprocessing
import resource
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

import rlrisk
from rlrisk.problems.model_file import read_model

ACTIONS, BRANCHES = 4, 5
LOADS = 5


def write_random_model(path: Path, rows: int) -> Path:
    """Next states lie anywhere, so that a factorisation would fill in."""
    random, states = np.random.default_rng(0), rows // (ACTIONS * BRANCHES)
    probs = random.dirichlet(np.ones(BRANCHES), states * ACTIONS).ravel()
    outcomes = zip(random.integers(states, size=rows), probs, random.normal(size=rows), strict=True)
    with path.open("w") as file:
        file.write("state,action,next_state,probability,reward\n")
        for row, (following, prob, reward) in enumerate(outcomes):
            state, action = divmod(row // BRANCHES, ACTIONS)
            file.write(f"s{state},a{action},s{following},{prob:.10f},{reward:.4f}\n")
    return path


def load_seconds(path: Path) -> float:
    began = time.process_time()
    read_model(path)
    return time.process_time() - began


def train(config: Any, overrides: dict[str, Any]) -> tuple[float, float, float]:
    """The peak memory in MB, the processor's seconds and the mean reached."""
    with tempfile.TemporaryDirectory() as folder:
        mean = rlrisk.train(config, folder, overrides=overrides).summary["mean"]
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000, time.process_time(), mean


def alone(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def loading(folder: Path) -> None:
    files = [write_random_model(folder / f"{rows}.csv", rows) for rows in (10**5, 10**6)]
    # The fastest of each, since other work on the machine only ever adds time.
    short, long = np.min([[alone(load_seconds, file) for file in files] for _ in range(LOADS)], 0)
    print(f"loading 1e5 and 1e6 rows: {short:.2f} and {long:.2f} s, × {long / short:.1f}")


def large_model(folder: Path) -> None:
    problem = {"name": "tabular", "path": write_random_model(folder / "large.csv", 10**6)}
    for criterion, algorithm in product(("discounted", "average"), ("model-based", "exact")):
        config = {"problem": problem, "criterion": criterion, "algorithm": algorithm}
        peak, seconds, mean = alone(train, config, {})
        print(
            f"1e6 rows, {criterion}, {algorithm}: {peak:.0f} MB, {seconds:.0f} s, mean {mean:.4g}"
        )


def long_runs(_: Path) -> None:
    for name, algorithm in (("traffic-limited", "actor-critic"), ("machine", "spsa")):
        # The first run may have to compile, which takes memory of its own.
        _, few, many = (
            alone(train, name, {"algorithm": algorithm, "steps": steps})[0]
            for steps in (1e4, 3e6, 3e7)
        )
        print(
            f"{name}, {algorithm}, 3e6 and 3e7 steps: {few:.0f} and {many:.0f} MB, "
            f"× {many / few:.2f}"
        )


def main() -> None:
    parts = {"loading": loading, "model": large_model, "steps": long_runs}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    with tempfile.TemporaryDirectory() as folder:
        parts[parser.parse_args().part](Path(folder))


if __name__ == "__main__":
    main()
