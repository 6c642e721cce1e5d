"""The size of the outcomes under the first policy, so that no default depends on it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from rlrisk.arrays import Floats
from rlrisk.objectives.criteria import TRAINING_TAIL
from rlrisk.objectives.outcomes import Outcomes
from rlrisk.rollouts.measuring import measure
from rlrisk.rollouts.sampler import Sampler

MOST_STEPS, MOST_SHARE = 50_000, 0.01


class Units(NamedTuple):
    """Critics learn from (reward − mean) / std, so that no setting depends on the scale."""

    mean: float = 0.0
    std: float = 1.0


class Pilot(NamedTuple):
    reward_mean: float = 0.0
    std: float = 1.0
    cost_stds: Sequence[float] = ()
    steps: int = 0
    episode_steps: int = 0
    """The mean length of an episode, where episodes end."""

    @property
    def units(self) -> Units:
        return Units(self.reward_mean, self.std)


def run_pilot(
    sampler: Sampler, theta: Floats, budget: int, seed: int, cost_levels: Sequence[float]
) -> tuple[Pilot, Outcomes]:
    """Measure a policy on a small share of the `budget`. `cost_levels` are the costs' limits."""
    steps = min(MOST_STEPS, int(budget * MOST_SHARE))
    outcomes, steps, _ = measure(
        sampler, theta, steps, seed, TRAINING_TAIL, longest=max(budget // 4, 1)
    )
    mean, std = float(outcomes.mean), math.sqrt(outcomes.variance)
    if std <= 1e-12 * abs(mean):
        std = abs(mean) or 1.0
    # Where episodes can end, a constant added to the rewards changes the problem.
    reward_mean = 0.0 if sampler.can_end else mean / sampler.criterion.total_weight
    # Under `average` an outcome is the mean of many steps, which hides their variance.
    pooled = sampler.criterion.steps_averaged(steps, len(outcomes.values))
    cost_stds = [
        float(max(costs.std() * pooled**0.5, abs(costs.mean() - level))) or abs(level) or 1.0
        for costs, level in zip(outcomes.costs, cost_levels, strict=True)
    ]
    episode_steps = steps // len(outcomes.values) if sampler.can_end else 0
    return Pilot(reward_mean, std, cost_stds, steps, episode_steps), outcomes
