"""Critics at work: their values on a batch, and the step towards their targets."""

from typing import Any, Protocol

import numpy as np
import torch
from torch import nn

from rlrisk.arrays import Floats, Ints
from rlrisk.config.algorithms import CriticSettings, ScoreSettings
from rlrisk.models.critic import LinearCritic
from rlrisk.models.features import Features
from rlrisk.models.network_critic import NetworkCritic
from rlrisk.optim.timescale import STEADY_BETAS, Timescale

TARGETS_RENEWED = 0.1


class Fit(Protocol):
    timescale: Timescale
    sees_past: bool
    """Whether it knows the reward so far, without which a shortfall has no value function."""

    @property
    def critic(self) -> nn.Module: ...

    def values(self, states: Any, last_states: Any) -> tuple[Floats, Floats]:
        """A row for each figure."""

    def improve(self, states: Any, gaps: Floats, seed: int, progress: float) -> None:
        """The targets lie `gaps` above the latest `values`."""


class LeastSquaresFit:
    sees_past = False

    def __init__(self, critic: LinearCritic, settings: CriticSettings) -> None:
        self.critic, self.timescale = critic, Timescale(critic.parameters(), settings)

    def values(self, states: Features, last_states: Features) -> tuple[Floats, Floats]:
        return self.critic.values(states), self.critic.values(last_states)

    def improve(self, states: Features, gaps: Floats, seed: int, progress: float) -> None:
        self.critic.set_gradients(states, gaps)
        self.timescale.step(progress)


def minibatches(steps: int, count: int, random: np.random.Generator) -> list[Ints]:
    """Of equal size, so that none is a lone sample left over."""
    return np.array_split(
        random.permutation(steps) if count > 1 else np.arange(steps), min(count, steps)
    )


class NetworkFit:
    sees_past = True

    def __init__(self, critic: NetworkCritic, settings: ScoreSettings) -> None:
        self.critic, (self.epochs, self.minibatches) = critic, settings.critic_passes
        parameters = [each for each in critic.parameters() if each.requires_grad]
        self.timescale = Timescale(parameters, settings.critic, betas=STEADY_BETAS)

    def _inputs(self, states: Floats) -> torch.Tensor:
        return self.critic.encoder.inputs(states, self.critic.device)

    @torch.no_grad()
    def values(self, states: Floats, last_states: Floats) -> tuple[Floats, Floats]:
        self._values = self.critic(self._inputs(states)).numpy()
        return self._values, self.critic(self._inputs(last_states)).numpy()

    def improve(self, states: Floats, gaps: Floats, seed: int, progress: float) -> None:
        critic, targets, random = self.critic, self._values + gaps, np.random.default_rng(seed)
        critic.encoder.absorb(states)
        critic.targets.absorb(targets.T, np.arange(len(targets)), TARGETS_RENEWED)
        wanted = (torch.from_numpy(targets).T - critic.targets.shift) / critic.targets.scale
        inputs, wanted = self._inputs(states), wanted.float().contiguous().to(critic.device)
        for _ in range(self.epochs):
            for rows in minibatches(len(states), self.minibatches, random):
                index = torch.from_numpy(rows).to(critic.device)
                found = critic.standardised(inputs.index_select(0, index))
                nn.functional.mse_loss(found, wanted.index_select(0, index)).backward()
                self.timescale.step(progress)
