"""A log's premises are tested against it, and its counts, flags and order are read rightly."""

import re

import numpy as np
import pandas as pd
import pytest

import rlrisk
from benchmarks.log_kinds import (
    AVERAGE,
    DISCOUNTED,
    MISLEADING,
    SOUND,
    TEN_STEPS,
    episode_levels,
    late_spread,
    one_state,
    walk,
)
from rlrisk.domains.logged.loading import checked_log
from rlrisk.domains.logged.reading import read_steps
from rlrisk.domains.logged.settings import LoggedSettings
from rlrisk.errors import RlriskError, kept_doubts
from rlrisk.objectives.criteria import Criterion
from rlrisk.readers.tables import READING_VERSION
from rlrisk.tabular.exact.moments import table_moments

pytestmark = pytest.mark.filterwarnings("ignore::rlrisk.errors.RlriskWarning")
TWO_STEPS = Criterion("finite-horizon", horizon=2)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def read(path, criterion, stored=None, **keys):
    settings = LoggedSettings(path=path, **keys)
    settings.read_as_stored(stored)
    with kept_doubts() as doubts:
        return checked_log(read_steps(settings), settings, criterion), " ".join(doubts)


def moments(path, criterion, **keys):
    """The mean and the variance of the logged behaviour, in a log that raises no doubt."""
    log, doubts = read(path, criterion, **keys)
    assert doubts == ""
    return table_moments(log.model, criterion, np.tile(log.behaviour, (criterion.stages, 1)))


def three_steps(**more):
    frame = one_state(np.ones(300), state=list("abc") * 100, next_state=list("bca") * 100)
    return frame.assign(**{name: cells * 100 for name, cells in more.items()})


@pytest.mark.parametrize(
    ("kind", "cause"),
    [
        ("episode-levels", "episodes' totals contradict"),
        ("streaks", "sums over stretches contradict"),
        ("late-spread", "process changed.*spread of the reward"),
        ("gradual-spread", "process changed.*spread of the reward"),
        ("late-cost", "process changed.*cost 'crash'"),
        ("late-transitions", "process changed.*next state"),
        ("ignored-label", "column 'sound'.*'hard' was never taken where it is 'rattle'"),
        ("ignored-number", "column 'heat'.*'hard' was never taken where it is above 65"),
        ("ignored-leaning", "column 'heat'.*spread of the reward depends on it"),
    ],
)
def test_a_broken_premise_is_named(kind, cause, rng):
    frame, criterion, _ = MISLEADING[kind](rng)
    assert re.search(cause, read(frame, criterion)[1])


@pytest.mark.parametrize("kind", SOUND)
def test_sound_logs_raise_no_doubt(kind):
    for seed in range(4):
        frame, criterion, _ = SOUND[kind](np.random.default_rng(seed))
        assert read(frame, criterion)[1] == ""


def test_a_doubt_rules_out_met_in_training_and_in_evaluation(rng, tmp_path):
    config = {
        "problem": {"name": "logged", "path": late_spread(rng, variance=14.8).frame},
        "criterion": "average",
        "objective": {"name": "variance-constrained", "bound": 4},
    }
    run = rlrisk.train(config, tmp_path / "run")
    for result in (run.summary, *rlrisk.evaluate(run.path)):
        assert result["verdict"] == "inconclusive"
    assert "process changed" in run.summary["note"]


def test_opposite_changes_of_two_actions_do_not_cancel(rng):
    action, is_late = rng.integers(2, size=4000), np.arange(4000) > 2000
    frame = one_state(rng.normal(size=4000) + (action == is_late), action=action)
    assert "process changed" in read(frame, AVERAGE)[1]


def test_a_change_is_found_by_the_dates_of_shuffled_rows(rng):
    dates = pd.date_range("2020-01-01", periods=10_000, freq="h")
    frame = late_spread(rng).frame.assign(when=dates).sample(frac=1, random_state=rng)
    assert "in order of 'when'" in read(frame, AVERAGE)[1]


def test_rewards_that_depend_on_the_stage_are_found(rng):
    frame = one_state(rng.normal(size=2000) + np.arange(2000) % 10, episode=np.arange(2000) // 10)
    assert "within an episode" in read(frame, TEN_STEPS)[1]


def test_levels_are_found_in_the_interleaved_rows_of_customers(rng):
    frame = episode_levels(rng, shared=0.5).frame.rename(columns={"episode": "customer"})
    assert "totals by 'customer'" in read(frame.sample(frac=1, random_state=rng), TEN_STEPS)[1]


def test_rows_sorted_by_reward_are_no_change(rng):
    assert read(one_state(np.sort(rng.normal(size=2000))), DISCOUNTED)[1] == ""


def test_a_rule_that_always_heeds_a_signal_is_found_unless_the_column_is_ignored(rng):
    sound = rng.choice(["fine", "rattle"], 1000)
    action = np.where(sound == "fine", "hard", "gentle")
    frame = one_state(rng.normal(size=1000), action=action, sound=sound, label=action)
    doubts = read(frame, AVERAGE)[1]
    assert "'sound'" in doubts and "'label'" not in doubts
    assert read(frame, AVERAGE, ignore="Sound")[1] == ""
    with pytest.raises(RlriskError, match="Did you mean 'sound'"):
        read(frame, AVERAGE, ignore="sund")


@pytest.mark.parametrize("noise", ["normal", "uniform", "exponential"])
@pytest.mark.parametrize("shift", [0.5, 3, 20])
def test_a_noisy_consequence_of_the_action_is_no_doubt(noise, shift, rng):
    action = rng.integers(2, size=5000)
    took = shift * action + getattr(rng, noise)(size=5000)
    assert read(one_state(rng.normal(size=5000), action=action, took=took), AVERAGE)[1] == ""


@pytest.mark.parametrize("tried", [0.2, 0.5, 1])
@pytest.mark.parametrize("digits", [0, 6])
@pytest.mark.parametrize("noise", ["normal", "uniform", "exponential"])
def test_a_threshold_on_a_number_is_found(noise, digits, tried, rng):
    heat = (30 * getattr(rng, noise)(size=8000)).round(digits)
    action = (heat < np.quantile(heat, 0.7)) & (rng.random(8000) < tried)
    frame = one_state(rng.normal(size=8000), action=action, heat=heat)
    assert "'heat'" in read(frame, AVERAGE)[1]


@pytest.mark.parametrize("name", ["count", "Frequency", "n", "weight"])
def test_counts_weigh_their_rows(name):
    frame = one_state([0, 10, 7], **{name: [9000, 1000, 0]})
    assert moments(frame, AVERAGE) == pytest.approx((1, 9))
    assert read(frame, AVERAGE)[0].counts.sum() == 10_000


def test_a_counted_log_has_the_moments_of_its_rows(rng):
    frame = walk(rng, 5000, 10, "none")
    assert moments(frame.value_counts().reset_index(), AVERAGE) == pytest.approx(
        moments(frame, AVERAGE)
    )


def test_what_may_not_be_counts_is_not_taken_for_more_evidence(rng):
    frame = one_state(rng.normal(size=1000), count=rng.integers(1, 90, 1000))
    log, doubts = read(frame, AVERAGE)
    assert (log.counts.sum(), doubts) == (1000, "")
    frame["count"] = np.where(frame.reward > 1, 50, 1)
    assert "problem.columns.count" in read(frame, AVERAGE)[1]
    assert read(frame, AVERAGE, columns={"count": "count"})[0].counts.sum() == frame["count"].sum()
    assert "whatever its 'weight'" in read(one_state([0, 10], weight=[0.9, 0.1]), AVERAGE)[1]


@pytest.mark.parametrize(
    ("column", "no", "yes"),
    [("done", False, True), ("terminated", 0, 1), ("terminals", "0.0", "1.0"), ("dones", "F", "T")],
)
def test_an_end_flag_ends_the_episode(column, no, yes):
    frame = three_steps(**{column: [no, no, yes]})
    assert moments(frame, DISCOUNTED) == pytest.approx((2.71, 0))
    assert moments(frame[::-1], DISCOUNTED) == pytest.approx((2.71, 0))
    frame["next_state"] = ["b", "c", None] * 100
    assert moments(frame, Criterion("episodic", horizon=100)) == pytest.approx((3, 0))


@pytest.mark.parametrize("flags", [["truncated"], ["timeouts"], ["truncated", "done"]])
def test_a_cut_neither_ends_the_process_nor_leads_to_the_next_start(flags):
    frame = one_state([0, 1, 1] * 100, state=list("abb") * 100, next_state=list("bba") * 100)
    frame = frame.assign(**dict.fromkeys(flags, [0, 0, 1] * 100))
    assert moments(frame, DISCOUNTED) == pytest.approx((9, 0))


def test_done_at_the_horizon_is_no_chance_of_ending_early():
    frame = one_state(np.ones(1000), done=np.arange(1000) % 10 == 9)
    assert moments(frame, TEN_STEPS) == pytest.approx((10, 0))
    assert "time limit" in read(frame, DISCOUNTED)[1]


@pytest.mark.parametrize("dropped", [[], ["t"], ["customer"], ["t", "customer"]])
@pytest.mark.parametrize("kind", ["newest-first", "shuffled"])
def test_rows_out_of_order_give_the_right_variance(kind, dropped, rng):
    frame = MISLEADING[kind](rng).frame
    variance = frame.groupby("customer").reward.sum().var(ddof=0)
    assert moments(frame.drop(columns=dropped), TWO_STEPS)[1] == pytest.approx(variance)


def test_interleaved_episodes_are_found_under_any_name(rng):
    frame = walk(rng, 5000, 5, length=10)
    mixed = frame.rename(columns={"episode": "kunde"}).sort_values("t", ascending=False)
    assert moments(mixed, TEN_STEPS) == pytest.approx(moments(frame, TEN_STEPS))


def test_shuffled_rows_with_no_time_ask_for_the_start(rng):
    frame = walk(rng, 2000, 5).sample(frac=1, random_state=rng)
    assert "problem.start" in read(frame, DISCOUNTED)[1]
    assert read(frame, DISCOUNTED, start=0)[1] == read(frame, AVERAGE)[1] == ""


@pytest.mark.parametrize(
    "names",
    [
        "observations actions next_observations rewards terminals episode",
        "obs actions new_obs rewards terminateds eps_id",
    ],
)
def test_the_columns_of_d4rl_and_rllib_are_read(names):
    frame = three_steps(done=[0, 0, 1]).assign(episode=np.arange(300) // 3)
    frame.columns = names.split()
    assert read_steps(LoggedSettings(path=frame)).episodes is not None
    assert moments(frame, DISCOUNTED) == pytest.approx((2.71, 0))


def test_a_float_names_the_same_state_or_action_as_its_integer(tmp_path):
    rows = "1,0,2.0,1\n2,0.0,1.0,3\n1,0.0,2.0,1\n2,0,1.0,3\n" * 50
    (path := tmp_path / "log.csv").write_text(f"state,action,next_state,reward\n{rows}")
    model = read(str(path), AVERAGE)[0].model
    assert (model.states, model.actions) == (("1", "2"), ("0",))
    log, doubts = read(str(path), DISCOUNTED, stored=READING_VERSION - 1)
    assert log.model.states == ("1", "2", "2.0", "1.0") and "Train anew" in doubts


def test_a_stored_run_keeps_its_states_and_is_doubted_only_if_they_would_differ(rng):
    log, doubts = read(three_steps(done=[0, 0, 1]), DISCOUNTED, stored=READING_VERSION - 1)
    assert log.model.states == ("a", "b", "c") and "Train anew" in doubts
    assert read(walk(rng, 2000, 5, length=10), TEN_STEPS, stored=READING_VERSION - 1)[1] == ""
