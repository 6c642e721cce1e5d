"""Makers of the torch modules inside a neural policy and its critic."""

from collections.abc import Callable, Sequence
from itertools import count, pairwise
from typing import Any

import torch
from torch import Tensor, nn

from rlrisk.errors import RlriskError

# A small last layer makes the first policy nearly uniform.
LAST_GAIN = 0.01

Maker = Callable[[int, int], nn.Module]
"""From the numbers of inputs and outputs."""


class Tanh(nn.Tanh):
    """tanh x = 2σ(2x) − 1. On some processors torch's own takes ten times as long as its σ."""

    def forward(self, input: Tensor) -> Tensor:
        return torch.sigmoid(input + input).mul(2).sub_(1)


ACTIVATIONS = {"tanh": Tanh, "relu": nn.ReLU}


class Mlp(nn.Sequential):
    """Linear layers with one kind of activation between them."""

    def largest_last_weight(self) -> float:
        return max(each.abs().max().item() for each in self[-1].parameters())

    @torch.no_grad()
    def scale_outputs(self, factor: float) -> None:
        for each in self[-1].parameters():
            each.mul_(factor)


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
    """The maker with first parameters that follow from `seed`, leaving torch's generator alone.

    Each module that it makes gets the next seed.
    """
    seeds = count(seed)

    def make(inputs: int, outputs: int) -> nn.Module:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(next(seeds))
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
    if not _rows_are_independent(module, inputs):
        raise RlriskError(
            f"{name}: the module's output for a row must depend on that row alone, since a batch's "
            "rows are unrelated states. Remove whatever mixes rows, remembers earlier calls or "
            "draws noise, such as an LSTM, attention across rows or a batch's statistics. Give a "
            "policy its memory in the observation, say with Gymnasium's FrameStackObservation."
        )
    return module


@torch.no_grad()
def _rows_are_independent(module: nn.Module, inputs: int) -> bool:
    """Whether some rows keep their outputs when they come in another order and in other batches."""
    generator = torch.Generator().manual_seed(0)
    rows = torch.rand(8, inputs, generator=generator, dtype=torch.float32)
    # A layer that starts at zero would hide the layers before it until it is trained.
    zeros = [each for each in module.parameters() if each.requires_grad and not each.any()]
    for each in zeros:
        each.uniform_(-0.1, 0.1, generator=generator)
    try:
        together = module(rows.clone()).clone()
        apart = torch.cat([module(part).clone() for part in rows.flip(0).split([3, 5])]).flip(0)
    except (RuntimeError, ValueError):  # It only takes batches of the size that it first met.
        return False
    finally:
        for each in zeros:
            each.zero_()
    rounding = 1e-4 * float(together.nan_to_num().abs().max()) + 1e-7
    return torch.allclose(apart, together, rtol=0, atol=rounding, equal_nan=True)


def load_if_alike(module: nn.Module, state: dict[str, Any]) -> bool:
    """Load another module's `state_dict` if it has the same form, and say whether it has."""
    ours, theirs = ({k: v.shape for k, v in each.items()} for each in (module.state_dict(), state))
    if ours == theirs:
        module.load_state_dict(state)
    return ours == theirs


def checked_device(name: str) -> torch.device:
    try:
        return torch.zeros(1, device=name).cpu().new_zeros(0, device=name).device
    except (RuntimeError, AssertionError, ImportError) as error:
        reason = str(error).partition("\n")[0][:200]
        raise RlriskError(f"device '{name}' cannot be used: {reason}. Use device: cpu.") from None
