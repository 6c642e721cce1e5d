"""The actor-critic, with three timescales."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rlrisk.algorithms.learner import FULL_GAINS, Gains
from rlrisk.algorithms.method import Update
from rlrisk.compiled.threads import together
from rlrisk.estimators.score_function import ScoreEstimate, ScoreFunctionEstimator
from rlrisk.models.policy import LinearPolicy
from rlrisk.objectives.objectives import Objective, OfStatistics
from rlrisk.optim.multiplier import Lagrangian, Multiplier, tangent
from rlrisk.optim.schedules import FINAL_SHARE
from rlrisk.optim.timescale import Timescale

FEWEST_LINEAR_STEPS, FEWEST_TRAJECTORIES = 200, 8
# Smaller steps are mostly Python, which two threads cannot share.
LARGE_MINIBATCH = 2000


class ActorCritic:
    """Descend L = −value + Σ price · violation, with one step of each timescale a batch.

    This is Algorithm 2 of Prashanth and Ghavamzadeh, "Variance-Constrained Actor-Critic Algorithms
    for Discounted and Average Reward MDPs", in batches, under any criterion and for any objective.
    A linear policy follows the estimated gradient of L. A network follows standardised advantages,
    with a bonus for exploring.

    Args:
        estimator: Holds the sampler, with its policy, and the critic.
        objective: What to maximise, and the constraints.
        actor: The timescale of the policy's parameters.
        critic: The timescale of the critic's parameters.
        multipliers: One for each constraint. By default, `Multiplier()`s.
        smoothing: The weight of earlier batches in the statistics at which L is differentiated.
        exploration: The first weight of the log-barrier bonus: the mean log-probability of the
            legal actions, or a Gaussian's log-deviation. It falls to 1/400 of that. Unlike
            entropy, this keeps its gradient when the policy has become nearly certain.
    """

    fewest_network_steps = 512
    fixed_batch: int | None = None

    def __init__(
        self,
        estimator: ScoreFunctionEstimator,
        objective: Objective,
        actor: Timescale,
        critic: Timescale,
        multipliers: Sequence[Multiplier] | None = None,
        *,
        smoothing: float = 0.5,
        exploration: float = 0.05,
    ) -> None:
        self.estimator, self.actor, self.critic = estimator, actor, critic
        self.policy, self.exploration = estimator.sampler.policy, exploration
        self.objective = objective.under(estimator.sampler.criterion)
        self.lagrangian = Lagrangian(objective.constraints, multipliers, smoothing)
        self.linear = isinstance(self.policy, LinearPolicy)

    def update(
        self, steps: int, seed: int, progress: float = 0.0, gains: Gains = FULL_GAINS
    ) -> Update:
        """Learn from about `steps` new transitions, and give their `mean` and `variance`.

        Each update needs a new `seed`. `progress` runs from 0 to 1, and drives the schedules.
        """
        batch = self.estimator.collect(steps, seed, scores_only=self.linear)
        estimate = self.estimator.estimate(batch)
        loss = self.lagrangian.loss(self.objective, estimate.statistics)
        curves = estimate.curves | {"step_size/critic": self.critic.rate}

        critic_step = partial(self.estimator.fit_critic, estimate, self.critic, seed, progress)
        actor_step = partial(self._actor_step, estimate, loss, progress, gains.actor, curves)
        together([critic_step, actor_step], not self.linear and estimate.steps >= LARGE_MINIBATCH)
        self.lagrangian.step(self.objective, estimate.statistics, progress, gains.multiplier)
        return self._record(estimate, curves)

    def _actor_step(
        self,
        estimate: ScoreEstimate,
        loss: OfStatistics,
        progress: float,
        gain: float,
        curves: dict[str, float],
    ) -> None:
        if self.linear:
            loss(*estimate.differentiable(self.lagrangian.smoothed)).backward()
        else:
            batch = estimate.batch
            log_probs, barrier = self.policy.log_prob_and_barrier(batch.choices, batch.actions)
            advantages = self._standardised_advantages(estimate, loss).to(log_probs)
            (-(log_probs * advantages).mean() - self._bonus(progress) * barrier).backward()
            curves |= {"policy/breadth": barrier.item(), "policy/divergence": 0.0}
        self.actor.step(progress, gain)

    def _standardised_advantages(self, estimate: ScoreEstimate, loss: OfStatistics) -> Tensor:
        """[step], for −L: each statistic's advantages, times L's gradient in that statistic."""
        combined = -np.array(tangent(loss, *self.lagrangian.smoothed)[1:]) @ estimate.advantages
        return torch.from_numpy((combined - combined.mean()) / (combined.std() or 1.0))

    def _bonus(self, progress: float) -> float:
        return self.exploration * FINAL_SHARE ** (2 * progress)

    def _record(self, estimate: ScoreEstimate, curves: dict[str, float]) -> Update:
        curves = curves | {"step_size/actor": self.actor.rate} | self.lagrangian.curves
        return Update.of(estimate.statistics, estimate.steps, curves)

    def batch_for(self, wanted: int) -> int:
        criterion = self.estimator.sampler.criterion
        whole = FEWEST_TRAJECTORIES * (1 if criterion.name == "episodic" else criterion.length())
        fewest = FEWEST_LINEAR_STEPS if self.linear else self.fewest_network_steps
        return self.fixed_batch or max(wanted, fewest, whole)

    def restart(self, multipliers: Sequence[float]) -> None:
        self.actor.forget()
        self.lagrangian.restart(multipliers)

    def state_dict(self) -> dict[str, Any]:
        """Everything but the policy."""
        estimator = self.estimator.state_dict() | {"timescale": self.critic.state_dict()}
        state = {"estimator": estimator, "actor": self.actor.state_dict()}
        return state | self.lagrangian.state_dict()

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.estimator.load_state_dict(state["estimator"])
        self.critic.load_state_dict(state["estimator"]["timescale"])
        self.actor.load_state_dict(state["actor"])
        self.lagrangian.load_state_dict(state)
