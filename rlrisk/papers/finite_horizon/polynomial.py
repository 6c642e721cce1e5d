"""P-ACA: each stage's action is a polynomial in the state, so a policy is K × T numbers.

From random states, the first action is perturbed both ways and the policy followed to the end.
The gradients are fitted by least squares to the features, and the actor follows that fit.

Departure: equation 11 clips the new actions and fits the polynomial again, which wears down a
policy that should stay at a limit. By default actions are clipped only when played, and the
gradients that push them further out are dropped. The two sides share random numbers, and each stage
scales its own step.
"""

import numpy as np

from rlrisk.arrays import Floats
from rlrisk.papers.finite_horizon.base import (
    CHOOSING,
    DRAWN_SIZE,
    LEARNING,
    OTHER_SIDE,
    TwoTimescales,
)
from rlrisk.papers.finite_horizon.policies import PolynomialActions
from rlrisk.papers.finite_horizon.samplers import ContinuousSampler, StagedSampler
from rlrisk.papers.finite_horizon.settings import PolynomialSettings

# Section 4 has δₙ = n^-0.167, and over its five stages cₙ = n^(-1 + 0.05 r).
SIZE_EXPONENT, STAGGER = 0.167, 0.25


class PolynomialActor(TwoTimescales):
    def __init__(
        self, settings: PolynomialSettings, sampler: StagedSampler, steps: int, seed: int
    ) -> None:
        super().__init__(settings, sampler, steps, seed)
        if isinstance(sampler, ContinuousSampler):
            actor = sampler.actor
        else:
            shape = (settings.degree, self.space.dimensions)
            actor = PolynomialActions(self.stages, sampler.layout.places, *shape)
        assert isinstance(actor, PolynomialActions)
        self.features = actor.features[sampler.acting]
        self.fit = np.linalg.pinv(self.features)
        self.memory["slopes"] = np.zeros_like(actor.theta_array)
        self.memory["scale"] = np.zeros((self.stages, 1, 1))
        self._start(actor, [], self.stages * (self.stages + 1))

    def _moved(self, earlier: Floats) -> Floats:
        now, then = (
            (self.features @ theta).clip(0, 1) for theta in (self.actor.theta_array, earlier)
        )
        return np.abs(now - then) * self.space.spans[self.sampler.acting]

    def _sampled_gradients(self, sizes: Floats) -> Floats:
        """Sample the gradients.

        They are [stage, sample, feature, dimension]. The mean is the fit to the true gradients.
        """
        random, acting = np.random.default_rng(self._seed(CHOOSING)), self.sampler.acting
        stages = np.arange(self.stages).repeat(self.samples)
        picks = random.integers(len(acting), size=len(stages))
        starts, play = np.c_[stages, acting[picks]], self._play(self.actor.decisions)
        unclipped = np.einsum("nk,nkd->nd", self.features[picks], self.actor.theta_array[stages])
        delta = random.integers(0, 2, unclipped.shape) * 2.0 - 1.0
        unperturbed = unclipped if self.settings.printed else unclipped.clip(0, 1)
        size = sizes[starts[:, 1]]
        seeds = self._seed(LEARNING), self._seed(OTHER_SIDE if self.settings.printed else LEARNING)
        returns = []
        for side, seed in zip((size, -size), seeds, strict=True):
            first = self.space.between(unperturbed + side * delta, starts[:, 1])
            sampled, steps = self.sampler.returns_after(first, starts, play, seed)
            self._check("the return", sampled)
            returns.append(sampled)
            self.used += steps
        gradients = (returns[0] - returns[1])[:, None] / (2 * size * delta)
        if not self.settings.printed:
            gradients *= (unclipped - unperturbed) * gradients <= 0
        fitted = len(acting) * self.fit.T[picks, :, None] * gradients[:, None]
        return fitted.reshape(self.stages, self.samples, *fitted.shape[1:])

    def _learn(self, critic_rate: float) -> None:
        gradients, sizes = self.memory["slopes"], self._sizes(DRAWN_SIZE)
        if not self.settings.printed:
            gradients += critic_rate * (self._sampled_gradients(sizes).mean(1) - gradients)
            lengths = np.sqrt(((self.features @ gradients) ** 2).mean((1, 2), keepdims=True))
            self._ascend(self._in_scale(gradients, lengths))
            return
        sampled = self._sampled_gradients(sizes / self.updates**SIZE_EXPONENT)
        # The sum of the critic's recursion over the samples, each of which moves it by its rate.
        kept = (1 - critic_rate) ** np.arange(self.samples, -1, -1)
        gradients[:] = kept[0] * gradients + critic_rate * np.einsum(
            "m,rmkd->rkd", kept[1:], sampled
        )
        gains = self.updates ** (STAGGER * np.arange(self.stages) / self.stages)
        self._ascend(gains[:, None, None] * gradients)
        self.actor.theta_array[:] = self.fit @ (self.features @ self.actor.theta_array).clip(0, 1)
