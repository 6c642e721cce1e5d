"""Two ways to step an environment sooner, each beside the plain way in one process.

`batched`: hedging as a VectorEnv and as separate copies, on one core and on two.
`cores`: Hopper on two cores and on one. It needs gymnasium[mujoco], and two idle cores.
"""

import argparse
import multiprocessing
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import torch

import rlrisk
from benchmarks.networks import cost_and_risk, gym
from benchmarks.simulators import BatchedHedging, Hedging

WARM_UP_STEPS, SHORT_STEPS = 5000, 50_000


def timed(config: dict[str, Any], threads: int = 1) -> tuple[float, dict[str, Any]]:
    """The seconds of a whole run, with its checks and its last evaluation, and its summary."""
    torch.set_num_threads(threads)
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        summary = rlrisk.train(config, folder).summary
        return time.perf_counter() - began, summary


def batched(steps: float, seeds: list[int]) -> None:
    objective = {"objective": {"name": "mean-std", "weight": 1.5}}
    forms = {"separate copies": Hedging, "VectorEnv": BatchedHedging}
    for factory in forms.values():
        timed(gym(factory, WARM_UP_STEPS) | objective)
    for threads in (1, 2):
        ratios = []
        for seed in seeds:
            seconds = []
            for name, factory in forms.items():
                spent, summary = timed(gym(factory, steps) | objective | {"seed": seed}, threads)
                seconds.append(spent)
                print(f"{name}: {spent:.1f} s; cost + 1.5 sd {cost_and_risk(summary):.1f}")
            ratios.append(seconds[0] / seconds[1])
        print(f"On {threads} of the cores, {np.median(ratios):.2f} times sooner.", flush=True)


def _most_from_two_cores(config: dict[str, Any]) -> float:
    """What two runs that share nothing gain at once. Virtual cores often slow each other down."""
    alone = timed(config)[0]
    context, warm_up = multiprocessing.get_context("spawn"), config | {"steps": WARM_UP_STEPS}
    with ProcessPoolExecutor(2, context, initializer=timed, initargs=(warm_up,)) as pool:
        return sum(alone / seconds for seconds, _ in pool.map(timed, [config] * 2))


def cores(steps: float, seeds: list[int]) -> None:
    config = gym("Hopper-v4", steps)
    timed(config | {"steps": WARM_UP_STEPS})
    for seed in seeds:
        (slow, one), (fast, two) = (timed(config | {"seed": seed}, threads) for threads in (1, 2))
        print(
            f"seed {seed}: {slow:.1f} s on one core and {fast:.1f} s on two, {slow / fast:.2f} "
            f"times sooner; in training alone {one['train_seconds'] / two['train_seconds']:.2f}. "
            f"The results {'are the same' if one['mean'] == two['mean'] else 'DIFFER'}. "
            f"Two separate runs gain {_most_from_two_cores(config | {'steps': SHORT_STEPS}):.2f}.",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["batched", "cores"])
    parser.add_argument("--steps", type=float, help="3e6 for batched, and 1e6 for cores")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    given = parser.parse_args()
    warnings.filterwarnings("ignore", ".*is out of date")
    study, steps = {"batched": (batched, 3e6), "cores": (cores, 1e6)}[given.study]
    study(given.steps or steps, given.seeds)


if __name__ == "__main__":
    main()
