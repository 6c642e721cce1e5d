"""Users' own compiled simulators."""

import numpy as np
import pytest
from gymnasium import spaces

import rlrisk
from tests.helpers import ROOT


def start(parameters, state, random):
    state[0] = 0.0


def order_papers(parameters, state, action, random, costs):
    """The newsvendor. With demand uniform on [0, 1], the best order is 1 − price paid."""
    costs[0] = action[0]
    return parameters[0] * action[0] - min(action[0], rlrisk.uniform(random)), True


def newsvendor(price):
    return rlrisk.CompiledSimulator(
        start,
        order_papers,
        state_size=1,
        actions=spaces.Box(0, 1, (1,)),
        parameters=[price],
        costs=["ordered"],
        quantity="cost",
    )


@pytest.mark.quick_sample()
def test_the_newsvendor_orders_the_critical_fractile(tmp_path):
    problem = {"name": "compiled", "factory": newsvendor, "kwargs": {"price": 0.3}}
    run = rlrisk.train({"problem": problem, "criterion": "episodic", "steps": 1e5}, tmp_path)
    assert rlrisk.load_policy(run).probabilities([0])["mean"] == pytest.approx([0.7], abs=0.05)
    assert run.summary["quantity"] == "cost"
    assert run.summary["mean"] == pytest.approx(-(0.7**2) / 2, abs=0.02)


def test_the_worked_example_is_found_beside_its_config(tmp_path):
    config = ROOT / "examples" / "reservoir.yaml"
    run = rlrisk.train(config, tmp_path, overrides={"steps": 1, "problem.kwargs.inflow": 4})
    # Of 4 units a step, a nearly uniform policy releases 1.5 and spills the rest.
    assert run.summary["constraints"]["spilled"]["mean"] == pytest.approx(2.5, abs=0.3)


@pytest.mark.parametrize(
    ("reset", "step", "message"),
    [
        (lambda p, s, r: None, lambda p, s, a, r, c: (0.0, False), "every entry of the state"),
        (start, lambda p, s, a, r, c: (np.random.random(), False), "two results from one seed"),
        (start, lambda p, s, a, r, c: (np.log(s[0]), False), "NaN or an infinity"),
        (start, lambda p, s, a, r, c: (s[1], False), "out of bounds"),
        (start, lambda p, s, a, r, c: 1.0, r"-> \(reward, terminal\)"),
    ],
)
def test_the_checker_names_the_broken_rule(reset, step, message):
    with pytest.raises(rlrisk.RlriskError, match=message):
        rlrisk.check_simulator(rlrisk.CompiledSimulator(reset, step, state_size=1, actions=2))
