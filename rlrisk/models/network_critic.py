"""One network for the critics of all the statistics."""

from collections.abc import Callable

import torch
from numpy.random import default_rng
from torch import Tensor
from torch.nn.functional import mse_loss

from rlrisk.arrays import Floats, minibatch_rows
from rlrisk.models.critic import Critic, Targets
from rlrisk.models.encoder import Encoder, Moments
from rlrisk.models.networks import Maker, checked_network, mlp
from rlrisk.models.seen import Observation, Seen
from rlrisk.models.task import Task

TARGETS_RENEWED = 0.1


def critic_encoder(task: Task, normalise: bool, accumulated: bool) -> Encoder:
    """A critic sees the time and the totals so far wherever its statistics depend on them."""
    criterion = task.criterion
    accumulated |= criterion.tail_of_total
    costs = len(criterion.risky_totals)
    clock = accumulated or costs > 0 or not criterion.cut_has_future
    return Encoder(task.environment.spaces, normalise, clock, accumulated, costs)


class NetworkCritic(Critic):
    """A critic that is any torch network, with one output for each statistic.

    It may know more than the policy: the time, where that matters, and the reward so far, where
    a CVaR is limited. It learns standardised targets, since values grow by orders of magnitude
    as a run goes on.

    Args:
        task: From `make_task`.
        network: A class or function that takes the numbers of inputs and outputs, and gives a
            module from [rows, inputs] to [rows, outputs]. By default two tanh layers of 64.
        normalise: Whether to standardise real inputs by their running moments.
        accumulated: Whether it sees the reward so far in any case.
        outputs: How many values it learns, if not one for each statistic.
        epochs: Passes over each batch.
        minibatches: Steps in each pass.
        device: Where the network runs.
    """

    sees_accumulated = True

    def __init__(
        self,
        task: Task,
        network: Maker = mlp,
        *,
        normalise: bool = True,
        accumulated: bool = False,
        outputs: int | None = None,
        epochs: int = 1,
        minibatches: int = 8,
        device: torch.device | str = "cpu",
    ) -> None:
        super().__init__()
        criterion, self.device = task.criterion, torch.device(device)
        self.encoder = critic_encoder(task, normalise, accumulated)
        outputs = outputs or criterion.statistics
        self.targets, self.epochs, self.minibatches = Moments(outputs), epochs, minibatches
        self.network = checked_network(network, self.encoder.width, outputs).to(device)

    def forward(
        self, observation: Observation, context: Tensor, memory: Tensor | None = None
    ) -> Tensor:
        """[row, statistic], in the units of the standardised targets.

        It is given what the policy was, so `memory` is the policy's. This critic ignores that.
        """
        return self.network(self.encoder(observation, context).to(self.device))

    @torch.no_grad()
    def values(self, states: Seen) -> Floats:
        standardised = self(*states.inputs()).cpu()
        return (self.targets.shift + self.targets.scale * standardised).T.contiguous().numpy()

    def fit(self, targets: Targets, step: Callable[[], None], seed: int) -> None:
        raw, random = torch.from_numpy(targets.values + targets.residuals).T, default_rng(seed)
        self.encoder.absorb(targets.states)
        self.targets.absorb(raw, TARGETS_RENEWED)
        wanted = ((raw - self.targets.shift) / self.targets.scale).float().contiguous().numpy()
        for _ in range(self.epochs):
            for rows in minibatch_rows(len(raw), self.minibatches, random):
                values = self(*targets.states.take(rows).inputs())
                mse_loss(values, torch.from_numpy(wanted.take(rows, 0)).to(self.device)).backward()
                step()
