"""Advantages of every statistic, from rewards that are steps in a utility of the total.

With its level held still, each statistic of a total G is some E u(G): (G − mean)² for the variance,
and the tail's `terms`. If the state includes the total so far, w, and a step pays u(w′) − u(w),
that is an ordinary return (Bäuerle and Ott, "Markov Decision Processes with Average-Value-at-Risk
Criteria", 2011). Any other function of the state that ends at u(G) gives the same sum. We take u of
the predicted total, w plus the critic's value, which leaves the critics less to learn.

Where risk is that of single rewards, a step simply pays u(r). The risk of a named cost is treated
alike, with that cost's total so far and its own critics.
"""

from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

from rlrisk.arrays import Floats
from rlrisk.estimators.estimate import AdvantageEstimate, AdvantageEstimator
from rlrisk.estimators.experience import Experience, Levels
from rlrisk.estimators.pilot import Pilot
from rlrisk.models.critic import Targets
from rlrisk.models.network_critic import NetworkCritic
from rlrisk.models.seen import ACCUMULATED, FIRST_COST, concatenated, in_one_axis, indexed
from rlrisk.objectives.criteria import Criterion
from rlrisk.objectives.outcomes import Outcomes
from rlrisk.rollouts.continuing import Rollout
from rlrisk.rollouts.network_sampler import NetworkSampler

# The smallest, the usual and the largest batch. The gradient of a risk needs the larger usual one.
SMALLEST_BATCH, USUAL_BATCH, RISK_BATCH, LARGEST_BATCH = 256, 2048, 8192, 16_384
# To reach its usual size, a batch may be this many times as large as the trainer asks for.
MOST_GROWTH = 5
# Episodes are discounted from the first length on, and fully from the second.
LONG_EPISODES, EPISODIC_DISCOUNT = (50, 150), 0.995
# Under `average`, the steps that count at the start and at the end of a run. A short horizon
# learns the near effects of actions from little data.
AVERAGE_HORIZONS = 10, 100
FULL_LAMBDA_FROM, LARGEST_POWER = 100, 5.0
# Equally likely values of a standard normal, over which the tail's utility is smoothed.
NODES = special.ndtri((np.arange(16) + 0.5) / 16)


class UtilityEstimator(AdvantageEstimator):
    """Generalised advantage estimation (Schulman and others, 2016) for each statistic.

    Its batches have a fixed length, and episodes go on from one to the next. This is the estimator
    that `train` gives to `PPO` with a network.

    Args:
        sampler: From `make_sampler`, for a `NetworkPolicy`.
        critic: A `NetworkCritic`. With `with_risk` it needs `accumulated=True` unless the criterion
            is `average`. Without it, it needs one output fewer than there are statistics.
        gae_lambda: From 0, which trusts the critic, to 1, which trusts the sampled rewards.
        with_risk: Whether the variance and the tail are wanted, or only the mean and the costs.
    """

    sampler: NetworkSampler
    critic: NetworkCritic

    def __init__(
        self,
        sampler: NetworkSampler,
        critic: NetworkCritic,
        *,
        gae_lambda: float = 0.9,
        with_risk: bool = True,
    ) -> None:
        self.sampler, self.critic, self.gae_lambda = sampler, critic, gae_lambda
        self.criterion = criterion = sampler.criterion
        self.experience = Experience(sampler)
        self.with_risk, self.places = with_risk, places(criterion, with_risk)
        self._first_cost = 1 + with_risk
        self._of_cost_risks = np.zeros(critic_outputs(criterion, with_risk), bool)
        """Which outputs serve the risk of a cost's total. All that follow the costs' means do, but
        for the tail's, which is treated in the same way."""
        if criterion.risky_totals:
            self._of_cost_risks[self._first_cost + len(criterion.costs) :] = True
            self._of_cost_risks[self._first_cost + np.array(criterion.risky_totals)] = True

    def _lambda(self, episode_steps: float) -> float:
        """A utility's rewards are noisy, so in short episodes its sums lean more on the critic."""
        if not (self.with_risk or self.criterion.cost_risks):
            return self.gae_lambda
        return self.gae_lambda ** min(max(FULL_LAMBDA_FROM / episode_steps, 1.0), LARGEST_POWER)

    def batch_for(self, wanted: int) -> int:
        usual = RISK_BATCH if self.with_risk else USUAL_BATCH
        batch = max(wanted, min(MOST_GROWTH * wanted, usual), SMALLEST_BATCH)
        return min(batch, LARGEST_BATCH, self.sampler.largest_batch)

    def calibrate(self, pilot: Pilot, outcomes: Outcomes | None) -> None:
        self.experience.calibrate(pilot, outcomes)

    @property
    def episode_steps(self) -> float:
        return self.experience.episode_steps

    @property
    def saw_outcomes(self) -> bool:
        return self.experience.saw_outcomes

    def collect(self, steps: int, seed: int, scores_only: bool = False) -> Rollout:
        """Take about `steps`, from where the last batch left each copy of the problem."""
        return self.experience.collect(steps, seed)

    def estimate(self, batch: Rollout, progress: float = 1.0) -> AdvantageEstimate:
        """Compute the recent statistics, a batch's advantages, and the critic's targets."""
        experience, policy, steps = self.experience, self.sampler.policy, batch.over.size
        levels = experience.levels(progress)
        advantages, targets, errors = self.advantages(batch, levels, progress)
        choices, actions = targets.states, batch.actions.reshape(steps, -1)
        # The gradient of a total is a sum over an episode's steps, and that of an average a mean.
        advantages *= (1 if self.criterion.long_run else experience.episode_steps) / steps

        def surrogate() -> Tensor:
            return torch.from_numpy(advantages) @ policy.log_prob(choices, actions)

        return AdvantageEstimate(
            statistics=experience.statistics.tolist(),
            surrogate=surrogate,
            steps=steps,
            curves=error_curves(np.sqrt(np.mean(errors**2, 1)).tolist(), self.with_risk),
            choices=choices,
            actions=actions,
            advantages=advantages,
            targets=targets,
            feedback=experience.feedback(),
        )

    def state_dict(self) -> dict[str, Any]:
        return {"critic": self.critic.state_dict(), "experience": self.experience.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.critic.load_state_dict(state["critic"])
        self.experience.load_state_dict(state["experience"])

    def advantages(
        self, rollout: Rollout, levels: Levels, progress: float
    ) -> tuple[Floats, Targets, Floats]:
        """Give advantages as [statistic, step], the critic's targets, and its TD errors."""
        episode_steps = self.experience.episode_steps
        rollout_length, count = rollout.over.shape
        steps, seen = rollout.over.size, in_one_axis(rollout.seen)
        found = self.critic.values(concatenated([seen, rollout.at_cuts]))
        along = found[:, : steps + count].reshape(-1, rollout_length + 1, count)
        values, next_values = along[:, :-1], along[:, 1:] * ~rollout.over
        next_values[:, rollout.cut] = found[:, steps + count :]

        usual = discount_of(self.criterion, self.with_risk, episode_steps, progress)
        discount = np.where(self._of_cost_risks, self.criterion.gamma, usual)[:, None, None]
        errors = self._rewards(rollout, levels, values, next_values)
        errors += discount * next_values - values
        sums, carried = errors.copy(), discount * self._lambda(episode_steps) * ~rollout.over
        for tick in reversed(range(rollout_length - 1)):
            sums[:, tick] += carried[:, tick] * sums[:, tick + 1]

        values, sums, errors = (each.reshape(len(found), -1) for each in (values, sums, errors))
        advantages = np.zeros((self.criterion.statistics, steps))
        # A risk-neutral optimum is best from every state, so late steps may count in full.
        weights = rollout.weights.ravel() if self.with_risk or self.criterion.cost_risks else 1.0
        advantages[self.places] = sums[: len(self.places)] * weights
        return advantages, Targets(indexed(seen, slice(steps)), values, sums), errors

    def _rewards(
        self, rollout: Rollout, levels: Levels, values: Floats, next_values: Floats
    ) -> Floats:
        """[output, tick, copy], each divided by its step's weight as a reward is."""
        criterion, mean = self.criterion, levels.statistics[0]
        rows = step_utilities(criterion, self.with_risk, rollout.signals, levels)
        of_risks, of_variances = self._cost_risk_rewards(rollout, levels, values, next_values)
        rows += of_risks
        if criterion.long_run or not self.with_risk:
            return np.stack(rows + of_variances)

        rewards, weights = rows[0], rollout.weights
        so_far = rollout.seen.context[:-1, :, ACCUMULATED]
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
        return np.stack(rows + of_variances)

    def _cost_risk_rewards(
        self, rollout: Rollout, levels: Levels, values: Floats, next_values: Floats
    ) -> tuple[list[Floats], list[Floats]]:
        """Give each risk's steps in utility, and the rewards of each risky total's variance.

        The utility is that of a normal total, with the mean and the variance that critics predict.
        So a cost counts at once by how much it raises the risk, long before the episode ends.
        """
        criterion, weights, gamma = self.criterion, rollout.weights, self.criterion.gamma
        totals, ended = criterion.risky_totals, rollout.over & ~rollout.cut
        of_risks, of_variances = {}, []
        for column, number in enumerate(totals):
            so_far = rollout.seen.context[:-1, :, FIRST_COST + column]
            mean, variance = self._first_cost + number, len(self.places) + column
            ahead = rollout.signals[..., 1 + number] + gamma * next_values[mean]
            of_variances.append(weights * (ahead - values[mean]) ** 2)
            before, after = so_far + weights * values[mean], so_far + weights * ahead
            stds = np.sqrt(np.maximum(weights * values[variance], 0.0))
            next_stds = np.sqrt(np.maximum(gamma * weights * next_values[variance], 0.0))
            for place, (risk, threshold) in enumerate(levels.cost_risks):
                if risk.cost == criterion.costs[number]:
                    utility = risk.of_normal(after, next_stds, threshold)
                    utility[ended] = risk.terms(after[ended], threshold)
                    of_risks[place] = (utility - risk.of_normal(before, stds, threshold)) / weights
        return [of_risks[place] for place in sorted(of_risks)], of_variances

    def _expected_tail(self, means: Floats, variances: Floats, levels: Levels) -> Floats:
        """The tail's utility if the total were normal, within the range of real outcomes."""
        assert levels.tail
        totals = means + np.sqrt(np.maximum(variances, 0.0)) * NODES[:, None, None]
        totals = totals.clip(levels.lowest, levels.highest)
        return levels.tail.terms(totals, levels.threshold).mean(0)


def error_curves(errors: list[float], with_variance: bool) -> dict[str, float]:
    """Name the size of the TD errors of the mean and, if it is learned, of the variance."""
    tags = ("td_error/value", "td_error/square")[: 1 + with_variance]
    return dict(zip(tags, errors, strict=False))


def places(criterion: Criterion, with_risk: bool) -> list[int]:
    """The statistics that need a critic."""
    return [place for place in range(criterion.statistics) if with_risk or place != 1]


def critic_outputs(criterion: Criterion, with_risk: bool) -> int:
    """One for each of the `places`, then one for the variance of each risky total of a cost."""
    return len(places(criterion, with_risk)) + len(criterion.risky_totals)


def discount_of(
    criterion: Criterion, with_risk: bool, episode_steps: float, progress: float = 1.0
) -> float:
    """The criterion's own discount, or one that trades a little bias for much less variance.

    A total's risk gets none, since its utilities need the whole predicted total.
    """
    if criterion.long_run:
        return rising_discount(AVERAGE_HORIZONS, progress)
    if criterion.must_end and not with_risk:
        return float(np.interp(episode_steps, LONG_EPISODES, (1.0, EPISODIC_DISCOUNT)))
    return criterion.gamma


def rising_discount(horizons: tuple[int, int], progress: float) -> float:
    """The discount whose horizon grows from the first of these to the last through a run."""
    first, last = horizons
    return 1 - 1 / (first * (last / first) ** progress**2)


def step_utilities(
    criterion: Criterion, with_risk: bool, signals: Floats, levels: Levels
) -> list[Floats]:
    """What a step pays towards each of the `places`, leaving out those that need the total."""
    rewards, *costs = np.moveaxis(signals, -1, 0)
    rows, mean = [rewards, *costs], levels.statistics[0]
    if criterion.long_run:
        if with_risk:
            rows.insert(1, (rewards - mean) ** 2)
        for risk, threshold in levels.cost_risks:
            rows.append(risk.terms(costs[criterion.costs.index(risk.cost)], threshold))
        if levels.tail:
            rows.append(levels.tail.terms(rewards, levels.threshold))
        centres = levels.statistics[places(criterion, with_risk)]
        return [row - centre for row, centre in zip(rows, centres, strict=True)]
    if with_risk and not criterion.of_return:
        # Σγⁿ(r − level)² less a constant, which leaves 0 for the steps after an end.
        rows.insert(1, rewards * (rewards - 2 * criterion.between_weight * mean))
    return rows
