"""Makers of the torch modules inside a neural policy and its critic."""

from collections.abc import Callable
from itertools import pairwise

import torch
from torch import nn

from rlrisk.config.networks import NetworkSettings
from rlrisk.config.references import resolve
from rlrisk.errors import RlriskError

ACTIVATIONS = {"tanh": nn.Tanh, "relu": nn.ReLU}
# Small last weights make the first policy nearly uniform.
LAST_GAIN = 0.01

Maker = Callable[[int, int], nn.Module]
"""From the numbers of inputs and outputs."""


class Mlp(nn.Sequential):
    """Linear layers with one kind of activation between them."""


def network_maker(settings: NetworkSettings, key: str, folder: str | None, seed: int) -> Maker:
    """`key` is the setting that may name the user's own module."""

    def make(inputs: int, outputs: int) -> nn.Module:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            if reference := getattr(settings, key):
                maker = resolve(reference, f"policy.{key}", folder)
                return _own(maker, inputs, outputs, f"policy.{key}")
            return _mlp([inputs, *settings.hidden, outputs], ACTIVATIONS[settings.activation])

    return make


def _mlp(widths: list[int], activation: type[nn.Module]) -> nn.Module:
    layers: list[nn.Module] = []
    for number, shape in enumerate(pairwise(widths), start=2):
        layer = nn.Linear(*shape, dtype=torch.float32)
        nn.init.orthogonal_(layer.weight, LAST_GAIN if number == len(widths) else 2**0.5)
        nn.init.zeros_(layer.bias)
        layers += [layer, activation()]
    return Mlp(*layers[:-1])


def _own(maker: Maker, inputs: int, outputs: int, key: str) -> nn.Module:
    """Left in evaluation mode: dropout would make the saved policy differ from the trained one."""
    rule = f"{key}({inputs}, {outputs}) must give a torch module from {inputs} to {outputs} columns"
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
