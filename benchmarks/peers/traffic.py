"""Training on the traffic grid, on one core, beside Stable-Baselines3 and two ceilings."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import gymnasium
import numpy as np
import torch
from stable_baselines3 import A2C, PPO
from stable_baselines3.common.vec_env import DummyVecEnv

from benchmarks.judging import summary_of
from benchmarks.peers.timing import Row, Speed, Work, race, updates
from rlrisk.config.loading import load_config
from rlrisk.domains.traffic import simulator as traffic
from rlrisk.domains.traffic.settings import TrafficSettings
from rlrisk.models.networks import mlp
from rlrisk.rollouts.measuring import measure
from rlrisk.runs.setup import set_up

COPIES, BATCH = 64, 16_384
# The rows at which torch is fastest.
CEILING_ROWS = 4096


class BareTraffic(gymnasium.Env[Any, Any]):
    """The compiled step and nothing else, with no checks, masks, `info` or time limit."""

    observation_space = gymnasium.spaces.Box(0, np.inf, (32,), np.float64)
    action_space = gymnasium.spaces.MultiDiscrete([2] * 4)

    def __init__(self) -> None:
        simulator = traffic.build(TrafficSettings()).simulator
        self.state, self.signals = np.zeros(32), np.zeros(len(simulator.signals))
        self.advance = partial(simulator.step, simulator.reals, simulator.ints, self.state)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, Any]:
        self.state[:], self.stream = 0, np.array([seed or 0], np.uint64)
        return self.state, {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, Any]:
        self.advance(action, self.stream, self.signals)
        return self.state, self.signals[0], False, False, {}


FACES: dict[str, Callable[[], Any]] = {
    "`rlrisk/Traffic-v0`": partial(gymnasium.make, "rlrisk/Traffic-v0"),
    "the bare step": BareTraffic,
}


def _peer(kind: Any, face: str, hidden: list[int], **settings: Any) -> Work:
    copies, network = DummyVecEnv([FACES[face]] * COPIES), {"net_arch": hidden}
    settings |= {"n_steps": BATCH // COPIES, "policy_kwargs": network, "seed": 0, "device": "cpu"}
    model = kind("MlpPolicy", copies, **settings)

    def work() -> int:
        model.learn(2 * BATCH, reset_num_timesteps=False)
        return 2 * BATCH

    return work


def _whole_run(config: str) -> float:
    summary = summary_of(config, {})
    return summary["steps"] / summary["train_seconds"]


def bare_rollout(steps: int, **overrides: Any) -> Work:
    setup = set_up(load_config("traffic-limited", overrides))
    return lambda: measure(setup.sampler, setup.policy.theta_array, steps, seed=0).steps


def _torch_passes() -> Work:
    """Each step once through the policy to act, and forth and back through policy and critic."""
    policy, critic, inputs = mlp(32, 8), mlp(32, 1), torch.randn(CEILING_ROWS, 32)

    def work() -> int:
        for _ in range(5 * BATCH // CEILING_ROWS):
            with torch.no_grad():
                policy(inputs)
            (policy(inputs).sum() + critic(inputs).sum()).backward()
        return 5 * BATCH

    return work


def _beside(work: str, ours: Speed, peer: str, peers: list[Speed]) -> Iterator[Row]:
    for number, (face, speed) in enumerate(zip(FACES, peers, strict=True)):
        mine = ("the same", "") if number else (work, str(ours))
        yield Row(*mine, f"{peer} on {face}: {speed}", f"{ours.rate / speed.rate:.1f}×")


def linear(repeats: int) -> Iterator[Row]:
    mine = partial(updates, "traffic-average", {"algorithm.batch": BATCH}, 2_000_000)
    ours, *peers = race([mine, *(partial(_peer, A2C, face, []) for face in FACES)], repeats)
    yield from _beside("traffic, linear `actor-critic`", ours, "A2C", peers)
    for config in ("traffic-limited", "traffic-average"):
        rate = _whole_run(config)
        ratios = ", ".join(f"{rate / peer.rate:.0f}×" for peer in peers)
        yield Row(
            f"a whole run of `{config}`", f"{round(rate, -4):,.0f} steps/s", "those two", ratios
        )


def spsa(repeats: int) -> Iterator[Row]:
    """Turns go through one run of the default length, whose updates grow from stage to stage."""
    steps = 90_000_000 // (4 * repeats + 4)
    mine = partial(updates, "traffic-limited", {"algorithm": "spsa", "steps": None}, 3 * steps)
    ours, bare = race([mine, partial(bare_rollout, steps)], repeats)
    yield Row(
        "traffic, `spsa`", str(ours), f"the bare rollout: {bare}", f"{ours.rate / bare.rate:.0%}"
    )


def network(repeats: int) -> Iterator[Row]:
    algorithm = {"name": "ppo", "batch": BATCH, "epochs": 1, "minibatches": 1}
    mine = partial(updates, "traffic-neural", {"algorithm": algorithm}, 10 * BATCH)
    theirs = (partial(_peer, PPO, face, [64, 64], n_epochs=1, batch_size=BATCH) for face in FACES)
    ours, passes, *peers = race([mine, _torch_passes, *theirs], repeats)
    yield from _beside("traffic, 64 × 64 `ppo`, one pass", ours, "PPO", peers)
    yield Row("the same", "", f"torch's passes alone: {passes}", f"{ours.rate / passes.rate:.0%}")
