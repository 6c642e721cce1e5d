"""Stable-Baselines3's PPO with its own defaults."""

from typing import Any


def default_ppo(task: str, seed: int) -> Any:
    """Make the model. Its default batch of 2,048 steps comes from 8 copies, only to save time."""
    from stable_baselines3 import PPO
    from stable_baselines3.common.env_util import make_vec_env

    return PPO("MlpPolicy", make_vec_env(task, 8), n_steps=256, seed=seed, device="cpu")
