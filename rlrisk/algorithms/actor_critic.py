"""The actor-critic, with three timescales."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rlrisk.algorithms.learner import Learner
from rlrisk.algorithms.method import Update
from rlrisk.estimators.estimate import AdvantageEstimate, AdvantageEstimator
from rlrisk.estimators.pilot import Pilot
from rlrisk.models.distributions import Distribution
from rlrisk.models.policy import LinearPolicy
from rlrisk.objectives.objectives import Objective
from rlrisk.objectives.outcomes import Outcomes
from rlrisk.optim.lagrangian import tangent
from rlrisk.optim.multiplier import Multiplier
from rlrisk.optim.schedules import FINAL_SHARE
from rlrisk.optim.timescale import Timescale


class ActorCritic(Learner):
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
            legal actions, or half of a Gaussian's log-deviations. It falls to 1/400 of that. Unlike
            entropy, this keeps its gradient when the policy has become nearly certain.
        batch: The steps of an update under a `Trainer`. By default they follow from the run's.
    """

    actor: Timescale

    def __init__(
        self,
        estimator: AdvantageEstimator,
        objective: Objective,
        actor: Timescale,
        critic: Timescale,
        multipliers: Sequence[Multiplier] | None = None,
        *,
        smoothing: float = 0.5,
        exploration: float = 0.05,
        batch: int | None = None,
    ) -> None:
        super().__init__(estimator.sampler, objective, multipliers, smoothing)
        self.estimator, self.actor, self.critic = estimator, actor, critic
        self.exploration, self.batch = exploration, batch

    def update(self, steps: int, seed: int, progress: float = 0.0) -> Update:
        is_linear = isinstance(self.policy, LinearPolicy)
        batch = self.estimator.collect(steps, seed, scores_only=is_linear)
        estimate = self.estimator.estimate(batch, progress)
        self.estimator.fit_critic(estimate, self.critic, seed, progress)

        loss, curves = self.lagrangian.loss(self.objective, estimate.statistics, progress), {}
        if is_linear:
            loss(*estimate.differentiable(self.lagrangian.smoothed)).backward()
        else:
            gradient = np.array(tangent(loss, *self.lagrangian.smoothed)[1:])
            combined = -gradient @ estimate.advantages
            advantages = torch.from_numpy((combined - combined.mean()) / (combined.std() or 1.0))
            distribution = self.policy.distribution(estimate.choices)
            log_probs = distribution.log_prob(torch.from_numpy(estimate.actions))
            gain = (log_probs * advantages.to(log_probs)).mean()
            (-gain - self.bonus(distribution, progress)).backward()
            curves = {"policy/breadth": distribution.log_barrier().item(), "policy/divergence": 0.0}
        self.actor.step(progress)
        return self._report(estimate, curves)

    def bonus(self, distribution: Distribution, progress: float) -> Tensor:
        """The reward for exploring."""
        return self.exploration * FINAL_SHARE ** (2 * progress) * distribution.log_barrier()

    def _report(self, estimate: AdvantageEstimate, curves: dict[str, float]) -> Update:
        rates = {"step_size/actor": self.actor.rate, "step_size/critic": self.critic.rate}
        curves = estimate.curves | curves | rates | self.lagrangian.curves
        return Update.of(estimate.statistics, estimate.steps, curves, estimate.feedback.step_errors)

    def batch_for(self, wanted: int) -> int:
        return self.batch or self.estimator.batch_for(wanted)

    def calibrate(self, pilot: Pilot, outcomes: Outcomes | None) -> None:
        self.estimator.calibrate(pilot, outcomes)

    @property
    def episode_steps(self) -> float:
        return self.estimator.episode_steps

    @property
    def saw_outcomes(self) -> bool:
        return self.estimator.saw_outcomes

    def parts(self) -> dict[str, Any]:
        return {"estimator": self.estimator, "actor": self.actor, "critic": self.critic}
