"""One policy that behaves like the latest stretch of a run's policies, from its replayed steps."""

import math
from collections.abc import Sequence

import numpy as np
import torch

from rlrisk.arrays import Floats
from rlrisk.models.network_policy import NetworkPolicy
from rlrisk.optim.optimisers import STEADY_BETAS, adam
from rlrisk.optim.schedules import annealed
from rlrisk.optim.timescale import Timescale
from rlrisk.rollouts.replay import ReplayBuffer


def imitating_theta(
    policy: NetworkPolicy,
    buffer: ReplayBuffer,
    latest: int,
    random: np.random.Generator,
    gradient_steps: int = 300,
    minibatch: int = 1024,
    rate: float = 0.005,
) -> Floats:
    """Find the θ that is likeliest to have taken the `latest` steps. The policy is left as it was.

    Even where the run swung between a safe policy and a bold one, that θ has the same occupancies.
    """
    before, oldest = policy.theta_array, min(latest, len(buffer))
    timescale = Timescale(adam(policy.trained_parameters(), betas=STEADY_BETAS), annealed(rate))
    for number in range(gradient_steps):
        steps = buffer.take(random.integers(oldest, size=minibatch))
        log_probs = policy.log_prob(steps.seen, steps.actions)
        (-log_probs @ torch.from_numpy(steps.weights / minibatch)).backward()
        timescale.step(number / gradient_steps)
    found = policy.theta_array
    policy.set_theta(before)
    return found


def updates_to_mix(
    violations: Sequence[Sequence[float]], shares: tuple[float, float] = (0.1, 0.3)
) -> list[int]:
    """The fewest latest updates to mix, and as many as were only just inside the limits in all.

    A price may swing too slowly for any fixed stretch to have the right mixture. `violations` has
    a row for each update, and a mixture is of between these `shares` of them.
    """
    if not violations:
        return []
    fewest, most = (math.ceil(share * len(violations)) for share in shares)
    counts = np.arange(fewest, most + 1)
    worst = np.cumsum(violations[::-1], 0)[counts - 1].max(1) / counts
    return sorted({fewest, int(counts[np.lexsort((np.abs(worst), worst > 0))[0]])})
