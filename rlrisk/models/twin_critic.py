"""Two networks that each learn the action values of every statistic."""

from collections.abc import Callable, Sequence
from copy import deepcopy

import numpy as np
import torch
from torch import Tensor, nn

from rlrisk.arrays import Singles
from rlrisk.models.encoder import Encoder, Moments
from rlrisk.models.networks import Maker, Mlp
from rlrisk.models.perceptron import Passes, perceptron_of, torch_trainer
from rlrisk.problems.spaces import Spaces

TARGETS_RENEWED = 0.1


class TwinCritic(nn.Module):
    """Action values as [twin, output, ..., row].

    `of_actions` and `of_choices` come from running averages of the twins' parameters, which are the
    target networks.

    Real actions are inputs. For choices, a value is the state's plus one term for each head's
    choice, as in Sunehag and others' value decomposition (2017), so that many heads stay cheap.

    Args:
        encoder: Of the states.
        spaces: The problem's.
        networks: They make the two twins, from the numbers of inputs and outputs.
        outputs: How many statistics it learns.
        device: Where the networks run.
    """

    def __init__(
        self,
        encoder: Encoder,
        spaces: Spaces,
        networks: Sequence[Maker],
        outputs: int,
        device: torch.device,
    ) -> None:
        super().__init__()
        self.encoder, self.targets, self.device = encoder, Moments(outputs), device
        self.heads, self.slots = spaces.heads, spaces.slots
        self.shape = outputs, 1 + self.heads * self.slots
        widths = encoder.width + self.heads * spaces.continuous, outputs * self.shape[1]
        self.twins = nn.ModuleList(_ending_linear(each(*widths), widths[1]) for each in networks)
        self.twins.to(device)
        self.averaged = deepcopy(self.twins).requires_grad_(False)
        self._perceptron = perceptron_of(self.twins[0], device)
        self._layers = {each: tuple(each.parameters()) for each in (*self.twins, *self.averaged)}

    def _terms(self, inputs: Tensor) -> Tensor:
        """[twin, output, term, row]: torch is slow along a short last axis."""
        if self._perceptron:
            found = [self._perceptron(inputs, *self._layers[twin]).T for twin in self.averaged]
        else:
            found = [twin(inputs.to(self.device)).cpu().T for twin in self.averaged]
        return torch.stack(found).unflatten(1, self.shape)

    def _counted(self, actions: Tensor) -> Tensor:
        """[row, term]: 1 for the state's term and for each of the choices taken."""
        counted = torch.zeros(len(actions), self.shape[1], dtype=torch.float32)
        counted[:, 0] = 1.0
        if self.slots:
            counted.scatter_(1, 1 + actions + self.slots * torch.arange(self.heads), 1.0)
        return counted

    def _with_actions(self, inputs: Tensor, actions: Tensor) -> Tensor:
        return inputs if self.slots else torch.cat([inputs, actions], 1)

    def fit(
        self, inputs: Tensor, actions: Tensor, targets: Tensor, rows: int, step: Callable[[], None]
    ) -> list[float]:
        """Regress both twins on `targets`, [output, row], with a `step` for each so many `rows`.

        Gives the size of each output's errors at the last step.
        """
        wanted, counted = self._standardised(targets).T.numpy(), self._counted(actions).numpy()
        seen, trainers = self._with_actions(inputs, actions).numpy(), self._trainers()
        for first in range(0, len(seen), rows):
            part, errors = slice(first, first + rows), []
            for passes in trainers:
                outputs, back = passes(seen[part])
                terms = outputs.reshape(-1, *self.shape)
                errors.append(np.einsum("rot,rt->ro", terms, counted[part]) - wanted[part])
                # The gradient of the mean squared error over both twins.
                of_terms = np.einsum("ro,rt->rot", errors[-1] / errors[-1].size, counted[part])
                back(np.ascontiguousarray(of_terms.reshape(outputs.shape)))
            step()
        return (np.sqrt(np.mean(np.square(errors), (0, 1))) * self.targets.scale.numpy()).tolist()

    def _trainers(self) -> list[Callable[[Singles], Passes]]:
        if self._perceptron:
            return [self._perceptron.trainer(self._layers[twin]) for twin in self.twins]
        return [torch_trainer(twin, self.device) for twin in self.twins]

    def of_actions(self, inputs: Tensor, actions: Tensor) -> Tensor:
        """[twin, output, 1, 1, row]."""
        terms = self._terms(self._with_actions(inputs, actions))
        if self.slots:
            terms = (terms * self._counted(actions).T).sum(2, keepdim=True)
        return self._in_units(terms[:, :, None])

    def of_choices(self, inputs: Tensor, probs: Tensor) -> Tensor:
        """[twin, output, head, slot, row]: one head takes the slot, and the rest follow `probs`."""
        terms = self._terms(inputs)
        own = terms[:, :, 1:].unflatten(2, (self.heads, self.slots))
        if self.heads > 1:
            expected = (own * probs).sum(3, keepdim=True)
            own = own + (expected.sum(2, keepdim=True) - expected)
        return self._in_units(terms[:, :, :1, None] + own)

    @torch.no_grad()
    def average(self, share: float) -> None:
        """Move the averaged twins this share of the way to the trained ones."""
        for mean, each in zip(self.averaged.parameters(), self.twins.parameters(), strict=True):
            mean.lerp_(each, share)

    def _in_units(self, values: Tensor) -> Tensor:
        shift, scale = self.targets.shift, self.targets.scale
        return shift.view(-1, 1, 1, 1) + scale.view(-1, 1, 1, 1) * values

    @torch.no_grad()
    def _standardised(self, targets: Tensor) -> Tensor:
        """Adapt the units to these targets, [output, row], and give them in the new ones.

        No value changes. That is PopArt, from van Hasselt and others' "Learning Values Across Many
        Orders of Magnitude" (2016).
        """
        moments, is_first = self.targets, not self.targets.count
        shift, scale = moments.shift.clone(), moments.scale.clone()
        moments.absorb(targets.T.numpy(), np.arange(len(shift)), TARGETS_RENEWED)
        for *_, weight, bias in () if is_first else self._layers.values():
            ratio = (scale / moments.scale).float().to(self.device)[:, None]
            weight.view(len(shift), -1).mul_(ratio)
            terms = bias.view(self.shape).mul_(ratio)
            terms[:, 0] += ((shift - moments.shift) / moments.scale).float().to(self.device)
        return ((targets - moments.shift[:, None]) / moments.scale[:, None]).float()


def _ending_linear(network: nn.Module, width: int) -> nn.Module:
    """PopArt rewrites the last layer, so a user's module gets one more, at first the identity."""
    if isinstance(network, Mlp):
        return network
    last = nn.utils.skip_init(nn.Linear, width, width, dtype=torch.float32)
    nn.init.eye_(last.weight)
    nn.init.zeros_(last.bias)
    return nn.Sequential(network, last)
