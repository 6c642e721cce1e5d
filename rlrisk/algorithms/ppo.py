"""Proximal policy optimisation of any objective."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from rlrisk.algorithms.actor_critic import LARGE_MINIBATCH, ActorCritic
from rlrisk.algorithms.learner import FULL_GAINS, Gains
from rlrisk.algorithms.method import Update
from rlrisk.arrays import minibatch_rows
from rlrisk.compiled.threads import together
from rlrisk.estimators.score_function import ScoreFunctionEstimator
from rlrisk.objectives.objectives import Objective
from rlrisk.optim.multiplier import Multiplier
from rlrisk.optim.timescale import Timescale
from rlrisk.rollouts.batches import Transitions

# Clipping alone does not bound a step, so epochs also stop at this approx_kl over `clip`.
KL_A_CLIP = 0.25


class PPO(ActorCritic):
    """Maximise E min(r·A, clip(r, 1 − ε, 1 + ε)·A) on each batch, with r the likelihood ratio.

    From Schulman and others, "Proximal Policy Optimization Algorithms" (2017). Here A is the
    advantage of the whole Lagrangian, so the first step on a batch is `ActorCritic`'s, and the
    bonus for exploring is its log-barrier, not the entropy.

    Args:
        estimator, objective, actor, critic, multipliers, smoothing, exploration: As for
            `ActorCritic`.
        clip: ε.
        epochs: Passes over each batch.
        minibatches: Steps of the actor in each pass.
    """

    fewest_network_steps = 2048

    def __init__(
        self,
        estimator: ScoreFunctionEstimator,
        objective: Objective,
        actor: Timescale,
        critic: Timescale,
        multipliers: Sequence[Multiplier] | None = None,
        *,
        clip: float = 0.2,
        epochs: int = 5,
        minibatches: int = 8,
        **options: float,
    ) -> None:
        super().__init__(estimator, objective, actor, critic, multipliers, **options)
        self.clip, self.epochs, self.minibatches = clip, epochs, minibatches

    def update(
        self, steps: int, seed: int, progress: float = 0.0, gains: Gains = FULL_GAINS
    ) -> Update:
        batch = self.estimator.collect(steps, seed)
        estimate = self.estimator.estimate(batch)
        loss = self.lagrangian.loss(self.objective, estimate.statistics)
        advantages = self._standardised_advantages(estimate, loss)
        curves = estimate.curves | {"step_size/critic": self.critic.rate}

        critic_step = partial(self.estimator.fit_critic, estimate, self.critic, seed, progress)
        actor_step = partial(self._epochs, batch, advantages, seed, progress, gains.actor, curves)
        together([critic_step, actor_step], estimate.steps // self.minibatches >= LARGE_MINIBATCH)
        self.lagrangian.step(self.objective, estimate.statistics, progress, gains.multiplier)
        return self._record(estimate, curves)

    def _epochs(
        self,
        batch: Transitions,
        advantages: Tensor,
        seed: int,
        progress: float,
        gain: float,
        curves: dict[str, float],
    ) -> None:
        """Pass over a batch, with a step of the actor for each minibatch."""
        steps, random, clip = len(advantages), np.random.default_rng(seed), self.clip
        measure, bonus = self.policy.log_prob_and_barrier, self._bonus(progress)
        choices, actions = batch.choices, batch.actions
        with torch.no_grad():
            old_log_probs, barrier = measure(choices, actions)
        curves["policy/breadth"], advantages = barrier.item(), advantages.to(old_log_probs)
        for _ in range(self.epochs):
            approx_kls = []
            for rows in minibatch_rows(steps, self.minibatches, random):
                log_probs, barrier = measure(choices.take(rows, steps), actions.take(rows, 0))
                index = torch.from_numpy(rows)
                log_ratio = (log_probs - old_log_probs.index_select(0, index)).clamp(max=20.0)
                ratio, advantage = log_ratio.exp(), advantages.index_select(0, index)
                clipped = ratio.clamp(1 - clip, 1 + clip)
                surrogate = torch.minimum(ratio * advantage, clipped * advantage).mean()
                (-surrogate - bonus * barrier).backward()
                self.actor.step(progress, gain)
                approx_kls.append((ratio.detach() - 1 - log_ratio.detach()).mean().item())
            curves["policy/divergence"] = approx_kl = float(np.mean(approx_kls))
            if approx_kl > KL_A_CLIP * clip:
                break
