import io

import gymnasium
import numpy as np
import pytest
import torch

import rlrisk
from benchmarks.baselines import ROWS, exact_mean, gap, random_gaps, trained
from rlrisk.config.loading import load_config
from rlrisk.runs.methods import make_method
from rlrisk.runs.setup import set_up
from tests.helpers import CONTINUING, ENDING, HEADER, limited, policy_rows, tabular

VARIANTS = ROWS | {
    "q-p-learning, cold": ("discounted", {"name": "q-p-learning", "warm_start": False}),
    "q-learning, linear": ("discounted", {"name": "q-learning", "degree": 1}),
    "evolutionary-pi, monte-carlo": (
        {"name": "discounted", "gamma": 0.5},
        {"name": "evolutionary-pi", "evaluation": "monte-carlo"},
    ),
}
THREE_STAGES = {"name": "finite-horizon", "horizon": 3}


def inventory(algorithm, orders=(0, 5, 10), **sections):
    problem = {"name": "inventory", "orders": orders}
    return {"problem": problem, "criterion": THREE_STAGES, "algorithm": algorithm} | sections


def small(label, folder, text=None, **sections):
    criterion, algorithm = VARIANTS[label]
    text = text or (CONTINUING if criterion == "average" else ENDING)
    return tabular(text, folder, criterion, algorithm=algorithm, **sections)


@pytest.mark.quick_sample("q-p-learning")
@pytest.mark.parametrize("label", ROWS)
def test_every_baseline_ends_near_the_optimum_of_random_models(label):
    """On a twenty-fifth of the default steps; benchmarks/baselines.py gives them all."""
    gaps = random_gaps(*ROWS[label], range(4000, 4010), most=12, steps=400_000)
    assert sum(0 <= each + 1e-9 <= 0.02 for each in gaps) >= 9


@pytest.mark.parametrize(("orders", "best"), [((0, 5, 10), 27.322), (None, 25.785)])
def test_inventory_has_the_known_optimum_and_the_finite_horizon_methods_find_it(
    orders, best, tmp_path
):
    run = rlrisk.train(inventory("exact", orders), tmp_path)
    assert (run.summary["quantity"], run.summary["mean"]) == ("cost", pytest.approx(best, abs=1e-3))
    for name in ("pla", "q-learning"):
        setup, _ = trained(inventory(name, orders, steps=2e6))
        assert exact_mean(setup) == pytest.approx(best, rel=0.01)


@pytest.mark.quick_sample()
def test_a_risk_objective_on_inventory_trades_cost_for_variance(tmp_path):
    neutral = rlrisk.train(inventory("exact"), tmp_path / "neutral").summary
    config = inventory("actor-critic", objective=limited(0.8 * neutral["variance"]), steps=1e6)
    careful = rlrisk.train(config, tmp_path / "careful", overrides={"algorithm.trials": 0}).summary
    assert careful["variance"] < 0.85 * neutral["variance"]
    assert neutral["mean"] < careful["mean"] < 1.4 * neutral["mean"]


@pytest.mark.parametrize("label", ["relative-q", "r-smart", "r-smart, ssp"])
def test_the_average_reward_methods_find_the_policy_and_the_gain_of_maintenance(label):
    config = {"problem": "maintenance", "criterion": "average", "algorithm": ROWS[label][1]}
    setup, method = trained(config, {"steps": 2e6})
    assert exact_mean(setup) == pytest.approx(-0.623897, rel=0.01)
    assert method.memory.walk["gain"].item() == pytest.approx(-0.623897, abs=0.03)


@pytest.mark.parametrize("label", [label for label in VARIANTS if "," in label] + ["pla"])
def test_a_stop_changes_nothing_and_a_larger_budget_goes_on(label, tmp_path):
    """test_every_algorithm.py has each name with its defaults."""

    def fresh(steps, stopped=None):
        setup = set_up(load_config(small(label, tmp_path, steps=steps)))
        method = make_method(setup)
        if stopped:
            file = io.BytesIO()
            torch.save([part.state_dict() for part in stopped], file)
            file.seek(0)
            policy, state = torch.load(file, weights_only=True)
            setup.policy.load_state_dict(policy)
            method.load_state_dict(state)
        return setup.policy, method

    def run(pair, until=np.inf):
        updates = []
        while pair[1].learning and pair[1].steps < until:
            updates.append(pair[1].update())
        return updates

    whole, parts = fresh(10_000), fresh(10_000)
    updates, in_parts = run(whole), []
    for until in (50, 4321, np.inf):
        in_parts += run(parts, until)
        parts = fresh(10_000, parts)
    assert in_parts == updates
    for ours, theirs in zip(whole, parts, strict=True):
        torch.testing.assert_close(ours.state_dict(), theirs.state_dict(), rtol=0, atol=0)
    assert sum(update.steps for update in updates) == whole[1].steps
    assert whole[1].steps == pytest.approx(10_000, rel=0.01)
    longer = fresh(12_000, whole)
    run(longer)
    assert longer[1].steps == pytest.approx(12_000, rel=0.01)


@pytest.mark.parametrize("label", [label for label in VARIANTS if "episodic" not in label])
def test_costs_that_overflow_stop_training(label):
    criterion, algorithm = VARIANTS[label]
    problem = {"name": "inventory", "holding_cost": 1e100}
    with pytest.raises(rlrisk.RlriskError, match="is not finite"):
        trained({"problem": problem, "criterion": criterion, "algorithm": algorithm})


@pytest.mark.parametrize("label", ["q-learning", "sarsa", "tabular-actor-critic"])
def test_a_far_prize_is_found_past_a_near_lure(label, tmp_path):
    rows = (
        f"{i},back,{max(i - 1, 0)},1,{0.005 * (i == 0)}\n{i},on,{min(i + 1, 7)},0.6,{int(i == 7)}\n"
        f"{i},on,{i},0.35,0\n{i},on,{max(i - 1, 0)},0.05,0\n"
        for i in range(8)
    )
    assert gap(trained(small(label, tmp_path, HEADER + "".join(rows), steps=1e6))[0]) < 0.02


@pytest.mark.parametrize("label", ["tabular-actor-critic", "q-learning", "r-smart, ssp"])
def test_the_scale_and_shift_of_rewards_change_nothing(label, tmp_path):
    def averages(scale, shift):
        rows = (line.rpartition(",") for line in CONTINUING.splitlines()[1:])
        text = "".join(f"{head},{scale * float(reward) + shift}\n" for head, _, reward in rows)
        values = trained(small(label, tmp_path, HEADER + text, steps=20_000))[1].average
        return (values - values[0]) / np.ptp(values)

    assert averages(1e-4, 50) == pytest.approx(averages(1, 0), abs=1e-6)


def test_an_episode_is_not_put_off_for_ever_where_idling_is_free(tmp_path):
    lake = gymnasium.make("FrozenLake-v1").unwrapped.P
    text = HEADER + "".join(
        f"{state},{action},{'end' if ends else following},{prob},{reward}\n"
        for state, actions in lake.items()
        for action, outcomes in actions.items()
        for prob, following, reward, ends in outcomes
    )
    setup, _ = trained(small("q-learning, episodic", tmp_path, text, steps=1e6))
    assert exact_mean(setup) == pytest.approx(14 / 17, abs=0.01)


@pytest.mark.parametrize("name", ["q-learning", "sarsa", "q-p-learning"])
@pytest.mark.parametrize(("prize", "best"), [(3, 1), (-3, -1.5)])
def test_free_loops_are_worth_only_their_way_out(name, prize, best, tmp_path):
    """Idling would keep a lucky estimate of the prize, or put off the loss for ever."""
    text = HEADER + (
        "s,enter,a,1,0\ns,quit,end,1,-1.5\na,wait,a,1,0\na,on,b,0.5,0\na,on,a,0.5,0\n"
        f"b,back,a,1,0\nb,go,end,0.5,{prize}\nb,go,end,0.5,-1\n"
    )
    setup, _ = trained(tabular(text, tmp_path, "episodic", algorithm=name, steps=100_000))
    assert exact_mean(setup) == pytest.approx(best)


def test_linear_features_recover_values_that_are_linear_in_the_state(tmp_path):
    # The next state is drawn evenly, so Q is the reward plus a constant.
    rows = (
        f"{state},{action},{following},1/9,{reward}\n"
        for state in range(9)
        for action, reward in (("keep", 7 - 2 * state), ("swap", 0))
        for following in range(9)
    )
    setup, method = trained(
        small("q-learning, linear", tmp_path, HEADER + "".join(rows), steps=1e6)
    )
    ahead = 0.9 / (1 - 0.9) * (7 + 5 + 3 + 1) / 9
    wanted = np.c_[7 - 2 * np.arange(9), np.zeros(9)] + ahead
    assert method.average == pytest.approx(wanted.ravel(), abs=0.1)
    assert gap(setup) == pytest.approx(0, abs=1e-9)


def test_the_printed_estimate_of_evolutionary_pi_is_the_truncated_return(tmp_path):
    text = HEADER + "a,go,b,1,1\nb,go,a,0.5,0\nb,go,a,0.5,4\n"
    config = small("evolutionary-pi, monte-carlo", tmp_path, text, steps=1e6)
    method = make_method(set_up(load_config(config, {"algorithm.samples": 20_000})))
    while method.steps < 250_000:
        method.update()
    means = [1, 2] * 4
    wanted = [0.5 ** np.arange(7) @ means[first : first + 7] for first in (0, 1)]
    assert method.totals[:, 0] / (method.cursor[0] // 14) == pytest.approx(wanted, abs=0.05)


def test_patience_ends_evolution_once_the_elite_stands_still(tmp_path):
    setup, method = trained(small("evolutionary-pi", tmp_path), {"algorithm.patience": 3})
    assert method.steps < method.budget / 10
    assert gap(setup) == pytest.approx(0, abs=1e-9)


def test_the_papers_configs_run_into_a_report(tmp_path):
    smart = rlrisk.train("papers/r-smart-maintenance", tmp_path / "smart")
    pursuit = rlrisk.train("papers/pla-inventory", tmp_path / "pursuit")
    assert smart.summary["steps"] == 200_000
    assert smart.summary["mean"] == pytest.approx(-0.623897, rel=0.05)
    # Four samples for each stock at each stage, and two rollouts for the curves.
    assert pursuit.summary["steps"] == 4 * 21 * 3 + 2 * 3
    assert {row["stage"] for row in policy_rows(pursuit)} == {"0", "1", "2"}
    (result,) = rlrisk.evaluate(pursuit, tmp_path / "report", steps=20_000)
    assert result["exact_mean"] == pursuit.summary["mean"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"criterion": "average"}, "use relative-q, r-smart or actor-critic"),
        ({"algorithm": "r-smart"}, "is for criterion average"),
        ({"objective": limited(3)}, "cannot learn 'variance-constrained'"),
        ({"policy.offset": 0.1}, "Remove policy.offset"),
        ({"problem": "traffic"}, "needs discrete states"),
        ({"algorithm": "pla", "steps": 100}, r"needs 1\d\d steps to try each action"),
        ({"algorithm": {"name": "pla", "samples": 1e6}}, "lower algorithm.samples"),
        ({"algorithm": "evolutionary-pi", "criterion": "discounted", "steps": 500}, "generation"),
        (
            {"algorithm": {"name": "r-smart", "version": "ssp", "contraction": 0.9}},
            "no contraction",
        ),
        ({"problem.orders": [5, 10]}, "add 0"),
        ({"problem.orders": None, "problem.capacity": 1e6}, "Lower problem.capacity"),
        ({"problem.start": 21}, "has no state '21'"),
    ],
)
def test_what_cannot_work_is_refused_before_a_folder_is_made(changes, message, tmp_path):
    with pytest.raises(rlrisk.RlriskError, match=message):
        rlrisk.train(inventory("q-learning"), tmp_path / "run", overrides=changes)
    assert not (tmp_path / "run").exists()
