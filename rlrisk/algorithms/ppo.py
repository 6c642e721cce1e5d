"""Proximal policy optimisation (Schulman and others, 2017) of any objective."""

import numpy as np
import torch

from rlrisk.algorithms.learner import GradientLearner, Pace, slopes
from rlrisk.arrays import Floats
from rlrisk.compiled.threads import together
from rlrisk.config.algorithms import ActorCriticSettings, PpoSettings
from rlrisk.estimators.estimate import Estimate
from rlrisk.estimators.fitting import minibatches
from rlrisk.objectives.objectives import OfFigures
from rlrisk.optim.schedules import FINAL_SHARE
from rlrisk.rollouts.batches import Transitions

# Clipping alone does not bound a step, so epochs also stop at this divergence over `clip`.
DIVERGENCE_A_CLIP = 0.25
LARGE_MINIBATCH = 2000


class ProximalLearner(GradientLearner):
    """Maximises E[min(r·A, clip(r, 1 − ε, 1 + ε)·A)], with r the likelihood ratio.

    A is the advantage of the whole Lagrangian: each figure's, times the Lagrangian's slope in
    that figure. So the first step on a batch follows `actor-critic`'s gradient, and
    with a network `actor-critic` is this with one step a batch.

    Departure: the bonus for exploring is on the policy's breadth, not on its entropy.
    """

    settings: PpoSettings | ActorCriticSettings

    def _move(self, estimate: Estimate, loss: OfFigures, seed: int, pace: Pace) -> dict[str, float]:
        assert estimate.scored
        (batch, each, improve_critic), curves = estimate.scored, {}
        combined = -np.array(slopes(loss, *self.smoothed)[1:]) @ each
        combined = (combined - combined.mean()) / (combined.std() or 1.0)

        def climb() -> None:
            curves.update(self._climb(batch, combined, seed, pace))

        # Small minibatches are mostly Python, which two threads cannot share.
        together(
            [climb, improve_critic], len(combined) // self.settings.minibatches >= LARGE_MINIBATCH
        )
        return curves

    def _climb(
        self, batch: Transitions, combined: Floats, seed: int, pace: Pace
    ) -> dict[str, float]:
        settings, steps, whole = self.settings, len(combined), self.settings.minibatches == 1
        with torch.set_grad_enabled(whole):
            first_pass = self.policy.with_breadth(batch.choices, batch.actions)
        before, breadth = (each.detach() for each in first_pass)
        advantages = torch.from_numpy(combined).to(before)
        bonus = settings.exploration * FINAL_SHARE ** (2 * pace.progress)
        random, divergence = np.random.default_rng(seed), 0.0
        for epoch in range(settings.epochs):
            divergences = []
            for rows in minibatches(steps, settings.minibatches, random):
                if whole and not epoch:
                    now, broad = first_pass
                else:
                    choices = batch.choices.take(rows, steps)
                    now, broad = self.policy.with_breadth(choices, batch.actions.take(rows, 0))
                index = torch.from_numpy(rows)
                change = (now - before.index_select(0, index)).clamp(max=20.0)
                ratio, advantage = change.exp(), advantages.index_select(0, index)
                clipped = ratio.clamp(1 - settings.clip, 1 + settings.clip)
                gain = torch.minimum(ratio * advantage, clipped * advantage).mean()
                (-gain - bonus * broad).backward()
                self._step(pace)
                divergences.append((ratio.detach() - 1 - change.detach()).mean().item())
            if (divergence := float(np.mean(divergences))) > DIVERGENCE_A_CLIP * settings.clip:
                break
        return {"policy/breadth": breadth.item(), "policy/divergence": divergence}
