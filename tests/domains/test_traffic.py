import numpy as np
import pytest

from rlrisk.config.loading import load_config
from rlrisk.rollouts.measuring import measure
from rlrisk.runs.setup import set_up

MAIN, SIDE = 0, 1


def traffic(criterion="average", **settings):
    return set_up(load_config({"problem": {"name": "traffic"} | settings, "criterion": criterion}))


def stepped(setup, queues, action, timers=None):
    simulator = setup.problem.simulator
    state = np.array([*queues, *(timers or [0] * len(queues))], dtype=float)
    signals, stream = np.zeros(5), np.ones(1, np.uint64)
    simulator.step(simulator.reals, simulator.ints, state, np.array(action), stream, signals)
    named = dict(zip(simulator.signals, signals, strict=True))
    return state[: len(queues)].tolist(), state[len(queues) :].tolist(), named


@pytest.mark.parametrize(
    ("criterion", "cost", "variance"), [("discounted", 50.5, 31.2), ("average", 6.23, 2.29)]
)
@pytest.mark.quick_sample()
def test_theta_of_ones_gives_the_reference_figures(criterion, cost, variance):
    setup = traffic(criterion)
    outcomes = measure(setup.sampler, setup.policy.theta_array, 6_000_000, seed=0).outcomes
    assert -outcomes.mean == pytest.approx(cost, rel=0.005)
    assert outcomes.variance == pytest.approx(variance, rel=0.02)


def test_one_step_by_hand():
    setup = traffic(rows=1, columns=2, main_rate=0, side_rate=0, timer_cap=7)
    queues, timers, signals = stepped(
        setup, [2, 1, 3, 0, 0, 1, 0, 0], [MAIN, MAIN], [5, 5, 7, 7, 0, 0, 1, 1]
    )
    # The eastbound vehicle crosses one junction and no more; one westbound vehicle leaves.
    assert queues == [1, 1, 3, 0, 1, 0, 0, 0]
    assert timers == [0, 0, 7, 7, 0, 0, 2, 2]
    assert signals["reward"] == pytest.approx(-0.5 * (0.6 * 3 + 0.4 * (3 + 18)))
    assert (signals["arrived"], signals["crossed"], signals["waited"]) == (1, 3, 4)


def test_a_full_lane_holds_back_the_one_behind_it():
    setup = traffic(rows=1, columns=2, main_rate=0, side_rate=0, capacity=3)
    assert stepped(setup, [2, 0, 0, 0, 3, 0, 0, 0], [MAIN, SIDE])[0] == [2, 0, 0, 0, 3, 0, 0, 0]


@pytest.mark.parametrize(("rows", "columns", "rate"), [(1, 1, 3.0), (3, 5, 0.4), (2, 2, 0.9)])
def test_every_arriving_vehicle_leaves_or_is_turned_away(rows, columns, rate):
    setup = traffic(rows=rows, columns=columns, main_rate=rate)
    signals = measure(setup.sampler, setup.policy.theta_array, 300_000, seed=0).signals
    flow = (signals["arrived"] + signals["turned_away"]) / signals["steps"]
    assert flow == pytest.approx(2 * rows * rate + 2 * columns * 0.025, rel=0.005)


@pytest.mark.parametrize(
    ("features", "expected"),
    [("scaled", [[10, 0, 1], [3, 52, 1]]), ("graded", [[2, 1, 0, 1], [0, 0, 2, 1]])],
)
def test_phase_features(features, expected):
    simulator = traffic(rows=1, columns=1, features=features).problem.simulator
    blocks, values = np.zeros(2, np.int64), np.zeros_like(expected, dtype=float)
    state = np.array([6, 14, 5, 1, 0, 0, 130, 130], dtype=float)
    simulator.action_features(simulator.reals, simulator.ints, state, blocks, values)
    assert (blocks.tolist(), values.tolist()) == ([0, 1], expected)
