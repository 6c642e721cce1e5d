"""What an estimator needs of a critic, and the linear one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from rlrisk.arrays import Floats
from rlrisk.models.features import Features, gram_matrices, linear, products, weighted_sum
from rlrisk.models.task import Task

RIDGE = 1e-6


class Targets(NamedTuple):
    """A critic's targets lie `residuals` above its `values`. Both are [statistic, step]."""

    states: Any
    values: Floats
    residuals: Floats


class Critic(nn.Module):
    """One value function for each statistic."""

    sees_accumulated = False
    """Whether it knows the reward so far, without which a shortfall has no value function."""

    def values(self, states: Any) -> Floats:
        """Evaluate the states, as [statistic, step], with no gradient."""
        raise NotImplementedError

    def fit(self, targets: Targets, step: Callable[[], None], seed: int) -> None:
        """Move towards the targets, calling `step` each time that the gradients are set."""
        raise NotImplementedError


class LinearCritic(Critic):
    """A critic that is linear in a built-in problem's features, and so a table on a table.

    It has V(x) = vᵀφ(x) for the mean and U(x) = uᵀφ(x) for the variance (Prashanth and
    Ghavamzadeh, Section 4.2), one more for each other statistic, and its own for each stage.
    Its gradients are preconditioned so that SGD at rate 1 is the least-squares fit to a batch;
    0.5 suits most problems.

    Args:
        task: From `make_task`.
    """

    def __init__(self, task: Task) -> None:
        super().__init__()
        (blocks, width), criterion = task.simulator.critic_shape, task.criterion
        shape = (criterion.stages * blocks, width)
        self.value = nn.Parameter(torch.zeros(shape, dtype=torch.float64))
        self.square = nn.Parameter(torch.zeros_like(self.value))
        others = range(criterion.statistics - 2)
        self.others = nn.ParameterList(torch.zeros_like(self.value) for _ in others)

    def forward(self, states: Features) -> Tensor:
        """Evaluate a batch's `states`, as [statistic, step]."""
        return torch.cat([linear(each, states) for each in self.parameters()])

    def values(self, states: Features) -> Floats:
        rows = np.stack([each.detach().numpy() for each in self.parameters()])
        if len(self.value) == 1:
            return rows[:, 0] @ states.values.T
        return np.concatenate([products(each, *states, 1) for each in rows])

    def fit(self, targets: Targets, step: Callable[[], None], seed: int) -> None:
        """Step towards the least-squares fit.

        Dividing by Σφφᵀ makes one rate suit rare and common states, and features of any size.
        """
        features, _, residuals = targets
        if (blocks := len(self.value)) == 1:
            gram = (features.values.T @ features.values)[None]
            sums = (residuals @ features.values)[:, None]
        else:
            gram = gram_matrices(*features, blocks)
            sums = np.stack([weighted_sum(row[None], *features, blocks) for row in residuals])
        diagonal = np.einsum("bii->bi", gram)
        diagonal += RIDGE * diagonal + 1e-12
        if gram.shape[1] == 1:
            moves = sums / diagonal
        else:
            moves = np.linalg.solve(gram, sums.transpose(1, 2, 0)).transpose(2, 0, 1)
        for parameter, move in zip(self.parameters(), moves, strict=True):
            parameter.grad = torch.from_numpy(np.ascontiguousarray(-move))
        step()
