"""A user's rule as a run."""

import random
import shutil

import numpy as np
import pytest
import torch

import rlrisk
from rlrisk import RlriskError, RlriskWarning
from rlrisk.config.loading import load_config
from rlrisk.rollouts.measuring import measure
from rlrisk.runs.directory import RunDirectory
from rlrisk.runs.rules.method import rule_run
from rlrisk.runs.setup import open_run, set_up
from tests.environments import Aim, Arms, Needle, Nested, own
from tests.helpers import ENDING, HEADER, policy_rows, tabular
from tests.problems.test_compiled_simulators import newsvendor

LEVEL, HORIZON = 8, {"name": "finite-horizon", "horizon": 3}
STOCK = {"problem": {"name": "inventory", "capacity": 12, "orders": None}, "criterion": "average"}


def fixed(config, rule):
    return config | {"algorithm": {"name": "fixed", "rule": rule}, "steps": 4000}


def written(folder, text):
    (folder / "given-rule.csv").write_text(text, encoding="utf-8")
    return folder / "given-rule.csv"


def base_stock(stock):
    return max(LEVEL - stock, 0)


def base_stock_moments():
    """After the first step the stock is always raised to LEVEL, so two demands fix a cost."""
    before, demand = np.indices((10, 10))
    costs = 5 * (before > 0) + np.maximum(LEVEL - demand, 0) + 10 * np.maximum(demand - LEVEL, 0)
    return costs.mean(), costs.var()


@pytest.mark.parametrize("form", ["file", "spreadsheet", "name", "callable"])
def test_a_base_stock_rule_gives_its_exact_mean_and_variance(tmp_path, form):
    rule = {"name": f"{__name__}:base_stock", "callable": lambda stock: base_stock(stock)}.get(form)
    if form == "file":
        rows = "".join(f"{stock},{base_stock(stock)}\n" for stock in range(13))
        rule = written(tmp_path, "state,action\n" + rows)
    elif form == "spreadsheet":
        rows = "".join(f"{base_stock(stock)},0; {stock} ;100%\r\n" for stock in range(13))
        rule = written(tmp_path, "\ufeffOur rule\r\nAction;STATE;Probability\r\n" + rows)
    mean, variance = base_stock_moments()
    limit = {"objective": {"name": "variance-constrained", "bound": variance - 0.01}}
    run = rlrisk.train(fixed(STOCK | limit, rule), tmp_path / "run")
    assert run.summary["exact"] and run.summary["verdict"] == "violated"
    assert (run.summary["mean"], run.summary["variance"]) == pytest.approx((mean, variance))
    taken = {row["state"]: row["action"] for row in policy_rows(run) if float(row["probability"])}
    assert taken == {str(stock): str(base_stock(stock)) for stock in range(13)}
    assert rlrisk.load_policy(run).act(3) == "5"


def test_a_run_keeps_its_rule_and_resumes_only_with_the_same(machine, tmp_path):
    best = rlrisk.train(machine | {"algorithm": "exact"}, tmp_path / "best")
    shutil.copy(best.path / "policy.csv", rule := tmp_path / "mine.csv")
    (tmp_path / "config.yaml").write_text(
        "problem: {name: tabular, path: machine.csv}\ncriterion: average\n"
        "algorithm: {name: fixed, rule: mine.csv}\n"
    )
    run = rlrisk.train(tmp_path / "config.yaml", tmp_path / "run")
    assert rlrisk.train(tmp_path / "config.yaml", run, resume=True).summary == run.summary
    rule.write_text(rule.read_text().replace("1.0", "1"))
    with pytest.raises(RlriskError, match=r"algorithm\.rule differ at line"):
        rlrisk.train(tmp_path / "config.yaml", run, resume=True)
    rule.unlink()
    moved = run.path.rename(tmp_path / "moved")
    ours, theirs = rlrisk.evaluate([moved, best], tmp_path / "report", steps=2000)
    assert (ours["mean"], ours["exact_mean"]) == (theirs["mean"], theirs["exact_mean"])
    again = rlrisk.train(moved / "config.yaml", tmp_path / "again")
    assert again.summary["mean"] == best.summary["mean"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("state,action\na,safe\n", "leaves out state 'b'"),
        ("state,action\na,wild\nb,safe\n", "line 2: in state 'a', the action 'wild' is not legal"),
        ("state,action\na,safe\nb,sane\n", "line 3.*'sane'.*safe, bold, wild"),
        ("state,action\na,safe\nbb,safe\n", "line 3: there is no state 'bb'. Did you mean 'b'"),
        ("state,action\na,safe\nb,safe\na,bold\n", "lines 2, 4: both are for state 'a'"),
        ("state,action,probability\na,safe,0.6\nb,safe,1\n", "state 'a' sum to 0.6"),
        ("state,action,probability\na,safe,0\nb,safe,1\n", "state 'a' sum to 0"),
        ("state,action,probability\na,safe,-1\na,bold,2\n", "line 2: probability is -1"),
        ("state,action\na,\nb,safe\n", "line 2: action is empty"),
        ("state,order\na,safe\n", "no column 'action'"),
        ("stage,state,action\n0,a,safe\n1,a,safe\n1,b,safe\n2,a,safe\n", "state 'b' at stage 2"),
        ("stage,state,action\n3,a,safe\n", "no stage 3. Give 0 to 2"),
        ("state,accumulated,action\na,0,safe\nb,0,safe\n", "cannot depend on the total"),
    ],
)
def test_a_faulty_file_is_refused_by_name(tmp_path, text, message):
    config = fixed(tabular(ENDING, tmp_path, HORIZON), written(tmp_path, text))
    with pytest.raises(RlriskError, match=message):
        rlrisk.train(config, tmp_path / "run")
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("config", "rule", "message"),
    [
        (STOCK, lambda stock: 9, "state '5': the action 9 is not legal"),
        (STOCK, lambda stock: {5: 0}[stock], "state '0': it raised KeyError"),
        (STOCK, lambda stock: {0: 0.5, 1: 0.2}, "sum to 0.7"),
        (STOCK, lambda stock: random.Random().choice([0, stock < 9]), "return the probabilities"),
        (own(Aim), lambda seen: 31, "the action 31.0 is not legal. Give numbers from 10.0 to 30"),
        (own(Aim), lambda seen: np.nan, "the action nan is not legal"),
        (own(Aim), lambda seen: [20, 20], "an action is 1 number"),
        (own(Needle), lambda seen: int(seen[0] + 1) % 1400, "is not legal there"),
        (own(Arms), lambda seen: 2, "state '0': the action 2 is not legal"),
        (own(Nested), lambda seen: 0, "an action has 2 choices"),
        (own(Aim), "rule.csv", "Write the rule as a function"),
        (STOCK | {"policy": "mlp"}, base_stock, "the rule is the policy"),
    ],
)
def test_a_faulty_function_is_refused_by_name(tmp_path, config, rule, message):
    with pytest.raises(RlriskError, match=message):
        rlrisk.train(fixed(config, rule), tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_a_state_that_the_rule_never_reaches_may_be_left_out(tmp_path):
    model = HEADER + "a,stay,a,1,1\na,go,b,1,0\nb,stay,b,1,5\nb,go,a,1,0\n"
    config = fixed(tabular(model, tmp_path), written(tmp_path, "state,action\na,stay\n"))
    with pytest.warns(RlriskWarning, match="leaves out state 'b'"):
        assert rlrisk.train(config, tmp_path / "run").summary["mean"] == pytest.approx(1)


@pytest.mark.parametrize(
    "rule",
    [
        lambda stock: 5 if stock == 0 else 0,
        lambda stock: 5 if stock == "0" else 0,
        lambda stock: {"0": "5"}.get(stock, 0.0),
        lambda stock: np.array([0 if stock else 5]),
    ],
)
def test_a_function_may_be_written_for_names_or_for_numbers(rule):
    setup, _ = rule_run(load_config(STOCK), rule)
    policy = rlrisk.Policy(setup, 0)
    assert policy.act_batch(range(13)) == ["5"] + ["0"] * 12


def test_a_rule_that_sees_the_total_meets_the_same_random_numbers(tmp_path):
    def table(state, stage):
        return {"safe": 0.3, "bold": 0.7} if stage else "bold"

    def stepped(state, stage, accumulated):
        return table(state, stage)

    def careful(state, accumulated):
        return "safe" if accumulated > 2 else "bold"

    config = tabular(ENDING, tmp_path, HORIZON)
    setups = [rule_run(load_config(config), rule)[0] for rule in (table, stepped)]
    one, other = (measure(s.sampler, s.policy.theta_array, 3000, 0).outcomes for s in setups)
    assert one.values == pytest.approx(other.values)
    policy = rlrisk.load_policy(rlrisk.train(fixed(config, careful), tmp_path / "run"))
    assert policy.act_batch(["a", "b"], 1, accumulated=[3, 1]) == ["safe", "bold"]
    with pytest.raises(RlriskError, match="Give `accumulated`"):
        policy.act("a")


@pytest.mark.quick_sample()
def test_a_function_gets_observations_as_the_environment_gives_them(tmp_path):
    def rule(seen):
        assert Nested.observation_space.contains(seen) and type(seen["colour"]) is int
        return np.array([seen["colour"], 5 + (seen["more"][0][0, 0] > 1e3)])

    run = rlrisk.train(fixed(own(Nested), rule), tmp_path / "nested")
    assert (run.summary["mean"], run.summary["variance"]) == (2, 0)
    run = rlrisk.train(fixed(own(Needle), lambda seen, mask: mask.argmax()), tmp_path / "needle")
    assert run.summary["variance"] == pytest.approx(1, abs=0.1)
    with pytest.raises(RlriskError, match="cannot be exported"):
        rlrisk.export(run)


def test_a_rule_for_a_listed_environment_is_kept_as_a_table(tmp_path):
    rule = written(tmp_path, "state,action,probability\n0,0,1/4\n0,1,3/4\n")
    run = rlrisk.train(fixed(own(Arms, constraints={"cost": 0.3}), rule), tmp_path / "run")
    assert run.summary["verdict"] == "met"
    assert run.summary["mean"] == pytest.approx(0.25, abs=0.02)
    assert [row["probability"] for row in policy_rows(run)] == ["0.25", "0.75"]
    assert rlrisk.load_policy(run).probabilities(0) == {0: 0.25, 1: 0.75}
    program = torch.export.load(rlrisk.export(run)).module()
    assert program(torch.zeros(1, 1)).tolist() == [[0.25, 0.75]]
    with pytest.raises(RlriskError, match="is not legal there"):
        rlrisk.load_policy(run).act(0, mask=[1, 0])


def test_a_real_action_is_taken_as_it_is_given(tmp_path):
    problem = {"name": "compiled", "factory": newsvendor, "kwargs": {"price": 0.3}}
    config = {"problem": problem, "criterion": "episodic", "constraints": {"ordered": 0.8}}
    run = rlrisk.train(fixed(config, lambda state: 0.7), tmp_path / "run")
    assert run.summary["constraints"]["ordered"]["mean"] == pytest.approx(0.7)
    assert run.summary["mean"] == pytest.approx(-(0.7**2) / 2, abs=0.005)
    assert rlrisk.load_policy(run).act([0]) == pytest.approx([0.7])


def test_a_rule_on_traffic_is_paired_with_a_linear_policy():
    config = load_config({"problem": "traffic", "criterion": HORIZON | {"horizon": 20}})
    linear = set_up(config)
    linear.policy.theta_array[:] = 0.0
    rule = rule_run(config, lambda state: [{"main": 0.5, 1: 0.5}] * 4)[0]
    one, other = (measure(s.sampler, s.policy.theta_array, 2000, 0) for s in (linear, rule))
    assert one.outcomes.values == pytest.approx(other.outcomes.values)


def test_a_table_opens_without_its_function(tmp_path, monkeypatch):
    run = rlrisk.train(fixed(STOCK, base_stock), tmp_path / "run")
    monkeypatch.delitem(globals(), "base_stock")
    assert open_run(RunDirectory(run.path))[0].config.algorithm.rule.endswith(":base_stock")
    assert rlrisk.load_policy(run).act("0") == "8"
