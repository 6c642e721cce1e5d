import numpy as np
import pytest
import torch
from torch import nn

import rlrisk
from tests.helpers import assert_unbiased

CURVATURE = torch.tensor([[2.0, 0.5, 0.0], [0.5, -1.0, 1.0], [0.0, 1.0, 3.0]], dtype=torch.float64)
POINT = torch.tensor([0.3, -0.2, 0.5], dtype=torch.float64)


@pytest.fixture
def module():
    layer = nn.Linear(2, 1).double()
    nn.utils.vector_to_parameters(POINT.clone(), layer.parameters())
    return layer


def quadratic(layer):
    x = nn.utils.parameters_to_vector(layer.parameters())
    return x @ CURVATURE @ x / 2


def noisy(seed):
    random = np.random.default_rng(seed)
    return lambda layer: quadratic(layer).item() + 0.05 * random.normal()


@pytest.mark.parametrize("form", ["two-sided", "one-sided", "one-simulation"])
@pytest.mark.parametrize("method", ["spsa", "sf"])
@pytest.mark.parametrize("hadamard", [False, True])
@pytest.mark.quick_sample("False-sf-one-simulation")
def test_gradient_and_hessian_of_a_noisy_quadratic(module, method, form, hadamard):
    options = {
        "method": method,
        "form": form,
        "size": 0.5,
        "perturbations": 320 if hadamard and method == "sf" else 96,
        "hadamard": hadamard,
    }
    for estimate, truth in (
        (rlrisk.estimate_gradient, CURVATURE @ POINT),
        (rlrisk.estimate_hessian, CURVATURE.ravel()),
    ):
        samples = [estimate(noisy(n), module, seed=n, **options).ravel() for n in range(30)]
        assert_unbiased(samples, truth)


def test_one_hadamard_cycle_gives_the_exact_gradient(module):
    gradient = rlrisk.estimate_gradient(quadratic, module, perturbations=4, hadamard=True)
    torch.testing.assert_close(gradient, CURVATURE @ POINT)


def test_the_module_is_restored_even_after_an_error(module):
    with pytest.raises(ZeroDivisionError):
        rlrisk.estimate_gradient(lambda _: 1 / 0, module)
    assert torch.equal(nn.utils.parameters_to_vector(module.parameters()), POINT)


def test_frozen_parameters_are_left_out(module):
    module.bias.requires_grad_(False)
    gradient = rlrisk.estimate_gradient(quadratic, module, perturbations=4, hadamard=True)
    torch.testing.assert_close(gradient, (CURVATURE @ POINT)[:2])


def test_a_module_too_large_for_a_hessian_is_refused():
    with pytest.raises(rlrisk.RlriskError, match=r"930 parameters.*first-order"):
        rlrisk.estimate_hessian(lambda _: 0.0, nn.Linear(30, 30))
