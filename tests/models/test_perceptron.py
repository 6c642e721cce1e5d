"""The network's compiled parts, held to torch's own."""

from functools import partial

import numpy as np
import pytest
import torch
from gymnasium import spaces

from rlrisk.models.encoder import Encoder
from rlrisk.models.network_policy import PackedNetworkPolicy
from rlrisk.models.networks import mlp
from rlrisk.models.perceptron import BLOCK, LARGE_BLOCK, Perceptron, blocks, torch_trainer
from rlrisk.models.task import Task
from rlrisk.objectives.criteria import Criterion
from rlrisk.problems.spaces import describe
from rlrisk.problems.vector_env import Environment

MIXED = spaces.Tuple([spaces.Discrete(3, start=2), spaces.Box(-np.inf, np.inf, (2,))])


def raw_rows(count):
    random = np.random.default_rng(0)
    reals = 1e9 + random.standard_cauchy((count, 2))
    return np.c_[random.integers(2, 5, count), reals, random.normal(size=(count, 2))]


@pytest.mark.parametrize("rows", [1, LARGE_BLOCK + 3])
@pytest.mark.parametrize(
    "activation, hidden", [("tanh", [9, 20]), ("relu", [7]), ("tanh", []), ("relu", [64, 150])]
)
def test_outputs_and_gradients_are_autograds(activation, hidden, rows):
    module, random = mlp(5, 3, hidden, activation), torch.Generator()
    weights = [
        each.requires_grad_(False).normal_(0, each.shape[-1] ** -0.5, generator=random)
        for each in module.parameters()
    ]
    module.requires_grad_()
    inputs, upstream = (torch.randn(rows, width, generator=random) for width in (5, 3))
    inputs.requires_grad_()
    perceptron, close = (
        Perceptron(module),
        partial(torch.testing.assert_close, rtol=1e-4, atol=1e-4),
    )
    found, expected = (
        (outputs, torch.autograd.grad(outputs, [inputs, *weights], upstream))
        for outputs in (perceptron(inputs, *weights), module(inputs))
    )
    close(found, expected)
    with torch.no_grad():
        close(perceptron(inputs, *weights), expected[0])
    for passes in (perceptron.trainer(weights), torch_trainer(module, "cpu")):
        module.zero_grad()
        for block, _ in blocks(np.arange(rows)):
            outputs, back = passes(inputs.detach().numpy()[block])
            close(torch.tensor(outputs), expected[0][block])
            back(upstream.numpy()[block])
        close([weight.grad for weight in weights], expected[1][1:])


@torch.no_grad()
def test_tanh_is_as_exact_as_float32_and_hides_no_nan():
    values = np.r_[np.linspace(-12, 12, 100_001), 1e-20, 1e30, -np.inf, np.nan].astype(np.float32)
    one, zero = torch.ones(1, 1), torch.zeros(1)
    found = Perceptron(mlp(1, 1, [1]))(torch.tensor(values)[:, None], one, zero, one, zero)
    np.testing.assert_allclose(found.ravel(), np.tanh(values.astype(float)), rtol=5e-7)


@torch.no_grad()
def test_a_row_has_the_same_outputs_among_few_as_among_many():
    module = mlp(5, 3, [80, 20])
    inputs = torch.randn(3 * BLOCK + 1, 5, generator=torch.Generator())
    outputs = Perceptron(module)
    few = [outputs(part, *module.parameters()) for part in inputs.split(11)]
    assert torch.equal(torch.cat(few), outputs(inputs, *module.parameters()))


@pytest.mark.parametrize("normalise", [True, False])
def test_the_compiled_encoder_is_the_exported_one(normalise):
    encoder = Encoder(describe(MIXED, spaces.Discrete(2), "test"), normalise, False, True)
    rows = raw_rows(500)
    encoder.absorb(rows[:20])
    encoder.absorb(rows[20:50])
    np.testing.assert_allclose(encoder.moments.variance, rows[:50, [1, 2, 4]].var(0), rtol=1e-5)
    torch.testing.assert_close(encoder.inputs(rows, "cpu"), encoder(torch.from_numpy(rows)))


@pytest.mark.parametrize("actions", [spaces.MultiDiscrete([2, 3]), spaces.Box(-1, 1, (2,))])
def test_a_policy_acts_and_learns_with_the_outputs_of_its_torch_module(actions):
    described, rows = describe(MIXED, actions, "test"), raw_rows(6)
    task = Task(Environment("test", described, None, 1), Criterion("finite-horizon", horizon=2))
    policy = PackedNetworkPolicy(task)
    (encoder := policy.encoder).absorb(rows)
    policy.theta_array[:] = np.random.default_rng(0).normal(0, 0.2, policy.theta_array.shape)
    acted, inputs = policy.acting(policy.theta_array[None])(rows, None), encoder.inputs(rows, "cpu")
    np.testing.assert_allclose(acted, policy.network(inputs), atol=1e-5)
    np.testing.assert_allclose(acted, policy(inputs).detach(), atol=1e-5)
