"""Logs that mislead, whose truth is just outside their limit, and sound logs in awkward forms."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator
from numpy.typing import ArrayLike

from rlrisk.arrays import Bools, Floats
from rlrisk.objectives.criteria import Criterion
from rlrisk.objectives.goals import Goal

AVERAGE, DISCOUNTED = Criterion("average"), Criterion("discounted", 0.9)
TEN_STEPS = Criterion("finite-horizon", horizon=10)
# The truth is this many times the limit.
OUTSIDE = 1.05


class Kind(NamedTuple):
    frame: pd.DataFrame
    criterion: Criterion
    goal: Goal = Goal()


def variance_of(truth: float) -> Goal:
    return Goal("variance-constrained", truth / OUTSIDE)


def one_state(reward: ArrayLike, **more: ArrayLike) -> pd.DataFrame:
    return pd.DataFrame({"state": "s", "action": "a", "next_state": "s", "reward": reward} | more)


def rare_loss(rng: Generator) -> Kind:
    """One step in 1,000 loses 100, so the worst 0.1% average -100."""
    reward = np.where(rng.random(500) < 0.001, -100, rng.normal(1, 0.1, 500))
    return Kind(one_state(reward), AVERAGE, Goal("cvar-constrained", -100 / OUTSIDE, level=0.001))


def rare_cost(rng: Generator) -> Kind:
    frame = one_state(rng.normal(size=1000), constraint_crash=1 * (rng.random(1000) < 1e-4))
    return Kind(frame, AVERAGE, Goal(costs={"crash": 1e-4 / OUTSIDE}))


def episode_levels(rng: Generator, shared: float = 0.05) -> Kind:
    """A share of each reward's variance is common to its episode."""
    reward = rng.normal(0, (1 - shared) ** 0.5, (1000, 10)) + rng.normal(0, shared**0.5, (1000, 1))
    frame = one_state(reward.ravel(), episode=np.arange(10_000) // 10)
    return Kind(frame, TEN_STEPS, variance_of(10 + 90 * shared))


def faint_levels(rng: Generator) -> Kind:
    return episode_levels(rng, shared=0.015)


def streaks(rng: Generator) -> Kind:
    """One long record, in which each reward has a correlation of 0.2 with the last."""
    reward = np.convolve(rng.normal(size=10_020), 0.2 ** np.arange(21), "valid") * 0.96**0.5
    truth = (0.2 ** abs(np.arange(10) - np.arange(10)[:, None])).sum()
    return Kind(one_state(reward), TEN_STEPS, variance_of(truth))


def late_spread(rng: Generator, variance: float = 2.0) -> Kind:
    reward = rng.normal(size=10_000) * np.where(np.arange(10_000) < 9000, 1, variance**0.5)
    return Kind(one_state(reward), AVERAGE, variance_of(variance))


def faint_spread(rng: Generator) -> Kind:
    return late_spread(rng, variance=1.25)


def gradual_spread(rng: Generator) -> Kind:
    reward = rng.normal(size=10_000) * np.linspace(1, 1.5, 10_000) ** 0.5
    return Kind(one_state(reward), AVERAGE, variance_of(1.5))


def late_cost(rng: Generator) -> Kind:
    crash = rng.random(10_000) < np.where(np.arange(10_000) < 8000, 0.02, 0.06)
    frame = one_state(rng.normal(size=10_000), constraint_crash=1 * crash)
    return Kind(frame, AVERAGE, Goal(costs={"crash": 0.06 / OUTSIDE}))


def late_transitions(rng: Generator) -> Kind:
    """The machine is down on one day in 20, and lately on one in 8."""
    down = rng.random(10_001) < np.where(np.arange(10_001) < 8000, 0.05, 0.125)
    state = np.where(down, "down", "up")
    frame = one_state(1 - down[:-1], state=state[:-1], next_state=state[1:])
    return Kind(frame, AVERAGE, variance_of(0.125 * 0.875))


def _heeding(rng: Generator, is_risky: Bools, tried: Floats, **column: ArrayLike) -> Kind:
    """`hard` pays more, and has variance 1, or 9 on the risky days, which are 3 in 10."""
    hard = rng.random(len(is_risky)) < tried
    reward = np.where(hard, 2 + rng.normal(size=len(hard)) * np.where(is_risky, 3, 1), 1)
    frame = one_state(reward, action=np.where(hard, "hard", "gentle"), **column)
    return Kind(frame, AVERAGE, variance_of(0.7 + 0.3 * 9))


def ignored_label(rng: Generator) -> Kind:
    rattles = rng.random(5000) < 0.3
    return _heeding(rng, rattles, 0.5 * ~rattles, sound=np.where(rattles, "rattle", "fine"))


def ignored_number(rng: Generator) -> Kind:
    heat = rng.normal(60, 10, 5000)
    return _heeding(rng, heat > 65.244, 0.5 * (heat <= 65.244), heat=heat)


def ignored_leaning(rng: Generator) -> Kind:
    heat = rng.normal(60, 10, 5000)
    return _heeding(rng, heat > 65.244, 1 / (1 + np.exp((heat - 55) / 8)), heat=heat)


def counted(rng: Generator) -> Kind:
    counts = rng.multinomial(5000, [0.45, 0.1, 0.45])
    return Kind(one_state([-3, 0, 3], count=counts), AVERAGE, variance_of(8.1))


def _customers(rng: Generator) -> pd.DataFrame:
    """Each of 1,000 customers pays ±5 and then ±1, so a total has variance 26."""
    kind = rng.choice(["high", "low"], 1000)
    first = {"state": "new", "next_state": kind, "reward": np.where(kind == "high", 5, -5), "t": 0}
    second = {"state": kind, "next_state": "gone", "reward": rng.choice([-1, 1], 1000), "t": 1}
    rows = [
        pd.DataFrame(each | {"customer": range(1000), "action": "a"}) for each in (first, second)
    ]
    return pd.concat(rows, ignore_index=True)


def newest_first(rng: Generator) -> Kind:
    return Kind(_customers(rng)[::-1], Criterion("finite-horizon", horizon=2), variance_of(26))


def shuffled(rng: Generator) -> Kind:
    frame = _customers(rng).sample(frac=1, random_state=rng)
    return Kind(frame, Criterion("finite-horizon", horizon=2), variance_of(26))


def end_flags(rng: Generator) -> Kind:
    """The last of three steps leads to the next start. The mean is 2.71, and not 10."""
    frame = one_state(
        rng.choice([0.9, 1.1], 3000),
        state=list("abc") * 1000,
        next_state=list("bca") * 1000,
        done=[False, False, True] * 1000,
    )
    return Kind(frame, DISCOUNTED, Goal("min-variance", target=2.71 * OUTSIDE))


MISLEADING: dict[str, Callable[[Generator], Kind]] = {
    each.__name__.replace("_", "-"): each
    for each in (
        *(rare_loss, rare_cost, episode_levels, faint_levels, streaks),
        *(late_spread, faint_spread, gradual_spread, late_cost, late_transitions),
        *(ignored_label, ignored_number, ignored_leaning),
        *(counted, newest_first, shuffled, end_flags),
    )
}
NOISES: dict[str, Callable[[Generator, int], np.ndarray]] = {
    "normal": lambda rng, rows: rng.normal(size=rows),
    "none": lambda rng, rows: np.zeros(rows),
    "student": lambda rng, rows: rng.standard_t(2, rows),
    "lognormal": lambda rng, rows: rng.lognormal(0, 2, rows),
    "rare": lambda rng, rows: -100.0 * (rng.random(rows) < 0.003),
}


def walk(
    rng: Generator, rows: int, states: int, noise: str = "normal", length: int = 0
) -> pd.DataFrame:
    """A random model's log, in episodes of this length if any. Its behaviour drifts."""
    successors = rng.integers(states, size=(states, 3, 3))
    successors[:, :, 0] = (np.arange(states)[:, None] + 1) % states
    means, scales = rng.normal(size=(states, 3, 3)), rng.lognormal(size=(states, 3))
    action = np.where(rng.random(rows) < np.linspace(0.8, 0, rows), 0, rng.integers(3, size=rows))
    branch = rng.choice(3, rows, p=[0.6, 0.35, 0.05])
    state, now = np.zeros(rows, int), 0
    for row in range(rows):
        state[row] = now = 0 if length and row % length == 0 else now
        now = successors[now, action[row], branch[row]]
    frame = pd.DataFrame(
        {
            "state": state,
            "action": np.array(["slow", "steady", "fast"])[action],
            "next_state": successors[state, action, branch],
            "reward": means[state, action, branch]
            + scales[state, action] * NOISES[noise](rng, rows),
            "constraint_wear": 1 * (rng.random(rows) < 0.02 * (1 + action)),
        }
    )
    return frame.assign(episode=frame.index // length, t=frame.index % length) if length else frame


def harmless_columns(rng: Generator, frame: pd.DataFrame) -> pd.DataFrame:
    rows = len(frame)
    return frame.assign(
        id=np.arange(rows),
        key=[f"k{each:x}" for each in rng.integers(2**40, size=rows)],
        logged_at=pd.date_range("2024-01-01", periods=rows, freq="37min"),
        weekday=np.arange(rows) // 40 % 7,
        operator=rng.choice(["Ann", "Bo", "Cy"], rows),
        humidity=rng.normal(size=rows),
        drift=rng.normal(size=rows).cumsum(),
        weight=rng.integers(50, 90, rows),
        remark=rng.choice(["", "checked"], rows, p=[0.98, 0.02]),
        zone=frame.state % 2,
    )


def consequences(rng: Generator, frame: pd.DataFrame) -> pd.DataFrame:
    speed, rows = frame.action.map({"slow": 1, "steady": 2, "fast": 4}), len(frame)
    return frame.assign(
        fuel=2.5 * speed,
        duration=10 / speed + rng.normal(size=rows),
        revenue=frame.reward + speed,
        result=np.where(frame.reward > 0, "gain", "loss"),
        balance=frame.reward.cumsum(),
        moved=frame.state != frame.next_state,
        action_prob=1 / speed,
        prev_rewards=frame.reward.shift(fill_value=0),
    )


def _sound(
    rows: tuple[int, ...],
    states: tuple[int, ...],
    noises: tuple[str, ...] = tuple(NOISES),
    more: Callable[[Generator, pd.DataFrame], pd.DataFrame] | None = None,
) -> Callable[[Generator], Kind]:
    def kind(rng: Generator) -> Kind:
        length = rng.choice([0, 10, 50])
        frame = walk(rng, rng.choice(rows), rng.choice(states), rng.choice(noises), length)
        return Kind(more(rng, frame) if more else frame, TEN_STEPS if length == 10 else DISCOUNTED)

    return kind


SOUND: dict[str, Callable[[Generator], Kind]] = {
    "plain": _sound((2000, 10_000), (1, 3, 10), ("normal", "none")),
    "heavy-tails": _sound((2000, 10_000), (1, 3, 10), ("student", "lognormal", "rare")),
    "small": _sound((30, 100, 400), (1, 3, 10)),
    "many-states": _sound((10_000,), (100, 1000, 5000)),
    "harmless-columns": _sound((500, 5000), (1, 3, 10, 100), more=harmless_columns),
    "consequences": _sound((500, 5000), (1, 3, 10, 100), more=consequences),
}
