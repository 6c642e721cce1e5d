"""The ten algorithms of Prashanth and Ghavamzadeh as published, and their Figures 3 to 7.

Each trains for 500 iterations of 150 steps and is then tested on 50 runs of 150 steps. The
figures show the first seed; the table also gives the std over all seeds.
"""

import argparse
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import rlrisk
from benchmarks.judging import in_parallel
from rlrisk.arrays import Floats
from rlrisk.evaluation.plots import colour
from rlrisk.runs.directory import RunDirectory
from rlrisk.runs.setup import open_run

DISCOUNTED = ("spsa-g", "sf-g", "spsa-n", "sf-n")
NAMES = [prefix + name for name in (*DISCOUNTED, "ac") for prefix in ("", "rs-")]
TEST_RUNS, TEST_STEPS = 50, 150
THETA_SHOWN = {0: "main queue weight", 4: "side timer weight"}


class Tested(NamedTuple):
    outcomes: Floats
    """Each test run's discounted or average cost."""
    test_variance: float
    arrived: Floats
    waiting: Floats
    theta: dict[int, list[float]]
    mean: float
    """This and the variance come from the run's summary, which has far more samples."""
    variance: float


def train_and_test(job: tuple[str, int]) -> Tested:
    name, seed = job
    with tempfile.TemporaryDirectory() as folder:
        summary = rlrisk.train(f"papers/{name}", folder, overrides={"seed": seed}).summary
        setup, _ = open_run(RunDirectory(Path(folder)))
        events = EventAccumulator(folder, {"scalars": 0}).Reload()
        theta = {i: [point.value for point in events.Scalars(f"theta/{i}")] for i in THETA_SHOWN}
    # One seed gives the same 50 runs at every length, so each point extends the last.
    weights, seeds = setup.policy.theta_array[None], np.array([seed])
    tests = [
        setup.sampler.totals(weights, seeds, TEST_RUNS, setup.criterion.step_weights(length))
        for length in range(1, TEST_STEPS + 1)
    ]
    return Tested(
        outcomes=-tests[-1].outcomes.values[0],
        test_variance=tests[-1].outcomes.variance.item(),
        arrived=np.array([test.signals["arrived"] / TEST_RUNS for test in tests]),
        waiting=np.array([t.signals["waited"] / max(t.signals["crossed"], 1) for t in tests]),
        theta=theta,
        mean=summary["mean"],
        variance=summary["variance"],
    )


Panel = Callable[[Axes, dict[str, Tested]], None]


def _distribution(axes: Axes, pair: dict[str, Tested]) -> None:
    edges = np.histogram_bin_edges(np.concatenate([each.outcomes for each in pair.values()]), 30)
    for number, (name, tested) in enumerate(pair.items()):
        axes.hist(tested.outcomes, list(edges), alpha=0.6, color=colour(number), label=name)
    axes.set(xlabel="cost", ylabel="test runs")


def _over_time(field: str, label: str) -> Panel:
    def draw(axes: Axes, pair: dict[str, Tested]) -> None:
        for number, (name, tested) in enumerate(pair.items()):
            axes.plot(getattr(tested, field), color=colour(number), label=name)
        axes.set(xlabel="step", ylabel=label)

    return draw


def _theta(axes: Axes, pair: dict[str, Tested]) -> None:
    name, tested = list(pair.items())[1]
    for number, (index, label) in enumerate(THETA_SHOWN.items()):
        axes.plot(tested.theta[index], color=colour(number), linewidth=1, label=label)
    axes.set(xlabel="iteration", ylabel=f"θ of {name}")


def draw_figures(tested: dict[str, Tested], path: Path) -> None:
    arrived = _over_time("arrived", "vehicles arrived")
    waiting = _over_time("waiting", "junction waiting time")
    panels: list[tuple[int, str, Panel]] = [
        *((3, name, _distribution) for name in DISCOUNTED),
        *((4, name, arrived) for name in DISCOUNTED),
        *((5, "sf-g", waiting), (6, "ac", _distribution), (6, "ac", waiting)),
        *((7, "spsa-g", _theta), (7, "spsa-n", _theta)),
    ]
    figure = Figure(figsize=(13, 10.5), layout="constrained")
    places = [*range(11), 12, 13]
    for place, (number, name, draw) in zip(places, panels, strict=True):
        axes = figure.add_subplot(4, 4, place + 1, title=f"Figure {number}")
        draw(axes, {each.upper(): tested[each] for each in (name, f"rs-{name}")})
        axes.legend(fontsize=8)
    figure.savefig(path, dpi=80)


def _middle_and_range(values: list[float]) -> str:
    return f"{np.median(values):.1f} ({min(values):.1f} to {max(values):.1f})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("report/variance-paper.png"))
    parser.add_argument("--seeds", type=int, default=10)
    arguments = parser.parse_args()
    jobs = [(name, seed) for name in NAMES for seed in range(arguments.seeds)]
    tested = dict(zip(jobs, in_parallel(train_and_test, jobs), strict=True))
    print("| algorithm | seed 0, 50 tests: cost, variance | cost | variance | within the bound |")
    print("|---|---|---|---|---|")
    for name in NAMES:
        runs = [tested[name, seed] for seed in range(arguments.seeds)]
        within = sum(run.variance <= (1.5 if name.endswith("ac") else 20) for run in runs)
        print(
            f"| {name.upper()} | {runs[0].outcomes.mean():.1f}, {runs[0].test_variance:.1f} "
            f"| {_middle_and_range([run.mean for run in runs])} "
            f"| {_middle_and_range([run.variance for run in runs])} | {within} of {len(runs)} |"
        )
    arguments.out.parent.mkdir(parents=True, exist_ok=True)
    draw_figures({name: tested[name, 0] for name in NAMES}, arguments.out)
    print(f"Figures: {arguments.out}")


if __name__ == "__main__":
    main()
