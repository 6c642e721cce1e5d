"""ACA, DPAFA and RPAFA: a table of values as the critic, and a table of decisions as the actor.

As published (equations 8, 9, 12 and 13), an update plays one row Δ of a Hadamard matrix, moves the
values V towards those of that perturbed policy, and steps along V / (δΔ). The large V cancels
only over a cycle of rows, and only once the steps are tiny.

Departure: by default an update runs the whole cycle on common random numbers before it steps, so
V cancels exactly. Later stages keep the values of the unperturbed policy, which keeps their
perturbations out of this stage's gradient. Each stage and state scales its own step.
"""

from abc import abstractmethod

import numpy as np
import torch
from torch import Tensor

from rlrisk.arrays import Floats
from rlrisk.estimators.perturbations import hadamard_rows
from rlrisk.optim.projections import Projection, box, simplex
from rlrisk.papers.finite_horizon.action_spaces import FiniteActions, Play
from rlrisk.papers.finite_horizon.base import (
    CHOOSING,
    DRAWN_SIZE,
    LEARNING,
    ROUNDED_SIZE,
    TwoTimescales,
)
from rlrisk.papers.finite_horizon.policies import StagedActions, StagedPolicy, StagedProbs
from rlrisk.papers.finite_horizon.samplers import ContinuousSampler, StagedSampler
from rlrisk.papers.finite_horizon.settings import DeterministicSettings, RandomisedSettings

# A challenger wins when its lead is this many times the root of its summed squares.
CLEAR_LEAD, MOST_ROUNDS = 2.5, 50


class TableActor(TwoTimescales):
    def _start_table(
        self, actor: StagedPolicy, projection: Projection, coordinates: int, more_sweeps: int = 0
    ) -> None:
        self.coordinates, self.cycle = coordinates, 1 << coordinates.bit_length()
        states = len(self.space.acting)
        self.values = self.memory["values"] = np.zeros((self.stages + 1, states))
        self.memory["scale"] = np.zeros((self.stages, states, 1))
        sweeps = 1 if self.settings.printed else self.cycle + 1 + more_sweeps
        self._start(actor, [projection], sweeps * self.stages * len(self.sampler.acting))

    @abstractmethod
    def _perturbed(self, delta: Floats) -> Play: ...

    @abstractmethod
    def _learn_published(self, delta: Floats, critic_rate: float) -> None: ...

    @abstractmethod
    def _step(self, gradient: Floats, means: Floats) -> None:
        """Move the actor along an estimated gradient.

        `means` are the unperturbed policy's, on the same random numbers as the gradient.
        """

    def _sweep(self, play: Play, rate: float = 0.0) -> Floats:
        self.used += self.samples * self.stages * len(self.sampler.acting)
        passes, samples = (self.samples, 1) if self.settings.printed else (1, self.samples)
        means = self.sampler.sweep(play, self.values, self._seed(LEARNING), samples, rate, passes)
        self._check("a value", means)
        return means

    def _learn(self, critic_rate: float) -> None:
        if self.settings.printed:
            row = np.array([(self.updates - 1) % self.cycle])
            self._learn_published(hadamard_rows(row, self.coordinates)[0], critic_rate)
            return
        nominal = self._play(self.actor.decisions)
        means = self._sweep(nominal, critic_rate if self.updates > 1 else 1.0)
        gradient = np.zeros_like(self.actor.theta_array)
        # Negating every other cycle cancels the bias from products of two coordinates.
        for delta in hadamard_rows(np.arange(self.cycle), self.coordinates) * (-1) ** self.updates:
            gradient += (self._sweep(self._perturbed(delta)) - means)[..., None] * delta
        self._step(gradient / self.cycle, means)


class DeterministicActor(TableActor):
    """ACA and DPAFA. Among finite actions both take the nearest, but for a perturbed position ACA
    draws from the actions around it, which gives even a small δ a gradient.

    A gradient finds only the best action nearby. With `jumps`, which the paper does not have,
    each decision also meets a random challenger, and moves there if that is clearly better.
    """

    def __init__(
        self, settings: DeterministicSettings, sampler: StagedSampler, steps: int, seed: int
    ) -> None:
        super().__init__(settings, sampler, steps, seed)
        self.jumps = bool(settings.jumps)
        if isinstance(sampler, ContinuousSampler):
            actor = sampler.actor
        else:
            actor = StagedActions(self.stages, len(self.space.acting), self.space.dimensions)
        self.size = self._sizes(ROUNDED_SIZE if self.name == "dpafa" else DRAWN_SIZE)
        if self.jumps:
            self.memory["challengers"] = actor.theta_array.copy()
            self.memory["leads"] = np.zeros((3, *actor.theta_array.shape[:2]))
        self._start_table(actor, box(0.0, 1.0), self.space.dimensions, self.jumps)

    def _perturbed(self, delta: Floats) -> Play:
        play = self.space.nearest if self.name == "dpafa" else self.space.between
        return play(self.actor.theta_array + self.size * delta)

    def _moved(self, earlier: Floats) -> Floats:
        return np.abs(self.actor.theta_array - earlier) * self.space.spans

    def _learn_published(self, delta: Floats, critic_rate: float) -> None:
        self._sweep(self._perturbed(delta), critic_rate)
        self._ascend(self.values[:-1, :, None] / (self.size * delta))

    def _step(self, gradient: Floats, means: Floats) -> None:
        self._ascend(self._in_scale(gradient, np.abs(gradient).max(-1, keepdims=True)))
        if self.jumps:
            self._challenge(means)

    def _challenge(self, means: Floats) -> None:
        challengers, leads = self.memory["challengers"], self.memory["leads"]
        play = self._play(challengers)
        gain = self._sweep(play) - means
        leads += gain, gain**2, np.ones_like(gain)
        lead, squares, rounds = leads
        won = lead > CLEAR_LEAD * np.sqrt(squares)
        self.actor.theta_array[won] = challengers[won]
        same = (play.actions == self._play(self.actor.theta_array).actions)[..., 0]
        over = same | (lead <= 0) | (rounds >= MOST_ROUNDS)
        random, levels = np.random.default_rng(self._seed(CHOOSING)), self.space.levels
        drawn = random.integers(levels, size=challengers.shape) / np.maximum(levels - 1, 1)
        challengers[over], leads[:, over] = drawn[over], 0.0


class RandomisedActor(TableActor):
    """RPAFA. As published it perturbs all probabilities but the first, on the simplex.

    Departure: that projection bends the perturbation, so that a second-best action can be a fixed
    point. By default each of q actions has a share δ / q of the draws, which it takes where its Δ
    is 1 and otherwise leaves to the likeliest action. The gradient is then its advantage.
    """

    space: FiniteActions

    def __init__(
        self, settings: RandomisedSettings, sampler: StagedSampler, steps: int, seed: int
    ) -> None:
        super().__init__(settings, sampler, steps, seed)
        legal, published = self.space.legal, self.settings.printed
        free = legal & (np.arange(legal.shape[1]) >= published)
        self.onto_simplex = simplex(torch.from_numpy(free), at_most=published)
        coordinates = max(legal.shape[1] - published, 1)
        self._start_table(StagedProbs(self.stages, legal), self._project, coordinates)

    def _project(self, probs: Tensor) -> Tensor:
        self.onto_simplex(probs)
        if self.settings.printed:
            probs[..., 0] = (1 - probs.sum(-1)).clamp_min(0)
        return probs

    def _play(self, decisions: Floats) -> Play:
        return self.space.any_of(decisions)

    def _perturbed(self, delta: Floats) -> Play:
        size, legal = self.settings.size, self.space.legal
        actions, probs = self._play(self.actor.theta_array)
        tried = np.where(delta > 0, actions, probs.argmax(-1, keepdims=True))
        shares = np.broadcast_to(size * legal / self.space.counts.clip(1)[:, None], probs.shape)
        return Play(np.dstack([tried, actions]), np.dstack([shares, (1 - size) * probs]))

    def _moved(self, earlier: Floats) -> Floats:
        return np.abs(self.actor.theta_array - earlier)

    def _learn_published(self, delta: Floats, critic_rate: float) -> None:
        size, signs = self.settings.size, np.r_[0.0, delta][: self.space.legal.shape[1]]
        perturbed = self._project(torch.from_numpy(self.actor.theta_array + size * signs))
        self._sweep(self._play(perturbed.numpy()), critic_rate)
        self._ascend(self.values[:-1, :, None] / size * signs)

    def _step(self, gradient: Floats, means: Floats) -> None:
        probs = self.actor.theta_array
        advantages = (gradient - (probs * gradient).sum(-1, keepdims=True)) * self.space.legal
        # An action that is dropped and would do worse must not set the scale.
        sizes = np.abs(advantages * ((probs > 0) | (advantages > 0))).max(-1, keepdims=True)
        self._ascend(self._in_scale(advantages, sizes))
