"""`ppo` beside Stable-Baselines3's PPO on Gymnasium's control tasks, each with its own defaults."""

import argparse
import tempfile
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium
import numpy as np
import torch

import rlrisk
from benchmarks.peers.default_ppo import default_ppo

# Steps, and the mean return to reach.
TASKS = {"CartPole-v1": (300_000, 475), "Pendulum-v1": (1_000_000, -250)}
TEST_EPISODES, FIRST_TEST_SEED = 50, 10_000
Actor = Callable[[Any], Any]


def ours(task: str, seed: int) -> Actor:
    config = {"problem": {"name": "gymnasium", "id": task}, "criterion": "episodic"}
    with tempfile.TemporaryDirectory() as folder:
        run = rlrisk.train(config, folder, overrides={"steps": TASKS[task][0], "seed": seed})
        return rlrisk.load_policy(run, seed=seed).act


def peer(task: str, seed: int) -> Actor:
    model = default_ppo(task, seed)
    model.learn(TASKS[task][0])
    return lambda observation: model.predict(observation)[0]


def episode_return(environment: gymnasium.Env[Any, Any], act: Actor, number: int) -> float:
    """Actions are drawn, not the likeliest, for both libraries."""
    observation, _ = environment.reset(seed=FIRST_TEST_SEED + number)
    total, over = 0.0, False
    while not over:
        observation, reward, terminal, truncated, _ = environment.step(act(observation))
        total, over = total + float(reward), terminal or truncated
    return total


def main() -> None:
    libraries = {"rlrisk": ours, "stable-baselines3": peer}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--libraries", nargs="+", choices=libraries, default=list(libraries))
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    for task in arguments.tasks:
        for name in arguments.libraries:
            for seed in range(arguments.seeds):
                began = time.process_time()
                play = partial(episode_return, gymnasium.make(task), libraries[name](task, seed))
                seconds = time.process_time() - began
                mean = np.mean([play(number) for number in range(TEST_EPISODES)])
                outcome = "reached" if mean >= TASKS[task][1] else "missed"
                print(
                    f"{task} {name} seed {seed}: {mean:.1f} {outcome}, {seconds:.0f} s", flush=True
                )


if __name__ == "__main__":
    main()
