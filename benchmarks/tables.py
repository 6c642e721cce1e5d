"""`model-based` on the textbook models, judged exactly against the optimum.

Each model has three goals: the best mean, a limit on the variance and a limit on the 10% CVaR.
A limit lies half way from the neutral optimum's risk to the least. For a total, the policy sees
the total so far, and the optimum is that over all policies.
"""

import argparse
import time
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np

from benchmarks.judging import trained
from benchmarks.random_models import write_model
from benchmarks.textbook import LARGE, LONG, SUITE, Textbook, TextbookEnv
from rlrisk.compiled.threads import own_threads
from rlrisk.models.total_table import TotalTable
from rlrisk.objectives.goals import Goal
from rlrisk.objectives.tails import Tail
from rlrisk.problems.model import TabularModel
from rlrisk.runs.model_based import STEPS_A_PAIR
from rlrisk.runs.policy_table import tables_of
from rlrisk.tabular.exact.moments import table_moments
from rlrisk.tabular.exact.risks import table_risk
from rlrisk.tabular.exact.totals.evaluating import evaluate_total_table, plain_table
from rlrisk.tabular.model_based import method
from rlrisk.tabular.model_based.method import ModelBased
from rlrisk.tabular.solver import SolverOptions, solve_exactly

LEVEL = 0.1
GOALS = {"mean": "mean", "variance": "variance-constrained", "cvar": "cvar-constrained"}
GIVEN_BOUNDS = {
    ("forest", "variance"): 1.8985,
    ("river swim", "variance"): 3_120_385,
    ("seats", "variance"): 151.9,
    ("seats", "cvar"): 113.59,
}
MODELS = SUITE | {each.name: each for each in (LARGE, LONG)}


class Target(NamedTuple):
    goal: Goal
    best: float
    width: float
    """The range of means. Under `episodic` it starts at the uniform policy's."""


def _statistics(book: Textbook, model: TabularModel, table: Any) -> tuple[float, ...]:
    """The mean, the variance and the CVaR."""
    if book.criterion.name == "average":
        cvar = table_risk(model, book.criterion, np.atleast_2d(table), Tail(LEVEL))
        assert cvar
        return *table_moments(model, book.criterion, table), cvar[0]
    table = table if isinstance(table, TotalTable) else plain_table(model, np.atleast_2d(table))
    law = evaluate_total_table(model, book.criterion, table)
    assert law
    return *law.statistics, law.risk(Tail(LEVEL)).value


@cache
def _optimum(name: str, goal: str, bound: float = 0.0) -> tuple[float, ...]:
    book = MODELS[name]
    accumulated = book.criterion.name != "average" and goal != "mean"
    options, wanted = SolverOptions(accumulated=accumulated, quiet=True), Goal(goal, bound, LEVEL)
    found = solve_exactly(book.model, book.criterion, wanted, options)
    return _statistics(book, book.model, found.table)


@cache
def target(name: str, kind: str) -> Target:
    book, neutral, bound = MODELS[name], _optimum(name, "mean"), 0.0
    model, criterion = book.model, book.criterion
    worst = model.normalised(np.ones(model.pairs))
    if criterion.name != "episodic":
        worst = solve_exactly(replace(model, reward=-model.reward), criterion, Goal()).table
    if (name, kind) in GIVEN_BOUNDS:
        bound = GIVEN_BOUNDS[name, kind]
    elif kind != "mean":
        safest, place = ("min-variance", 1) if kind == "variance" else ("cvar", 2)
        bound = float(neutral[place] + _optimum(name, safest)[place]) / 2
    width = neutral[0] - table_moments(model, criterion, worst)[0]
    return Target(Goal(GOALS[kind], bound, LEVEL), _optimum(name, GOALS[kind], bound)[0], width)


def judged(name: str, kind: str, overrides: dict[str, Any]) -> tuple[float, float]:
    """The gap, and the violation as a share of the bound."""
    book = MODELS[name]
    accumulated = book.criterion.name != "average" and kind != "mean"
    with TemporaryDirectory() as folder:
        config = {
            "problem": {"name": "tabular", "path": write_model(book.model, Path(folder, "m.csv"))},
            "criterion": book.criterion_config,
            "objective": _objective(name, kind),
            "policy": {"name": "linear", "accumulated": accumulated},
            "steps": max(10_000_000, STEPS_A_PAIR * book.model.pairs),
        }
        setup: Any = trained(config, overrides)
    listing = None if setup.config.policy.accumulated else tables_of(setup).listing()
    table = listing.probs if listing else setup.policy.table
    return _shortfalls(name, kind, setup.problem.model, table)


def judged_in_gymnasium(name: str, kind: str, overrides: dict[str, Any]) -> tuple[float, float]:
    """The same through Gymnasium. The policy does not see the total so far."""
    book, model = MODELS[name], MODELS[name].model
    problem = {"name": "gymnasium", "factory": TextbookEnv, "kwargs": {"name": name}}
    config = {"problem": problem, "criterion": book.criterion_config, "algorithm": "model-based"}
    policy: Any = trained(config | {"objective": _objective(name, kind)}, overrides).policy
    probs = policy.probs(np.arange(len(model.states)))[model.pair_state, 0, model.pair_action]
    return _shortfalls(name, kind, model, model.normalised(probs)[None])


def _objective(name: str, kind: str) -> dict[str, Any]:
    keys = {"mean": [], "variance": ["bound"], "cvar": ["bound", "level"]}[kind]
    return {key: getattr(target(name, kind).goal, key) for key in ("name", *keys)}


def _shortfalls(name: str, kind: str, model: TabularModel, table: Any) -> tuple[float, float]:
    goal, best, width = target(name, kind)
    mean, variance, cvar = _statistics(MODELS[name], model, table)
    violation = {"mean": 0.0, "variance": variance - goal.bound, "cvar": goal.bound - cvar}[kind]
    return (best - mean) / width, violation / (abs(goal.bound) or width)


def _without(part: str | None) -> AbstractContextManager[Any]:
    """Take one part out of the method."""

    def sample(self: Any, probs: Any, steps: int, real: Any = ModelBased._sample) -> None:
        real(self, self._uniform_table if probs is None else probs, steps)

    def explore(self: Any, _: Any, steps: int, real: Any = ModelBased._sample) -> None:
        real(self, None, steps)

    changes: dict[str, AbstractContextManager[Any]] = {
        "exploration": patch.object(ModelBased, "_sample", sample),
        "following": patch.object(ModelBased, "_sample", explore),
        "margin": patch.object(method, "MARGIN", 0.0),
    }
    return changes[part] if part else nullcontext()


def _runs(arguments: argparse.Namespace) -> Iterator[tuple[float, float, bool]]:
    names = [name for name, book in SUITE.items() if book.held_out == arguments.held_out]
    overrides: dict[str, Any] = {"algorithm": arguments.algorithm}
    if arguments.algorithm != "model-based":
        # Only a search can make a table that sees the total so far.
        overrides["policy.accumulated"] = False
    overrides |= {"steps": arguments.steps} if arguments.steps else {}
    run = judged_in_gymnasium if arguments.gymnasium else judged
    for name in arguments.models or names:
        for kind in arguments.goals:
            target(name, kind)
            began = time.process_time()
            found = [run(name, kind, overrides | {"seed": n}) for n in range(arguments.seeds)]
            (gap, violation), seconds = np.max(found, 0), time.process_time() - began
            line = f"{name}, {kind}: largest gap {gap:.2%}, largest violation {violation:.2%}"
            print(f"{line}, {seconds / len(found):.1f} s a run", flush=True)
            yield from ((*each, kind != "mean") for each in found)


@own_threads()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", help="By default, those that are not held out.")
    parser.add_argument("--held-out", action="store_true")
    parser.add_argument("--goals", nargs="+", choices=GOALS, default=list(GOALS))
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--steps", type=float)
    parser.add_argument("--gymnasium", action="store_true")
    parser.add_argument("--algorithm", default="model-based", help="A learner, to compare.")
    parser.add_argument("--without", choices=["exploration", "following", "margin"])
    arguments = parser.parse_args()
    with warnings.catch_warnings(action="ignore"), _without(arguments.without):
        gaps, violations, limited = np.array(list(_runs(arguments))).T
    print(
        f"{np.sum((gaps <= 0.01) & (violations <= 0.02))} of {len(gaps)} succeed; "
        f"{np.sum((violations <= 1e-9) * limited):.0f} of {limited.sum():.0f} meet their limit; "
        f"median gap {np.median(gaps):.2%}"
    )


if __name__ == "__main__":
    main()
