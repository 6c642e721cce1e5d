"""Block-sparse feature vectors, and their product with a weight matrix as a torch operation."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from rlrisk.arrays import Floats, Ints
from rlrisk.compiled.kernel import FLOATS, FLOATS_2D, FLOATS_3D, INT, INTS, kernel


class Features(NamedTuple):
    """Vector i is `values[i]` in block `blocks[i]` and zero elsewhere. Block -1 means illegal."""

    blocks: Ints
    values: Floats


@kernel(FLOATS(FLOATS_2D, INTS, FLOATS_2D), allocates=True)
def _products(weight: Floats, blocks: Ints, values: Floats) -> Floats:
    products = np.empty(len(blocks))
    for row in range(len(blocks)):
        total = -np.inf
        if blocks[row] >= 0:
            total = 0.0
            for k in range(values.shape[1]):
                total += weight[blocks[row], k] * values[row, k]
        products[row] = total
    return products


@kernel(FLOATS_2D(FLOATS, INTS, FLOATS_2D, INT), allocates=True)
def _weighted_sum(weights: Floats, blocks: Ints, values: Floats, block_count: int) -> Floats:
    total = np.zeros((block_count, values.shape[1]))
    for row in range(len(blocks)):
        if blocks[row] >= 0:
            for k in range(values.shape[1]):
                total[blocks[row], k] += weights[row] * values[row, k]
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
    def forward(context: Any, weight: Tensor, features: Features) -> Tensor:
        context.features, context.block_count = features, len(weight)
        return torch.from_numpy(_products(weight.detach().numpy(), *features))

    @staticmethod
    def backward(context: Any, upstream: Tensor) -> tuple[Tensor, None]:  # type: ignore[override]
        weights = upstream.contiguous().numpy()
        return torch.from_numpy(_weighted_sum(weights, *context.features, context.block_count)), None


def linear(weight: Tensor, features: Features) -> Tensor:
    """weightᵀφ for each vector, and -inf for an illegal one."""
    return _Linear.apply(weight, features)
