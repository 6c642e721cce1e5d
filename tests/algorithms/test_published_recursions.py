"""The paper configs against the paper's equations, written out plainly."""

import numpy as np
import pytest
import torch

from rlrisk.config.loading import load_config
from rlrisk.estimators import simultaneous
from rlrisk.models.features import Features
from rlrisk.runs.methods import make_method
from rlrisk.runs.setup import set_up


def training_for(name, overrides):
    setup = set_up(load_config(f"papers/{name}", overrides))
    return setup, make_method(setup)


@pytest.mark.parametrize("offset", [0.0, 0.1])
@pytest.mark.parametrize("problem", ["traffic", "maintenance"])
def test_the_compiled_loop_is_algorithm_2_with_autograd_for_psi(problem, offset):
    overrides = {"problem.name": problem, "policy.offset": offset, "objective.bound": 0.2}
    overrides |= {"algorithm.actor.rate": 0.01}
    setup, training = training_for("rs-ac", overrides)
    learner, policy = training.learner, setup.policy
    v, u = np.zeros((2, *learner.critic.value.shape))
    rho = eta = multiplier = 0.0
    for n in range(1, 41):
        # The same seed and state give the learner this same transition.
        step = setup.sampler.transitions(1, 1, n, learner.state[None].copy())
        log_prob = policy.log_prob(Features(*step.choices), step.actions).sum()
        psi = torch.autograd.grad(log_prob, policy.theta)[0].numpy()
        here, there = np.zeros((2, *v.shape))
        here[step.states.blocks], there[step.last_states.blocks] = (
            step.states[1],
            step.last_states[1],
        )
        reward, fast = step.rewards[0], n**-0.66

        rho, eta = (1 - fast) * rho + fast * reward, (1 - fast) * eta + fast * reward**2
        delta = reward - rho + np.sum(v * (there - here))
        epsilon = reward**2 - eta + np.sum(u * (there - here))
        v, u = v + fast * delta * here, u + fast * epsilon * here
        descent = -delta * psi + multiplier * (epsilon * psi - 2 * rho * delta * psi)
        theta = np.clip(policy.theta_array - 0.01 * n**-0.75 * descent, 0, 10)
        multiplier = np.clip(multiplier + (eta - rho**2 - 0.2) / n, 0, 1000)

        learner.update(1, n)
        np.testing.assert_allclose(policy.theta_array, theta, atol=1e-9)
        assert learner.lagrangian.values == pytest.approx([multiplier])
    assert multiplier > 0
    np.testing.assert_allclose(learner.critic.square.detach(), u, atol=1e-9)


@pytest.mark.parametrize("name", ["rs-spsa-g", "rs-sf-g"])
def test_the_first_order_updates_are_equations_23_to_25(monkeypatch, name):
    drawn = []

    def remembering(*arguments, real=simultaneous.draw_perturbations, **options):
        drawn.append(real(*arguments, **options))
        return drawn[-1]

    monkeypatch.setattr(simultaneous, "draw_perturbations", remembering)
    overrides = {
        "problem.name": "maintenance",
        "objective.bound": 0.5,
        "algorithm.actor.rate": 0.01,
    }
    setup, training = training_for(name, overrides)
    multipliers = [0.0]
    for n in range(1, 21):
        before, multiplier = setup.policy.theta_array.ravel().copy(), multipliers[-1]
        assert training.update().steps == 300
        (v, v_plus), (u, u_plus) = training.learner.estimator.evaluate.memory[:, :, 0, 0]
        delta = drawn[-1].delta[0]
        rise = (1 + 2 * multiplier * v) * (v_plus - v) - multiplier * (u_plus - u)
        along = 1 / delta if name == "rs-spsa-g" else delta
        theta = np.clip(before + 0.01 * n**-0.75 * along / 0.2 * rise, 0, 10)
        multipliers.append(np.clip(multiplier + (u - v**2 - 0.5) / n, 0, 1000))
        np.testing.assert_allclose(setup.policy.theta_array.ravel(), theta, atol=1e-9)
        assert training.learner.lagrangian.values == pytest.approx(multipliers[-1:])
    assert max(multipliers) > 0


@pytest.mark.parametrize("name", ["spsa-g", "rs-sf-n", "ac"])
def test_the_protocol_is_500_iterations(name):
    _, training = training_for(name, {})
    while training.learning:
        training.update()
    assert (training.at.updates, training.check_steps) == (500, 0)
