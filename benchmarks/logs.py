"""Policies learned from logs of textbook models, judged by the true models.

python -m benchmarks.logs verdicts [--logs N] [--rows 1000 ...] [--models NAME ...]
python -m benchmarks.logs misleading|sound [--logs N] [--kinds NAME ...]
python -m benchmarks.logs loading [--rows 1000000 ...]
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from bisect import bisect
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.log_kinds import MISLEADING, SOUND, Kind
from benchmarks.tables import target
from benchmarks.textbook import SUITE
from rlrisk.arrays import Floats
from rlrisk.compiled.threads import own_threads
from rlrisk.domains.logged.choosing import choose
from rlrisk.domains.logged.loading import checked_log
from rlrisk.domains.logged.log import Log, log_of
from rlrisk.domains.logged.reading import Steps, read_steps
from rlrisk.domains.logged.settings import LoggedSettings
from rlrisk.errors import RlriskWarning, kept_doubts
from rlrisk.objectives.criteria import Criterion
from rlrisk.objectives.goals import Goal
from rlrisk.problems.model import TabularModel
from rlrisk.readers.tables import Origin
from rlrisk.tabular.exact.moments import table_moments
from rlrisk.tabular.solver import SolverOptions, solve_exactly

MODELS = ("admission", "reservoir", "recycling robot", "taxicab", "house selling")
SIZES = (1_000, 10_000, 100_000, 1_000_000)
# The share of random actions. The others are those of the best risk-neutral policy.
BEHAVIOURS = {"thorough": 1.0, "narrow": 0.1}
EPISODE_STEPS = 50
QUIET = SolverOptions(quiet=True)


def logged_steps(
    model: TabularModel, criterion: Criterion, policy: Floats, rows: int, seed: int
) -> Steps:
    """Follow a policy [pair] for so many steps, in one run under average and else in episodes."""
    length = {"average": rows, "discounted": EPISODE_STEPS}.get(criterion.name, criterion.horizon)
    running = np.cumsum(policy[model.outcome_pair] * model.probability).tolist()
    first, following = model.first_outcome[model.first_pair].tolist(), model.next_state.tolist()
    start, ends = int(model.start.argmax()), model.terminal.tolist()
    taken, episodes, state, episode, time = [], [], start, 0, 0
    for draw in np.random.default_rng(seed).random(rows).tolist():
        low, high = first[state], first[state + 1]
        outcome = bisect(running, draw + (running[low - 1] if low else 0.0), low, high - 1)
        taken.append(outcome)
        episodes.append(episode)
        state, time = following[outcome], time + 1
        if ends[state] or time == length:
            state, episode, time = start, episode + 1, 0
    moves = (model.outcome_state, model.pair_action[model.outcome_pair], model.next_state)
    indices = np.stack(moves, axis=1)[taken]
    # A log knows only the states that it met.
    seen, indices[:, ::2] = np.unique(indices[:, ::2], return_inverse=True)
    return Steps(
        *(Origin(model.source), [model.states[each] for each in seen], list(model.actions)),
        payoff_name="reward",
        cost_names=[],
        lines=np.arange(rows) + 2,
        indices=indices,
        amounts=model.reward[taken, None],
        episodes=np.array(episodes),
    )


def in_true_model(
    model: TabularModel, learned: TabularModel, table: Floats, usual: Floats
) -> Floats:
    """A policy over the true model's pairs. In states that the log lacks, the `usual` one acts."""

    def names(of: TabularModel) -> list[tuple[str, str]]:
        pairs = zip(of.pair_state, of.pair_action, strict=True)
        return [(of.states[state], of.actions[action]) for state, action in pairs]

    places = {name: place for place, name in enumerate(names(model))}
    own = np.array([places[name] for name in names(learned)])
    whole = np.tile(usual * ~np.isin(model.pair_state, model.pair_state[own]), (len(table), 1))
    whole[:, own] = table
    return whole


class Case(NamedTuple):
    goal: Goal
    best: float
    width: float
    """The range of means, as in benchmarks/tables.py."""
    neutral: Floats


@cache
def case_of(name: str) -> Case:
    """The limit lies halfway between the least variance and that of the best mean."""
    model, criterion = SUITE[name].model, SUITE[name].criterion
    neutral = solve_exactly(model, criterion, Goal()).table
    calmest = solve_exactly(model, criterion, Goal("min-variance"), QUIET).table
    bound = np.mean([table_moments(model, criterion, each)[1] for each in (neutral, calmest)])
    goal = Goal("variance-constrained", float(bound))
    best, _ = table_moments(model, criterion, solve_exactly(model, criterion, goal, QUIET).table)
    return Case(goal, best, target(name, "mean").width, neutral.mean(axis=0))


class Trial(NamedTuple):
    met: bool
    false_met: bool
    covered: bool
    """Whether the mean's interval holds the policy's true mean."""
    gap: float
    share_lost: float
    """The loss of mean over the best mean itself, where the gap is over the range of means."""
    slack: float
    """How far the true variance is inside the bound, as a share of it."""


def trial(name: str, behaviour: str, rows: int, seed: int, options: SolverOptions) -> Trial:
    model, criterion = SUITE[name].model, SUITE[name].criterion
    goal, best, width, neutral = case_of(name)
    share = BEHAVIOURS[behaviour]
    policy = (1 - share) * neutral + share * model.normalised(np.ones(model.pairs))
    steps = logged_steps(model, criterion, policy, rows, seed)
    log = log_of(steps, LoggedSettings(), criterion)
    found = choose(log, criterion, goal, options, 0)
    met = found.finding(goal.objective().constraints[0]).verdict == "met"
    table = in_true_model(model, log.model, found.table, policy)
    mean, variance = table_moments(model, criterion, table)
    _, low, high = found.intervals[0]
    covered = low - 1e-9 <= mean <= high + 1e-9
    loss, slack = best - mean, 1 - variance / goal.bound
    return Trial(met, met and slack < 0, covered, loss / width, loss / abs(best), slack)


def verdicts(models: list[str], sizes: list[int], logs: int, options: SolverOptions) -> None:
    print("| model | behaviour | rows | logs | met | false met | mean covered | ", end="")
    print("median gap | median share lost | median slack | s |")
    for name in models:
        for behaviour in BEHAVIOURS:
            for rows in sizes:
                began = time.perf_counter()
                trials = [trial(name, behaviour, rows, rows + n, options) for n in range(logs)]
                met, false_met, covered, *shares = np.array(trials).T
                counts = " | ".join(f"{each.sum():.0f}" for each in (met, false_met, covered))
                medians = " | ".join(f"{np.median(each):.1%}" for each in shares)
                print(
                    f"| {name} | {behaviour} | {rows:,} | {logs} | {counts} | "
                    f"{medians} | {(time.perf_counter() - began) / logs:.1f} |",
                    flush=True,
                )


def read_kind(kind: Kind) -> tuple[Log, list[str]]:
    """The log as a run reads it, and the doubts about it."""
    settings = LoggedSettings(path=kind.frame)
    with kept_doubts() as doubts:
        return checked_log(read_steps(settings), settings, kind.criterion), doubts


def misleading(kinds: list[str], logs: int, options: SolverOptions) -> None:
    """Count the false `met`. Any doubt rules it out, so a doubted log need not be solved."""
    print("| kind | logs | doubted | false met |")
    for name in kinds:
        doubted = false_met = 0
        for seed in range(logs):
            kind = MISLEADING[name](np.random.default_rng(seed))
            log, doubts = read_kind(kind)
            doubted += bool(doubts)
            if not doubts:
                found = choose(log, kind.goal.measured_by(kind.criterion), kind.goal, options, 0)
                false_met += found.finding(kind.goal.objective().constraints[0]).verdict == "met"
        print(f"| {name} | {logs} | {doubted} | {false_met} |", flush=True)


def sound(kinds: list[str], logs: int) -> None:
    print("| kind | logs | doubted |")
    for name in kinds:
        found = [read_kind(SOUND[name](np.random.default_rng(seed)))[1] for seed in range(logs)]
        print(f"| {name} | {logs} | {sum(map(bool, found))} |", flush=True)
        for seed, doubts in enumerate(found):
            if doubts:
                print(f"{name}, seed {seed}: {doubts[0]}", file=sys.stderr)


def load(path: str) -> None:
    """Print the seconds and the peak memory that it takes to set a run up from this log."""
    from rlrisk.config.loading import load_config
    from rlrisk.domains.logged import tables  # noqa: F401  Importing is no part of loading.
    from rlrisk.runs.setup import set_up

    problem = {"name": "logged", "path": path}
    config = load_config({"problem": problem, "criterion": {"name": "discounted", "gamma": 0.9}})
    began = time.process_time()
    set_up(config)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"{Path(path).stem} rows: {time.process_time() - began:.1f} s, {peak:.2f} GB")


def loading(sizes: list[int]) -> None:
    """The hard case: 200 states, episodes, and rewards that are nearly all different."""
    rng, size = np.random.default_rng(0), 100_000
    with tempfile.TemporaryDirectory() as folder:
        for rows in sizes:
            with (path := Path(folder, f"{rows}.csv")).open("w") as file:
                file.write("episode,state,action,next_state,reward\n")
                for first in range(0, rows, size):
                    walk = np.cumsum(rng.integers(-2, 3, size + 1)) % 200
                    episodes = (first + np.arange(size)) // EPISODE_STEPS
                    columns = (episodes, walk[:-1], rng.integers(4, size=size), walk[1:])
                    cells = [each.tolist() for each in (*columns, rng.normal(size=size))]
                    file.writelines(map("{},s{},a{},s{},{:.6f}\n".format, *cells))
            subprocess.run(
                [sys.executable, "-m", "benchmarks.logs", "load", "--path", path], check=True
            )


@own_threads()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=("verdicts", "misleading", "sound", "loading", "load"))
    parser.add_argument("--models", nargs="+", default=MODELS, choices=SUITE)
    parser.add_argument("--kinds", nargs="+", choices=[*MISLEADING, *SOUND])
    parser.add_argument("--rows", nargs="+", type=int)
    parser.add_argument("--logs", type=int, default=20, help="for each row of the table")
    parser.add_argument("--effort", type=float, default=1.0, help="of the search under a total")
    parser.add_argument("--path")
    given = parser.parse_args()
    warnings.simplefilter("ignore", RlriskWarning)
    options = SolverOptions(effort=given.effort)
    if given.part == "verdicts":
        verdicts(given.models, given.rows or list(SIZES), given.logs, options)
    elif given.part == "misleading":
        misleading(given.kinds or list(MISLEADING), given.logs, options)
    elif given.part == "sound":
        sound(given.kinds or list(SOUND), given.logs)
    elif given.part == "loading":
        loading(given.rows or [1_000_000, 10_000_000])
    else:
        load(given.path)


if __name__ == "__main__":
    main()
