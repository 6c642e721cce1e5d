"""Variance and CVaR limits on slippery FrozenLake, learned through Gymnasium and judged exactly.

The goal pays 1, a hole costs 1, and every other step costs a little, so that the best mean comes
from hurrying past holes. The reference is the best stationary policy that a search from many
starts finds on the transition table, within the same time limit.
"""

import argparse
import tempfile
from typing import Any

import gymnasium
import numpy as np
import torch
from torch import Tensor

import rlrisk

GOAL, HOLE, STEP, TIME_LIMIT, LEVEL = 1.0, -1.0, -0.03, 100, 0.25
LAKE = {
    "name": "gymnasium",
    "id": "FrozenLake-v1",
    "pool": False,
    "kwargs": {"reward_schedule": [GOAL, HOLE, STEP]},
}
STARTS, SEARCH_STEPS = 24, 400
BOUNDS = {"variance": 0.7, "cvar": -1.8}


def _table() -> Tensor:
    """[state, action, next state], with the goal and the holes as two further states."""
    lake: Any = gymnasium.make("FrozenLake-v1", reward_schedule=(GOAL, HOLE, STEP)).unwrapped
    table = torch.zeros(16, 4, 18, dtype=torch.float64)
    for state, action in np.ndindex(16, 4):
        for prob, following, reward, ended in lake.P[state][action]:
            table[state, action, 16 + (reward != GOAL) if ended else following] += prob
    return table


def statistics(policies: Tensor) -> dict[str, Tensor]:
    """Exact, for [policy, state, action]. A return is fixed by how and when the episode ends."""
    moves = torch.einsum("psa,san->psn", policies, _table())
    where, endings = torch.eye(16).double()[:1].expand(len(policies), 1, 16), []
    for _ in range(TIME_LIMIT):
        where, ended = (where @ moves).split([16, 2], -1)
        endings.append(ended[:, 0])
    probs = torch.cat([*endings, where.sum(-1)], 1)
    walked = STEP * torch.arange(TIME_LIMIT + 1).double()
    returns = torch.cat([(walked[:-1, None] + torch.tensor([GOAL, HOLE])).ravel(), walked[-1:]])
    mean, shortfalls = probs @ returns, (returns - returns[:, None]).clamp_min(0)
    cvar = (returns - probs @ shortfalls / LEVEL).amax(1)
    return {"mean": mean, "variance": probs @ returns**2 - mean**2, "cvar": cvar}


def violation(found: dict[str, Tensor], name: str, bound: float) -> Tensor:
    return (found[name] - bound) / abs(bound) * (1 if name == "variance" else -1)


def search(sign: int = 1, name: str | None = None, bound: float = 0.0) -> dict[str, float]:
    """The method of multipliers on logits. The result is the best iterate within the limit."""
    logits = 2 * torch.randn(STARTS, 16, 4, generator=torch.Generator().manual_seed(0)).double()
    optimiser = torch.optim.Adam([logits.requires_grad_()], 0.3, betas=(0.8, 0.95))
    multipliers, best, best_value = torch.zeros(STARTS), {}, -np.inf
    for step in range(SEARCH_STEPS):
        found = statistics(logits.softmax(-1))
        over = violation(found, name, bound) if name else torch.zeros(STARTS)
        value, place = (sign * found["mean"]).where(over <= 0, -np.inf).max(0)
        if value > best_value:
            best_value, best = value.item(), {k: each[place].item() for k, each in found.items()}
        optimiser.zero_grad()
        ((multipliers + 10 * over).clamp_min(0) ** 2 / 20 - sign * found["mean"]).sum().backward()
        optimiser.param_groups[0]["lr"] = 0.3 * 0.1 ** (step / SEARCH_STEPS)
        optimiser.step()
        multipliers = (multipliers + over.detach()).clamp(0, 20)
    return best


def learned(objective: dict[str, Any], algorithm: str, seed: int) -> dict[str, Tensor]:
    config = {"problem": LAKE, "criterion": "episodic", "objective": objective, "seed": seed}
    with tempfile.TemporaryDirectory() as folder:
        policy = rlrisk.load_policy(rlrisk.train(config | {"algorithm": algorithm}, folder))
    probs = [list(policy.probabilities(state).values()) for state in range(16)]
    return statistics(torch.tensor([probs], dtype=torch.float64))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--algorithm", default="ppo")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--limits", nargs="+", choices=BOUNDS, default=list(BOUNDS))
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    neutral = search()
    width = neutral["mean"] - search(-1)["mean"]
    print(f"neutral optimum {neutral}; range of means {width:.3f}")
    for name in arguments.limits:
        bound = BOUNDS[name]
        best = search(1, name, bound)
        print(f"{name} limit {bound}: best found {best}", flush=True)
        level = {"level": LEVEL} if name == "cvar" else {}
        objective = {"name": f"{name}-constrained", "bound": bound, **level}
        for seed in range(arguments.seeds):
            found = learned(objective, arguments.algorithm, seed)
            gap, over = (best["mean"] - found["mean"].item()) / width, violation(found, name, bound)
            print(f"  seed {seed}: gap {gap:.1%}, {over.item():+.1%} over the limit", flush=True)


if __name__ == "__main__":
    main()
