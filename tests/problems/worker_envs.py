"""Environments for workers. This imports neither torch nor pytest, so that they start quickly."""

import multiprocessing
import os
import subprocess
import sys
import time
from pathlib import Path
from random import random

import gymnasium
import numpy as np
from gymnasium import spaces

from tests.environments import Constant

LATE_BONUS = 0.0


class Slow(gymnasium.Env):
    """A walk with masks, a cost and episodes of many lengths. A `habit` makes it misbehave."""

    observation_space = spaces.Box(-np.inf, np.inf, (1,))
    steps_of_all = 0

    def __init__(self, real=False, habit=None, home=None):
        self.action_space = spaces.Box(-1, 1, (1,)) if real else spaces.Discrete(3)
        self.habit, self.away, self.episodes = habit, os.getpid() != home, 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place, self.time, self.episodes = np.zeros(1), 0, self.episodes + 1
        return self.place, {}

    def step(self, action):
        time.sleep(1e-4)
        self.time += 1
        reward = np.sum(action) + LATE_BONUS * (np.sum(action) == 2)
        match self.habit:
            case "hangs" if self.away:
                time.sleep(60)
            case "dies" if self.away and np.sum(action) == 2:
                os._exit(1)
            case "raises" if self.away:
                assert np.sum(action) != 2
            case "global draws":
                np.random.random()
            case "shared count":
                reward = Slow.steps_of_all = Slow.steps_of_all + 1
            case "homely":
                reward = self.away
            case "ages":
                reward = self.episodes
        self.place = self.place + self.np_random.normal()
        info = {"cost": abs(self.place[0])}
        if self.place[0] > 0:
            info["action_mask"] = [1, 1, 0]
        return self.place, float(reward), abs(self.place[0]) > 2, self.time == 9, info


class Plain(gymnasium.Env):
    """Each episode is one step that pays `pay()`."""

    observation_space, action_space = spaces.Discrete(1), spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 0, {}

    def pay(self):
        return 1.0 + LATE_BONUS

    def step(self, action):
        return 0, float(self.pay()), True, False, {}


class Drawing(Plain):
    def pay(self):
        return random()


class Heavy(Plain):
    def pay(self):
        return len({"torch", "numba", "scipy"} & sys.modules.keys())


class Forking(Plain):
    """Each step forks a process, and ends it."""

    def pay(self):
        context = multiprocessing.get_context("fork")
        begun = context.Event()
        child = context.Process(target=lambda: begun.set() or time.sleep(60), daemon=True)
        child.start()
        begun.wait()
        child.terminate()
        child.join(2)
        ended = not child.is_alive()
        child.kill()
        return ended


class Starter(Plain):
    """Starts a program at its first reset, and notes that and its own process in a folder."""

    def __init__(self, folder, habit=None):
        self.folder, self.habit, self.program = Path(folder), habit, None

    def reset(self, *, seed=None, options=None):
        if not self.program:
            self.program = subprocess.Popen(
                ["sleep", "60"], start_new_session=self.habit == "hangs"
            )
            for pid in (self.program.pid, os.getpid()):
                (self.folder / f"{pid}.pid").touch()
        return super().reset(seed=seed)

    def pay(self):
        if self.habit == "dies":
            os._exit(1)
        while self.habit == "hangs":
            try:
                (self.folder / "hung").touch()
                time.sleep(60)
            except BaseException:
                pass
        return 1.0

    def close(self):
        if self.program and self.habit != "careless":
            self.program.terminate()
            (self.folder / f"{self.program.pid}.status").write_text(str(self.program.wait()))


def async_vector():
    return gymnasium.vector.AsyncVectorEnv([Plain] * 2)


class HoldsAsync(Plain):
    def pay(self):
        inner = async_vector()
        inner.reset()
        rewards = inner.step([0, 0])[1]
        inner.close()
        return rewards.sum()


class Noisy(Constant):
    """`make` runs in __init__, `renew` in reset, and `draw` gives each reward."""

    def __init__(self, draw, make=lambda: None, renew=lambda self, seed: None, length=10):
        super().__init__(ends_after=length)
        self.draw, self.made, self.renew = draw, make(), renew

    def reset(self, *, seed=None, options=None):
        self.renew(self, seed)
        return super().reset(seed=seed)

    def step(self, action):
        observation, _, ended, cut, _ = super().step(action)
        return observation, self.draw(self), ended, cut, {"cost": 1.0}


def fixed():
    return np.random.default_rng(1)


class Centred(gymnasium.RewardWrapper):
    mean = 0.0

    def reward(self, reward):
        self.mean += 0.01 * (reward - self.mean)
        return reward - self.mean


class SlowToClose(Constant):
    def __init__(self, folder):
        super().__init__()
        self.folder = folder

    def close(self):
        if hasattr(self, "time"):
            time.sleep(0.2)
            (self.folder / str(self.np_random_seed)).touch()
