"""The size of the outcomes under the first policy, so that no default depends on it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from rlrisk.arrays import Floats
from rlrisk.estimators.estimate import Units
from rlrisk.objectives.criteria import TRAINING_TAIL
from rlrisk.rollouts.measuring import measure
from rlrisk.rollouts.source import Source

MOST_STEPS, MOST_SHARE = 50_000, 0.01


class Pilot(NamedTuple):
    centre: float = 0.0
    spread: float = 1.0
    cost_spreads: Sequence[float] = ()
    steps: int = 0
    episode_steps: int = 0
    """The mean length of an episode, where episodes end."""

    @property
    def units(self) -> Units:
        return Units(self.centre, self.spread)


def run_pilot(
    sampler: Source, theta: Floats, budget: int, seed: int, cost_levels: Sequence[float]
) -> Pilot:
    steps = min(MOST_STEPS, int(budget * MOST_SHARE))
    outcomes, steps, _ = measure(
        sampler, theta, steps, seed, TRAINING_TAIL, longest=max(budget // 2, 1)
    )
    mean, spread = float(outcomes.mean), math.sqrt(outcomes.variance)
    if spread <= 1e-12 * abs(mean):
        spread = abs(mean) or 1.0
    # Where episodes can end, a constant added to the rewards changes the problem.
    centre = 0.0 if sampler.can_end else mean / sampler.criterion.total_weight
    # Under `average` an outcome is the mean of many steps, which hides their spread.
    pooled = steps / len(outcomes.values) if sampler.criterion.name == "average" else 1
    cost_spreads = [
        float(max(costs.std() * pooled**0.5, abs(costs.mean() - level))) or abs(level) or 1.0
        for costs, level in zip(outcomes.costs, cost_levels, strict=True)
    ]
    episode_steps = steps // len(outcomes.values) if sampler.can_end else 0
    return Pilot(centre, spread, cost_spreads, steps, episode_steps)
