"""Gradients from the score function and a critic."""

import math
from functools import partial
from typing import Any

import numpy as np
import torch

from rlrisk.arrays import Floats
from rlrisk.estimators.advantages import Valued, advantages
from rlrisk.estimators.estimate import AdvantageEstimate, AdvantageEstimator
from rlrisk.estimators.pilot import Pilot, Units
from rlrisk.estimators.scores import weighted_scores
from rlrisk.models.critic import Critic, Targets
from rlrisk.models.policy import LinearPolicy
from rlrisk.objectives.outcomes import Outcomes
from rlrisk.objectives.tails import RecentTail
from rlrisk.optim.lagrangian import Feedback
from rlrisk.rollouts.batches import Transitions
from rlrisk.rollouts.sampler import Sampler

# A batch has at least so many trajectories, and so many steps for a linear policy or a network.
FEWEST_TRAJECTORIES, FEWEST_LINEAR_STEPS, FEWEST_NETWORK_STEPS = 8, 200, 512


class ScoreFunctionEstimator(AdvantageEstimator):
    """Estimate a policy's statistics and their gradients from its scores ∇log μ and a critic.

    These are Lemmas 1, 3 and 4 of Prashanth and Ghavamzadeh, "Variance-Constrained Actor-Critic
    Algorithms for Discounted and Average Reward MDPs", with generalised advantage estimation.

    Args:
        sampler: From `make_sampler`.
        critic: A `LinearCritic` for a `LinearPolicy`, or a `NetworkCritic` for a `NetworkPolicy`.
        gae_lambda: With 0 the advantages are TD errors. With 1 the critic is only a baseline.
        units: The mean and the standard deviation by which the critic's rewards are standardised.
        pool_rewards: On a table under `average`, use each state and action's reward moments over
            all batches in place of a batch's own rewards, so that rare losses add less noise.
        seed: For the first states of the chains under `average`.
    """

    def __init__(
        self,
        sampler: Sampler,
        critic: Critic,
        *,
        gae_lambda: float = 0.9,
        units: tuple[float, float] = (0.0, 1.0),
        pool_rewards: bool = False,
        seed: int = 0,
    ) -> None:
        self.sampler, self.critic, self.gae_lambda = sampler, critic, gae_lambda
        criterion, self._episode_steps = sampler.criterion, 0
        self.chains = sampler.start_states(sampler.chains, seed)
        self.pool: Floats | None = None
        if pool_rewards and sampler.pairs and criterion.long_run and not criterion.tail:
            self.pool = np.zeros((3, sampler.pairs))
        self._set_units(Units(*units))

    def _set_units(self, units: Units) -> None:
        self.units, criterion = units, self.sampler.criterion
        # From the critic's units back to the user's, a statistic at a time.
        shift, costs = self.units.mean * criterion.total_weight, len(criterion.costs)
        shifts, powers = [shift, 0.0, *[0.0] * costs], [1, 2, *[0] * costs]
        self.recent: RecentTail | None = None
        if tail := criterion.tail:
            self.recent = RecentTail(tail.standardised(shift, self.units.std))
            shifts.append(shift * tail.is_reward)
            powers.append(int(tail.is_reward))
        self.shifts, self.scales = np.array(shifts), self.units.std ** np.array(powers)

    def calibrate(self, pilot: Pilot, outcomes: Outcomes | None) -> None:
        self._episode_steps = pilot.episode_steps
        self._set_units(pilot.units)

    @property
    def episode_steps(self) -> float:
        return self._episode_steps

    def batch_for(self, wanted: int) -> int:
        criterion, is_linear = self.sampler.criterion, isinstance(self.sampler.policy, LinearPolicy)
        whole = FEWEST_TRAJECTORIES * (1 if criterion.must_end else criterion.length())
        fewest = FEWEST_LINEAR_STEPS if is_linear else FEWEST_NETWORK_STEPS
        return max(wanted, fewest, whole, 2 * self._episode_steps)

    def collect(self, steps: int, seed: int, scores_only: bool = False) -> Transitions:
        """Sample about `steps` transitions, in whole trajectories or from where the chains are.

        The next call may write over them. `scores_only` saves memory, but rules out `log_prob`.
        """
        sampler, steps = self.sampler, min(steps, self.sampler.largest_batch)
        if sampler.criterion.long_run:
            length = max(steps // len(self.chains), 1)
            return sampler.transitions(steps, length, seed, self.chains, scores_only)
        length = sampler.criterion.length()
        if not sampler.can_end:
            steps = max(steps // length, 2) * length
        return sampler.transitions(steps, length, seed, None, scores_only)

    def estimate(self, batch: Transitions, progress: float = 1.0) -> AdvantageEstimate:
        """Compute a batch's statistics, their advantages, and the critic's targets."""
        rewards, left_out = self._pooled(batch, (batch.rewards - self.units.mean) / self.units.std)
        values, last = self.critic.values(batch.states), self.critic.values(batch.last_states)
        valued = Valued(rewards, batch.costs, values, last, batch.ends, batch.terminal, left_out)
        tail_lambda = self.gae_lambda if self.critic.sees_accumulated else 1.0
        found = advantages(
            valued, self.sampler.criterion, self.gae_lambda, self.recent, tail_lambda
        )
        scaled = found.actor * self.scales[:, None]
        delta, epsilon = (math.sqrt(errors @ errors / len(errors)) for errors in found.errors[:2])
        statistics = (found.statistics * self.scales + self.shifts).tolist()
        return AdvantageEstimate(
            statistics=statistics,
            surrogate=partial(weighted_scores, self.sampler.policy, batch, scaled),
            steps=len(rewards),
            curves={
                "td_error/value": delta * self.units.std,
                "td_error/square": epsilon * self.units.std**2,
            },
            choices=batch.choices,
            actions=batch.actions,
            advantages=scaled,
            targets=Targets(batch.states, values, found.critic),
            feedback=Feedback(statistics),
        )

    def _pooled(self, batch: Transitions, rewards: Floats) -> tuple[Floats, Floats | float]:
        """Give each step its pair's mean reward, and the variance that this leaves out.

        Under `average` the statistics depend on rewards only through those, whatever the policy.
        """
        if self.pool is None:
            return rewards, 0.0
        pair = batch.pairs
        for total, amounts in zip(self.pool, (None, rewards, rewards**2), strict=True):
            total += np.bincount(pair, amounts, len(total))
        mean, square = self.pool[1:] / np.maximum(self.pool[0], 1)
        return mean[pair], np.maximum(square - mean**2, 0.0)[pair]

    def state_dict(self) -> dict[str, Any]:
        return {
            "critic": self.critic.state_dict(),
            "chains": torch.from_numpy(self.chains),
            "pool": None if self.pool is None else torch.from_numpy(self.pool),
            "tail": self.recent and torch.tensor(self.recent.draws),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.critic.load_state_dict(state["critic"])
        self.chains[:] = state["chains"].numpy()
        if self.pool is not None:
            self.pool[:] = state["pool"].numpy()
        if self.recent:
            self.recent.draws = state["tail"].numpy()
