"""The built-in network's passes on the CPU, as one torch operation.

For small layers torch spends longer on dispatch than on arithmetic, and its tanh is up to ten
times slower than NumPy's. The gradient is tested against autograd's.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from rlrisk.arrays import Singles
from rlrisk.compiled.kernel import BOOL, SINGLES, SINGLES_2D, VOID, kernel
from rlrisk.models.networks import Mlp

Layers = list[tuple[Singles, Singles]]
# Rows whose activations stay in the processor's cache.
BLOCK = 512


@kernel(VOID(SINGLES_2D, SINGLES))
def _add_to_rows(rows: Singles, bias: Singles) -> None:
    for row in range(len(rows)):
        for column in range(len(bias)):
            rows[row, column] += bias[column]


@kernel(VOID(SINGLES_2D, SINGLES_2D, BOOL, SINGLES))
def _through_activation(gradients: Singles, active: Singles, is_tanh: bool, sums: Singles) -> None:
    """Take gradients back through a layer's activation, and add up each column."""
    one = np.float32(1.0)
    for row in range(len(gradients)):
        for column in range(len(sums)):
            value = active[row, column]
            gradient = gradients[row, column] * (
                one - value * value if is_tanh else one * (value > 0)
            )
            gradients[row, column] = gradient
            sums[column] += gradient


class Perceptron:
    """Parameters come as one vector, in the order of the module's parameters."""

    def __init__(self, module: Mlp) -> None:
        self.shapes = [
            tuple(layer.weight.shape) for layer in module if isinstance(layer, nn.Linear)
        ]
        self.is_tanh = any(isinstance(layer, nn.Tanh) for layer in module)

    def __call__(self, inputs: Tensor, *weights: Tensor) -> Tensor:
        return _Passes.apply(self, inputs, torch.is_grad_enabled(), *weights)

    def layers(self, weights: Singles) -> Layers:
        layers, first = [], 0
        for outputs, inputs in self.shapes:
            middle = first + outputs * inputs
            matrix = weights[first:middle].reshape(outputs, inputs)
            layers.append((matrix, weights[middle : (first := middle + outputs)]))
        return layers

    def activations(self, layers: Layers, inputs: Singles) -> list[Singles]:
        """From the inputs to the outputs."""
        found = [inputs]
        for number, (matrix, bias) in enumerate(layers, start=1):
            found.append(rows := np.dot(found[-1], matrix.T))
            _add_to_rows(rows, bias)
            if number < len(layers):
                np.tanh(rows, out=rows) if self.is_tanh else np.maximum(rows, 0, out=rows)
        return found

    def add_gradient(
        self, layers: Layers, activations: list[Singles], gradients: Singles, gradient: Layers
    ) -> Singles:
        """From the loss's `gradients` in the outputs. Give those in the first layer's outputs."""
        gradient[-1][1][:] += np.dot(np.ones(len(gradients), np.float32), gradients)
        for number in reversed(range(len(layers))):
            gradient[number][0][:] += np.dot(gradients.T, activations[number])
            if number:
                gradients = np.dot(gradients, layers[number][0])
                _through_activation(
                    gradients, activations[number], self.is_tanh, gradient[number - 1][1]
                )
        return gradients


def perceptron_of(module: nn.Module, device: torch.device) -> Perceptron | None:
    """Users' modules and other devices are left to torch."""
    return Perceptron(module) if isinstance(module, Mlp) and device.type == "cpu" else None


class _Passes(torch.autograd.Function):
    @staticmethod
    def forward(
        context: Any, net: Perceptron, inputs: Tensor, keep: bool, *weights: Tensor
    ) -> Tensor:
        vector = np.concatenate([each.detach().numpy() for each in weights], axis=None)
        rows, layers, kept = inputs.detach().numpy(), net.layers(vector), []
        outputs = np.empty((len(rows), net.shapes[-1][0]), np.float32)
        for first in range(0, len(rows), BLOCK):
            activations = net.activations(layers, rows[first : first + BLOCK])
            outputs[first : first + BLOCK] = activations.pop()
            kept += [activations] * keep
        context.kept = net, layers, kept, [each.shape for each in weights]
        return torch.from_numpy(outputs)

    @staticmethod
    def backward(context: Any, upstream: Tensor) -> Any:
        net, layers, kept, shapes = context.kept
        sizes, gradients = [shape.numel() for shape in shapes], upstream.contiguous().numpy()
        gradient = net.layers(vector := np.zeros(sum(sizes), np.float32))
        firsts = [
            net.add_gradient(layers, activations, gradients[number * BLOCK :][:BLOCK], gradient)
            for number, activations in enumerate(kept)
        ]
        of_inputs = None
        if context.needs_input_grad[1]:
            of_inputs = torch.from_numpy(np.dot(np.concatenate(firsts), layers[0][0]))
        parts = zip(torch.from_numpy(vector).split(sizes), shapes, strict=True)
        return None, of_inputs, None, *(part.view(shape) for part, shape in parts)
