"""The gradient of PPO's loss in a network's outputs, from kernels.

The loss is that of `ppo.PPO`, and the tests hold it to autograd's.
"""

import math
from typing import Any

import numpy as np

from rlrisk.arrays import Bools, Floats, Ints, Singles
from rlrisk.compiled.kernel import (
    BOOLS_2D,
    FLOAT,
    FLOATS,
    FLOATS_2D,
    INTS,
    INTS_2D,
    SINGLES,
    SINGLES_2D,
    VOID,
    kernel,
)

# The columns of the array that describes a batch's steps.
ADVANTAGE, OLD_LOG_PROB, LOG_PROB = range(3)
APPROX_KL, BARRIER = range(2)
LARGEST_LOG_RATIO = 20.0
# Means are penalised from here on, where the bounds are at ±1.
FREE_MEANS = 1.1


@kernel()
def _pull(step: Floats, log_prob: float, clip: float, share: float, sums: Floats) -> float:
    """The loss's derivative in the log-probability of a step that is this share of a minibatch."""
    step[LOG_PROB] = log_prob
    log_ratio = min(log_prob - step[OLD_LOG_PROB], LARGEST_LOG_RATIO)
    ratio, advantage = math.exp(log_ratio), step[ADVANTAGE]
    sums[APPROX_KL] += share * (ratio - 1 - log_ratio)
    clipped = ratio > 1 + clip if advantage > 0 else ratio < 1 - clip
    return 0.0 if clipped or log_ratio == LARGEST_LOG_RATIO else -share * ratio * advantage


@kernel(
    SINGLES_2D(SINGLES_2D, BOOLS_2D, INTS_2D, INTS, FLOATS_2D, FLOAT, FLOAT, FLOATS), allocates=True
)
def _of_choices(
    logits: Singles,
    masks: Bools,
    actions: Ints,
    rows: Ints,
    steps: Floats,
    clip: float,
    bonus: float,
    sums: Floats,
) -> Singles:
    heads, gradients = actions.shape[1], np.zeros(logits.shape, np.float32)
    slots, all_legal = logits.shape[1] // heads, 0
    for row in rows:
        for column in range(logits.shape[1]):
            all_legal += masks[row, column]
    of_barrier, totals, legal = heads / all_legal, np.empty(heads), np.empty(heads)
    for place, row in enumerate(rows):
        log_prob = 0.0
        for head in range(heads):
            first, highest, total, count, summed = head * slots, -np.inf, 0.0, 0, 0.0
            for column in range(first, first + slots):
                if masks[row, column]:
                    highest = max(highest, logits[place, column])
            for column in range(first, first + slots):
                if masks[row, column]:
                    lowered = logits[place, column] - highest
                    gradients[place, column] = odds = math.exp(np.float32(lowered))
                    total, count, summed = total + odds, count + 1, summed + lowered
            totals[head], legal[head], log_total = total, count, math.log(total)
            log_prob += logits[place, first + actions[row, head]] - highest - log_total
            sums[BARRIER] += of_barrier * (summed - count * log_total)
        pull = _pull(steps[row], log_prob, clip, 1 / len(rows), sums)
        for head in range(heads):
            of_odds = (bonus * of_barrier * legal[head] - pull) / totals[head]
            for column in range(head * slots, (head + 1) * slots):
                lift = bonus * of_barrier * masks[row, column]
                gradients[place, column] = gradients[place, column] * of_odds - lift
            gradients[place, head * slots + actions[row, head]] += pull
    return gradients


@kernel(
    SINGLES_2D(
        SINGLES_2D, SINGLES, FLOATS_2D, INTS, FLOATS_2D, FLOAT, FLOAT, FLOATS, FLOATS, FLOATS
    ),
    allocates=True,
)
def _of_reals(
    means: Singles,
    log_stds: Singles,
    actions: Floats,
    rows: Ints,
    steps: Floats,
    clip: float,
    bonus: float,
    sums: Floats,
    penalties: Floats,
    of_log_stds: Floats,
) -> Singles:
    heads, gradients, share = len(log_stds), np.empty(means.shape, np.float32), 1 / len(rows)
    precisions, distances, log_std = np.empty(heads), np.empty(heads), 0.0
    for head in range(heads):
        precisions[head], of_log_stds[head] = math.exp(-np.float64(log_stds[head])), -bonus
        log_std += log_stds[head]
    sums[BARRIER] += log_std
    for place, row in enumerate(rows):
        log_prob = -log_std
        for head in range(heads):
            distances[head] = (actions[row, head] - means[place, head]) * precisions[head]
            log_prob -= 0.5 * distances[head] * distances[head]
        pull = _pull(steps[row], log_prob, clip, share, sums)
        for head in range(heads):
            mean, distance = means[place, head], distances[head]
            beyond = mean - min(max(mean, -FREE_MEANS), FREE_MEANS)
            pushed = 2 * share * penalties[head] * beyond
            gradients[place, head] = pull * distance * precisions[head] + pushed
            of_log_stds[head] += pull * (distance * distance - 1)
    return gradients


@kernel(VOID(SINGLES_2D, FLOAT), allocates=True)
def share_with_neighbours(gradients: Singles, lent: float) -> None:
    """Add to each entry of a row every other, times `lent` to the power of their distance."""
    upwards = np.empty(gradients.shape[1])
    for row in range(len(gradients)):
        carried = 0.0
        for column in range(len(upwards)):
            upwards[column] = carried = gradients[row, column] + lent * carried
        carried = 0.0
        for column in range(len(upwards) - 1, -1, -1):
            own = gradients[row, column]
            gradients[row, column] = upwards[column] + lent * carried
            carried = own + lent * carried


class Surrogate:
    """The clipped loss on one batch, less a bonus for the log-barrier.

    Args:
        masks, actions, advantages: A row for each step.
        clip: ε.
        bonus: The weight of the log-barrier.
        penalties: For real actions, each one's weight on its mean's squared distance past
            `FREE_MEANS`.
    """

    def __init__(
        self,
        masks: Bools,
        actions: Any,
        advantages: Floats,
        clip: float,
        bonus: float,
        penalties: Floats,
    ) -> None:
        self.masks, self.actions = np.ascontiguousarray(masks), np.ascontiguousarray(actions)
        self.clip, self.bonus, self.penalties = clip, bonus, penalties
        self._steps, self._sums = np.zeros((len(advantages), 3)), np.zeros(2)
        self._steps[:, ADVANTAGE] = advantages

    def begin(self, outputs: Singles, log_stds: Singles) -> float:
        """Take in the policy that made the whole batch, and give its log-barrier."""
        self.at(outputs, log_stds, np.arange(len(outputs)))
        self._steps[:, OLD_LOG_PROB] = self._steps[:, LOG_PROB]
        return float(self._sums[BARRIER])

    def at(self, outputs: Singles, log_stds: Singles, rows: Ints) -> tuple[Singles, Floats, float]:
        """The gradients in these rows' logits or means and in the log-deviations, and approx_kl."""
        self._sums[:], of_log_stds = 0.0, np.empty(len(log_stds))
        shared = self.actions, rows, self._steps, self.clip, self.bonus, self._sums
        if len(log_stds):
            gradients = _of_reals(outputs, log_stds, *shared, self.penalties, of_log_stds)
        else:
            gradients = _of_choices(outputs, self.masks, *shared)
        return gradients, of_log_stds, self._sums[APPROX_KL]
