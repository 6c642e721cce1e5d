"""Distributions over actions: likelihoods in torch, and draws from each copy's own stream."""

import math

import numpy as np
import torch
from torch import Tensor

from rlrisk.arrays import Bools, Floats, Ints
from rlrisk.compiled.kernel import BOOLS_2D, FLOATS_2D, INT, INTS, INTS_2D, STREAM, kernel
from rlrisk.compiled.random import Stream, normal, uniform

# Finite, so that an illegal choice has a gradient of 0 and not NaN.
ILLEGAL = -1e30
# A real action's bounds are at ±1, and its mean may go this far without a penalty.
FREE_MEANS = 1.1


class Categorical:
    """Each head is a softmax over its legal choices. `logits` is [step, head, choice]."""

    def __init__(self, logits: Tensor, masks: Tensor | None = None) -> None:
        self.logits, self.masks = logits, masks
        self._log_probs: Tensor | None = None

    @property
    def outputs(self) -> Tensor:
        """A row for each step, as `draw_choices` takes them."""
        return self.logits.flatten(1)

    def masked(self, masks: Tensor) -> "Categorical":
        """Keep to the choices that `masks`, [step, head × choice], allows."""
        return Categorical(self.logits, masks.to(self.logits.device).view(self.logits.shape))

    @property
    def log_probs(self) -> Tensor:
        """[choice, step, head], since torch's softmax is slow along a short last axis."""
        if self._log_probs is None:
            logits = self.logits if self.masks is None else self.logits.where(self.masks, ILLEGAL)
            self._log_probs = logits.permute(2, 0, 1).contiguous().log_softmax(0)
        return self._log_probs

    def log_prob(self, actions: Tensor) -> Tensor:
        """[step], from actions that are [step, head]."""
        return self.log_probs.gather(0, actions.to(self.logits.device)[None]).sum((0, 2))

    def log_barrier(self) -> Tensor:
        """The mean log-probability of the legal choices, summed over the heads."""
        legal = self.log_probs > ILLEGAL / 2
        return self.log_probs.where(legal, 0.0).sum() * (legal.shape[2] / legal.sum())

    def overshoot(self) -> float:
        """A choice cannot lie outside its range."""
        return 0.0


class Gaussian:
    """Independent normal draws, which are then clipped to the actions' bounds.

    `means` is [step, action]. `log_stds` and `bounded`, which is 1 for an action that has bounds,
    are [action]. Constants are left out of the log-probabilities.
    """

    def __init__(self, means: Tensor, log_stds: Tensor, bounded: Tensor) -> None:
        self.means, self.log_stds, self.bounded = means, log_stds, bounded

    @property
    def outputs(self) -> Tensor:
        """The means and then the log-deviations, as `draw_reals` takes them."""
        return torch.cat([self.means, self.log_stds.expand_as(self.means)], 1)

    def masked(self, masks: Tensor) -> "Gaussian":
        return self

    def log_prob(self, actions: Tensor) -> Tensor:
        squares = (actions.to(self.means) - self.means).square()
        return squares @ (-0.5 * torch.exp(-2 * self.log_stds)) - self.log_stds.sum()

    def log_barrier(self) -> Tensor:
        """Half the sum of the log-deviations. At full weight it would not let them narrow."""
        return self.log_stds.sum() / 2

    def overshoot(self) -> Tensor:
        """The means' mean squared distance past the bounds, where all draws are clipped alike."""
        beyond = torch.nn.functional.softshrink(self.means, FREE_MEANS)
        return beyond.square().mean(0) @ self.bounded


Distribution = Categorical | Gaussian


@kernel(INTS_2D(FLOATS_2D, BOOLS_2D, INT, STREAM, INTS), allocates=True)
def draw_choices(logits: Floats, masks: Bools, slots: int, streams: Stream, rows: Ints) -> Ints:
    """−1 for a head with no legal choice."""
    chosen = np.full((len(rows), logits.shape[1] // slots), -1)
    odds = np.empty(slots)
    for place, row in enumerate(rows):
        for head in range(chosen.shape[1]):
            first, highest, total = head * slots, -np.inf, 0.0
            for slot in range(slots):
                if masks[place, first + slot]:
                    highest = max(highest, logits[place, first + slot])
            for slot in range(slots):
                if masks[place, first + slot]:
                    odds[slot] = math.exp(logits[place, first + slot] - highest)
                    total += odds[slot]
            left = total * uniform(streams[row : row + 1])
            for slot in range(slots):
                if masks[place, first + slot] and not left < 0.0:
                    chosen[place, head] = slot
                    left -= odds[slot]
    return chosen


@kernel(FLOATS_2D(FLOATS_2D, STREAM, INTS), allocates=True)
def draw_reals(outputs: Floats, streams: Stream, rows: Ints) -> Floats:
    heads = outputs.shape[1] // 2
    drawn = np.empty((len(rows), heads))
    for place, row in enumerate(rows):
        for head in range(heads):
            std = math.exp(outputs[place, heads + head])
            drawn[place, head] = outputs[place, head] + std * normal(streams[row : row + 1])
    return drawn
