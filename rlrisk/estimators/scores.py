"""A linear policy's scores in closed form, from the probabilities that it drew with."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from rlrisk.arrays import Floats, Ints
from rlrisk.compiled.kernel import FLOAT, FLOATS, FLOATS_2D, INTS, INTS_2D, VOID, kernel
from rlrisk.models.policy import ONE, LinearPolicy, offset_scale
from rlrisk.models.trainable import TrainablePolicy
from rlrisk.problems.simulator import FIXED
from rlrisk.rollouts.batches import Transitions

# Steps whose features stay in the processor's cache for a pass over each column.
STRETCH = 128


@kernel(VOID(FLOATS_2D, FLOATS, INTS, FLOATS_2D, FLOATS, INTS_2D, FLOAT), allocates=True)
def _add_scores(
    sums: Floats,
    weights: Floats,
    blocks: Ints,
    values: Floats,
    probs: Floats,
    actions: Ints,
    offset: float,
) -> None:
    """Σ w·ψ."""
    slots = np.uint64(len(blocks) // actions.size)
    shares = np.empty(STRETCH * len(blocks) // len(actions))
    row = np.uint64(0)
    for first_step in range(0, len(actions), STRETCH):
        first, last_step = row, min(first_step + STRETCH, len(actions))
        for step in range(first_step, last_step):
            for head in range(actions.shape[1]):
                chosen, end = row + np.uint64(actions[step, head]), row + slots
                weight = weights[step] * offset_scale(probs[chosen], offset)
                while row < end:
                    shares[row - first] = weight * ((row == chosen) - probs[row])
                    row += ONE
        for k in range(values.shape[1]):
            for each in range(np.uint64(first), np.uint64(row)):
                # An illegal choice's −1 is huge when unsigned.
                block = np.uint64(blocks[each])
                if block < np.uint64(FIXED):
                    sums[block, k] += shares[each - first] * values[each, k]


class _Scored(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, theta: Tensor, *given: Any) -> Tensor:
        context.shape, context.given = theta.shape, given
        return theta.new_zeros(len(given[0]))

    @staticmethod
    def backward(context: Any, upstream: Tensor) -> Any:
        (weights, *rest), sums = context.given, np.zeros(context.shape)
        _add_scores(sums, upstream.numpy() @ weights, *rest)
        return torch.from_numpy(sums), *[None] * len(context.given)


def weighted_scores(policy: TrainablePolicy, batch: Transitions, weights: Floats) -> Tensor:
    """A number for each row of `weights`, whose gradient in θ is Σ w·∇log μ over the batch."""
    if not isinstance(policy, LinearPolicy):
        return torch.from_numpy(weights) @ policy.log_prob(batch.choices, batch.actions)
    if batch.scores is not None:
        return torch.from_numpy(weights @ batch.scores) @ policy.theta.view(-1)
    drawn = (*batch.choices, batch.probs, batch.actions, policy.offset)
    return _Scored.apply(policy.theta, weights, *drawn)
