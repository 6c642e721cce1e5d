"""PPO for a network, with any risk turned into rewards of single steps."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from rlrisk.algorithms.network_learner import NetworkLearner, Standing
from rlrisk.algorithms.ppo import KL_A_CLIP
from rlrisk.algorithms.surrogate import Surrogate, share_with_neighbours
from rlrisk.arrays import Floats, Ints, Singles, minibatch_rows
from rlrisk.compiled.threads import together
from rlrisk.estimators.utility import UtilityEstimator
from rlrisk.models.network_policy import PackedNetworkPolicy
from rlrisk.models.perceptron import Passes, blocks
from rlrisk.objectives.objectives import Objective
from rlrisk.optim.schedules import FINAL_SHARE
from rlrisk.optim.timescale import Timescale
from rlrisk.rollouts.continuing import Rollout

UPDATES, FEWEST_UPDATES = 400, 80
SMALLEST_BATCH, USUAL_BATCH, LARGEST_BATCH = 256, 2048, 16_384
# The gradient of a risk is noisier than that of a mean.
RISK_BATCH = 8192
LARGEST_GRADIENT = 0.5
# From so many rows on, the critic gains from a thread of its own.
SHARED_MINIBATCH = 500
# The bonus pushes a Gaussian's log-deviation up however wide it is, and must let it narrow.
GAUSSIAN_BONUS = 0.1
# A limit makes doing little attractive, so under one a Gaussian gets more of the bonus. Its
# log-deviations are then made to fall by this much, over the run from that share of it on.
LIMITED_GAUSSIAN_BONUS, QUIETING, QUIETING_FROM = 0.5, 2.0, 0.6
# The weight of the latest batch in the advantages' running sizes.
SIZES_RENEWED = 0.1
# So many choices are usually a range, such as order sizes. Each then lends this share of its
# gradient to its two neighbours, that share of it to the next two, and so on. That smoothing is
# positive definite, so the last layer still climbs, and stops where it would have stopped.
FEWEST_ORDERED, LENT = 7, 0.6


class Clipping(NamedTuple):
    clip: float
    epochs: int
    minibatches: int


class UtilityPPO(NetworkLearner):
    """Schulman and others' PPO (2017), on the advantages of the Lagrangian's tangent."""

    def __init__(
        self,
        policy: PackedNetworkPolicy,
        estimator: UtilityEstimator,
        objective: Objective,
        actor: Timescale,
        critic: Timescale,
        clipping: Clipping,
        exploration: float,
    ) -> None:
        super().__init__(policy, estimator.critic, objective, actor, critic)
        self.estimator, self.clipping = estimator, clipping
        share = LIMITED_GAUSSIAN_BONUS if objective.constraints else GAUSSIAN_BONUS
        self.exploration = exploration * (share if policy.spaces.continuous else 1.0)
        self.sizes: list[float] = []
        self.loudest: list[float] = []
        """The log-deviations from which they are made to fall."""

    def usual_batch(self, steps: int) -> int:
        usual = RISK_BATCH if self.estimator.with_risk else USUAL_BATCH
        small = min(max(steps // FEWEST_UPDATES, SMALLEST_BATCH), usual)
        return min(max(steps // UPDATES, small), LARGEST_BATCH)

    def update(self, rollout: Rollout, standing: Standing, seed: int) -> dict[str, float]:
        progress, steps, with_risk = standing.progress, rollout.over.size, self.estimator.with_risk
        each, targets, errors = self.estimator.estimate(
            rollout, standing.levels, standing.episode_steps, progress
        )
        advantages, curves = self._combined(each, standing), {}
        # The square keeps annealed steps large for longer.
        critic_step = partial(self.critic.step, progress**2)

        def improve() -> None:
            curves.update(self._improve(rollout, targets.states, advantages, progress, seed))

        def fit() -> None:
            self.estimator.critic.fit(targets, critic_step, seed)

        together([improve, fit], steps // self.clipping.minibatches >= SHARED_MINIBATCH)
        if self.objective.constraints:
            self._quieten(progress)
        return curves | self.curves(np.sqrt(np.mean(errors**2, 1)).tolist()[: 1 + with_risk])

    def _improve(
        self, rollout: Rollout, states: Floats, advantages: Floats, progress: float, seed: int
    ) -> dict[str, float]:
        """The actor's epochs over a batch."""
        policy, (clip, epochs, minibatches) = self.policy, self.clipping
        inputs, passes = policy.encoder.compiled()(states), policy.trainer()
        count, random = len(inputs), np.random.default_rng(seed)
        surrogate = Surrogate(
            *(rollout.masks.reshape(count, -1), rollout.actions.reshape(count, -1), advantages),
            *(clip, self.exploration * FINAL_SHARE ** (2 * progress), self.penalties),
        )
        barrier = surrogate.begin(policy.outputs(inputs), policy.log_stds)
        for _ in range(epochs):
            approx_kls = []
            for rows in minibatch_rows(count, minibatches, random):
                gradient, approx_kl = self._gradient(surrogate, passes, inputs, rows)
                gradient *= LARGEST_GRADIENT / max(np.sqrt(gradient @ gradient), LARGEST_GRADIENT)
                self.actor.step(progress**2)
                approx_kls.append(approx_kl)
            if (approx_kl := float(np.mean(approx_kls))) > KL_A_CLIP * clip:
                break
        return {"policy/breadth": barrier, "policy/divergence": approx_kl}

    def _gradient(
        self, surrogate: Surrogate, passes: Callable[[Singles], Passes], inputs: Singles, rows: Ints
    ) -> tuple[Singles, float]:
        """Set θ's gradient on a minibatch. Give a view of it, and approx_kl."""
        policy, log_stds = self.policy, self.policy.log_stds
        of_all_log_stds, approx_kl = np.zeros(len(log_stds)), 0.0
        for block, share in blocks(rows):
            outputs, back = passes(inputs.take(block, 0))
            of_outputs, of_log_stds, divergence = surrogate.at(outputs, log_stds, block)
            if (slots := policy.spaces.slots) >= FEWEST_ORDERED:
                share_with_neighbours(of_outputs.reshape(-1, slots), LENT)
            back(of_outputs * share)
            of_all_log_stds += share * of_log_stds
            approx_kl += share * divergence
        assert policy.theta.grad is not None
        gradient = policy.theta.grad.numpy()
        gradient[: len(log_stds)] = of_all_log_stds
        return gradient, approx_kl

    def _quieten(self, progress: float) -> None:
        """Narrow a Gaussian, so that prices come to act on the policy without noise.

        That one is usually saved, and it would end far inside limits that its noisy form just met.
        """
        log_stds = self.policy.log_stds
        if progress < QUIETING_FROM or not self.loudest:
            self.loudest = log_stds.tolist()
        fall = np.interp(progress, (QUIETING_FROM, 1.0), (0.0, QUIETING))
        np.minimum(log_stds, np.array(self.loudest) - fall, out=log_stds)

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
        return super().state_dict() | {"sizes": self.sizes, "loudest": self.loudest}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self.sizes, self.loudest = state["sizes"], state.get("loudest", [])
