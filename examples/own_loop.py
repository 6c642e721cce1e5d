"""An actor-critic loop with your own module, objective, optimiser and projection."""

import math

import torch
from torch import Tensor, nn

from rlrisk import toolkit

UPDATES, BATCH = 300, 5000
LEAST_PROB = 0.02


class Preferences(nn.Module):
    """One logit for each state and action. A table's state arrives as one-hot."""

    def __init__(self, states: int, actions: int) -> None:
        super().__init__()
        self.logits = nn.Parameter(torch.zeros(states, actions))

    def forward(self, one_hot: Tensor) -> Tensor:
        return one_hot @ self.logits


def objective(mean: Tensor, variance: Tensor) -> Tensor:
    """A little variance costs almost nothing, and a lot costs dearly."""
    return mean - 0.01 * variance**2


def keep_exploring(logits: Tensor) -> None:
    """Project onto the policies that take each of two actions at least 2% of the time."""
    reach = math.log(1 / LEAST_PROB - 1) / 2
    logits.sub_(logits.mean(1, keepdim=True)).clamp_(-reach, reach)


def train(path: str = "configs/machine.csv", seed: int = 0) -> toolkit.NetworkPolicy:
    torch.manual_seed(seed)
    task = toolkit.make_task({"name": "tabular", "path": path}, "average")
    policy = toolkit.NetworkPolicy(task, Preferences)
    critic = toolkit.NetworkCritic(task, nn.Linear)
    estimator = toolkit.ScoreFunctionEstimator(toolkit.make_sampler(task, policy), critic)

    fast = toolkit.Timescale(torch.optim.SGD(critic.parameters(), lr=0.1))
    rmsprop = torch.optim.RMSprop(policy.parameters(), lr=0.1)
    decay = torch.optim.lr_scheduler.CosineAnnealingLR(rmsprop, UPDATES)
    slow = toolkit.Timescale(rmsprop, decay, projections=[keep_exploring])

    for update in range(UPDATES):
        batch = estimator.collect(BATCH, seed=seed * UPDATES + update)
        estimate = estimator.estimate(batch)
        estimator.fit_critic(estimate, fast)
        mean, variance = estimate.differentiable()
        (-objective(mean, variance)).backward()
        slow.step()
    return policy


if __name__ == "__main__":
    for state, probs in zip(("good", "worn"), train().probs([0, 1])[:, 0], strict=True):
        print(f"{state}: gentle {probs[0]:.3f}, hard {probs[1]:.3f}")
