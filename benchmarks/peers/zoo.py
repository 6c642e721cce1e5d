"""The time to a good policy, beside Stable-Baselines3 with the settings of its zoo."""

import multiprocessing
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from statistics import mean, median
from typing import Any

Row = tuple[str, str, str, str]
"""As in `timing`, which would load rlrisk into the peer's process."""
# Each task's return to reach, as the mean of so many of the latest episodes of training.
GOOD, EPISODES = {"LunarLander-v3": 200, "Hopper-v4": 2000}, 16
# The peer is stopped when it has taken so many times as long.
PATIENCE = {"LunarLander-v3": 5, "Hopper-v4": 3}
PENDULUM_GOOD, PENDULUM_EPISODES, PENDULUM_BUDGETS = -200, 100, range(4000, 20_001, 1000)


def _alone(work: Callable[..., Any], *arguments: Any) -> Any:
    """In a new interpreter, so that its processor time includes the start-up."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def _config(task: str, seed: int) -> dict[str, Any]:
    problem = {"name": "gymnasium", "id": task, "workers": 0}
    return {"problem": problem, "criterion": "episodic", "seed": seed}


def _our_ppo(task: str, seed: int) -> float:
    import rlrisk

    reached = []

    def note(point: dict[str, float]) -> bool:
        reached.extend([time.process_time()] * (point["mean"] >= GOOD[task]))
        return bool(reached)

    with tempfile.TemporaryDirectory() as folder:
        rlrisk.train(_config(task, seed), folder, callback=note)
    return reached[0] if reached else float("inf")


def _zoo_ppo(task: str, seed: int, most_seconds: float) -> float:
    import torch
    from stable_baselines3 import PPO
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.vec_env import VecNormalize

    keys: dict[str, Any] = {"gamma": 0.999, "seed": seed, "stats_window_size": EPISODES}
    if task.startswith("LunarLander"):
        copies = make_vec_env(task, 16)
        keys |= {"n_steps": 1024, "gae_lambda": 0.98, "n_epochs": 4, "ent_coef": 0.01}
    else:
        copies = VecNormalize(make_vec_env(task, 1), gamma=keys["gamma"])
        keys |= {"n_steps": 512, "batch_size": 32, "gae_lambda": 0.99, "n_epochs": 5}
        keys |= {"learning_rate": 9.80828e-5, "ent_coef": 0.00229519, "vf_coef": 0.835671}
        network = {"net_arch": [256, 256], "activation_fn": torch.nn.ReLU, "ortho_init": False}
        keys |= {"max_grad_norm": 0.7, "policy_kwargs": network | {"log_std_init": -2}}
    model = PPO("MlpPolicy", copies, device="cpu", **keys)
    while time.process_time() < most_seconds:
        latest = model.learn(1, reset_num_timesteps=False).ep_info_buffer
        if len(latest) == EPISODES and mean(each["r"] for each in latest) >= GOOD[task]:
            return time.process_time()
    return float("inf")


def zoo(repeats: int) -> Iterator[Row]:
    """Each repeat is a seed."""
    for task, good in GOOD.items():
        ours = median(_alone(_our_ppo, task, seed) for seed in range(repeats))
        most = PATIENCE[task] * ours
        peer = median(_alone(_zoo_ppo, task, seed, most) for seed in range(repeats))
        over, peer = "over " * (peer > most), min(peer, most)
        work = f"{task}, time to a return of {good:,}, with start-up"
        yield (
            work,
            f"{ours:.0f} s",
            f"PPO: {over}{peer:.0f} s",
            f"{over}{peer / ours:.1f}× sooner",
        )


def _swings_up(act: Callable[[Any], Any]) -> bool:
    import gymnasium

    copies, total = gymnasium.make_vec("Pendulum-v1", PENDULUM_EPISODES, "sync"), 0.0
    observations, _ = copies.reset(seed=10_000)
    for _ in range(200):
        observations, rewards, *_ = copies.step(act(observations))
        total += rewards.mean()
    return total >= PENDULUM_GOOD


def _our_sac(seed: int) -> tuple[float, float]:
    """Its schedules follow its budget, so each budget is a whole run, with its final check."""
    import rlrisk

    for steps in PENDULUM_BUDGETS:
        with tempfile.TemporaryDirectory() as folder:
            config = _config("Pendulum-v1", seed) | {"algorithm": "sac", "steps": steps}
            run = rlrisk.train(config, folder)
            if _swings_up(rlrisk.load_policy(run, seed=seed).act_batch):
                return steps, run.summary["train_seconds"]
    return float("inf"), float("inf")


def _zoo_sac(seed: int) -> tuple[float, float]:
    from stable_baselines3 import SAC

    model, seconds = SAC("MlpPolicy", "Pendulum-v1", 0.001, seed=seed, device="cpu"), 0.0
    for steps in PENDULUM_BUDGETS:
        began = time.perf_counter()
        model.learn(steps - model.num_timesteps, reset_num_timesteps=False)
        seconds += time.perf_counter() - began
        if _swings_up(lambda observations: model.predict(observations, deterministic=True)[0]):
            return steps, seconds
    return float("inf"), float("inf")


def soft(repeats: int) -> Iterator[Row]:
    """Each repeat is a seed."""
    found = zip(*((*_our_sac(seed), *_zoo_sac(seed)) for seed in range(repeats)), strict=True)
    steps, seconds, peer_steps, peer_seconds = map(median, found)
    yield (
        f"Pendulum-v1, `sac` to a return of {PENDULUM_GOOD}",
        f"{steps:,} steps, {seconds:.0f} s",
        f"SAC: {peer_steps:,} steps, {peer_seconds:.0f} s",
        f"{peer_seconds / seconds:.1f}× sooner",
    )
