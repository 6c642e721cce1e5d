"""What learners and the trainer need of any policy."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from rlrisk.arrays import Floats
from rlrisk.models.distributions import Distribution

NO_BOUNDS = (-math.inf, math.inf)


class TrainablePolicy(nn.Module):
    """A torch module that gives a distribution over actions. θ is its trained parameters."""

    def distribution(self, choices: Any) -> Distribution:
        """The distribution at each step of a batch, from the batch's `choices`."""
        raise NotImplementedError

    def log_prob(self, choices: Any, actions: Any) -> Tensor:
        """log μ(a|x) of each step, as doubles on the CPU. Its gradient is the score."""
        return self.distribution(choices).log_prob(torch.as_tensor(actions)).cpu().double()

    def trained_parameters(self) -> list[nn.Parameter]:
        return [each for each in self.parameters() if each.requires_grad]

    def flat_parameters(self) -> Tensor:
        """θ as one vector, with its gradient."""
        return nn.utils.parameters_to_vector(self.trained_parameters()).cpu()

    @property
    def theta_array(self) -> Floats:
        """θ, to be read. `set_theta` changes it."""
        return self.flat_parameters().detach().numpy()

    @torch.no_grad()
    def set_theta(self, theta: Floats) -> None:
        parameters = self.trained_parameters()
        parts = torch.tensor(theta).ravel().split([each.numel() for each in parameters])
        for parameter, part in zip(parameters, parts, strict=True):
            parameter.copy_(part.view_as(parameter))

    def remove_noise(self, bounds: tuple[float, float] = NO_BOUNDS) -> bool:
        """Always take the likeliest action, as nearly as `bounds` on θ allow, if that can be done.

        Returns whether it could.
        """
        return False

    def restore_noise(self) -> None:
        """Let a policy that was saved without its noise explore again, or it could not learn."""
