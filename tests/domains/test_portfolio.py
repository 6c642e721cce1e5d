import csv
import json

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize

import rlrisk
from benchmarks.breaking import outcome
from benchmarks.prices import stormy_returns, write_prices
from rlrisk.cli import main
from rlrisk.config.loading import load_config
from rlrisk.domains.portfolio.backtest import backtest
from rlrisk.domains.portfolio.funds import WARM_UP, best_ratio
from rlrisk.domains.portfolio.holdings import policy_holdings
from rlrisk.runs.directory import RunDirectory
from rlrisk.runs.setup import open_run, set_up
from rlrisk.training.trainer import Trainer
from tests.helpers import limited, saved_parameters

RETURNS = stormy_returns(200, 3, seed=1)
# Row 140 of RETURNS is the first of the later period.
SPLIT = 140


def config_of(folder, returns=RETURNS, name="p.csv", **problem):
    path = write_prices(folder / name, returns, "ABCDEFGHIJKL"[: returns.shape[1]])
    return {"problem": {"name": "portfolio", "path": path} | problem, "criterion": "average"}


def short(config):
    return config | {"objective": limited(2e-5), "steps": 20_000}


@pytest.mark.quick_sample("linear")
@pytest.mark.parametrize("policy", ["linear", "mlp"])
def test_changing_future_prices_changes_no_earlier_decision(tmp_path, policy):
    def trained(name, changed_from):
        returns = RETURNS.copy()
        returns[changed_from:] = 3 * stormy_returns(200, 3, seed=2)[changed_from:]
        config = short(config_of(tmp_path, returns, f"{name}.csv")) | {"policy": policy}
        return rlrisk.train(config, tmp_path / name)

    first, other = trained("first", len(RETURNS)), trained("other", SPLIT)
    assert saved_parameters(first).std() > 0
    assert torch.equal(saved_parameters(first), saved_parameters(other))
    assert first.summary["backtest"]["training"] == other.summary["backtest"]["training"]

    saved = rlrisk.load_policy(first)
    before = list(saved.weights().values())
    # Just after a refit and between two, in both periods.
    for row in (60, 62, 174):
        returns = RETURNS.copy()
        returns[row:] *= [-2, 3, 0.5]
        after = list(saved.weights(write_prices(tmp_path / "new.csv", returns, "ABC")).values())
        unchanged = row - WARM_UP + 1
        assert after[:unchanged] == before[:unchanged]
        assert after[unchanged] != before[unchanged]


def test_a_network_cannot_see_which_row_it_is_on(tmp_path):
    setup = set_up(load_config(config_of(tmp_path) | {"policy": "mlp"}))
    seen = setup.sampler.transitions(200, 4, seed=0).states.observation
    assert len(set(setup.sampler.stepper.copies.states[:, 0])) > 20
    assert not seen[:, 0].any()
    assert seen[:, 2].std() > 0


def test_the_figures_are_those_of_the_dated_weights(tmp_path):
    """By a ledger in money, from the two files alone."""
    config = config_of(tmp_path, cost=0.004, cash_rate=0.05, split="2010-07-19")
    run = rlrisk.train(short(config), tmp_path / "run")
    with (run.path / "weights.csv").open() as file:
        header, *rows = csv.reader(file)
    assert header == ["date", "A", "B", "C", "cash"]
    dates = np.array([row[0] for row in rows], "datetime64[D]")
    weights = np.array([row[1:] for row in rows], float)
    interest = 1.05 ** (np.diff(dates).astype(float) / 365.25)
    money, wealth, traded = np.array([0, 0, 0, 1.0]), [1.0], []
    for shares, growth in zip(weights, np.c_[1 + RETURNS[WARM_UP:], interest], strict=False):
        traded.append(abs(shares - money / wealth[-1])[:3].sum())
        money = shares * wealth[-1] * (1 - 0.004 * traded[-1]) * growth
        wealth.append(money.sum())
    later = SPLIT - WARM_UP
    violation = (np.divide(wealth[1:], wealth[:-1]) - interest)[later:]
    found = run.summary["backtest"]
    assert (found["training"]["last"], found["later"]["first"]) == ("2010-07-16", "2010-07-19")
    expected = {
        "mean": violation.mean(),
        "variance": violation.var(),
        "sharpe": violation.mean() / violation.std(),
        "cvar": np.sort(violation)[:3].mean(),
        "turnover": np.mean(traded[later:]),
        "wealth": wealth[-1] / wealth[later],
    }
    assert {key: found["later"]["policy"][key] for key in expected} == pytest.approx(expected, 1e-3)
    assert found["curves"]["policy"] == pytest.approx(
        np.divide(wealth[later:], wealth[later]), 1e-4
    )


def test_the_simulator_pays_what_the_backtest_does(tmp_path):
    setup = set_up(load_config(config_of(tmp_path, cost=0.004, cash_rate=0.05)))
    # Certain of one fund, so that there is nothing to draw.
    setup.policy.theta_array[3, 0] = 100.0
    rows, states = setup.problem.training_rows, setup.sampler.start_states(1, seed=0)
    rewards = setup.sampler.transitions(0, 3 * rows, 0, states).rewards
    replayed = policy_holdings(setup, setup.problem.market).returns[:rows]
    start = np.argmin(abs(rewards - replayed[0]))
    np.testing.assert_allclose(rewards[start : start + 2 * rows], np.tile(replayed, 2), atol=1e-14)


def test_the_fixed_rules_are_fitted_on_the_training_period(tmp_path):
    returns = np.random.default_rng(0).normal(0, [0.01, 0.02], (200, 2))
    returns[SPLIT:] = returns[SPLIT:, ::-1]
    later = backtest(set_up(load_config(config_of(tmp_path, returns, cost=0))), None)["later"]
    safest = np.linalg.solve(np.cov(returns[WARM_UP:SPLIT].T), np.ones(2))
    for rule, weights in (("min_variance", safest / safest.sum()), ("equal_weights", [0.5, 0.5])):
        assert later[rule]["wealth"] == pytest.approx(np.prod(1 + returns[SPLIT:] @ weights))


def test_the_best_ratio_is_that_of_a_general_solver():
    returns = stormy_returns(300, 6, seed=3)
    covariance, gains = np.cov(returns.T), np.array([1, -1, 2, 0.1, 5, 3.0])

    def ratio(weights):
        return weights @ gains / (1e4 * weights @ covariance @ weights) ** 0.5

    best = optimize.minimize(lambda w: -ratio(w), np.ones(6), bounds=[(0, None)] * 6, tol=1e-12).x
    assert best_ratio(covariance, gains) == pytest.approx(best / best.sum(), abs=1e-4)


@pytest.mark.filterwarnings("ignore::rlrisk.RlriskWarning")
def test_an_asset_is_held_only_while_it_is_listed(tmp_path):
    config = config_of(tmp_path, stormy_returns(200, 12, seed=4))
    rows = [line.split(",") for line in (tmp_path / "p.csv").read_text().splitlines()]
    for row in rows[1:80]:
        row[1] = ""
    for row in rows[120:]:
        row[2] = ""
    (tmp_path / "p.csv").write_text("\n".join(map(",".join, rows)))
    setup = set_up(load_config(config))
    held = policy_holdings(setup, setup.problem.market).weights > 0
    line = np.arange(len(held)) + WARM_UP + 1
    assert not held[line < 90, 0].any() and held[line > 95, 0].all()
    assert held[line < 129, 1].all() and not held[line >= 129, 1].any()
    json.dumps(backtest(setup, None), allow_nan=False)


@pytest.mark.quick_sample()
@pytest.mark.parametrize("goal", ["variance", "sharpe", "cvar", "mean"])
def test_the_learner_finds_markowitzs_portfolio(tmp_path, goal):
    """Independent normal returns, whose training period has exactly these means and spreads."""
    means, stds = np.array([0.002, 0.002, -0.001]), np.array([0.01, 0.02, 0.01])
    noise = np.random.default_rng(0).normal(size=(4000, 3))
    noise[WARM_UP:] = np.linalg.qr(noise[WARM_UP:] - noise[WARM_UP:].mean(0))[0] * 3980**0.5
    best_sharpe, std = np.hypot(0.2, 0.1), 0.005
    # The mean of the worst 5% of a normal lies 2.063 spreads below its own.
    objective = {
        "variance": limited(std**2),
        "cvar": {"name": "cvar-constrained", "bound": (best_sharpe - 2.063) * std},
    }.get(goal, goal)
    config = config_of(tmp_path, means + stds * noise, split=1, cost=0)
    # A tail needs the default budget, or the final check's margin costs a tenth of the mean.
    steps = None if goal == "cvar" else 2e6
    run = rlrisk.train(config | {"objective": objective, "steps": steps}, tmp_path / "run")
    found = run.summary["backtest"]["training"]["policy"]
    weights = np.loadtxt(run.path / "weights.csv", delimiter=",", skiprows=1, usecols=(1, 2, 3))
    assert run.summary["backtest"]["later"] is None
    if goal == "mean":
        assert found["mean"] > 0.95 * 0.002
        return
    assert found["sharpe"] == pytest.approx(best_sharpe, rel=0.05)
    assert weights.sum(0) / weights.sum() == pytest.approx([0.8, 0.2, 0], abs=0.06)
    if goal != "sharpe":
        assert (run.summary["verdict"], found["within_limit"]) == ("met", True)
        assert found["mean"] == pytest.approx(best_sharpe * std, rel=0.07)


def test_a_stopped_run_resumes_to_the_same_result(tmp_path, monkeypatch):
    def dying(self, real=Trainer.update):
        if self.steps > 9000:
            raise KeyboardInterrupt
        return real(self)

    config = short(config_of(tmp_path, split="2010-07-19"))
    whole = rlrisk.train(config, tmp_path / "whole")
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Trainer, "update", dying)
        rlrisk.train(config, tmp_path / "run")
    assert 0 < open_run(RunDirectory(tmp_path / "run"))[1]["steps"] < 10_000
    config_of(tmp_path, 2 * RETURNS)
    with pytest.raises(rlrisk.RlriskError, match="differ at line 3"):
        rlrisk.train(config, tmp_path / "run", resume=True)
    resumed = rlrisk.train(tmp_path / "run" / "config.yaml", tmp_path / "run", resume=True)
    assert outcome(resumed.path) == outcome(whole.path)
    assert (resumed.path / "weights.csv").read_text() == (whole.path / "weights.csv").read_text()


@pytest.mark.quick_sample()
def test_the_commands_show_the_later_period(tmp_path, capsys):
    run, report = str(tmp_path / "run"), tmp_path / "report"
    assert main(["train", "--config", "portfolio", "--out", run, "steps=5000"]) == 0
    trained = capsys.readouterr().out
    assert main(["evaluate", run, "--out", str(report), "--steps", "1e4"]) == 0
    found = json.loads((report / "results.json").read_bytes())["runs"][0]["backtest"]
    assert found == RunDirectory(tmp_path / "run").summary()["backtest"]
    page = (report / "report.html").read_text(encoding="utf-8")
    for text in (trained, capsys.readouterr().out, page):
        later = text.partition("Later period, 2014-01-13 to 2015-10-02")[2]
        for held in ("policy", "equal_weights", "min_variance"):
            assert f"{found['later'][held]['variance']:.3e}" in later
    assert "Wealth in the later period" in page
    with (report / "results.csv").open(encoding="utf-8") as file:
        (row,) = csv.DictReader(file)
    assert float(row["later_policy_sharpe"]) == found["later"]["policy"]["sharpe"]
    with pytest.raises(rlrisk.RlriskError, match="do not both have A, B, C, synthetic A"):
        rlrisk.load_policy(run).weights(write_prices(tmp_path / "p.csv", RETURNS, "ABC"))


@pytest.mark.parametrize(
    ("split", "message"),
    [
        ("2010-01-15", "too little to train on. Give a date after 2010-02-26"),
        ("2030-01-01", "ends on 2010-10-08, so .* leaves no later period"),
        ("1/2/2010", "like 2015-01-31"),
        (70, "like 0.7"),
    ],
)
def test_a_bad_split_is_named(tmp_path, split, message):
    with pytest.raises(rlrisk.RlriskError, match=message):
        rlrisk.train(config_of(tmp_path, split=split), tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_a_dataframe_trains_and_gives_weights_as_its_file_does(tmp_path):
    config = short(config_of(tmp_path))
    frame = pd.read_csv(tmp_path / "p.csv", index_col=0, parse_dates=True)
    config["problem"] = {"name": "portfolio", "path": frame, "columns": {"Mine": "B", "A": "A"}}
    assert "prices of 2 assets (Mine, A)" in set_up(load_config(config)).problem.description
    saved = rlrisk.load_policy(rlrisk.train(config, tmp_path / "run").path)
    own = saved.weights()
    assert saved.weights(frame) == own
    assert saved.weights(tmp_path / "p.csv")[max(own)] == pytest.approx(own[max(own)])
    with pytest.raises(rlrisk.RlriskError, match="or as a pandas DataFrame"):
        saved.weights(frame.to_numpy())


def test_the_backtest_judges_a_chance_and_the_tail_of_the_turnover(tmp_path):
    def equal_weights(**keys):
        setup = set_up(load_config(config_of(tmp_path, cost=0) | keys))
        return backtest(setup, None)["training"]["equal_weights"]

    losing = np.mean(RETURNS[WARM_UP:SPLIT].mean(1) < 0)
    for margin in (0.02, -0.02):
        objective = {"name": "chance-constrained", "threshold": 0, "probability": losing + margin}
        assert equal_weights(objective=objective)["within_limit"] is (margin > 0)

    # The first row's trade, out of cash, is all of the wealth. The others are small.
    for limit, kept in [
        ({"cvar": 0.1, "level": 0.02}, False),
        ({"cvar": 0.6, "level": 0.02}, True),
        ({"threshold": 0.5, "probability": 0.008}, False),
        ({"threshold": 0.5, "probability": 0.009}, True),
    ]:
        found = equal_weights(algorithm="sac", constraints={"turnover": limit})
        assert found["turnover"] < 0.1
        assert found["within_limit"] is kept
