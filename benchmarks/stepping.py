"""Two ways to step an environment sooner, each beside the plain way in one process.

`batched`: hedging as a VectorEnv and as separate copies, on one core.
`cores`: Hopper on two cores and on one. It needs gymnasium[mujoco], and two idle cores.
"""

import argparse
import tempfile
import time
import warnings
from typing import Any

import numpy as np
import torch

import rlrisk
from benchmarks.networks import cost_and_risk, gym
from benchmarks.simulators import BatchedHedging, Hedging

WARM_UP_STEPS = 5000


def timed(config: dict[str, Any], threads: int = 1) -> tuple[float, dict[str, Any]]:
    """The seconds of a whole run, with its checks and its last evaluation, and its summary."""
    torch.set_num_threads(threads)
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        summary = rlrisk.train(config, folder).summary
        return time.perf_counter() - began, summary


def batched(steps: float, seeds: list[int]) -> None:
    objective = {"objective": {"name": "mean-std", "weight": 1.5}}
    timed(gym(Hedging, WARM_UP_STEPS) | objective)
    medians = []
    for name, factory in (("separate copies", Hedging), ("VectorEnv", BatchedHedging)):
        runs = [timed(gym(factory, steps) | objective | {"seed": seed}) for seed in seeds]
        medians.append(np.median([seconds for seconds, _ in runs]))
        scores = ", ".join(f"{cost_and_risk(summary):.1f}" for _, summary in runs)
        print(f"{name}: {medians[-1]:.1f} s; cost + 1.5 sd {scores}", flush=True)
    print(f"The VectorEnv takes its {steps:g} steps {medians[0] / medians[1]:.2f} times sooner.")


def cores(steps: float, seeds: list[int]) -> None:
    # The batch of a run of the default length.
    config = gym("Hopper-v4", steps) | {"algorithm": {"batch": 2048}}
    timed(config | {"steps": WARM_UP_STEPS})
    for seed in seeds:
        (slow, one), (fast, two) = (timed(config | {"seed": seed}, threads) for threads in (1, 2))
        print(
            f"seed {seed}: {slow:.1f} s on one core and {fast:.1f} s on two, {slow / fast:.2f} "
            f"times sooner; in training alone {one['train_seconds'] / two['train_seconds']:.2f}. "
            f"The results {'are the same' if one['mean'] == two['mean'] else 'DIFFER'}.",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["batched", "cores"])
    parser.add_argument("--steps", type=float, help="3e6 for batched, and 1e5 for cores")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    given = parser.parse_args()
    warnings.filterwarnings("ignore", ".*is out of date")
    study, steps = {"batched": (batched, 3e6), "cores": (cores, 1e5)}[given.study]
    study(given.steps or steps, given.seeds)


if __name__ == "__main__":
    main()
