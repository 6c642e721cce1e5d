"""Dynamic programming on the total so far: airline seats, model files, and a large random model.

Model files are given as PATH:START, and solved under `discounted`.
"""

import argparse
import resource
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from rlrisk.objectives.criteria import Criterion
from rlrisk.objectives.goals import Goal
from rlrisk.objectives.tails import Tail
from rlrisk.problems.model import TabularModel
from rlrisk.problems.model_file import read_model
from rlrisk.tabular.exact.dynamic_programming import policy_iteration
from rlrisk.tabular.exact.moments import table_moments
from rlrisk.tabular.exact.totals.solving import TotalSolution, solve_with_total
from rlrisk.tabular.solver import SolverOptions, solve_exactly

FARES, REQUESTS = (20, 15, 12, 8), (0.10, 0.12, 0.14, 0.16)
LEVEL = 0.1


def seats(count: int = 10) -> TabularModel:
    """The state is the seats left, and the action opens the k dearest fares."""
    rows = []
    for left in range(count, 0, -1):
        for k in range(1, len(FARES) + 1):
            sales = zip(REQUESTS[:k], FARES[:k], strict=True)
            rows += [(left, k - 1, left - 1, prob, fare) for prob, fare in sales]
            rows.append((left, k - 1, left, 1 - sum(REQUESTS[:k]), 0))
    table, names = np.array(rows), [str(each) for each in range(count + 1)]
    indices = table[:, :3].astype(np.int64)
    return TabularModel.from_rows("seats", names, names[1:5], indices, table[:, 3], table[:, 4])


def random_model(states: int, lattice: bool, actions: int = 10, branches: int = 5) -> TabularModel:
    random, size = np.random.default_rng(0), states * actions * branches
    pair = np.arange(size) // branches
    indices = np.c_[pair // actions, pair % actions, random.integers(states, size=size)]
    probs = random.dirichlet(np.ones(branches), states * actions).ravel()
    rewards = random.integers(10, size=size) * 1.0 if lattice else random.uniform(0, 9, size)
    names = [str(each) for each in range(states)]
    return TabularModel.from_rows("random", names, names[:actions], indices, probs, rewards)


def solved(
    model: TabularModel, criterion: Criterion, goal: Goal, means: float = 0
) -> TotalSolution:
    began = time.process_time()
    found = solve_with_total(model, criterion, goal)
    seconds, limited = time.process_time() - began, found.statistics[-1]
    gap = np.nan if found.best_possible is None else abs(found.best_possible - found.value)
    share = f" ({gap / means:.4%} of the means' range)" if means else ""
    print(
        f"{Path(model.source).stem}, {goal.name} {goal.bound:.6g}: {found.value:.6f} at "
        f"{limited:.6g}, {found.optimality}, gap {gap:.2g}{share}, "
        f"{len(found.table.totals):,} rows, {seconds:.2f} s"
    )
    return found


def limits(model: TabularModel, criterion: Criterion, means: float = 0) -> None:
    """Half the neutral policy's variance, and a CVaR halfway from its own to the best."""
    neutral = solve_with_total(model, criterion, Goal())
    solved(model, criterion, Goal("variance-constrained", neutral.statistics[1] / 2), means)
    best = solved(model, criterion, Goal("cvar", level=LEVEL, sign=model.sign), means).value
    bound = (model.sign * neutral.evaluation.risk(Tail(LEVEL)).value + best) / 2
    solved(model, criterion, Goal("cvar-constrained", bound, LEVEL, sign=model.sign), means)


def run_seats() -> None:
    model, criterion = seats(), Criterion("finite-horizon", horizon=30)
    print(f"neutral: {solve_with_total(model, criterion, Goal()).value:.2f}")
    for goal in (Goal("variance-constrained", 151.9), Goal("cvar-constrained", 113.59, LEVEL)):
        solved(model, criterion, goal)
        table = solve_exactly(model, criterion, goal, SolverOptions(quiet=True)).table
        mean, variance = table_moments(model, criterion, table)
        print(f"  blind to the total: {mean:.2f}, with variance {variance:.1f}")
    began = time.process_time()
    ends = (solve_with_total(model, criterion, Goal(name)) for name in ("min-variance", "mean"))
    least, most = (each.statistics[1] for each in ends)
    goals = [Goal("variance-constrained", bound) for bound in np.linspace(least, most, 20)]
    found = [solve_with_total(model, criterion, goal).optimality for goal in goals]
    print(f"frontier: {found.count('optimal')} of 20 optimal, {time.process_time() - began:.1f} s")


def run_file(name: str, gamma: float) -> None:
    path, start = name.rsplit(":", 1)
    model, criterion = (
        read_model(Path(path)).starting_from({start: 1}),
        Criterion("discounted", gamma),
    )
    both = (model, replace(model, reward=-model.reward))
    limits(model, criterion, sum(policy_iteration(each, criterion, 1000).mean for each in both))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", metavar="PATH:START")
    parser.add_argument("--gamma", type=float, default=0.9)
    parser.add_argument("--states", type=int, nargs="*", default=[], help="of random models")
    parser.add_argument("--off-lattice", action="store_true", help="their rewards are not whole")
    arguments = parser.parse_args()
    # This loads the kernels, which is not to be timed.
    solve_with_total(seats(), Criterion("finite-horizon", horizon=3), Goal("cvar", level=LEVEL))
    if not arguments.files and not arguments.states:
        run_seats()
    for name in arguments.files:
        run_file(name, arguments.gamma)
    for states in arguments.states:
        print(f"{states} states, 10 actions, horizon 50")
        model = random_model(states, not arguments.off_lattice)
        limits(model, Criterion("finite-horizon", horizon=50))
        print(f"peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB")


if __name__ == "__main__":
    main()
