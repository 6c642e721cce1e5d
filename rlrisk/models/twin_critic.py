"""Two networks that each learn the action values of every statistic."""

from collections.abc import Callable
from copy import deepcopy
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn.functional import mse_loss

from rlrisk.models.encoder import Moments
from rlrisk.models.network_critic import TARGETS_RENEWED, critic_encoder
from rlrisk.models.networks import Maker, Mlp, checked_network, mlp
from rlrisk.models.seen import Seen
from rlrisk.models.task import Task

RELU_MLP = partial(mlp, activation="relu")


class TwinCritic(nn.Module):
    """Action values as [twin, output, ..., row].

    `of_actions` and `of_choices` come from running averages of the twins' parameters, which are the
    target networks.

    Real actions are inputs. For choices, a value is the state's plus one term for each head's
    choice, as in Sunehag and others' value decomposition (2017), so that many heads stay cheap.

    Args:
        task: From `make_task`.
        network: Makes each twin from the numbers of inputs and outputs. By default it has two relu
            layers of 64.
        with_variance: Whether the objective or a limit needs the variance.
        normalise, accumulated, device: As for `NetworkCritic`.
    """

    def __init__(
        self,
        task: Task,
        network: Maker = RELU_MLP,
        *,
        with_variance: bool = True,
        normalise: bool = True,
        accumulated: bool = False,
        device: torch.device | str = "cpu",
    ) -> None:
        super().__init__()
        spaces, outputs = task.environment.spaces, task.criterion.statistics - (not with_variance)
        self.encoder, self.targets = critic_encoder(task, normalise, accumulated), Moments(outputs)
        self.with_variance, self.device = with_variance, torch.device(device)
        self.heads, self.slots = spaces.heads, spaces.slots
        self.shape = outputs, 1 + self.heads * self.slots
        widths = self.encoder.width + self.heads * spaces.continuous, outputs * self.shape[1]
        twins = (_ending_linear(checked_network(network, *widths), widths[1]) for _ in range(2))
        self.twins = nn.ModuleList(twins).to(device)
        self.averaged = deepcopy(self.twins).requires_grad_(False)

    def inputs(self, seen: Seen) -> Tensor:
        """Encode some steps once, for the several passes that a round makes over them."""
        observation, context, _ = seen.inputs()
        return self.encoder(observation, context)

    def _terms(self, inputs: Tensor) -> Tensor:
        """[twin, output, term, row]: torch is slow along a short last axis."""
        found = [twin(inputs.to(self.device)).T for twin in self.averaged]
        return torch.stack(found).cpu().unflatten(1, self.shape)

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
        seen, counted = self._with_actions(inputs, actions), self._counted(actions)[:, None]
        columns = (seen, counted, self._standardised(targets).T.contiguous())
        minibatches = zip(*(each.to(self.device).split(rows) for each in columns), strict=True)
        for some_inputs, terms_taken, wanted in minibatches:
            terms = torch.stack([twin(some_inputs) for twin in self.twins]).unflatten(2, self.shape)
            values = (terms * terms_taken).sum(3)
            mse_loss(values, wanted.expand_as(values)).backward()
            step()
        errors = (values.detach() - wanted).square().mean((0, 1)).sqrt().cpu()
        return (errors * self.targets.scale).tolist()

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
        moments.absorb(targets.T, TARGETS_RENEWED)
        for twin in () if is_first else (*self.twins, *self.averaged):
            *_, weight, bias = twin.parameters()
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
