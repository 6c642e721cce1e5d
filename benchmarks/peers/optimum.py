"""The time to a policy within 1% of the constrained optimum, on random models.

Every method is stopped, at no charge, as soon as an exact test passes its policy.
"""

import math
import tempfile
import time
from collections.abc import Iterator
from itertools import count
from statistics import median
from typing import Any

import gymnasium
import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv

from benchmarks.judging import CRITERIA, Case, Result, limited_config, prepared, reference, trained
from benchmarks.optimality import FIRST_MODEL
from benchmarks.peers.timing import Row
from rlrisk.arrays import Floats
from rlrisk.problems.tabular import tabular_problem
from rlrisk.tabular.exact.moments import policy_table, table_moments

MODELS, MOST_SECONDS = 3, 100.0
FIRST_BUDGET, PUBLISHED_BUDGET = 100_000, 200_000_000
COPIES, BATCH, BATCHES_A_WEIGHT = 16, 4096, 40


def _ours(config: dict[str, Any]) -> Iterator[Floats]:
    """The plan depends on the budget, so whole runs are made with four times more each."""
    for number in count():
        yield _table(trained(config, {"steps": FIRST_BUDGET * 4**number}))


def _published(config: dict[str, Any]) -> Iterator[Floats]:
    setup, method = prepared(config, {"algorithm.update": "per-step", "steps": PUBLISHED_BUDGET})
    while method.learning:
        method.update()
        yield _table(setup)


def _table(setup: Any) -> Floats:
    return policy_table(setup.problem.model, setup.policy).detach().numpy()


class _Shaped(gymnasium.Env[Any, Any]):
    """Pays r − λ(r − mean)², in units of the first policy's std."""

    def __init__(self, case: Case, shape: dict[str, float], rewards: list[float]) -> None:
        self.simulator = tabular_problem(case.model).simulator
        self.observation_space = gymnasium.spaces.Discrete(len(case.model.states))
        self.action_space = gymnasium.spaces.Discrete(len(case.model.actions))
        self.state, self.signals, self.shape, self.rewards = (
            np.zeros(1),
            np.zeros(1),
            shape,
            rewards,
        )

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[int, Any]:
        self.stream = np.array([seed or 0], np.uint64)
        return int(self.state[0]), {}

    def step(self, action: Any) -> tuple[int, float, bool, bool, Any]:
        simulator, shape, chosen = self.simulator, self.shape, np.array([action])
        simulator.step(
            simulator.reals, simulator.ints, self.state, chosen, self.stream, self.signals
        )
        self.rewards.append(self.signals[0])
        gain = (self.signals[0] - shape["mean"]) / shape["std"]
        paid = (gain - shape["weight"] * gain**2) / (1 + shape["weight"])
        return int(self.state[0]), paid, False, False, {}


def _peer(case: Case) -> Iterator[Floats]:
    """A table of logits, trained afresh for each λ of a bisection on the sampled variance."""
    rewards: list[float] = []
    shape = {"mean": 0.0, "std": 1.0, "weight": 0.0}
    copies = DummyVecEnv([lambda: _Shaped(case, shape, rewards)] * COPIES)
    copies.reset()
    for _ in range(BATCH // COPIES):
        copies.step(np.array([copies.action_space.sample() for _ in range(COPIES)]))
    shape |= {"mean": float(np.mean(rewards)), "std": float(np.std(rewards))}
    states, low, high = torch.arange(len(case.model.states)), 0.01, 100.0
    for seed in count():
        shape["weight"] = math.sqrt(low * high)
        model = PPO(
            "MlpPolicy",
            copies,
            learning_rate=0.02,
            n_steps=BATCH // COPIES,
            batch_size=BATCH // 4,
            n_epochs=4,
            gamma=0.9,
            policy_kwargs={"net_arch": []},
            seed=seed,
            device="cpu",
        )
        for _ in range(BATCHES_A_WEIGHT):
            rewards.clear()
            model.learn(1, reset_num_timesteps=False)
            shape["mean"] = float(np.mean(rewards))
            probs = model.policy.get_distribution(states).distribution.probs.detach().double()
            yield (probs / probs.sum(1, keepdim=True)).numpy().reshape(1, -1)
        too_risky = np.var(rewards) > case.bound
        low, high = (shape["weight"], high) if too_risky else (low, shape["weight"])


def _seconds(case: Case, policies: Iterator[Floats]) -> float:
    """Infinite if the method ends, or runs out of time, first."""
    (best, width), seconds = reference(case.model, case.criterion, case.bound), 0.0
    while seconds < MOST_SECONDS:
        began, table = time.perf_counter(), next(policies, None)
        seconds += time.perf_counter() - began
        if table is None:
            break
        mean, variance = table_moments(case.model, CRITERIA[case.criterion], table)
        if Result((best - mean) / width, variance / case.bound).succeeds(0.01):
            return seconds
    return math.inf


def _shown(seconds: tuple[float, ...]) -> str:
    return ", ".join(f"{each:.1f} s" if each < math.inf else "not reached" for each in seconds)


def constrained(repeats: int) -> Iterator[Row]:
    found = []
    for number in range(MODELS):
        case = Case("average", "model-based", FIRST_MODEL + number, 0.5, 0)
        with tempfile.TemporaryDirectory() as folder:
            config = limited_config(case.model, case.criterion, case.bound, folder)
            # Compiled before the clock starts.
            next(_published(config)), next(_ours(config))
            found.append(
                [_seconds(case, each) for each in (_ours(config), _peer(case), _published(config))]
            )
    ours, peer, published = zip(*found, strict=True)
    ratio = median(
        min(theirs, MOST_SECONDS) / mine for mine, theirs in zip(ours, peer, strict=True)
    )
    uncapped = median(theirs / mine for mine, theirs in zip(ours, peer, strict=True))
    over = "over " * (uncapped > ratio)
    work = f"time to within 1% of the constrained optimum, {MODELS} random models"
    yield Row(
        work,
        _shown(ours),
        f"PPO with a search over λ, given {MOST_SECONDS:.0f} s: {_shown(peer)}",
        f"{over}{ratio:.0f}× sooner",
    )
    yield Row(
        "the same",
        "",
        f"the published RS-AC, given {PUBLISHED_BUDGET:,} steps: {_shown(published)}",
        "",
    )
