"""Proximal policy optimisation of any objective, within any limits."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rlrisk.algorithms.actor_critic import ActorCritic
from rlrisk.algorithms.method import Update
from rlrisk.arrays import minibatch_rows
from rlrisk.compiled.threads import together
from rlrisk.estimators.estimate import AdvantageEstimate, AdvantageEstimator
from rlrisk.models.distributions import Categorical, Distribution
from rlrisk.models.networks import load_if_alike
from rlrisk.objectives.objectives import Objective
from rlrisk.optim.multiplier import FIRST_MULTIPLIER, Multiplier
from rlrisk.optim.timescale import Timescale

# From so many rows a minibatch on, the critic gains from a thread of its own.
SHARED_MINIBATCH = 500
# The weight of the latest batch in the running size of each statistic's advantages.
SIZES_RENEWED = 0.1
# So many choices are usually a range, such as order sizes. Gradients are shared this far.
FEWEST_ORDERED, FURTHEST_NEIGHBOUR = 7, 12
# Under a limit, a Gaussian's log-deviations fall by this much, from this share of the run on.
LOG_STD_FALL, ANNEALING_FROM = 2.0, 0.6


class PPO(ActorCritic):
    """Maximise E min(r·A, clip(r, 1 − ε, 1 + ε)·A) on each batch, with r the likelihood ratio.

    From Schulman and others, "Proximal Policy Optimization Algorithms" (2017). Here A is the
    advantage of the whole Lagrangian, and the bonus for exploring is a log-barrier, not the
    entropy. To change the loss, subclass it and replace `surrogate` or `loss`.

    Args:
        estimator: A `UtilityEstimator` or a `ScoreFunctionEstimator`.
        objective, actor, critic, multipliers, smoothing, exploration, batch: As for `ActorCritic`.
        clip: ε. Epochs also stop once the approximate KL divergence passes a quarter of it.
        epochs: Passes over each batch.
        minibatches: Steps of the actor in each pass.
        largest_gradient: The actor's gradient is clipped to this norm.
        bounds_penalty: The weight of real actions' squared means past their bounds.
        neighbour_share: With seven or more choices, each lends this share of its gradient to its
            two neighbours, this share of that to the next two, and so on.
    """

    updates = 400

    def __init__(
        self,
        estimator: AdvantageEstimator,
        objective: Objective,
        actor: Timescale,
        critic: Timescale,
        multipliers: Sequence[Multiplier] | None = None,
        *,
        clip: float = 0.2,
        epochs: int = 5,
        minibatches: int = 8,
        largest_gradient: float = 0.5,
        bounds_penalty: float = 0.1,
        neighbour_share: float = 0.6,
        **options: Any,
    ) -> None:
        super().__init__(estimator, objective, actor, critic, multipliers, **options)
        self.clip, self.epochs, self.minibatches = clip, epochs, minibatches
        self.largest_gradient, self.bounds_penalty = largest_gradient, bounds_penalty
        self.neighbour_share = neighbour_share
        self.sizes: list[float] = []
        self.max_log_std: list[float] = []
        self.lagrangian.restart([FIRST_MULTIPLIER] * len(self.objective.constraints))

    def update(self, steps: int, seed: int, progress: float = 0.0) -> Update:
        batch = self.estimator.collect(steps, seed)
        estimate = self.estimator.estimate(batch, progress)
        advantages = self.advantages(estimate, progress)

        # The square of the progress keeps annealed steps large for longer.
        fit_critic = partial(self.estimator.fit_critic, estimate, self.critic, seed, progress**2)
        improve_policy = partial(self.improve_policy, estimate, advantages, seed, progress)
        is_large = estimate.steps // self.minibatches >= SHARED_MINIBATCH
        tasks: list[Callable[[], Any]] = [improve_policy, fit_critic]
        curves, _ = together(tasks, is_large)

        if self.objective.constraints:
            self.anneal_log_std(progress)
        return self._report(estimate, curves)

    def advantages(self, estimate: AdvantageEstimate, progress: float) -> Tensor:
        """Step the multipliers, and weigh each statistic's advantages into one, standardised."""
        each = estimate.advantages - estimate.advantages.mean(1, keepdims=True)
        stds = each.std(1)
        sizes = np.array(self.sizes or stds)
        sizes += SIZES_RENEWED * (stds - sizes)
        self.sizes = sizes.tolist()

        feedback = estimate.feedback
        prices = self.lagrangian.prices(self.objective, feedback, progress)
        sizes = np.where(sizes > 0, sizes, 1.0)
        weights = self.lagrangian.weights(
            self.objective, prices, sizes, feedback.can_give_up, progress
        )
        combined = weights @ each
        return torch.from_numpy(combined / (combined.std() or 1.0))

    def improve_policy(
        self, estimate: AdvantageEstimate, advantages: Tensor, seed: int, progress: float
    ) -> dict[str, float]:
        """Pass over the batch, with a step of the actor for each minibatch. Give the curves."""
        choices, steps, random = estimate.choices, estimate.steps, np.random.default_rng(seed)
        with torch.no_grad():
            old = self.policy.distribution(choices)
            actions = torch.from_numpy(estimate.actions)
            old_log_probs = old.log_prob(actions)
        advantages = advantages.to(old_log_probs)

        for _ in range(self.epochs):
            log_ratios = []
            for rows in minibatch_rows(steps, self.minibatches, random):
                distribution = self.policy.distribution(choices.take(rows, steps))
                self._share_gradients(distribution)
                index = torch.from_numpy(rows)
                log_probs = distribution.log_prob(actions.index_select(0, index))
                index = index.to(log_probs.device)
                log_ratio = (log_probs - old_log_probs.index_select(0, index)).clamp(max=20.0)
                advantage = advantages.index_select(0, index)
                self.loss(distribution, log_ratio.exp(), advantage, progress).backward()
                torch.nn.utils.clip_grad_norm_(self.actor.parameters, self.largest_gradient)
                self.actor.step(progress**2)
                log_ratios.append(log_ratio.detach())
            # Clipping alone does not bound how far the policy moves.
            log_ratio = torch.cat(log_ratios)
            approx_kl = (log_ratio.expm1() - log_ratio).mean().item()
            if approx_kl > self.clip / 4:
                break
        return {"policy/breadth": old.log_barrier().item(), "policy/divergence": approx_kl}

    def loss(
        self, distribution: Distribution, ratio: Tensor, advantage: Tensor, progress: float
    ) -> Tensor:
        """The actor's loss on one minibatch. `ratio` and `advantage` have an entry a step."""
        loss = self.bounds_penalty * distribution.overshoot() - self.surrogate(ratio, advantage)
        return loss - self.bonus(distribution, progress) if self.exploration else loss

    def surrogate(self, ratio: Tensor, advantage: Tensor) -> Tensor:
        """The clipped objective, which is their equation 7."""
        clipped = ratio.clamp(1 - self.clip, 1 + self.clip)
        return torch.minimum(ratio * advantage, clipped * advantage).mean()

    def _share_gradients(self, distribution: Distribution) -> None:
        """Let neighbouring choices share what is learned.

        The smoothing is positive definite, so the last layer still climbs, and stops where it would
        have stopped. Choices that have no order therefore reach the same optimum.
        """
        if isinstance(distribution, Categorical) and self.neighbour_share:
            logits = distribution.logits
            if logits.shape[-1] >= FEWEST_ORDERED:
                logits.register_hook(partial(_smoothed, self.neighbour_share))

    @torch.no_grad()
    def anneal_log_std(self, progress: float) -> None:
        """Narrow a Gaussian, so that the prices come to act on the policy without noise.

        That one is usually saved, and it would end far inside limits that its noisy form just met.
        """
        if (log_stds := getattr(self.policy, "log_stds", None)) is None:
            return
        if progress < ANNEALING_FROM or not self.max_log_std:
            self.max_log_std = log_stds.tolist()
        fall = float(np.interp(progress, (ANNEALING_FROM, 1.0), (0.0, LOG_STD_FALL)))
        log_stds.clamp_(max=log_stds.new_tensor(self.max_log_std) - fall)

    def inherit(self, state: dict[str, Any]) -> None:
        if load_if_alike(self.estimator.critic, state["estimator"]["critic"]):
            self.lagrangian.inherit(state["lagrangian"])

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"sizes": self.sizes, "max_log_std": self.max_log_std}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self.sizes, self.max_log_std = state["sizes"], state["max_log_std"]


def _smoothed(share: float, gradient: Tensor) -> Tensor:
    """Add to each entry of the last axis every other, times `share` to the power of their gap."""
    gaps = torch.arange(-FURTHEST_NEIGHBOUR, FURTHEST_NEIGHBOUR + 1).abs()
    rows = gradient.reshape(-1, 1, gradient.shape[-1])
    window = (share**gaps).to(gradient).view(1, 1, -1)
    return torch.conv1d(rows, window, padding=FURTHEST_NEIGHBOUR).view(gradient.shape)
