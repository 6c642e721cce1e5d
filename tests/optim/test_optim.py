from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from rlrisk.optim.newton import NewtonPreconditioner
from rlrisk.optim.optimisers import adam
from rlrisk.optim.projections import box, positive_definite
from rlrisk.optim.schedules import step_size
from rlrisk.runs.timescales import multiplier_of, timescale_of
from rlrisk.settings.algorithms import HessianSettings, MultiplierSettings, TimescaleSettings

PUBLISHED = {"optimiser": "sgd", "schedule": "power", "rate": 1.0}


def test_a_timescale_takes_power_steps_and_projects():
    theta = torch.zeros(2, dtype=torch.float64)
    timescale = timescale_of(TimescaleSettings(**PUBLISHED, exponent=0.75), [theta], [box(0, 10)])
    for _ in range(3):
        theta.grad = torch.tensor([-1.0, -6.0], dtype=torch.float64)
        timescale.step(progress=0.0)
    assert theta.tolist() == pytest.approx([1 + 2**-0.75 + 3**-0.75, 10])


@pytest.mark.parametrize(
    ("schedule", "expected"),
    [("harmonic", [3 / 6, 3 / 9]), ("inverse-square", [3 / 6, 3 / 36]), ("log", [1.0397, 0.9657])],
)
def test_the_surveys_schedules_take_arrays_and_give_plain_numbers(schedule, expected):
    settings = TimescaleSettings(schedule=schedule, rate=3, delay=5)
    assert step_size(settings, np.array([1.0, 4.0]), 0.5) == pytest.approx(expected, abs=1e-4)
    assert type(step_size(settings, 4, 0.5)) is float


def test_the_plain_multiplier_is_equation_25():
    multiplier = multiplier_of(MultiplierSettings(**PUBLISHED, method="plain", maximum=5))
    values = []
    for violation in (3.0, -2.0, 30.0, -100.0):
        multiplier.step(violation, progress=0.0)
        values.append(multiplier.price(violation))
    assert values == [3, 2, 5, 0]


def test_the_penalty_raises_the_weight_outside_the_limit_and_never_turns_it_negative():
    multiplier = multiplier_of(MultiplierSettings(penalty=4))
    multiplier.restart(1.98)
    assert [multiplier.price(e) for e in (0.1, 0.0, -0.9)] == pytest.approx([2.78, 1.98, 0])


@given(arrays(np.float64, (4, 4), elements=st.floats(-100, 100, width=16)))
def test_the_projection_lands_on_positive_definite_matrices_and_stays_there(matrix):
    projected = positive_definite(torch.from_numpy(matrix), 0.1)
    torch.testing.assert_close(projected, projected.T)
    assert torch.linalg.eigvalsh(projected).min() > 0.1 - 1e-9
    torch.testing.assert_close(positive_definite(projected.clone(), 0.1), projected)


def test_the_newton_direction_solves_a_quadratic_but_does_not_mix_in_a_blocked_weight():
    hessian = torch.tensor([[4.0, 1.0], [1.0, 2.0]], dtype=torch.float64)
    newton = NewtonPreconditioner(
        torch.zeros(2), (-1, 1), partial(timescale_of, HessianSettings(**PUBLISHED)), 1e-3
    )
    newton.update(hessian, progress=0.0)
    gradient = hessian @ torch.tensor([1.0, -2.0], dtype=torch.float64)
    assert newton.direction(gradient, torch.tensor([True, True])).tolist() == pytest.approx([1, -2])
    assert newton.direction(gradient, torch.tensor([True, False]))[0] == pytest.approx(0.5)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_adam_takes_torchs_own_steps_and_calls_its_hooks(dtype):
    ours, theirs = (torch.ones(2, 5, dtype=dtype).unbind() for _ in range(2))
    options = {"betas": (0.8, 0.9), "eps": 1e-12, "fused": True}
    optimisers = adam(ours, 0.1, (0.8, 0.9)), torch.optim.AdamW(theirs, 0.1, **options)
    random, calls = torch.Generator(), []
    for number in range(6):
        for mine, other in zip(ours, theirs, strict=True):
            mine.grad = other.grad = torch.randn(5, dtype=dtype, generator=random)
        if number == 4:
            optimisers[0].register_step_post_hook(lambda *_: calls.append(1))
        for optimiser in optimisers:
            optimiser.param_groups[0].update(lr=0.1 / (1 + number), weight_decay=0.3)
            optimiser.step()
    assert all(map(torch.equal, ours, theirs)) and len(calls) == 2
