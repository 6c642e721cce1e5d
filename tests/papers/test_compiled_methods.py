"""What `phantom` and the weighted-cost methods owe a run directory."""

import io

import pytest
import torch

import rlrisk
from benchmarks.judging import prepared, trained
from benchmarks.phantom_paper import LIMITED
from benchmarks.weighted_cost_paper import PARKING, SCHEMES

RUNS = {name: (PARKING, {"algorithm": name}) for name in SCHEMES} | {
    "marbach": ("papers/two-timescale", {}),
    "frozen": (LIMITED, {"algorithm.average": "window", "problem.switch": 20_000}),
    "doeblin": (LIMITED, {"algorithm.estimator": "doeblin", "algorithm.handler": "multiplier"}),
    "score": (LIMITED, {"algorithm.estimator": "score", "algorithm.handler": "projected"}),
    "exact": (LIMITED, {"algorithm.estimator": "exact"}),
}


@pytest.mark.parametrize("name", RUNS)
def test_a_stopped_run_ends_as_an_unbroken_one(name):
    config, overrides = RUNS[name][0], RUNS[name][1] | {"steps": 30_000}
    setup, method = prepared(config, overrides)
    first = setup.policy.theta_array.copy()
    for stop in (12_345, 25_000, 30_000):
        while method.steps < stop:
            method.update()
        torch.save([setup.policy.state_dict(), method.state_dict()], file := io.BytesIO())
        policy, state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
        setup, method = prepared(config, overrides)
        setup.policy.load_state_dict(policy)
        method.load_state_dict(state)
    method.finish()
    assert 30_000 <= method.steps <= 30_300
    assert (setup.policy.theta_array == trained(config, overrides).policy.theta_array).all()
    assert (setup.policy.theta_array != first).any()


@pytest.mark.parametrize("name", ["two-timescale", "frozen"])
def test_a_finished_run_goes_on_under_a_larger_budget(name, tmp_path):
    config, overrides = RUNS[name]
    short, longer = (
        rlrisk.train(config, tmp_path, overrides=overrides | {"steps": steps}, resume=True).summary
        for steps in (30_000, 1_000_000)
    )
    best = {"two-timescale": 35.8457, "frozen": -44.5295}[name]
    assert longer["steps"] == pytest.approx(1_000_000, rel=0.01)
    assert abs(longer["mean"] - best) < abs(short["mean"] - best)
