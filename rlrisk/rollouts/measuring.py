"""Independent outcomes of one policy, within a budget of steps."""

from collections import Counter

import numpy as np

from rlrisk.arrays import Floats
from rlrisk.objectives.criteria import MEASURING_TAIL
from rlrisk.objectives.outcomes import Outcomes
from rlrisk.rollouts.batches import Totals
from rlrisk.rollouts.sampler import Sampler, derive_seed

BATCHES = 50
WARM_UP_SHARE = 0.05
MOST_TRAJECTORIES = 4_000_000


def measure(
    sampler: Sampler,
    theta: Floats,
    steps: int,
    seed: int,
    tail: float = MEASURING_TAIL,
    with_draws: bool = False,
    longest: int | None = None,
    chains: int = BATCHES,
    warm_up_share: float = WARM_UP_SHARE,
) -> Totals:
    """Policies measured with one seed meet the same random numbers, trajectory by trajectory.

    Under `average` an outcome is a batch mean. Each batch is one of so many `chains`, after a
    warm-up, so batches are independent however slowly they mix. Single rewards are kept only
    `with_draws`, or where a tail is wanted. `longest` cuts episodes that would go on.
    """
    criterion = sampler.criterion
    with_draws |= bool(criterion.tail or criterion.cost_risks)

    def run(number: int, trajectories: int, length: int, warm_up: int = 0) -> Totals:
        seeds = np.array([derive_seed(seed, number)])
        step_weights = np.r_[np.zeros(warm_up), criterion.step_weights(length)]
        draws = min(length, MOST_TRAJECTORIES // BATCHES) if with_draws else 0
        return sampler.totals(theta[None], seeds, trajectories, step_weights, draws=draws)

    if criterion.long_run:
        batches = min(chains, max(steps, 2))
        length = max(steps // batches, 1)
        warm_up = int(length * warm_up_share)
        return joined([run(0, batches, length - warm_up, warm_up)])

    length = criterion.length(tail)
    if not sampler.can_end:
        return joined([run(0, min(max(steps // length, 2), MOST_TRAJECTORIES), length)])
    length = min(length, longest or length)
    # Episodes vary in length, so lots grow from small until one is cut short to fit the steps.
    parts = [run(0, 2, length)]
    used, episodes = parts[0].steps, 2
    while episodes < MOST_TRAJECTORIES:
        planned, fitting = max(episodes // 2, 2), int(0.95 * (steps - used) * episodes / used)
        if fitting > 0:
            parts.append(run(len(parts), min(planned, fitting), length))
            used, episodes = used + parts[-1].steps, episodes + planned
        if fitting < planned:
            break
    return joined(parts)


def joined(parts: list[Totals]) -> Totals:
    """Lots of one policy's trajectories as one, without the axis of policies."""
    outcomes = Outcomes.joined([part.outcomes for part in parts]).mapped(lambda a: a[..., 0, :])
    return Totals(outcomes, sum(part.steps for part in parts), summed_signals(parts))


def summed_signals(parts: list[Totals]) -> dict[str, float]:
    signals: Counter[str] = Counter()
    for part in parts:
        signals.update(part.signals)
    return dict(signals)
