"""One training run on a model, judged exactly against the optimum, and many of them in parallel."""

import multiprocessing
import tempfile
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import torch
from threadpoolctl import threadpool_limits

import rlrisk
from benchmarks.random_models import random_model, write_model
from rlrisk.config.loading import ConfigSource, load_config
from rlrisk.objectives.criteria import Criterion
from rlrisk.objectives.goals import Goal
from rlrisk.problems.model import TabularModel
from rlrisk.runs.methods import make_method
from rlrisk.runs.setup import Setup, set_up
from rlrisk.tabular.exact.moments import table_moments
from rlrisk.tabular.solver import solve_exactly

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")
LEARNERS = ("actor-critic", "ppo", "spsa", "sf", "spsa-newton", "sf-newton")
CRITERIA = {"average": Criterion("average"), "discounted": Criterion("discounted", 0.9)}


@dataclass(frozen=True)
class Case:
    criterion: str
    algorithm: str
    model_seed: int
    tightness: float
    """Where the bound lies, from the least variance (0) to the neutral optimum's (1)."""
    seed: int
    overrides: Mapping[str, Any] = field(default_factory=dict)

    @property
    def model(self) -> TabularModel:
        return _model(self.criterion, self.model_seed)

    @property
    def bound(self) -> float:
        least, neutral = _variance_range(self.model, self.criterion)
        return max(least + self.tightness * (neutral - least), least * (1 + 1e-6))


class Result(NamedTuple):
    gap: float
    """The optimum's mean minus ours, over the range of achievable means."""
    variance_ratio: float
    verdict: str = ""

    def succeeds(self, largest_gap: float) -> bool:
        return self.gap <= largest_gap and self.variance_ratio <= 1.02


@cache
def _model(criterion: str, seed: int) -> TabularModel:
    return random_model(seed) if criterion == "average" else random_model(seed, 4, 8)


def _optimum(model: TabularModel, criterion: str, objective: Goal) -> tuple[float, float]:
    table = solve_exactly(model, CRITERIA[criterion], objective).table
    return table_moments(model, CRITERIA[criterion], table)


@cache
def _variance_range(model: TabularModel, criterion: str) -> tuple[float, float]:
    ends = (Goal("min-variance"), Goal())
    least, neutral = (_optimum(model, criterion, objective)[1] for objective in ends)
    return least, neutral


@cache
def reference(model: TabularModel, criterion: str, bound: float) -> tuple[float, float]:
    """The best mean within the bound, and the range of achievable means."""
    highest = _optimum(model, criterion, Goal())[0]
    lowest = -_optimum(replace(model, reward=-model.reward), criterion, Goal())[0]
    best = _optimum(model, criterion, Goal("variance-constrained", bound=bound))[0]
    return best, highest - lowest


def summary_of(config: Any, overrides: Mapping[str, Any]) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        return rlrisk.train(config, folder, overrides=overrides).summary


def prepared(config: ConfigSource, overrides: Mapping[str, Any] | None = None) -> tuple[Setup, Any]:
    """A run's parts and its method, with no run directory."""
    setup = set_up(load_config(config, overrides))
    return setup, make_method(setup)


def trained(config: ConfigSource, overrides: Mapping[str, Any] | None = None) -> Setup:
    setup, method = prepared(config, overrides)
    while method.learning:
        method.update()
    method.finish()
    return setup


def limited_config(
    model: TabularModel, criterion: str, bound: float, folder: str
) -> dict[str, Any]:
    return {
        "problem": {"name": "tabular", "path": write_model(model, Path(folder, "model.csv"))},
        "criterion": criterion,
        "objective": {"name": "variance-constrained", "bound": bound},
    }


def judge(
    model: TabularModel, criterion: str, bound: float, overrides: Mapping[str, Any]
) -> Result:
    best, width = reference(model, criterion, bound)
    with tempfile.TemporaryDirectory() as folder:
        run = rlrisk.train(
            limited_config(model, criterion, bound, folder),
            Path(folder, "run"),
            overrides=overrides,
        )
    mean, variance, verdict = (run.summary[key] for key in ("mean", "variance", "verdict"))
    return Result((best - mean) / width, variance / bound, verdict)


def run_case(case: Case) -> Result:
    overrides = {"algorithm.name": case.algorithm, "seed": case.seed, **case.overrides}
    return judge(case.model, case.criterion, case.bound, overrides)


def _one_thread() -> None:
    torch.set_num_threads(1)
    threadpool_limits(1)


def in_parallel(
    function: Callable[[Item], Outcome], items: Iterable[Item], together: int = 1
) -> Iterable[Outcome]:
    """`together` neighbouring items go to one worker, which then solves their model once."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(mp_context=context, initializer=_one_thread) as pool:
        yield from pool.map(function, items, chunksize=together)
