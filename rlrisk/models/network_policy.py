"""Policies that are torch networks."""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.func import functional_call, vmap

from rlrisk.arrays import Bools, Floats, Ints, Singles
from rlrisk.models.distributions import Categorical, Gaussian
from rlrisk.models.encoder import Encoder
from rlrisk.models.networks import Maker, Mlp, checked_network, mlp
from rlrisk.models.perceptron import Passes, perceptron_of, torch_trainer
from rlrisk.models.policy import NEVER
from rlrisk.models.task import Task

FIRST_LOG_STD = -0.5
# A policy without noise has this log-deviation, or its logits multiplied by this.
LEAST_LOG_STD, SHARPENING = -20.0, 1000.0
# Training leaves a last layer far below this size. Noise that is given back has this log-deviation.
SHARPENED, RESTORED_LOG_STD = 25.0, -1.5

Acting = Callable[[Floats, Ints], Floats]
"""From raw rows, and the row of θ that each obeys, to the network's outputs."""


class Seen(NamedTuple):
    inputs: Tensor
    masks: Tensor

    def take(self, rows: Ints, steps: int) -> "Seen":
        index = torch.from_numpy(rows).to(self.inputs.device)
        return Seen(self.inputs.index_select(0, index), self.masks.index_select(0, index))


class _WithStds(nn.Module):
    def __init__(self, means: nn.Module, heads: int) -> None:
        super().__init__()
        self.means = means
        # Checkpoints know the logarithms of the standard deviations by this name.
        self.log_spreads = nn.Parameter(torch.full((heads,), FIRST_LOG_STD, dtype=torch.float32))

    def forward(self, inputs: Tensor) -> Tensor:
        return torch.cat([self.means(inputs), self.log_spreads.expand(inputs.shape[0], -1)], 1)


class NetworkPolicy(nn.Module):
    """A policy that is any torch network: a masked softmax over choices, or a diagonal Gaussian.

    The network's inputs are the observation's real parts, then the time and the reward so far if
    it sees them, then each discrete part as one-hot. Its outputs are logits, or the means of real
    actions with their bounds at ±1. It is kept as `network`, and its own parameters are trained.

    Args:
        task: From `make_task`.
        network: A class or function that takes the numbers of inputs and outputs, and gives a
            module from [rows, inputs] to [rows, outputs]. By default two tanh layers of 64.
        normalise: Whether to standardise real inputs by their running moments.
        accumulated: Whether it sees the reward so far.
        clock: Whether it sees the time. By default it does where the best policy may need that.
        device: Where the network runs.
    """

    legal: Tensor
    """Where states are listed, the mask last seen in each."""
    masked: Tensor
    """Whether any choice has been masked."""

    def __init__(
        self,
        task: Task,
        network: Maker = mlp,
        *,
        normalise: bool = True,
        accumulated: bool = False,
        clock: bool | None = None,
        device: torch.device | str = "cpu",
    ) -> None:
        super().__init__()
        spaces, criterion = task.environment.spaces, task.criterion.name
        if clock is None:
            clock = criterion == "finite-horizon" or (accumulated and criterion == "discounted")
        self.spaces, self.device = spaces, torch.device(device)
        self.encoder = Encoder(spaces, normalise, clock, accumulated)
        self.distribution = Gaussian() if spaces.continuous else Categorical(spaces.slots)
        made = checked_network(network, self.encoder.width, spaces.heads * max(spaces.slots, 1))
        self.network = (_WithStds(made, spaces.heads) if spaces.continuous else made).to(device)
        trained = ((n, each) for n, each in self.network.named_parameters() if each.requires_grad)
        self._shapes = {name: each.shape for name, each in trained}
        states = spaces.levels[0] * spaces.listed
        self.register_buffer("legal", torch.ones(states, spaces.slots, dtype=torch.bool))
        self.register_buffer("masked", torch.tensor(False))

    def forward(self, inputs: Tensor) -> Tensor:
        """From [rows, inputs] to logits, or to real actions' means and then log-deviations."""
        return self.network(inputs)

    def log_prob(self, seen: Seen, actions: Any) -> Tensor:
        """[step], from a batch's `choices` and `actions`."""
        return self.log_prob_and_barrier(seen, actions)[0].double()

    def log_prob_and_barrier(self, seen: Seen, actions: Any) -> tuple[Tensor, Tensor]:
        return self.measure(self(seen.inputs), seen, actions)

    def measure(self, outputs: Tensor, seen: Seen, actions: Any) -> tuple[Tensor, Tensor]:
        """The same, from the network's outputs."""
        taken = torch.from_numpy(actions)
        # Some devices, such as mps, have no float64.
        taken = (taken.float() if self.spaces.continuous else taken).to(self.device)
        log_probs, log_barrier = self.distribution.measure(outputs, seen.masks, taken)
        return log_probs.cpu(), log_barrier.cpu()

    def probs(self, observations: Any, time: int = 0, accumulated: float = 0.0) -> Floats:
        """`behaviour` in some observations, each flattened to a row of plain numbers.

        For listed states the masks are those last seen, and elsewhere nothing is masked.
        """
        rows = np.reshape(observations, (-1, len(self.spaces.levels))).astype(np.float64)
        masks = np.tile(self.spaces.existing, (len(rows), 1))
        if self.spaces.listed:
            masks = self.legal.numpy()[rows[:, 0].astype(np.int64) - self.spaces.starts[0]]
        return self.behaviour(np.c_[rows, np.tile([time, accumulated], (len(rows), 1))], masks)

    def flat_parameters(self) -> Tensor:
        """θ, with its gradient."""
        return torch.cat([self.network.get_parameter(n).ravel() for n in self._shapes]).cpu()

    @property
    def theta_array(self) -> Floats:
        return self.flat_parameters().detach().numpy()

    def _named(self, thetas: Tensor) -> dict[str, Tensor]:
        parts = thetas.to(self.device).split([size.numel() for size in self._shapes.values()], -1)
        return {
            name: part.view((*thetas.shape[:-1], *shape))
            for (name, shape), part in zip(self._shapes.items(), parts, strict=True)
        }

    def seen(self, rows: Floats, masks: Bools) -> Seen:
        return Seen(self.encoder.inputs(rows, self.device), torch.from_numpy(masks).to(self.device))

    def acting(self, thetas: Floats) -> Acting:
        """Fix some values of θ, and the normaliser, to act with."""
        table = torch.from_numpy(np.array(thetas, np.float32).reshape(len(thetas), -1))
        encode, first = self.encoder.compiled(), self._network_at(table[0])
        each_its_own = vmap(lambda named, row: functional_call(self.network, named, row[None])[0])

        @torch.no_grad()
        def outputs(rows: Floats, owners: Ints) -> Floats:
            inputs = torch.from_numpy(encode(rows)).to(self.device)
            if len(table) == 1:
                found = first(inputs)
            else:
                found = each_its_own(self._named(table[owners]), inputs)
            return np.ascontiguousarray(found.cpu().numpy(), np.float64)

        return outputs

    def _network_at(self, theta: Tensor) -> Callable[[Tensor], Tensor]:
        if torch.equal(theta, self.flat_parameters()):
            return self.network
        return lambda inputs: functional_call(self.network, self._named(theta), inputs)

    @torch.no_grad()
    def behaviour(self, rows: Floats, masks: Bools) -> Floats:
        """Probabilities as [row, head, choice], or real actions' means and log-deviations."""
        seen = self.seen(rows, masks)
        outputs = self(seen.inputs).cpu().double()
        if isinstance(self.distribution, Categorical):
            log_probs = self.distribution.log_probs(outputs, seen.masks.cpu())
            outputs = log_probs.exp().permute(1, 2, 0)
        return outputs.numpy()

    def get_extra_state(self) -> dict[str, Any]:
        return asdict(self.spaces)

    def set_extra_state(self, state: Any) -> None:
        if state != asdict(self.spaces):
            raise RuntimeError("the spaces differ from those that the policy was trained on")


class PackedNetworkPolicy(NetworkPolicy):
    """The same with its parameters in the one vector θ, which a search can set and average.

    θ stays on the CPU. The network's own parameters are only a copy to act with.
    """

    def __init__(self, task: Task, network: Maker = mlp, **options: Any) -> None:
        super().__init__(task, network, **options)
        self.theta = nn.Parameter(super().flat_parameters().detach())
        self.network.requires_grad_(False)
        self._perceptron = perceptron_of(getattr(self.network, "means", self.network), self.device)
        # The log-deviations lead θ.
        self._stds = self.spaces.heads * self.spaces.continuous

    def flat_parameters(self) -> Tensor:
        return self.theta

    def forward(self, inputs: Tensor) -> Tensor:
        if not self._perceptron:
            return functional_call(self.network, self._named(self.theta), inputs)
        if not self._stds:
            return self._perceptron(inputs, self.theta)
        means = self._perceptron(inputs, self.theta[self._stds :])
        return torch.cat([means, self.theta[: self._stds].expand_as(means)], 1)

    @property
    def log_stds(self) -> Singles:
        """Of real actions. For choices there are none."""
        return self.theta.detach().numpy()[: self._stds]

    def _without_stds(self, inputs: Tensor) -> Tensor:
        return self(inputs)[:, : self._stds or None]

    @torch.no_grad()
    def outputs(self, inputs: Singles) -> Singles:
        """Logits, or real actions' means."""
        found = self._without_stds(torch.from_numpy(inputs).to(self.device))
        return np.ascontiguousarray(found.cpu().numpy())

    def trainer(self) -> Callable[[Singles], Passes]:
        """A function that gives `outputs`, and the way back from their gradients to θ's."""
        if self._perceptron:
            return self._perceptron.trainer([self.theta], self._stds)
        return torch_trainer(self._without_stds, self.device)

    def _network_at(self, theta: Tensor) -> Callable[[Tensor], Tensor]:
        for name, values in self._named(theta).items():
            self.network.get_parameter(name).copy_(values)
        return self.network

    def acting(self, thetas: Floats) -> Acting:
        if not (perceptron := self._perceptron) or len(thetas) > 1:
            return super().acting(thetas)
        theta, encode = torch.tensor(thetas, dtype=torch.float32).ravel(), self.encoder.compiled()
        self._network_at(theta)
        log_stds = theta[: self._stds].numpy()
        network = perceptron.fixed(perceptron.layers([theta[self._stds :]]))

        def outputs(rows: Floats, _: Ints) -> Floats:
            means = network(encode(rows))
            found = np.empty((len(rows), means.shape[1] + self._stds))
            found[:, : means.shape[1]], found[:, means.shape[1] :] = means, log_stds
            return found

        return outputs

    def without_noise(self, theta: Floats, bounds: tuple[float, float] = (-1e6, 1e6)) -> Floats:
        """The θ within `bounds` that comes nearest to always taking the likeliest action.

        It is `theta` itself for choices made by a user's module, whose last layer is unknown.
        """
        quiet = theta.copy()
        if self._stds:
            quiet[: self._stds] = max(LEAST_LOG_STD, bounds[0])
        elif isinstance(self.network, Mlp):
            last = self._last_layer(quiet)
            room = min(-bounds[0], bounds[1]) / (float(np.abs(last).max()) or 1.0)
            last *= min(max(room, 1.0), SHARPENING)
        else:
            return theta
        return quiet

    def restore_noise(self) -> None:
        """Let a policy that was saved without its noise explore again, or it could not learn."""
        theta = self.theta_array
        if self._stds:
            theta[: self._stds][theta[: self._stds] <= LEAST_LOG_STD] = RESTORED_LOG_STD
        elif isinstance(self.network, Mlp):
            last = self._last_layer(theta)
            if (size := np.abs(last).max()) > SHARPENED:
                last /= size

    def _last_layer(self, theta: Floats) -> Floats:
        assert isinstance(self.network, Mlp)
        return theta[-sum(each.numel() for each in self.network[-1].parameters()) :]

    def set_table(self, probs: Floats) -> None:
        """Make a linear policy on listed states take these probabilities, [state, action]."""
        probs = probs.reshape(self.legal.shape).T
        logits = np.log(probs, out=np.full(probs.shape, NEVER), where=probs > 0)
        self.theta_array[:] = np.r_[logits.ravel(), np.zeros(len(probs))]
