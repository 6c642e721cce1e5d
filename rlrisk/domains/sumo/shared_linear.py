"""Boltzmann choices from each one's own features (Prashanth and Ghavamzadeh, equation 74)."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn


class SharedLinear(nn.Module):
    """One parameter a feature, for every choice of every head. Inputs come choice by choice."""

    def __init__(self, initial: Sequence[float], inputs: int, choices: int) -> None:
        super().__init__()
        self.shape = (choices, inputs // choices)
        self.weights = nn.Parameter(torch.tensor(initial, dtype=torch.float32))

    def forward(self, inputs: Tensor) -> Tensor:
        return inputs.unflatten(1, self.shape) @ self.weights
