"""Critics for the value and the second moment."""

import numpy as np
import torch
from torch import nn

from rlrisk.arrays import Floats
from rlrisk.models.features import Features, gram_matrices, products, weighted_sum
from rlrisk.problems.simulator import Simulator

RIDGE = 1e-6


class LinearCritic(nn.Module):
    """V(x) = vᵀφ(x) and U(x) = uᵀφ(x), and likewise for any other figure, by stage."""

    def __init__(self, simulator: Simulator, stages: int = 1, figures: int = 2) -> None:
        super().__init__()
        blocks, width = simulator.critic_shape
        self.value = nn.Parameter(torch.zeros(stages * blocks, width, dtype=torch.float64))
        self.square = nn.Parameter(torch.zeros_like(self.value))
        self.others = nn.ParameterList(torch.zeros_like(self.value) for _ in range(figures - 2))

    def _rows(self) -> Floats:
        return np.stack([weights.detach().numpy() for weights in self.parameters()])

    def values(self, features: Features) -> Floats:
        """A row for each figure."""
        if len(self.value) == 1:
            return self._rows()[:, 0] @ features.values.T
        return np.concatenate([products(weights, *features, 1) for weights in self._rows()])

    def set_gradients(self, features: Features, gaps: Floats) -> None:
        """Those of the squared error over Σφφᵀ, so that a step of 1 is the least-squares fit.

        One rate then suits rare and common states, and features of any size.
        """
        if (blocks := len(self.value)) == 1:
            gram = (features.values.T @ features.values)[None]
            sums = (gaps @ features.values)[:, None]
        else:
            gram = gram_matrices(*features, blocks)
            sums = np.stack([weighted_sum(row[None], *features, blocks) for row in gaps])
        diagonal = np.einsum("bii->bi", gram)
        diagonal += RIDGE * diagonal + 1e-12
        if gram.shape[1] == 1:
            steps = sums / diagonal
        else:
            steps = np.linalg.solve(gram, sums.transpose(1, 2, 0)).transpose(2, 0, 1)
        for weights, step in zip(self.parameters(), steps, strict=True):
            weights.grad = torch.from_numpy(np.ascontiguousarray(-step))
