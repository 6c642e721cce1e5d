"""CartPole: steps a second beside rejax, and the time to solve it beside Stable-Baselines3."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from statistics import median
from typing import Any

import gymnasium
import numpy as np
import torch

from benchmarks.judging import prepared
from benchmarks.peers.default_ppo import default_ppo
from benchmarks.peers.timing import Row, Work, race, updates

COMPILED = {
    "problem": {"name": "compiled", "factory": "benchmarks.peers.cartpole:simulator"},
    "criterion": {"name": "episodic", "max_steps": 500},
}
COPIES, BATCH = 256, 65_536
# The return to reach, as the mean of so many episodes of drawn actions, tested this often.
SOLVED, EPISODES, TEST_EVERY, MOST_STEPS = 475, 20, 4096, 300_000


def _rejax(epochs: int, minibatches: int, batches: int) -> Work:
    import jax
    from rejax import PPO

    algorithm = PPO.create(
        env="CartPole-v1",
        agent_kwargs={"activation": "tanh", "hidden_layer_sizes": (64, 64)},
        num_envs=COPIES,
        num_steps=BATCH // COPIES,
        num_epochs=epochs,
        num_minibatches=minibatches,
        normalize_observations=True,
    )
    state, iterate = algorithm.init_state(jax.random.PRNGKey(0)), jax.jit(algorithm.train_iteration)

    def work() -> int:
        nonlocal state
        for _ in range(batches):
            state = iterate(state)
        jax.block_until_ready(state)
        return batches * BATCH

    # Its second call compiles again, for the types that the first returns.
    work()
    return work


def compiled(repeats: int) -> Iterator[Row]:
    """Our batches hold whole episodes, and get slower as those grow. Most turns come after that."""
    for epochs, minibatches, batches in ((1, 1, 8), (4, 4, 3)):
        passes = {"batch": BATCH, "epochs": epochs, "minibatches": minibatches}
        mine = partial(updates, COMPILED, {"algorithm": passes}, batches * BATCH)
        ours, peer = race([mine, partial(_rejax, epochs, minibatches, batches)], 3 * repeats)
        work = f"compiled CartPole, 64 × 64 `ppo`, {epochs} × {minibatches} passes, two cores"
        yield Row(work, str(ours), f"rejax: {peer}", f"{ours.rate / peer.rate:.2f}×")


def _seconds_to_solve(learn: Callable[[], int], test: Callable[[], float]) -> float:
    """`learn` gives the steps so far. Tests are not timed."""
    seconds, tested = 0.0, 0
    while tested < MOST_STEPS - 2 * TEST_EVERY:
        began = time.perf_counter()
        while (steps := learn()) < tested + TEST_EVERY:
            pass
        seconds, tested = seconds + time.perf_counter() - began, steps
        if test() >= SOLVED:
            return seconds
    return np.inf


def _mean_return(probs: Callable[[Any], Any]) -> float:
    copies, random = gymnasium.make_vec("CartPole-v1", EPISODES), np.random.default_rng(0)
    observations, _ = copies.reset(seed=0)
    total, standing = 0.0, np.ones(EPISODES, bool)
    while standing.any():
        pushes = random.uniform(size=EPISODES) < probs(observations)[:, 1]
        observations, _, fallen, timed_out, _ = copies.step(pushes.astype(int))
        total, standing = total + standing.sum(), standing & ~fallen & ~timed_out
    return total / EPISODES


def _ours(seed: int) -> float:
    setup, method = prepared("cartpole", {"seed": seed})
    policy: Any = setup.policy

    def learn() -> int:
        method.update()
        return method.steps

    def probs(observations: Any) -> Any:
        rows = np.c_[observations, np.zeros((EPISODES, 2))]
        return policy.behaviour(rows, np.ones((EPISODES, 2), bool))[:, 0]

    return _seconds_to_solve(learn, partial(_mean_return, probs))


def _peer(seed: int) -> float:
    model = default_ppo("CartPole-v1", seed)

    @torch.no_grad()
    def probs(observations: Any) -> Any:
        return model.policy.get_distribution(torch.tensor(observations)).distribution.probs.numpy()

    def learn() -> int:
        return model.learn(1, reset_num_timesteps=False).num_timesteps

    return _seconds_to_solve(learn, partial(_mean_return, probs))


def solving(repeats: int) -> Iterator[Row]:
    """Each repeat is a seed, and each library has its own defaults."""
    ours, peer = map(median, zip(*((_ours(n), _peer(n)) for n in range(repeats)), strict=True))
    work = f"CartPole-v1, time to a return of {SOLVED}"
    yield Row(work, f"{ours:.1f} s", f"PPO: {peer:.1f} s", f"{peer / ours:.1f}× sooner")
