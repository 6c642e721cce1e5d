"""A policy that is a torch network, with all its weights in the one vector θ."""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.func import functional_call, vmap

from rlrisk.arrays import Bools, Floats, Ints
from rlrisk.models.distributions import Categorical, Gaussian
from rlrisk.models.encoder import Encoder
from rlrisk.models.networks import Maker
from rlrisk.models.perceptron import perceptron_of
from rlrisk.models.policy import NEVER
from rlrisk.problems.spaces import Spaces

FIRST_LOG_SPREAD = -0.5


class Seen(NamedTuple):
    inputs: Tensor
    masks: Tensor

    def take(self, rows: Ints, steps: int) -> "Seen":
        index = torch.from_numpy(rows).to(self.inputs.device)
        return Seen(self.inputs.index_select(0, index), self.masks.index_select(0, index))


class _WithSpreads(nn.Module):
    def __init__(self, means: nn.Module, heads: int) -> None:
        super().__init__()
        self.means = means
        self.log_spreads = nn.Parameter(torch.full((heads,), FIRST_LOG_SPREAD, dtype=torch.float32))

    def forward(self, inputs: Tensor) -> Tensor:
        return torch.cat([self.means(inputs), self.log_spreads.expand(inputs.shape[0], -1)], 1)


class NetworkPolicy(nn.Module):
    """θ stays on the CPU. The network's own parameters are only a copy to act with."""

    legal: Tensor
    """Where states are listed, the mask last seen in each."""
    masked: Tensor
    """Whether any choice has been masked."""

    def __init__(self, spaces: Spaces, encoder: Encoder, make: Maker, device: torch.device) -> None:
        super().__init__()
        self.spaces, self.encoder, self.device = spaces, encoder, device
        self.distribution = Gaussian() if spaces.continuous else Categorical(spaces.slots)
        network = make(encoder.width, spaces.heads * max(spaces.slots, 1))
        self.network = _WithSpreads(network, spaces.heads) if spaces.continuous else network
        self._perceptron = perceptron_of(network, device)
        # The log-spreads lead θ.
        self._spreads = spaces.heads * spaces.continuous
        trained = {n: each for n, each in self.network.named_parameters() if each.requires_grad}
        self._shapes = {name: each.shape for name, each in trained.items()}
        self.theta = nn.Parameter(torch.cat([each.detach().ravel() for each in trained.values()]))
        self.network.requires_grad_(False).to(device)
        states = spaces.levels[0] * spaces.listed
        self.register_buffer("legal", torch.ones(states, spaces.slots, dtype=torch.bool))
        self.register_buffer("masked", torch.tensor(False))

    @property
    def weights(self) -> Floats:
        return self.theta.detach().numpy()

    def _named(self, thetas: Tensor) -> dict[str, Tensor]:
        parts = thetas.to(self.device).split([size.numel() for size in self._shapes.values()], -1)
        return {
            name: part.view(*thetas.shape[:-1], *shape)
            for (name, shape), part in zip(self._shapes.items(), parts, strict=True)
        }

    def seen(self, rows: Floats, masks: Bools) -> Seen:
        return Seen(self.encoder.inputs(rows, self.device), torch.from_numpy(masks).to(self.device))

    def forward(self, inputs: Tensor) -> Tensor:
        if not self._perceptron:
            return functional_call(self.network, self._named(self.theta), inputs)
        if not self._spreads:
            return self._perceptron(inputs, self.theta)
        means = self._perceptron(inputs, self.theta[self._spreads :])
        return torch.cat([means, self.theta[: self._spreads].expand_as(means)], 1)

    def with_breadth(self, seen: Seen, actions: Any) -> tuple[Tensor, Tensor]:
        taken = torch.from_numpy(actions)
        # Some devices, such as mps, have no float64.
        taken = (taken.float() if self.spaces.continuous else taken).to(self.device)
        log_likelihood, breadth = self.distribution.measure(self(seen.inputs), seen.masks, taken)
        return log_likelihood.cpu(), breadth.cpu()

    def log_likelihood(self, seen: Seen, actions: Any) -> Tensor:
        return self.with_breadth(seen, actions)[0].double()

    def acting(self, thetas: Floats) -> Callable[[Floats, Ints], Floats]:
        """A function from raw rows, and the row of `thetas` that each obeys, to outputs."""
        table = torch.from_numpy(np.array(thetas, np.float32).reshape(len(thetas), -1))
        for name, weights in self._named(table[0]).items():
            self.network.get_parameter(name).copy_(weights)
        encode, perceptron = self.encoder.compiled(), self._perceptron
        if perceptron and len(table) == 1:
            log_spreads, vector = np.split(table[0].numpy(), [self._spreads])
            layers = perceptron.layers(vector)

            def plain_outputs(rows: Floats, _: Ints) -> Floats:
                means = perceptron.activations(layers, encode(rows))[-1]
                found = np.empty((len(rows), means.shape[1] + self._spreads))
                found[:, : means.shape[1]], found[:, means.shape[1] :] = means, log_spreads
                return found

            return plain_outputs
        each_its_own = vmap(lambda named, row: functional_call(self.network, named, row[None])[0])

        @torch.no_grad()
        def outputs(rows: Floats, owners: Ints) -> Floats:
            inputs = torch.from_numpy(encode(rows)).to(self.device)
            if len(table) == 1:
                found = self.network(inputs)
            else:
                found = each_its_own(self._named(table[owners]), inputs)
            return np.ascontiguousarray(found.cpu().numpy(), np.float64)

        return outputs

    @torch.no_grad()
    def behaviour(self, rows: Floats, masks: Bools) -> Floats:
        """Chances as [row, head, slot], or for real actions their means and then log-spreads."""
        seen = self.seen(rows, masks)
        outputs = self(seen.inputs).cpu().double()
        if isinstance(self.distribution, Categorical):
            log_probs = self.distribution.log_chances(outputs, seen.masks.cpu())
            outputs = log_probs.exp().permute(1, 2, 0)
        return outputs.numpy()

    def set_table(self, chances: Floats) -> None:
        """Make a linear policy on listed states take these chances, [state, action]."""
        chances = chances.reshape(self.legal.shape).T
        logits = np.log(chances, out=np.full(chances.shape, NEVER), where=chances > 0)
        self.weights[:] = np.r_[logits.ravel(), np.zeros(len(chances))]

    def get_extra_state(self) -> dict[str, Any]:
        return asdict(self.spaces)

    def set_extra_state(self, state: Any) -> None:
        if state != asdict(self.spaces):
            raise RuntimeError("the spaces differ from those that the policy was trained on")
