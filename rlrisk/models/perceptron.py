"""The built-in network's passes on the CPU, as kernels and as one torch operation.

For small layers torch spends longer on dispatch than on arithmetic. The outputs and the gradient
are tested against autograd's.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from rlrisk.arrays import Ints, Singles
from rlrisk.compiled.kernel import BOOL, INT, SINGLES, SINGLES_2D, kernel
from rlrisk.compiled.matrices import LANES, add_product, add_small_product
from rlrisk.compiled.tanh import tanh_in_place
from rlrisk.models.networks import Mlp

Layers = list[tuple[Singles, Singles]]
"""Each layer's matrix and bias."""
Passes = tuple[Singles, Callable[[Singles], None]]
"""Outputs, and a function that adds to the parameters' gradients, given a loss's in those."""

LINEAR, TANH, RELU = range(3)
# Rows whose activations stay in the processor's nearest cache, and in the next.
BLOCK, LARGE_BLOCK = 64, 2048
ZERO, ONE = np.float32(0.0), np.float32(1.0)


@kernel(SINGLES_2D(INT, INT), allocates=True)
def _rows(count: int, width: int) -> Singles:
    """Room for a matrix, widened to whole vectors. A vector that straddles cache lines is slow."""
    width += -width % LANES
    room = np.empty(count * width + LANES, np.float32)
    first = -(np.int64(room.ctypes.data) // 4) % LANES
    return room[first : first + count * width].reshape((count, width))


@kernel(SINGLES_2D(SINGLES_2D, INT), allocates=True)
def _resized(matrix: Singles, width: int) -> Singles:
    """Cut columns off or, to a width of whole vectors, add some of zeros."""
    if matrix.shape[1] == width:
        return matrix
    resized = np.zeros((len(matrix), width), np.float32)
    for column in range(min(width, matrix.shape[1])):
        for row in range(len(matrix)):
            resized[row, column] = matrix[row, column]
    return resized


@kernel(SINGLES_2D(SINGLES_2D, SINGLES), allocates=True)
def _packed(matrix: Singles, bias: Singles) -> Singles:
    """A row for each input, and then the bias."""
    outputs, inputs = matrix.shape
    packed = _rows(inputs + 1, outputs)
    for row in range(inputs + 1):
        for column in range(packed.shape[1]):
            packed[row, column] = ZERO
        for column in range(outputs):
            packed[row, column] = matrix[column, row] if row < inputs else bias[column]
    return packed


@kernel(SINGLES_2D(SINGLES_2D, SINGLES_2D, INT), allocates=True)
def _forward(inputs: Singles, packed: Singles, activation: int) -> Singles:
    outputs, is_small = _rows(len(inputs), packed.shape[1]), len(inputs) <= BLOCK
    for first in range(0, len(inputs), BLOCK):
        block = outputs[first : first + BLOCK]
        if is_small:
            add_small_product(packed[-1:], inputs, packed[:-1], block)
        else:
            add_product(packed[-1:], inputs[first : first + BLOCK], packed[:-1], block)
        values = block.reshape(block.size)
        if activation == TANH:
            tanh_in_place(values, is_small)
        elif activation == RELU:
            for place in range(len(values)):
                values[place] = ZERO if values[place] < ZERO else values[place]
    return outputs


@kernel(SINGLES_2D(SINGLES_2D, SINGLES_2D, SINGLES_2D, INT, SINGLES, BOOL), allocates=True)
def _backward(
    gradients: Singles, inputs: Singles, matrix: Singles, activation: int, own: Singles, on: bool
) -> Singles:
    """From the gradients in a layer's outputs, write those in its matrix and bias to `own`.

    With `on`, give those in its inputs, before the `activation` that made them.
    """
    count, width = matrix.shape
    gradients = _resized(gradients, count + -count % LANES)
    matrix = _resized(matrix, width + -width % LANES * on)
    # The longer side of the matrix goes along the vectors, where the inputs fill them.
    is_upright = count <= width and inputs.shape[1] % LANES == 0
    sums = _rows(count, width) if is_upright else _rows(width, count)
    of_bias, earlier = np.zeros((1, gradients.shape[1]), np.float32), _rows(len(inputs) * on, width)
    zeros, ones = np.zeros((1, earlier.shape[1]), np.float32), np.ones((1, BLOCK), np.float32)
    values = sums.reshape(sums.size)
    for place in range(len(values)):
        values[place] = ZERO
    for first in range(0, len(inputs), BLOCK):
        block, seen = gradients[first : first + BLOCK], inputs[first : first + BLOCK]
        left, right = (block, seen) if is_upright else (seen, block)
        add_product(sums, left.T[: len(sums)], right, sums)
        add_product(of_bias, ones, block, of_bias)
        if on:
            found = earlier[first : first + BLOCK]
            add_product(zeros, block, matrix, found)
            values, active = found.reshape(found.size), seen.reshape(seen.size)
            if activation == TANH:
                for place in range(len(values)):
                    values[place] *= ONE - active[place] * active[place]
            elif activation == RELU:
                for place in range(len(values)):
                    values[place] = values[place] if active[place] > ZERO else ZERO
    for row in range(count):
        for column in range(width):
            own[row * width + column] = sums[row, column] if is_upright else sums[column, row]
        own[count * width + row] = of_bias[0, row]
    return earlier


class Perceptron:
    """The passes of an `Mlp`, with any parameters of its shapes."""

    def __init__(self, module: Mlp) -> None:
        self.shapes = [
            tuple(layer.weight.shape) for layer in module if isinstance(layer, nn.Linear)
        ]
        hidden = TANH if any(isinstance(layer, nn.Tanh) for layer in module) else RELU
        self._made_by = [LINEAR, *[hidden] * (len(self.shapes) - 1), LINEAR]
        self._firsts = np.cumsum([0, *(rows * (1 + width) for rows, width in self.shapes)]).tolist()
        self.size, self.outputs = self._firsts[-1], self.shapes[-1][0]

    def __call__(self, inputs: Tensor, *weights: Tensor) -> Tensor:
        """`weights` are the module's parameters, or one vector of them all."""
        if torch.is_grad_enabled():
            return _Passes.apply(self, inputs, *weights)
        return torch.from_numpy(self.fixed(self.layers(weights))(_array(inputs)))

    def layers(self, weights: Sequence[Tensor]) -> Layers:
        """Views, which follow the weights as those change."""
        arrays = [each.detach().numpy() for each in weights]
        if len(arrays) > 1:
            return list(zip(arrays[::2], arrays[1::2], strict=True))
        parts = (arrays[0][first:] for first in self._firsts)
        return [
            (part[: rows * width].reshape(rows, width), part[rows * width :][:rows])
            for part, (rows, width) in zip(parts, self.shapes, strict=False)
        ]

    def fixed(self, layers: Layers) -> Callable[[Singles], Singles]:
        """The function from inputs to outputs, with the layers as they are now."""
        steps = [(_packed(*each), self._made_by[n]) for n, each in enumerate(layers, start=1)]

        def outputs(rows: Singles) -> Singles:
            if len(rows) > LARGE_BLOCK:
                firsts = range(0, len(rows), LARGE_BLOCK)
                return np.concatenate([outputs(rows[n : n + LARGE_BLOCK]) for n in firsts])
            for packed, activation in steps:
                rows = _forward(rows, packed, activation)
            return _resized(rows, self.outputs)

        return outputs

    def forward(self, layers: Layers, inputs: Singles) -> tuple[Singles, list[Singles]]:
        """Give the outputs, and each layer's inputs."""
        kept = [inputs]
        for number, layer in enumerate(layers, start=1):
            kept.append(_forward(kept[-1], _packed(*layer), self._made_by[number]))
        return _resized(kept.pop(), self.outputs), kept

    def backward(
        self,
        layers: Layers,
        kept: list[Singles],
        gradients: Singles,
        vector: Singles,
        to_inputs: bool = False,
    ) -> Singles:
        """From a loss's gradients in the outputs, write those in the weights to `vector`.

        With `to_inputs`, give those in the inputs.
        """
        for n in reversed(range(len(layers))):
            own, on = vector[self._firsts[n] :], to_inputs or n > 0
            gradients = _backward(gradients, kept[n], layers[n][0], self._made_by[n], own, on)
        return _resized(gradients, self.shapes[0][1]) if to_inputs else gradients

    def trainer(self, weights: Sequence[Tensor], skipped: int = 0) -> Callable[[Singles], Passes]:
        """Passes that leave torch out. The first `skipped` entries of a vector are not ours."""
        layers = self.layers([weights[0].detach()[skipped:], *weights[1:]])
        vector = np.zeros(skipped + self.size, np.float32)
        gradients = _views(vector, [each.shape for each in weights])

        def passes(inputs: Singles) -> Passes:
            outputs, kept = self.forward(layers, inputs)

            def back(upstream: Singles) -> None:
                if weights[0].grad is gradients[0]:
                    self.backward(layers, kept, upstream, more := np.empty(self.size, np.float32))
                    vector[skipped:] += more
                    return
                vector[:skipped] = 0.0
                self.backward(layers, kept, upstream, vector[skipped:])
                for weight, gradient in zip(weights, gradients, strict=True):
                    weight.grad = gradient

            return outputs, back

        return passes


def blocks(rows: Ints) -> Iterator[tuple[Ints, float]]:
    """A minibatch in parts that fit the cache, each with its share. Whole, it is half as fast."""
    for first in range(0, len(rows), LARGE_BLOCK):
        block = rows[first : first + LARGE_BLOCK]
        yield block, len(block) / len(rows)


def perceptron_of(module: nn.Module, device: torch.device) -> Perceptron | None:
    """Users' modules and other devices are left to torch."""
    return Perceptron(module) if isinstance(module, Mlp) and device.type == "cpu" else None


def torch_trainer(
    network: Callable[[Tensor], Tensor], device: torch.device
) -> Callable[[Singles], Passes]:
    """`Perceptron.trainer` for any network."""

    def passes(inputs: Singles) -> Passes:
        outputs = network(torch.from_numpy(inputs).to(device)).cpu()
        return _array(outputs), lambda upstream: outputs.backward(torch.from_numpy(upstream))

    return passes


def _array(tensor: Tensor) -> Singles:
    return np.ascontiguousarray(tensor.detach().numpy())


def _views(vector: Singles, shapes: Sequence[torch.Size]) -> list[Tensor]:
    parts = torch.from_numpy(vector).split_with_sizes([shape.numel() for shape in shapes])
    return [part.view(shape) for part, shape in zip(parts, shapes, strict=True)]


class _Passes(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, net: Perceptron, inputs: Tensor, *weights: Tensor) -> Tensor:
        layers = net.layers(weights)
        outputs, kept = net.forward(layers, _array(inputs))
        context.save_for_backward(*weights)
        context.kept = net, layers, kept
        return torch.from_numpy(outputs)

    @staticmethod
    def backward(context: Any, upstream: Tensor) -> Any:
        net, layers, kept = context.kept
        vector, to_inputs = np.empty(net.size, np.float32), context.needs_input_grad[1]
        of_inputs = net.backward(layers, kept, _array(upstream), vector, to_inputs)
        of_weights = _views(vector, [each.shape for each in context.saved_tensors])
        return None, torch.from_numpy(of_inputs) if to_inputs else None, *of_weights
