"""Advantages of every statistic, from rewards that are steps in a utility of the total.

With its level held still, each statistic of a total G is some E u(G): (G − mean)² for the variance,
and the tail's `terms`. If the state includes the total so far, w, and a step pays u(w′) − u(w),
that is an ordinary return (Bäuerle and Ott, "Markov Decision Processes with Average-Value-at-Risk
Criteria", 2011). Any other function of the state that ends at u(G) gives the same sum. We take u of
the predicted total, w plus the critic's value, which leaves the critics less to learn.

Where risk is that of single rewards, a step simply pays u(r).
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from rlrisk.arrays import Floats
from rlrisk.models.critic import Targets
from rlrisk.models.network_critic import NetworkCritic
from rlrisk.objectives.criteria import Criterion
from rlrisk.objectives.tails import Risk
from rlrisk.rollouts.continuing import Rollout

# Episodes are discounted from the first length on, and fully from the second.
LONG_EPISODES, EPISODIC_DISCOUNT = (50, 150), 0.995
AVERAGE_DISCOUNT = 0.99
FULL_LAMBDA_FROM, LARGEST_POWER = 100, 5.0
# Equally likely values of a standard normal, over which the tail's utility is smoothed.
NODES = special.ndtri((np.arange(16) + 0.5) / 16)


class Levels(NamedTuple):
    """What the utilities hold still, from recent outcomes."""

    statistics: Floats
    tail: Risk | None
    threshold: float
    lowest: float
    highest: float


class UtilityEstimator:
    """Generalised advantage estimation (Schulman and others, 2016) for each statistic.

    Args:
        criterion: With the costs and the tail that are wanted.
        critic: With the outputs that `places` lists.
        gae_lambda: From 0, which trusts the critic, to 1, which trusts the sampled rewards.
        with_risk: Whether the variance and the tail are wanted, or only the mean and the costs.
    """

    def __init__(
        self, criterion: Criterion, critic: NetworkCritic, gae_lambda: float, with_risk: bool
    ) -> None:
        self.criterion, self.critic, self.gae_lambda = criterion, critic, gae_lambda
        self.with_risk, self.places = with_risk, places(criterion, with_risk)

    def _lambda(self, episode_steps: float) -> float:
        """A utility's rewards are noisy, so in short episodes its sums lean more on the critic."""
        if not self.with_risk:
            return self.gae_lambda
        return self.gae_lambda ** min(max(FULL_LAMBDA_FROM / episode_steps, 1.0), LARGEST_POWER)

    def estimate(
        self, rollout: Rollout, levels: Levels, episode_steps: float
    ) -> tuple[Floats, Targets, Floats]:
        """Give advantages as [statistic, step], the critic's targets, and its TD errors."""
        ticks, count = rollout.over.shape
        rows = rollout.seen.reshape((ticks + 1) * count, -1)
        found = self.critic.values(np.concatenate([rows, rollout.last_seen]))
        along = found[:, : len(rows)].reshape(-1, ticks + 1, count)
        values, next_values = along[:, :-1], along[:, 1:] * ~rollout.over
        next_values[:, rollout.cut] = found[:, len(rows) :]

        discount = discount_of(self.criterion, self.with_risk, episode_steps)
        errors = self._rewards(rollout, levels, values, next_values)
        errors += discount * next_values - values
        sums, carried = errors.copy(), discount * self._lambda(episode_steps) * ~rollout.over
        for tick in reversed(range(ticks - 1)):
            sums[:, tick] += carried[tick] * sums[:, tick + 1]

        values, sums, errors = (each.reshape(len(found), -1) for each in (values, sums, errors))
        advantages = np.zeros((self.criterion.statistics, ticks * count))
        # A risk-neutral optimum is best from every state, so late steps may count in full.
        advantages[self.places] = sums * rollout.weights.ravel() if self.with_risk else sums
        return advantages, Targets(rows[:-count], values, sums), errors

    def _rewards(
        self, rollout: Rollout, levels: Levels, values: Floats, next_values: Floats
    ) -> Floats:
        """[output, tick, copy], each divided by its step's weight as a reward is."""
        criterion, mean = self.criterion, levels.statistics[0]
        rows = step_utilities(criterion, self.with_risk, rollout.signals, levels)
        if criterion.name == "average" or not self.with_risk:
            return np.stack(rows)

        rewards, weights, so_far = rows[0], rollout.weights, rollout.seen[:-1, :, -1]
        surprises = rewards + criterion.gamma * next_values[0] - values[0]
        predicted = so_far + weights * values[0]
        if criterion.of_return:
            rows.insert(1, surprises * (weights * surprises + 2 * (predicted - mean)))
        if levels.tail:
            known = weights * criterion.of_return
            before = self._expected_tail(predicted, known * values[1], levels)
            predicted = so_far + weights * (rewards + criterion.gamma * next_values[0])
            after = self._expected_tail(predicted, criterion.gamma * known * next_values[1], levels)
            ended = rollout.over & ~rollout.cut
            after[ended] = levels.tail.terms(predicted[ended], levels.threshold)
            rows.append((after - before) / weights)
        return np.stack(rows)

    def _expected_tail(self, means: Floats, variances: Floats, levels: Levels) -> Floats:
        """The tail's utility if the total were normal, within the range of real outcomes."""
        assert levels.tail
        totals = means + np.sqrt(np.maximum(variances, 0.0)) * NODES[:, None, None]
        totals = totals.clip(levels.lowest, levels.highest)
        return levels.tail.terms(totals, levels.threshold).mean(0)


def places(criterion: Criterion, with_risk: bool) -> list[int]:
    """The statistics that need a critic."""
    return [place for place in range(criterion.statistics) if with_risk or place != 1]


def discount_of(criterion: Criterion, with_risk: bool, episode_steps: float) -> float:
    """The criterion's own discount, or one that trades a little bias for much less variance.

    A total's risk gets none, since its utilities need the whole predicted total.
    """
    if criterion.name == "average":
        return AVERAGE_DISCOUNT
    if criterion.name == "episodic" and not with_risk:
        return float(np.interp(episode_steps, LONG_EPISODES, (1.0, EPISODIC_DISCOUNT)))
    return criterion.gamma


def step_utilities(
    criterion: Criterion, with_risk: bool, signals: Floats, levels: Levels
) -> list[Floats]:
    """What a step pays towards each of the `places`, leaving out those that need the total."""
    rewards, *costs = np.moveaxis(signals, -1, 0)
    rows, mean = [rewards, *costs], levels.statistics[0]
    if criterion.name == "average":
        if with_risk:
            rows.insert(1, (rewards - mean) ** 2)
        if levels.tail:
            rows.append(levels.tail.terms(rewards, levels.threshold))
        centres = levels.statistics[places(criterion, with_risk)]
        return [row - centre for row, centre in zip(rows, centres, strict=True)]
    if with_risk and not criterion.of_return:
        # Σγⁿ(r − level)² less a constant, which leaves 0 for the steps after an end.
        rows.insert(1, rewards * (rewards - 2 * criterion.between_weight * mean))
    return rows
