"""Boltzmann choices from each choice's own features (equation 74), for a stepped problem."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn


class SharedLinear(nn.Module):
    """One weight a feature, for every choice of every head."""

    scales: Tensor

    def __init__(self, scales: Sequence[float], initial: float, inputs: int, choices: int) -> None:
        super().__init__()
        self.shape = (choices, inputs // choices)
        self.register_buffer("scales", torch.tensor(scales, dtype=torch.float32))
        self.weights = nn.Parameter(torch.full_like(self.scales, initial))

    def forward(self, inputs: Tensor) -> Tensor:
        return inputs.unflatten(1, self.shape) @ (self.weights / self.scales)
