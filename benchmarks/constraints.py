"""How often the default settings reach the linear program's optimum within limits on costs."""

import argparse
import tempfile
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.judging import CRITERIA, in_parallel, summary_of
from benchmarks.random_models import random_model, with_costs, write_model
from rlrisk.arrays import Floats
from rlrisk.config.loading import parse_overrides
from rlrisk.objectives.objectives import Constraint
from rlrisk.problems.model import TabularModel
from rlrisk.tabular.exact.linear_programs import OccupancyProgram

# The defaults were tuned on models with lower numbers.
FIRST_MODEL = 40_000
TOLERANCE = 0.02


class Task(NamedTuple):
    model: TabularModel
    limits: dict[str, float]
    best: float
    ranges: Floats
    """Of the achievable means, then of each achievable cost."""


class Result(NamedTuple):
    gap: float
    violation: float
    """The largest of (cost − limit) / the smaller of that cost's range and the limit's size."""
    verdict: str


def task_of(seed: int, criterion: str, impossible: bool = False) -> Task:
    """The limits are the costs of a mix of the best policy and one that is good for all costs."""
    model = with_costs(random_model(seed), 1 + seed % 3, seed)
    program = OccupancyProgram(model, CRITERIA[criterion])
    amounts = np.stack([model.expected(each) for each in (model.reward, *model.costs.values())])
    lowest, highest = ([row @ program.maximise(way * row) for row in amounts] for way in (-1, 1))
    ranges = np.subtract(highest, lowest)
    frugal = program.maximise(-(amounts[1:] / ranges[1:, None]).sum(0))
    share = np.random.default_rng([seed, 2]).uniform(0.25, 0.75)
    levels = amounts[1:] @ (frugal + share * (program.maximise(amounts[0]) - frugal))
    if impossible:
        levels[0] = lowest[1] - 0.05 * ranges[1]
    limits = dict(zip(model.costs, levels.tolist(), strict=True))
    rows = [
        Constraint("cost", limits[name], unit, name)
        for name, unit in zip(limits, ranges[1:], strict=True)
    ]
    best = amounts[0] @ OccupancyProgram(model, CRITERIA[criterion], rows).maximise(amounts[0])
    return Task(model, limits, best, ranges)


def run_task(criterion: str, impossible: bool, overrides: Mapping[str, Any], seed: int) -> Result:
    task = task_of(seed, criterion, impossible)
    with tempfile.TemporaryDirectory() as folder:
        problem = {"name": "tabular", "path": write_model(task.model, Path(folder, "model.csv"))}
        config = {"problem": problem, "criterion": criterion, "constraints": task.limits}
        summary = summary_of(config, overrides)
    violations = [
        (summary["constraints"][name]["mean"] - limit) / min(size, abs(limit) or size)
        for (name, limit), size in zip(task.limits.items(), task.ranges[1:], strict=True)
    ]
    return Result(
        (task.best - summary["mean"]) / task.ranges[0], max(violations), summary["verdict"]
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--algorithm", default="phantom")
    parser.add_argument("--criterion", choices=list(CRITERIA), default="average")
    parser.add_argument("--first-model", type=int, default=FIRST_MODEL)
    parser.add_argument("--models", type=int, default=30)
    parser.add_argument("--impossible", type=int, default=3, help="models with such limits")
    parser.add_argument("--serial", action="store_true", help="use one process")
    parser.add_argument("overrides", nargs="*", help="dotted.key=value")
    arguments = parser.parse_args()
    overrides = {"algorithm.name": arguments.algorithm} | parse_overrides(arguments.overrides)
    each: Any = map if arguments.serial else in_parallel

    def results(count: int, impossible: bool) -> list[Result]:
        seeds = range(arguments.first_model, arguments.first_model + count)
        return list(each(partial(run_task, arguments.criterion, impossible, overrides), seeds))

    found = results(arguments.models, impossible=False)
    misses = [n for n, result in enumerate(found) if max(result.gap, result.violation) > TOLERANCE]
    for number in misses:
        gap, violation, _ = found[number]
        print(
            f"  miss: model {arguments.first_model + number}: "
            f"gap {gap:.1%}, violation {violation:.1%}"
        )
    print(
        f"{arguments.algorithm}: {len(found) - len(misses)} of {len(found)} within {TOLERANCE:.0%} "
        f"of the optimum and of every limit; median gap {np.median([r.gap for r in found]):.2%}; "
        f"{sum(result.verdict == 'met' for result in found)} met"
    )
    hopeless = [result.verdict for result in results(arguments.impossible, impossible=True)]
    print(f"impossible limits: {hopeless.count('violated')} of {len(hopeless)} violated")


if __name__ == "__main__":
    main()
