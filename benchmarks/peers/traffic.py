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
from benchmarks.peers.timing import Row, Work, race, updates
from rlrisk.config.loading import load_config
from rlrisk.config.networks import NetworkSettings
from rlrisk.config.problems import TrafficSettings
from rlrisk.models.networks import network_maker
from rlrisk.problems import traffic
from rlrisk.rollouts.measuring import measure
from rlrisk.runs.setup import set_up

COPIES, BATCH, MINIBATCHES = 64, 16_384, 4


class BareTraffic(gymnasium.Env[Any, Any]):
    """The compiled step and nothing else, so that the peer does not pay for our checks."""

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


def _peer(kind: Any, hidden: list[int], **settings: Any) -> Work:
    copies, network = DummyVecEnv([BareTraffic] * COPIES), {"net_arch": hidden}
    model = kind(
        "MlpPolicy",
        copies,
        n_steps=BATCH // COPIES,
        policy_kwargs=network,
        seed=0,
        device="cpu",
        **settings,
    )

    def work() -> int:
        model.learn(2 * BATCH, reset_num_timesteps=False)
        return 2 * BATCH

    return work


def _whole_run(config: str, overrides: dict[str, Any]) -> float:
    summary = summary_of(config, overrides)
    return summary["steps"] / summary["train_seconds"]


def bare_rollout(steps: int, **overrides: Any) -> Work:
    setup = set_up(load_config("traffic-limited", overrides))
    return lambda: measure(setup.sampler, setup.policy.weights, steps, seed=0).steps


def _torch_passes() -> Work:
    """Each step once through the policy to act, and forth and back through policy and critic."""
    make = network_maker(NetworkSettings(hidden=[64, 64]), "module", None, 0)
    policy, critic, inputs = make(32, 8), make(32, 1), torch.randn(BATCH // MINIBATCHES, 32)

    def work() -> int:
        for _ in range(5 * MINIBATCHES):
            with torch.no_grad():
                policy(inputs)
            (policy(inputs).sum() + critic(inputs).sum()).backward()
        return 5 * BATCH

    return work


def linear(repeats: int) -> Iterator[Row]:
    makers = {
        "ours": partial(updates, "traffic-average", {"algorithm.batch": BATCH}, 2_000_000),
        "peer": partial(_peer, A2C, []),
    }
    ours, peer = race(makers, repeats)
    yield Row(
        "traffic, linear `actor-critic`", str(ours), f"A2C: {peer}", f"{ours.rate / peer.rate:.0f}×"
    )
    for config in ("traffic-limited", "traffic-average"):
        rate = _whole_run(config, {})
        yield Row(
            f"a whole run of `{config}`",
            f"{round(rate, -4):,.0f} steps/s",
            "the same",
            f"{rate / peer.rate:.0f}×",
        )


def spsa(repeats: int) -> Iterator[Row]:
    overrides = {"algorithm": "spsa", "steps": None}
    makers = {
        "ours": partial(updates, "traffic-limited", overrides, 5_000_000),
        "bare": partial(bare_rollout, 5_000_000),
    }
    ours, bare = race(makers, min(repeats, 12))
    yield Row(
        "traffic, `spsa`", str(ours), f"the bare rollout: {bare}", f"{ours.rate / bare.rate:.0%}"
    )


def network(repeats: int) -> Iterator[Row]:
    algorithm = {"name": "ppo", "batch": BATCH, "epochs": 1, "minibatches": MINIBATCHES}
    makers: dict[str, Callable[[], Work]] = {
        "ours": partial(updates, "traffic-neural", {"algorithm": algorithm}, 10 * BATCH),
        "peer": partial(_peer, PPO, [64, 64], n_epochs=1, batch_size=BATCH // MINIBATCHES),
        "torch": _torch_passes,
    }
    ours, peer, passes = race(makers, repeats)
    yield Row(
        "traffic, 64 × 64 `ppo`, one pass",
        str(ours),
        f"PPO: {peer}",
        f"{ours.rate / peer.rate:.1f}×",
    )
    yield Row("the same", "", f"torch's passes alone: {passes}", f"{ours.rate / passes.rate:.0%}")
