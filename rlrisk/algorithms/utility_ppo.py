"""PPO for a network, with any risk turned into rewards of single steps."""

from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rlrisk.algorithms.actor_critic import LARGE_MINIBATCH
from rlrisk.algorithms.network_learner import NetworkLearner, Standing
from rlrisk.algorithms.ppo import Clipping, clipped_epochs
from rlrisk.arrays import Floats
from rlrisk.compiled.threads import together
from rlrisk.estimators.utility import UtilityEstimator
from rlrisk.models.network_policy import NetworkPolicy, Seen
from rlrisk.objectives.objectives import Objective
from rlrisk.optim.schedules import FINAL_SHARE
from rlrisk.optim.timescale import Timescale
from rlrisk.rollouts.continuing import Rollout

UPDATES, FEWEST_UPDATES = 400, 80
SMALLEST_BATCH, USUAL_BATCH, LARGEST_BATCH = 256, 2048, 16_384
# The gradient of a risk is noisier than that of a mean.
RISK_BATCH = 8192
LARGEST_GRADIENT = 0.5
# The bonus pushes a Gaussian's log-deviation up however wide it is, and must let it narrow.
GAUSSIAN_BONUS = 0.1
# The weight of the latest batch in the advantages' running sizes.
SIZES_RENEWED = 0.1
# So many choices are usually a range, such as order sizes. Each then lends this share of its
# gradient to its two neighbours, that share of it to the next two, and so on.
FEWEST_ORDERED, LENT = 7, 0.6


class UtilityPPO(NetworkLearner):
    """Schulman and others' PPO (2017), on the advantages of the Lagrangian's tangent."""

    def __init__(
        self,
        policy: NetworkPolicy,
        estimator: UtilityEstimator,
        objective: Objective,
        actor: Timescale,
        critic: Timescale,
        clipping: Clipping,
        exploration: float,
    ) -> None:
        super().__init__(policy, estimator.critic, objective, actor, critic)
        self.estimator, self.clipping = estimator, clipping
        self.exploration = exploration * (GAUSSIAN_BONUS if policy.spaces.continuous else 1.0)
        self.sizes: list[float] = []

    def usual_batch(self, steps: int) -> int:
        usual = RISK_BATCH if self.estimator.with_risk else USUAL_BATCH
        small = min(max(steps // FEWEST_UPDATES, SMALLEST_BATCH), usual)
        return min(max(steps // UPDATES, small), LARGEST_BATCH)

    def update(self, rollout: Rollout, standing: Standing, seed: int) -> dict[str, float]:
        progress, steps, with_risk = standing.progress, rollout.over.size, self.estimator.with_risk
        each, targets, errors = self.estimator.estimate(
            rollout, standing.levels, standing.episode_steps, progress
        )
        advantages = torch.from_numpy(self._combined(each, standing))
        choices = self.policy.seen(targets.states, rollout.masks.reshape(steps, -1))
        actions, curves = rollout.actions.reshape(steps, -1), {}
        bonus = self.exploration * FINAL_SHARE ** (2 * progress)
        # The square keeps annealed steps large for longer.
        critic_step = partial(self.critic.step, progress**2)

        def actor_step() -> None:
            torch.nn.utils.clip_grad_norm_(self.actor.parameters, LARGEST_GRADIENT, foreach=False)
            self.actor.step(progress**2)

        def measure(seen: Seen, taken: Any) -> tuple[Tensor, Tensor, Tensor]:
            outputs = self.policy(seen.inputs)
            if outputs.requires_grad and self.policy.spaces.slots >= FEWEST_ORDERED:
                outputs.register_hook(self._shared_with_neighbours)
            log_probs, barrier = self.policy.measure(outputs, seen, taken)
            return log_probs, barrier, bonus * barrier - self.beyond_bounds(outputs)

        def improve() -> None:
            batch = (choices, actions, advantages)
            curves.update(clipped_epochs(measure, *batch, self.clipping, actor_step, seed))

        def fit() -> None:
            self.estimator.critic.fit(targets, critic_step, seed)

        together([fit, improve], steps // self.clipping.minibatches >= LARGE_MINIBATCH)
        return curves | self.curves(np.sqrt(np.mean(errors**2, 1)).tolist()[: 1 + with_risk])

    def _shared_with_neighbours(self, gradients: Tensor) -> Tensor:
        """Smooth the logits' gradients along each head's choices.

        The smoothing is positive definite, so the last layer still climbs, and stops where it would
        have stopped. Choices that have no order are only learned a little more slowly.
        """
        # It is slow to import, and only runs with many choices need it.
        from scipy import signal

        rows = gradients.cpu().numpy().reshape(-1, self.policy.spaces.slots)
        upwards, downwards = (
            signal.lfilter([1.0], [1.0, -LENT], each) for each in (rows, rows[:, ::-1])
        )
        smooth = (upwards + downwards[:, ::-1] - rows).reshape(gradients.shape)
        return torch.from_numpy(smooth).to(gradients)

    def _combined(self, advantages: Floats, standing: Standing) -> Floats:
        """[step], standardised, from [statistic, step]."""
        advantages = advantages - advantages.mean(1, keepdims=True)
        stds = advantages.std(1)
        sizes = np.array(self.sizes or stds)
        sizes += SIZES_RENEWED * (stds - sizes)
        self.sizes = sizes.tolist()
        combined = self.weights(np.where(sizes > 0, sizes, 1.0), standing) @ advantages
        return combined / (combined.std() or 1.0)

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"sizes": self.sizes}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self.sizes = state["sizes"]
