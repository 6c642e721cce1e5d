"""Learning from a log: its reading, its ends, and intervals against exact answers."""

import csv
import gzip
import warnings

import numpy as np
import pandas as pd
import pytest

import rlrisk
from benchmarks.logs import in_true_model, logged_steps
from benchmarks.textbook import SUITE
from rlrisk.domains.logged import reading
from rlrisk.domains.logged.choosing import choose
from rlrisk.domains.logged.evidence import Evidence
from rlrisk.domains.logged.log import log_of
from rlrisk.domains.logged.settings import LoggedSettings
from rlrisk.errors import RlriskError, RlriskWarning
from rlrisk.estimators import counting
from rlrisk.objectives.criteria import Criterion
from rlrisk.objectives.goals import Goal
from rlrisk.objectives.tails import Chance
from rlrisk.tabular.exact.moments import table_moments
from rlrisk.tabular.solver import SolverOptions

pytestmark = pytest.mark.filterwarnings("ignore::rlrisk.errors.RlriskWarning")
HEADER = "state,action,next_state,reward"
ONE_STEP = Criterion("finite-horizon", horizon=1)


@pytest.fixture
def read(tmp_path):
    def read(rows, criterion="discounted", header=HEADER, **settings):
        (path := tmp_path / "log.csv").write_text("\n".join([header, *rows]))
        settings = LoggedSettings(path=str(path), **settings)
        return log_of(reading.read_steps(settings), settings, Criterion(criterion))

    return read


def bets(rows, seed=0):
    """One state. `safe` pays 1, and `bold` 5 or -1, so a share p of bold has variance 10p - p²."""
    rng = np.random.default_rng(seed)
    bold = rng.random(rows) < 0.5
    reward = np.where(bold, rng.choice([5, -1], rows), 1)
    action = np.where(bold, "bold", "safe")
    return pd.DataFrame({"state": "s", "action": action, "next_state": "s", "reward": reward})


def config_of(log, **more):
    limit = {"name": "variance-constrained", "bound": 4}
    problem = {"name": "logged", "path": log}
    return {"problem": problem, "criterion": "average", "objective": limit} | more


def textbook_log(name, rows, seed=0):
    model, criterion = SUITE[name].model, SUITE[name].criterion
    uniform = model.normalised(np.ones(model.pairs))
    steps = logged_steps(model, criterion, uniform, rows, seed)
    return model, criterion, uniform, log_of(steps, LoggedSettings(), criterion)


def test_a_run_meets_its_limit_in_truth_and_stands_alone(tmp_path):
    bets(20_000).to_csv(path := tmp_path / "bets.csv", index=False)
    run = rlrisk.train(config_of(str(path)), tmp_path / "run")
    path.unlink()
    summary, share = run.summary, rlrisk.load_policy(run.path).probabilities("s")["bold"]
    assert (summary["verdict"], summary["exact"], summary["optimality"]) == ("met", False, None)
    assert "best_possible" not in summary
    assert 3.7 < 10 * share - share**2 <= 4
    assert summary["mean_interval"][0] < 1 + share < summary["mean_interval"][1]
    assert summary["log"]["behaviour_mean"] == pytest.approx(bets(20_000).reward.mean())
    with (run.path / "coverage.csv").open(encoding="utf-8-sig") as file:
        assert sum(int(row["rows"]) for row in csv.DictReader(file)) == 20_000
    (result,) = rlrisk.evaluate(run.path, tmp_path / "report", steps=2000)
    assert result["variance_interval"] == pytest.approx(summary["variance_interval"])
    assert "logged behaviour" in (tmp_path / "report" / "report.html").read_text(encoding="utf-8")


def test_too_few_rows_are_inconclusive(tmp_path):
    loose = {"name": "variance-constrained", "bound": 1000}
    summary = rlrisk.train(config_of(bets(200), objective=loose), tmp_path / "run").summary
    assert summary["verdict"] == "inconclusive"
    assert "too few rows" in summary["note"]


def test_a_rule_is_judged_on_the_log(tmp_path):
    (rule := tmp_path / "rule.csv").write_text("state,action\ns,bold\n")
    config = config_of(bets(5000), algorithm={"name": "fixed", "rule": str(rule)})
    summary = rlrisk.train(config, tmp_path / "run").summary
    assert (summary["verdict"], summary["exact"]) == ("violated", False)
    assert summary["variance_interval"][0] < 9 < summary["variance_interval"][1]


@pytest.mark.parametrize(
    ("more", "cure"),
    [({"algorithm": "ppo"}, "Use exact"), ({"policy": "mlp"}, "Use policy linear")],
)
def test_what_needs_a_simulator_is_refused(more, cure, tmp_path):
    with pytest.raises(RlriskError, match=cure):
        rlrisk.train(config_of(bets(20), **more), tmp_path / "run")


@pytest.mark.parametrize("name", ["forest", "chain", "taxicab", "house selling"])
def test_intervals_hold_the_true_moments_under_each_criterion(name):
    model, criterion, uniform, log = textbook_log(name, 20_000)
    found = choose(log, criterion, Goal(), SolverOptions(), 0)
    truth = table_moments(model, criterion, in_true_model(model, log.model, found.table, uniform))
    for true, (_, low, high) in zip(truth, found.intervals, strict=True):
        assert low <= true <= high
    assert truth[0] > table_moments(model, criterion, np.tile(uniform, (criterion.stages, 1)))[0]


def test_an_interval_is_as_wide_as_theory_says(read):
    rewards = np.random.default_rng(0).normal(size=10_000)
    log = read([f"s,a,s,{each}" for each in rewards])
    estimate, low, high = Evidence(log, ONE_STEP, np.ones((1, 1))).intervals[0]
    assert estimate == pytest.approx(rewards.mean())
    assert 0.9 < (high - low) / (2 * 1.96 * 0.01) < 1.5


def test_the_luckiest_of_many_equal_actions_is_not_believed(read):
    chosen = fixed = 0
    for seed in range(12):
        rewards = np.random.default_rng(seed).choice([-1, 1], (60, 200))
        log = read([f"s,{action},s,{r}" for action, row in enumerate(rewards) for r in row])
        found = choose(log, ONE_STEP, Goal(), SolverOptions(), 0)
        chosen += found.intervals[0].low > 0
        fixed += Evidence(log, ONE_STEP, found.table).intervals[0].low > 0
    assert chosen == 0 < fixed


def test_a_loss_that_was_never_seen_is_allowed_for(read):
    log = read(["s,a,s,1"] * 1000 + ["s,b,s,1", "s,b,s,-99"] * 20)
    _, low, high = Evidence(log, ONE_STEP, np.array([[1.0, 0.0]])).intervals[1]
    # One loss of 75 in 1,000 steps goes unseen in a third of all logs.
    assert low == 0 and high > 75**2 / 1000


def test_the_chance_of_a_total_matches_its_exact_value(read):
    log = read(["s,a,s,0", "s,a,s,1"] * 2000)
    criterion = Criterion("finite-horizon", horizon=4, tail=Chance(2))
    _, low, high = Evidence(log, criterion, np.ones((4, 1))).intervals[-1]
    assert 5 / 16 - 0.04 < low < 5 / 16 < high < 5 / 16 + 0.04


def test_a_cost_is_limited_in_the_users_sign(read):
    rng = np.random.default_rng(0)
    rows = [f"s,fast,s,1,{rng.integers(2) * 4}" for _ in range(3000)] + ["s,slow,s,3,0"] * 3000
    log = read(rows, header="state,action,next_state,cost,constraint_fuel")
    goal = Goal(sign=-1, costs={"fuel": 1.0})
    found = choose(log, goal.measured_by(ONE_STEP), goal, SolverOptions(), 0)
    assert found.finding(goal.objective().constraints[0]).verdict == "met"
    assert 0.45 < found.table[0, 0] <= 0.5


def test_thin_actions_are_avoided_and_thin_states_keep_the_behaviour(read):
    rows = ["s,usual,s,1"] * 300 + ["s,usual,t,1", "s,lucky,s,100"] * 3
    log = read([*rows, "t,usual,s,0", "t,usual,s,0", "t,lucky,s,50"])
    found = choose(log, Criterion("discounted", 0.9), Goal(), SolverOptions(), 0)
    assert found.table[0] == pytest.approx([1, 0, 2 / 3, 1 / 3])
    assert log.barely_covered.tolist() == [False, True]


def test_a_state_that_is_never_left_counts_as_the_worst(read):
    with pytest.warns(RlriskWarning, match="no way out of 'new'.*'bad'"):
        log = read(["good,a,bad,5", "bad,a,good,-5"] * 50 + ["good,a,new,5"], "average")
    assert log.unknown == ("new",)
    assert [log.model.states[each] for each in log.model.next_state[log.lost]] == ["bad"]


def test_interleaved_episodes_give_the_start_and_the_end(read):
    rows = [f"{n},{'ab'[n % 4 == 0]},go,c,0" for n in range(40)]
    rows += [f"{n},c,go,end,1" for n in range(40)]
    with warnings.catch_warnings(action="error"):
        model = read(rows, "episodic", f"Episode,{HEADER}").model
    assert dict(zip(model.states, model.start, strict=True)) == {
        "a": 0.75,
        "b": 0.25,
        "c": 0,
        "end": 0,
    }
    assert model.terminal.tolist() == [name == "end" for name in model.states]


def test_guesses_are_warned_of_and_can_be_overruled(read):
    rows = ["a,go,b,0", "b,go,end,1"] * 30
    with pytest.warns(RlriskWarning) as caught:
        read(rows, "episodic")
    assert all(
        any(key in str(each.message) for each in caught)
        for key in ("problem.start", "problem.terminal")
    )
    with warnings.catch_warnings(action="error"):
        assert read(rows, "episodic", start="b", terminal="end").model.start.tolist() == [0, 1, 0]


@pytest.mark.parametrize(
    ("rows", "settings", "message"),
    [
        (["1,b,go,end,1", "1,a,go,b,0"], {}, "line 3.*starts cannot be told"),
        (["1,a,go,a,1"] * 30, {}, "no terminal state"),
        (["1,a,go,end,1"], {"terminal": "emd"}, "Did you mean 'end'"),
        (["1,a,go,a,1"] * 9 + ["1,a,go,a,x"], {}, "line 11: reward is 'x'"),
        (["1,a,go,a,1"] * 9 + ["1,,go,a,1"], {}, "line 11: state is empty"),
        (["1,a,go,a,1e99"], {}, "line 2.*too large"),
        ([], {}, "no rows"),
    ],
)
def test_a_bad_log_is_refused_by_its_place(rows, settings, message, read, monkeypatch):
    monkeypatch.setattr(reading, "CELLS_AT_ONCE", 10)
    with pytest.raises(RlriskError, match=message):
        read(rows, "episodic", f"episode,{HEADER}", **settings)


def test_every_form_of_a_log_reads_alike(tmp_path, monkeypatch):
    frame = bets(300).assign(reward=lambda each: each.reward / 4)
    whole = reading.read_steps(LoggedSettings(path=frame))
    monkeypatch.setattr(reading, "CELLS_AT_ONCE", 100)
    own = frame.rename(columns={"action": "Wahl", "state": "s", "next_state": "s'"})
    own.to_parquet(tmp_path / "log.parquet")
    own.to_excel(tmp_path / "log.xlsx", index=False)
    text = "Export\n\n" + own.to_csv(sep=";", decimal=",", index=False, lineterminator="\r\n")
    (tmp_path / "log.csv.gz").write_bytes(gzip.compress(text.encode("utf-16")))
    for path in tmp_path.iterdir():
        steps = reading.read_steps(LoggedSettings(path=str(path), columns={"action": "Wahl"}))
        assert steps.actions == whole.actions
        assert (steps.indices == whole.indices).all() and (steps.amounts == whole.amounts).all()


def test_merging_keeps_each_moves_moments_and_its_tail():
    rng, rows = np.random.default_rng(0), 60_000
    indices = rng.integers(2, size=(rows, 3))
    amounts = np.c_[np.where(indices[:, 1], rng.standard_t(3, rows), 0.1), rng.random(rows)]
    merged = counting.counted(indices, amounts)
    assert len(merged.counts) < counting.MOST_OUTCOMES
    for move in np.ndindex(2, 2, 2):
        ours, theirs = (merged.indices == move).all(1), amounts[(indices == move).all(1)]
        for power in (0, 1, 2):
            sums = merged.counts[ours] @ merged.amounts[ours] ** power
            assert sums == pytest.approx((theirs**power).sum(0))
    assert set(merged.amounts[merged.indices[:, 1] == 0, 0]) == {0.1}
    losses = merged.counts @ (merged.amounts[:, 0] < -3)
    assert losses == pytest.approx((amounts[:, 0] < -3).sum(), rel=0.02)
