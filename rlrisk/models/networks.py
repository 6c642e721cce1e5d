"""Makers of the torch modules inside a neural policy and its critic."""

from collections.abc import Callable, Sequence
from itertools import pairwise

import torch
from torch import nn

from rlrisk.errors import RlriskError

ACTIVATIONS = {"tanh": nn.Tanh, "relu": nn.ReLU}
# A small last layer makes the first policy nearly uniform.
LAST_GAIN = 0.01

Maker = Callable[[int, int], nn.Module]
"""From the numbers of inputs and outputs."""


class Mlp(nn.Sequential):
    """Linear layers with one kind of activation between them."""


def mlp(
    inputs: int, outputs: int, hidden: Sequence[int] = (64, 64), activation: str = "tanh"
) -> nn.Module:
    widths = [inputs, *hidden, outputs]
    layers: list[nn.Module] = []
    for number, shape in enumerate(pairwise(widths), start=2):
        layer = nn.Linear(*shape, dtype=torch.float32)
        nn.init.orthogonal_(layer.weight, LAST_GAIN if number == len(widths) else 2**0.5)
        nn.init.zeros_(layer.bias)
        layers += [layer, ACTIVATIONS[activation]()]
    return Mlp(*layers[:-1])


def seeded(maker: Maker, seed: int, name: str = "network") -> Maker:
    """The maker with first parameters that follow from `seed`, leaving torch's generator alone."""

    def make(inputs: int, outputs: int) -> nn.Module:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            return checked_network(maker, inputs, outputs, name)

    return make


def checked_network(maker: Maker, inputs: int, outputs: int, name: str = "network") -> nn.Module:
    """Make the module and try it. It is left in evaluation mode, since dropout would make the
    saved policy differ from the trained one.
    """
    rule = (
        f"{name}({inputs}, {outputs}) must give a torch module from {inputs} to {outputs} columns"
    )
    try:
        module = maker(inputs, outputs).float().eval()
        shape = module(torch.zeros(3, inputs, dtype=torch.float32)).shape
    except (TypeError, AttributeError, RuntimeError) as error:
        raise RlriskError(f"{rule}: {error}") from None
    if shape != (3, outputs) or not any(each.requires_grad for each in module.parameters()):
        raise RlriskError(f"{rule}, with weights to train. Three rows gave {list(shape)}.")
    return module


def checked_device(name: str) -> torch.device:
    try:
        return torch.zeros(1, device=name).cpu().new_zeros(0, device=name).device
    except (RuntimeError, AssertionError, ImportError) as error:
        reason = str(error).partition("\n")[0][:200]
        raise RlriskError(f"device '{name}' cannot be used: {reason}. Use device: cpu.") from None
