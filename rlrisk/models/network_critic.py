"""One network for the critics of all the statistics."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from rlrisk.arrays import Floats, minibatch_rows
from rlrisk.models.critic import Critic, Targets
from rlrisk.models.encoder import Encoder, Moments
from rlrisk.models.networks import Maker, checked_network, mlp
from rlrisk.models.perceptron import blocks, perceptron_of, torch_trainer
from rlrisk.models.task import Task

TARGETS_RENEWED = 0.1


def critic_encoder(task: Task, normalise: bool, accumulated: bool) -> Encoder:
    """A critic sees the time and the totals so far wherever its statistics depend on them."""
    criterion = task.criterion
    accumulated |= criterion.tail is not None and criterion.name != "average"
    costs = len(criterion.risky_totals)
    clock = accumulated or costs > 0 or criterion.name in ("episodic", "finite-horizon")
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
        self._perceptron = perceptron_of(self.network, self.device)
        self._layers = tuple(self.network.parameters())

    def forward(self, states: Floats) -> Tensor:
        """[statistic, step], from a batch's `states`."""
        standardised = self._standardised(self.encoder.inputs(states, self.device))
        shift, scale = self.targets.shift[:, None], self.targets.scale[:, None]
        return shift + scale * standardised.cpu().T.contiguous()

    def _standardised(self, inputs: Tensor) -> Tensor:
        return self._perceptron(inputs, *self._layers) if self._perceptron else self.network(inputs)

    @torch.no_grad()
    def values(self, states: Floats) -> Floats:
        return self(states).numpy()

    def fit(self, targets: Targets, step: Callable[[], None], seed: int) -> None:
        states, raw, random = (
            targets.states,
            targets.values + targets.residuals,
            np.random.default_rng(seed),
        )
        self.encoder.absorb(states)
        self.targets.absorb(raw.T, np.arange(len(raw)), TARGETS_RENEWED)
        shift, scale = self.targets.shift.numpy()[:, None], self.targets.scale.numpy()[:, None]
        wanted = np.ascontiguousarray(((raw - shift) / scale).T, np.float32)
        inputs, passes = self.encoder.compiled()(states), torch_trainer(self.network, self.device)
        if self._perceptron:
            passes = self._perceptron.trainer(self._layers)
        for _ in range(self.epochs):
            for rows in minibatch_rows(len(states), self.minibatches, random):
                for block, share in blocks(rows):
                    outputs, back = passes(inputs.take(block, 0))
                    # The gradient of the mean squared error.
                    back((outputs - wanted.take(block, 0)) * (2 * share / outputs.size))
                step()
