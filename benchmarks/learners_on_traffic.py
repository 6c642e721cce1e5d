"""The variance paper's comparison on traffic, with today's learners at their default settings.

Each learner is trained for the discounted cost twice: with no limit, and with the paper's bound on
the variance. The table has the means and the variances, and the figure the distributions.
"""

import argparse
import tempfile
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import rlrisk
from benchmarks.judging import LEARNERS, in_parallel
from rlrisk.arrays import Floats
from rlrisk.evaluation.plots import colour
from rlrisk.evaluation.table import with_interval
from rlrisk.rollouts.measuring import measure
from rlrisk.runs.directory import RunDirectory
from rlrisk.runs.setup import open_run

FORMS = ("neutral", "limited")
TEST_STEPS = 500_000


def train_and_test(overrides: dict[str, Any], job: tuple[str, str]) -> tuple[Any, Floats]:
    """Give a run's summary, and the costs of fresh trajectories."""
    learner, form = job
    with tempfile.TemporaryDirectory() as folder:
        run = rlrisk.train(f"traffic-{form}", folder, overrides=overrides | {"algorithm": learner})
        setup, _ = open_run(RunDirectory(run.path))
    tested = measure(setup.sampler, setup.policy.theta_array, TEST_STEPS, seed=0)
    return run.summary, -tested.outcomes.values


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("report/learners-on-traffic.png"))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--steps", type=float, help="in place of each learner's default")
    arguments = parser.parse_args()
    overrides = {"seed": arguments.seed} | ({"steps": arguments.steps} if arguments.steps else {})
    jobs = list(product(LEARNERS, FORMS))
    found = dict(zip(jobs, in_parallel(partial(train_and_test, overrides), jobs), strict=True))

    print("| learner | neutral: cost | variance | limited: cost | variance | verdict |")
    print("|---|---|---|---|---|---|")
    figure = Figure(figsize=(12, 6), layout="constrained")
    edges = np.histogram_bin_edges(np.concatenate([costs for _, costs in found.values()]), 50)
    for learner, axes in zip(LEARNERS, figure.subplots(2, 3).flat, strict=True):
        cells = []
        for number, form in enumerate(FORMS):
            summary, costs = found[learner, form]
            cells += [
                with_interval(summary[k], summary[f"{k}_interval"]) for k in ("mean", "variance")
            ]
            axes.hist(costs, list(edges), density=True, alpha=0.6, color=colour(number), label=form)
        axes.set(title=learner, xlabel="discounted cost")
        axes.legend()
        print(f"| `{learner}` | {' | '.join(cells)} | {summary['verdict']} |")
    arguments.out.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.out, dpi=80)
    print(f"Figure: {arguments.out}")


if __name__ == "__main__":
    main()
