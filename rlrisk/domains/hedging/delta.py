"""The practitioner's rule, in the form of a policy's network."""

import torch
from torch import Tensor, nn

from rlrisk.domains.hedging.settings import HedgingSettings
from rlrisk.domains.hedging.simulator import DAYS_A_YEAR
from rlrisk.models.network_policy import NetworkPolicy
from rlrisk.models.task import Task


class DeltaRule(nn.Module):
    """Trade to the nearest holding within `band` of the option's delta."""

    def __init__(self, settings: HedgingSettings, band: float) -> None:
        super().__init__()
        self.settings, self.band = settings, nn.Parameter(torch.tensor(band))

    def forward(self, states: Tensor) -> Tensor:
        price, held, days = states.split(1, 1)
        std = self.settings.volatility * (days / DAYS_A_YEAR).sqrt()
        delta = torch.special.ndtr((price / self.settings.strike).log() / std + std / 2)
        # Both are measured from the lowest holding, which is −1 for a put.
        held = held + (self.settings.option == "put")
        return 2 * held.clamp(delta - self.band, delta + self.band) - 1


def delta_policy(settings: HedgingSettings, task: Task, band: float = 0.0) -> NetworkPolicy:
    rule = DeltaRule(settings, band)
    policy = NetworkPolicy(task, lambda *_: rule, normalise=False, clock=False)
    policy.remove_noise()
    return policy
