"""Block-sparse feature vectors, and their product with a weight matrix as a torch operation."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from rlrisk.arrays import Floats, Ints
from rlrisk.compiled.kernel import FLOATS_2D, FLOATS_3D, INT, INTS, kernel


class Features(NamedTuple):
    """Vector i is `values[i]` in block `blocks[i]` and zero elsewhere. Block -1 means illegal."""

    blocks: Ints
    values: Floats

    def take(self, rows: Ints, steps: int) -> "Features":
        """The vectors of some steps, when all the `steps` have equally many."""
        width = self.values.shape[1]
        blocks, values = self.blocks.reshape(steps, -1), self.values.reshape(steps, -1)
        return Features(blocks[rows].ravel(), values[rows].reshape(-1, width))


@kernel(FLOATS_2D(FLOATS_2D, INTS, FLOATS_2D, INT), allocates=True)
def products(weight: Floats, blocks: Ints, values: Floats, group: int) -> Floats:
    found = np.empty((group, len(blocks) // group))
    row = np.uint64(0)
    for column in range(found.shape[1]):
        for member in range(group):
            block, total = blocks[row], -np.inf
            if block >= 0:
                total = 0.0
                for k in range(values.shape[1]):
                    total += weight[block, k] * values[row, k]
            found[member, column] = total
            row += np.uint64(1)
    return found


@kernel(FLOATS_2D(FLOATS_2D, INTS, FLOATS_2D, INT), allocates=True)
def weighted_sum(weights: Floats, blocks: Ints, values: Floats, block_count: int) -> Floats:
    total = np.zeros((block_count, values.shape[1]))
    row = np.uint64(0)
    for column in range(weights.shape[1]):
        for member in range(len(weights)):
            block, weight = blocks[row], weights[member, column]
            if block >= 0:
                for k in range(values.shape[1]):
                    total[block, k] += weight * values[row, k]
            row += np.uint64(1)
    return total


@kernel(FLOATS_3D(INTS, FLOATS_2D, INT), allocates=True)
def gram_matrices(blocks: Ints, values: Floats, block_count: int) -> Floats:
    """Σ φφᵀ, one square for each block."""
    width = values.shape[1]
    gram = np.zeros((block_count, width, width))
    for row in range(len(blocks)):
        for i in range(width):
            for j in range(width):
                gram[blocks[row], i, j] += values[row, i] * values[row, j]
    return gram


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, weight: Tensor, features: Features, group: int) -> Tensor:
        context.features, context.block_count = features, len(weight)
        return torch.from_numpy(products(weight.detach().numpy(), *features, group))

    @staticmethod
    def backward(context: Any, upstream: Tensor) -> Any:
        total = weighted_sum(upstream.contiguous().numpy(), *context.features, context.block_count)
        return torch.from_numpy(total), None, None


def linear(weight: Tensor, features: Features, group: int = 1) -> Tensor:
    """weightᵀφ, or -inf for an illegal vector. Each `group` of vectors makes one column."""
    return _Linear.apply(weight, features, group)
