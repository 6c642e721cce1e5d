"""One network for the critics of all the figures."""

import torch
from torch import Tensor, nn

from rlrisk.models.encoder import Encoder, Moments
from rlrisk.models.networks import Maker
from rlrisk.models.perceptron import perceptron_of


class NetworkCritic(nn.Module):
    """It learns standardised targets, since values grow by orders of magnitude as a run goes on."""

    def __init__(self, encoder: Encoder, make: Maker, figures: int, device: torch.device) -> None:
        super().__init__()
        self.encoder, self.targets, self.device = encoder, Moments(figures), device
        self.network = make(encoder.width, figures).to(device)
        self._perceptron = perceptron_of(self.network, device)
        self._weights = tuple(self.network.parameters())

    def standardised(self, inputs: Tensor) -> Tensor:
        """A column for each figure."""
        return (
            self._perceptron(inputs, *self._weights) if self._perceptron else self.network(inputs)
        )

    def forward(self, inputs: Tensor) -> Tensor:
        """A row for each figure."""
        return (
            self.targets.shift[:, None]
            + self.targets.scale[:, None] * self.standardised(inputs).cpu().T.contiguous()
        )
