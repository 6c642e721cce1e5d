import io
from itertools import product

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import rlrisk
from benchmarks.finite_horizon import (
    TABLE_1,
    costs_of_the_set,
    exact_mean,
    stage_costs,
    table_gap,
    trained,
)
from rlrisk.config.loading import load_config
from rlrisk.optim.projections import simplex
from rlrisk.runs.methods import make_method
from rlrisk.runs.setup import set_up
from rlrisk.tabular.exact.dynamic_programming import backward_induction
from tests.helpers import ENDING, HEADER, MACHINE_CSV, policy_rows, tabular

NAMES = ["aca", "dpafa", "rpafa", "p-aca", "samw"]


def staged(text, folder, algorithm, horizon=3, steps=100_000):
    criterion = {"name": "finite-horizon", "horizon": horizon}
    return tabular(text, folder, criterion, algorithm=algorithm, steps=steps)


def bandit(rewards):
    return HEADER + "".join(f's,"{action}",s,1,{reward}\n' for action, reward in rewards.items())


def optimum(setup):
    return backward_induction(setup.problem.model, setup.criterion.stages).mean


@pytest.mark.parametrize(
    ("name", "best", "steps"),
    [("aca", 65.887, 1e6), ("dpafa", 67.596, 1e6), ("rpafa", 67.596, 3e6)],
)
@pytest.mark.quick_sample("aca-65.887-1000000.0")
def test_flow_control_is_learned_better_than_in_the_paper(name, best, steps):
    costs = stage_costs(trained("flow-control", {"algorithm": name, "steps": steps}))
    assert best - 0.001 < costs.sum() < 1.03 * best
    assert costs[1::2].sum() < sum(TABLE_1[name])


def test_the_polynomial_actor_solves_a_long_queue_with_twenty_numbers():
    """A fifth of the paper's queue, which benchmarks/finite_horizon.py runs whole."""
    fifth = {"problem.buffer": 200, "problem.period": 1, "problem.targets": [133, 100, 67, 33, 0]}
    best = exact_mean(trained("papers/p-aca", fifth | {"algorithm": {"name": "exact"}}))
    setup = trained("papers/p-aca", fifth)
    assert exact_mean(setup) < 1.05 * best
    assert [tensor.shape for tensor in setup.policy.state_dict().values()] == [(5, 4, 1)]


def test_samw_finds_the_best_of_its_set_on_flow_control():
    setup = trained("papers/samw", {"steps": 1e6})
    found, costs = exact_mean(setup), costs_of_the_set(setup)
    assert found == pytest.approx(costs.min()) and found < costs[0]


@pytest.mark.parametrize(("name", "seed"), [("aca", 101), ("dpafa", 102), ("rpafa", 103)])
@pytest.mark.quick_sample("dpafa-102")
def test_random_tables_at_any_scale(name, seed):
    assert table_gap(seed, {"algorithm": name, "steps": 1e6}, most_states=8) < 0.02


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.quick_sample("samw")
def test_a_table_with_terminal_states_through_the_run_directory(name, tmp_path):
    algorithm = {"name": name} if name == "samw" else {"name": name, "samples": 50}
    config = staged(ENDING, tmp_path, algorithm, steps=200_000)
    run = rlrisk.train(config, tmp_path / "run")
    assert run.summary["mean"] == pytest.approx(optimum(set_up(load_config(config))), rel=0.01)
    assert run.summary["steps"] == pytest.approx(200_000, rel=0.01)
    rows = [row for row in policy_rows(run) if (row["stage"], row["state"]) == ("2", "b")]
    probs = rlrisk.load_policy(run).probabilities("b", stage=2)
    assert {row["action"]: float(row["probability"]) for row in rows} == pytest.approx(probs)


@pytest.mark.parametrize("name", ["aca", "dpafa"])
@pytest.mark.parametrize("room", [99, 7])
def test_actions_of_two_dimensions_are_climbed_without_jumps(name, room, tmp_path):
    grid = [(a, b) for a, b in product(range(7), (0, 1, 2, 4, 8)) if a + b <= room]
    shuffled = np.random.default_rng(0).permutation(grid)
    rewards = {f"({a}, {b})": -abs(a - 5) - abs(b - 1) for a, b in shuffled}
    config = staged(bandit(rewards), tmp_path, {"name": name, "jumps": False}, 2, 1500)
    assert exact_mean(trained(config)) == 0


def test_two_continuous_rates_are_learned():
    small = {"problem.max_service_rate": 4, "problem.buffer": 20, "criterion.horizon": 4}
    best = trained("flow-control", small | {"algorithm": "exact", "problem.rate_levels": None})
    one_rate = trained(
        "flow-control", small | {"algorithm": "exact", "problem.max_service_rate": None}
    )
    learned = trained("flow-control", small | {"algorithm": "aca", "steps": 1e6})
    assert exact_mean(learned) < 1.02 * exact_mean(best) < exact_mean(one_rate)


@pytest.mark.parametrize("name", ["aca", "dpafa"])
def test_jumps_leave_a_local_optimum(name, tmp_path):
    text = bandit(dict(enumerate([0, 0, 1, 2, 1, 0, 3])))
    means = [
        exact_mean(trained(staged(text, tmp_path, {"name": name, "jumps": jumps}, 1, 900)))
        for jumps in (False, None)
    ]
    assert means == [2, 3]


def test_a_ruinous_action_does_not_hide_a_small_difference(tmp_path):
    text = bandit({"fair": 1.0, "ruin": -1e6, "good": 1.01, "poor": 0.0})
    assert exact_mean(trained(staged(text, tmp_path, "rpafa", 1))) == pytest.approx(1.01)


def test_one_cycle_of_rpafa_gives_the_exact_advantages(tmp_path, monkeypatch):
    rewards = np.array([3.0, -1.0, 0.5, 2.0, 7.0])
    algorithm = {"name": "rpafa", "samples": 50_000}
    method = make_method(
        set_up(load_config(staged(bandit(dict(enumerate(rewards))), tmp_path, algorithm, 1, 1e8)))
    )
    gradients = []
    monkeypatch.setattr(method, "_step", lambda gradient, _: gradients.append(gradient.ravel()))
    method.update()
    assert gradients[0] == pytest.approx((rewards - rewards[0]) / (2 * 5), rel=0.04)


def test_printed_dpafa_follows_equations_8_and_9(tmp_path):
    rewards, size = np.array([0.3, 1.0, 0.2]), 0.3
    algorithm = {
        "name": "dpafa",
        "printed": True,
        "size": size,
        "samples": 3,
        "actor": {"rate": 0.1},
    }
    config = staged(bandit(dict(enumerate(rewards))), tmp_path, algorithm, 2)
    method = make_method(set_up(load_config(config)))
    values, positions = np.zeros(3), np.full(2, 0.5)
    for n in range(1, 30):
        delta = (-1) ** (n - 1)
        played = np.rint(2 * (positions + size * delta).clip(0, 1)).astype(int)
        for _, stage in product(range(3), (1, 0)):
            values[stage] += (rewards[played[stage]] + values[stage + 1] - values[stage]) / n**0.55
        positions = (positions + 0.1 / n**0.6 * values[:2] / (size * delta)).clip(0, 1)
        method.update()
        assert method.actor.theta_array.ravel() == pytest.approx(positions)


@pytest.mark.parametrize("name", NAMES[:4])
def test_the_printed_recursions_learn_a_small_table(name, tmp_path):
    algorithm = {
        "name": name,
        "printed": True,
        "size": 0.5,
        "samples": 100,
        "actor": {"rate": 0.2, "exponent": 0.6},
    }
    config = staged(bandit({0: -1, 1: 0, 2: 1}), tmp_path, algorithm, 1, 20_000)
    assert exact_mean(trained(config)) > 0.9


@given(
    st.lists(st.floats(-3, 3), min_size=2, max_size=6), st.booleans(), st.sampled_from([1, 1e18])
)
def test_the_simplex_projection_is_the_nearest_point(numbers, at_most, scale):
    point = scale * torch.tensor(numbers, dtype=torch.float64)
    legal = torch.arange(len(point)) != 1
    nearest = simplex(legal, at_most)(point.clone())
    assert nearest.min() >= 0 and nearest[1] == 0
    assert (0 if at_most else 1) - 1e-9 <= nearest.sum() <= 1 + 1e-9
    corners = torch.cat([torch.eye(len(point))[legal], torch.zeros(int(at_most), len(point))])
    assert ((corners - nearest) @ (point - nearest)).max() <= 1e-9 * scale


@pytest.mark.parametrize("name", NAMES)
def test_the_stopping_rule_ends_a_run_that_has_settled(name, tmp_path):
    text = bandit({0: 0, 1: 1, 2: 2})
    summary = rlrisk.train(
        staged(text, tmp_path, {"name": name, "tolerance": 0.01}), tmp_path / "r"
    ).summary
    assert summary["steps"] < 30_000 and summary["mean"] == 6


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("where", ["table", "queue", "printed"])
def test_a_resumed_method_repeats_an_unbroken_one(name, where, tmp_path):
    config = staged(MACHINE_CSV, tmp_path, {"name": name, "tolerance": 1e-9}, steps=200_000)
    if where != "table":
        config["problem"] = {"name": "flow-control", "buffer": 8}
    if where == "printed" and name != "samw":
        config["algorithm"]["printed"] = True
    setups = [set_up(load_config(config)) for _ in range(2)]
    unbroken, resumed = map(make_method, setups)
    for _ in range(4):
        unbroken.update()
    torch.save([setups[0].policy.state_dict(), unbroken.state_dict()], buffer := io.BytesIO())
    policy, training = torch.load(io.BytesIO(buffer.getvalue()), weights_only=True)
    setups[1].policy.load_state_dict(policy)
    resumed.load_state_dict(training)
    assert [unbroken.update() for _ in range(4)] == [resumed.update() for _ in range(4)]
    assert np.array_equal(setups[0].policy.theta_array, setups[1].policy.theta_array)


@pytest.mark.parametrize("name", NAMES)
def test_flat_and_overflowing_rewards(name, tmp_path):
    assert exact_mean(trained(staged(bandit({"only": 0}), tmp_path, name, steps=1500))) == 0
    setup = set_up(load_config(staged(MACHINE_CSV, tmp_path, name)))
    outcomes = len(setup.problem.model.reward)
    setup.problem.simulator.reals[outcomes : 2 * outcomes] = 1e308
    with pytest.raises(rlrisk.RlriskError, match="is not finite"):
        make_method(setup).update()


def test_samw_takes_listed_policies_and_weighs_them_by_their_rewards(tmp_path):
    policies = ["gentle", {"good": "hard", "worn": "gentle"}, ["gentle", "gentle", "hard"]]
    means = [
        exact_mean(trained(staged(MACHINE_CSV, tmp_path, {"name": "samw", "policies": each})))
        for each in [*([policy] for policy in policies), policies]
    ]
    assert len(set(means[:3])) == 3 and means[3] == max(means[:3])
    method = make_method(
        set_up(load_config(staged(bandit({"a": 1, "b": 3}), tmp_path, "samw", 1, 10_000)))
    )
    assert method.update().curves["heaviest/weight"] == pytest.approx(1 / (1 + 1.025 ** (-2 * 10)))


def test_samw_takes_thresholds_in_continuous_rates(tmp_path):
    algorithm = {"name": "samw", "policies": [0.05, {0: 4.5, 30: 1.25}]}
    overrides = {"algorithm": algorithm, "problem.rate_levels": None, "steps": 2000}
    policy = rlrisk.load_policy(rlrisk.train("flow-control", tmp_path / "r", overrides=overrides))
    assert [policy.act(length, 4) for length in (29, 30, 50)] == pytest.approx([4.5, 1.25, 1.25])


def test_small_sets_and_budgets_are_announced(tmp_path):
    with pytest.warns(rlrisk.RlriskWarning, match="same at every stage"):
        setup = trained(staged(MACHINE_CSV, tmp_path, "samw", horizon=20))
    assert len(np.unique(setup.policy.theta_array.reshape(20, -1), axis=0)) == 1
    with pytest.warns(rlrisk.RlriskWarning, match="there will be few"):
        trained("flow-control", {"steps": 5000})


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"criterion": "average"}, "is for criterion 'finite-horizon'"),
        ({"problem": "traffic"}, "start from any"),
        ({"objective": "sharpe"}, "cannot learn 'sharpe'"),
        ({"policy.offset": 0.1}, "no Boltzmann parameters"),
        ({"algorithm.critic.rate": 2}, "at most 1"),
        ({"algorithm.printed": True, "algorithm.jumps": True}, "makes no jumps"),
        ({"steps": 10}, "Raise steps to about"),
        ({"problem": "maintenance", "algorithm": "samw"}, "small set of policies"),
        *(
            ({"algorithm": {"name": "samw", "policies": policies}}, message)
            for policies, message in [
                ("hard", "list the policies"),
                ([["hard"]], "has 1 stages"),
                (["herd"], "Did you mean 'hard'"),
                ([{"god": "hard"}], "Did you mean 'good'"),
                ([{"worn": "hard"}], "no action is given for state 'good'"),
            ]
        ),
    ],
)
def test_what_cannot_work_is_refused(overrides, message, tmp_path):
    with pytest.raises(rlrisk.RlriskError, match=message):
        trained(staged(MACHINE_CSV, tmp_path, "dpafa"), overrides)
