"""Long chains under `average`, measured in segments so that a drift from the start shows."""

import numpy as np

from rlrisk.arrays import Floats
from rlrisk.objectives.outcomes import Outcomes
from rlrisk.rollouts.batches import Totals
from rlrisk.rollouts.measuring import MOST_TRAJECTORIES, joined, summed_signals
from rlrisk.rollouts.sampler import Sampler, derive_seed

FEWEST_CHAINS, MOST_CHAINS = 10, 50
# Chains are shortened below this only when the fewest of them would not fit the steps.
CHAIN_STEPS = 500
SEGMENTS, WARM_UP_SEGMENTS = 10, 2


def measure_chains(
    sampler: Sampler, theta: Floats, steps: int, seed: int, chains: int | None = None
) -> tuple[Totals, list[Outcomes]]:
    """Run independent chains, and give their totals after the warm-up, and every segment's."""
    chains = chains or min(max(steps // CHAIN_STEPS, FEWEST_CHAINS), MOST_CHAINS)
    length = max(steps // (chains * SEGMENTS), 1)
    step_weights = sampler.criterion.step_weights(length)
    draws = min(length, MOST_TRAJECTORIES // (chains * SEGMENTS))
    at_once = min(sampler.most_chains or chains, chains)
    lots = []
    for first in range(0, chains, at_once):
        seeds = [derive_seed(seed, first, segment) for segment in range(SEGMENTS)]
        lots.append(
            sampler.segments(theta, seeds, min(at_once, chains - first), step_weights, draws)
        )
    segments = [joined(list(parts)) for parts in zip(*lots, strict=True)]
    kept = segments[WARM_UP_SEGMENTS:]
    totals = Totals(
        _end_to_end([segment.outcomes for segment in kept]),
        sum(segment.steps for segment in segments),
        summed_signals(kept),
    )
    return totals, [segment.outcomes for segment in segments]


def _end_to_end(segments: list[Outcomes]) -> Outcomes:
    values, within, between, costs, draws, step_costs = zip(*segments, strict=True)
    return Outcomes(
        np.mean(values, 0),
        np.mean(within, 0) + np.var(values, 0),
        between[0],
        np.mean(costs, 0),
        np.concatenate(draws),
        None if step_costs[0] is None else np.concatenate(step_costs, 1),
    )
