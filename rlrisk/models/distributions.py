"""What a network's outputs mean: likelihoods in torch, and draws from each copy's own stream."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rlrisk.arrays import Bools, Floats, Ints
from rlrisk.compiled.kernel import BOOLS_2D, FLOATS_2D, INT, INTS, INTS_2D, STREAM, kernel
from rlrisk.compiled.random import Stream, normal, uniform

# Finite, so that an illegal choice has a gradient of 0 and not NaN.
ILLEGAL = -1e30


@kernel(INTS_2D(FLOATS_2D, BOOLS_2D, INT, STREAM, INTS), allocates=True)
def _draw_choices(logits: Floats, masks: Bools, slots: int, streams: Stream, rows: Ints) -> Ints:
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
def _draw_reals(outputs: Floats, streams: Stream, rows: Ints) -> Floats:
    heads = outputs.shape[1] // 2
    drawn = np.empty((len(rows), heads))
    for place, row in enumerate(rows):
        for head in range(heads):
            std = math.exp(outputs[place, heads + head])
            drawn[place, head] = outputs[place, head] + std * normal(streams[row : row + 1])
    return drawn


class Categorical:
    """Each head is a softmax over its legal choices."""

    def __init__(self, slots: int) -> None:
        self.slots = slots

    def draw(self, outputs: Floats, masks: Bools, streams: Stream, rows: Ints) -> Any:
        return _draw_choices(outputs, masks, self.slots, streams, rows)

    def log_probs(self, outputs: Tensor, masks: Tensor) -> Tensor:
        """[slot, step, head], since torch's softmax is slow along a short last axis."""
        logits = outputs.where(masks, ILLEGAL).unflatten(1, (-1, self.slots))
        return logits.permute(2, 0, 1).contiguous().log_softmax(0)

    def measure(self, outputs: Tensor, masks: Tensor, actions: Tensor) -> tuple[Tensor, Tensor]:
        """Each step's log-probability, and the log-barrier."""
        log_probs = self.log_probs(outputs, masks)
        legal = log_probs > ILLEGAL / 2
        log_barrier = log_probs.where(legal, 0.0).sum() / legal.sum() * actions.shape[1]
        return log_probs.gather(0, actions[None])[0].sum(1), log_barrier


class Gaussian:
    """The outputs are the means, then the log-deviations. Constants are left out."""

    def draw(self, outputs: Floats, masks: Bools, streams: Stream, rows: Ints) -> Any:
        return _draw_reals(outputs, streams, rows)

    def measure(self, outputs: Tensor, masks: Tensor, actions: Tensor) -> tuple[Tensor, Tensor]:
        means, log_stds = outputs.chunk(2, 1)
        distances = (actions.float() - means) * torch.exp(-log_stds)
        log_std = log_stds.sum(1)
        return -0.5 * distances.square().sum(1) - log_std, log_std.mean()
