"""PPO for a network, with any risk turned into rewards of single steps."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from rlrisk.algorithms.actor_critic import LARGE_MINIBATCH
from rlrisk.algorithms.ppo import Clipping, clipped_epochs
from rlrisk.arrays import Floats
from rlrisk.compiled.threads import together
from rlrisk.estimators.utility import Levels, UtilityEstimator
from rlrisk.models.network_policy import NetworkPolicy, Seen
from rlrisk.objectives.objectives import Objective
from rlrisk.optim.multiplier import tangent
from rlrisk.optim.schedules import FINAL_SHARE
from rlrisk.optim.timescale import Timescale
from rlrisk.problems.spaces import LARGEST
from rlrisk.rollouts.continuing import Rollout

LARGEST_GRADIENT = 0.5
# The bounds are at ±1.
FREE_MEANS, BOUNDS_PENALTY = 1.1, 0.1
# The bonus pushes a Gaussian's log-deviation up however wide it is, and must let it narrow.
GAUSSIAN_BONUS = 0.1
# The share of the run over which a bonus for the mean fades. Without it, a policy that has yet to
# learn the task can lower its risk by failing at once.
MEAN_BONUS_UNTIL = 0.25
# The weight of the latest batch in the advantages' running sizes.
SIZES_RENEWED = 0.1


class Standing(NamedTuple):
    """What an update is told about the run."""

    progress: float
    levels: Levels
    prices: Sequence[float]
    """For each limit, the size of its advantages beside the objective's."""
    episode_steps: float
    can_give_up: bool
    """Whether episodes differ in length, so that ending one early may be a way to avoid risk."""


class UtilityPPO:
    """Schulman and others' PPO (2017), on the advantages of the Lagrangian's tangent.

    The objective's advantages and each limit's are brought to one size before they are added, so a
    price has no units and is near 1 whatever the scale of rewards and costs.
    """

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
        self.policy, self.estimator, self.objective = policy, estimator, objective
        self.actor, self.critic, self.clipping = actor, critic, clipping
        self.exploration = exploration * (GAUSSIAN_BONUS if policy.spaces.continuous else 1.0)
        self.sizes: list[float] = []
        self.bounded: Tensor | None = None
        if policy.spaces.continuous:
            finite = np.abs(policy.spaces.action_scaling[2:]).max(0) < LARGEST
            self.bounded = torch.tensor(finite, dtype=torch.float32, device=policy.device)

    def update(self, rollout: Rollout, standing: Standing, seed: int) -> dict[str, float]:
        """Learn from one rollout, and give the curves."""
        progress, steps = standing.progress, rollout.over.size
        each, targets, errors = self.estimator.estimate(
            rollout, standing.levels, standing.episode_steps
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
            log_probs, barrier = self.policy.measure(outputs, seen, taken)
            return log_probs, barrier, bonus * barrier - self._beyond_bounds(outputs)

        def improve() -> None:
            batch = (choices, actions, advantages)
            curves.update(clipped_epochs(measure, *batch, self.clipping, actor_step, seed))

        def fit() -> None:
            self.estimator.critic.fit(targets, critic_step, seed)

        together([fit, improve], steps // self.clipping.minibatches >= LARGE_MINIBATCH)
        tags = ("td_error/value", "td_error/square")[: 1 + self.estimator.with_risk]
        curves.update(zip(tags, np.sqrt(np.mean(errors**2, 1)).tolist(), strict=False))
        return curves | {"step_size/actor": self.actor.rate, "step_size/critic": self.critic.rate}

    def _beyond_bounds(self, outputs: Tensor) -> Tensor | float:
        """Penalise means far past an action's bounds, where every draw is clipped to one value."""
        if self.bounded is None:
            return 0.0
        beyond = (outputs[:, : len(self.bounded)].abs() - FREE_MEANS).relu()
        return BOUNDS_PENALTY * (beyond.square() @ self.bounded).mean().cpu()

    def _combined(self, advantages: Floats, standing: Standing) -> Floats:
        """[step], standardised, from [statistic, step]."""
        advantages = advantages - advantages.mean(1, keepdims=True)
        gradient = np.array(tangent(self.objective.value, *standing.levels.statistics)[1:])
        stds = advantages.std(1)
        sizes = np.array(self.sizes or stds)
        sizes += SIZES_RENEWED * (stds - sizes)
        self.sizes, sizes = sizes.tolist(), np.where(sizes > 0, sizes, 1.0)

        weights = gradient / (np.linalg.norm(gradient * sizes) or 1.0)
        if standing.can_give_up and gradient[1:].any():
            weights[0] += max(1 - standing.progress / MEAN_BONUS_UNTIL, 0.0) / sizes[0]
        for limit, price in zip(self.objective.constraints, standing.prices, strict=True):
            weights[limit.place] -= price * limit.direction / sizes[limit.place]
        combined = weights @ advantages
        return combined / (combined.std() or 1.0)

    def state_dict(self) -> dict[str, Any]:
        """Everything but the policy."""
        return {
            "network": self.estimator.critic.state_dict(),
            "actor": self.actor.state_dict(),
            "critic": self.critic.state_dict(),
            "sizes": self.sizes,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.estimator.critic.load_state_dict(state["network"])
        self.actor.load_state_dict(state["actor"])
        self.critic.load_state_dict(state["critic"])
        self.sizes = state["sizes"]
