"""The experiments of Les Cahiers du GERAD G-2003-51 on the two-state problem."""

import argparse
import resource
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from benchmarks.judging import prepared, trained
from rlrisk.arrays import Floats
from rlrisk.evaluation.assessment import exact_statistics
from rlrisk.evaluation.plots import LIMIT_LINE, colour
from rlrisk.tabular.exact.moments import table_costs, table_moments

FREE = {"problem": "two-state", "criterion": "average", "algorithm": "phantom"}
LIMITED = FREE | {"constraints": {"beta1": 0, "beta2": 0}}
BEFORE, AFTER = -111.7989, -44.5295
SECTION_5_2 = [[0.2, 0.6, 0.2], [0.4, 0.4, 0.2]]
DELTAS = (1.0, 0.5, 0.1)
TRACKING_DEFAULTS = {"algorithm.batch": 10, "problem.switch": 1e6, "steps": 3e6}


def ending(config: Any, overrides: Mapping[str, Any]) -> list[float]:
    """The exact cost, then each limited cost."""
    statistics = exact_statistics(trained(config, overrides))
    assert statistics
    return [statistics.mean.estimate, *(cost.estimate for cost in statistics.costs.values())]


def standing(estimator: str, coordinates: str, policy: Any = SECTION_5_2, **more: Any) -> Any:
    """A method that estimates gradients on batches of 1,000 and never moves."""
    algorithm: dict[str, Any] = {
        "name": "phantom",
        "estimator": estimator,
        "coordinates": coordinates,
    }
    algorithm |= {"batch": 1000, "average": "batch", "first_policy": policy, "exploration": 0}
    algorithm |= {"actor": {"rate": 0}, "normalise": False, **more}
    return prepared(LIMITED | {"algorithm": algorithm})[1]


def gradient_samples(method: Any, batches: int) -> Floats:
    """By batch, pair, and the reward then each limited cost."""
    samples = np.empty((batches, *method.gradients.shape))
    for sample in samples:
        method.advance(1)
        sample[:] = method.gradients
    return samples


def track(config: Any, overrides: Mapping[str, Any]) -> Floats:
    """Rows of the step, the exact cost and the largest limited cost, on the model then in force."""
    setup, method = prepared(config, overrides)
    model, rows = setup.problem.model, []
    assert model
    while method.learning:
        now = [model.earlier[0][1], model][method.phase]
        method.update()
        cost = -table_moments(now, setup.criterion, method.probs)[0]
        rows.append((method.steps, cost, max(table_costs(now, setup.criterion, method.probs))))
    return np.array(rows)


def optimum() -> None:
    ends = np.array([ending(LIMITED, {"seed": seed}) for seed in range(10)])
    costs, worst = ends[:, 0], ends[:, 1:].max(1)
    print(
        f"{((abs(costs / BEFORE - 1) <= 0.01) & (worst <= 0.2)).sum()} of 10 within 1% of {BEFORE} "
        f"with limited costs at most 0.2; cost {costs.min():.2f} to {costs.max():.2f}; "
        f"largest limited cost {worst.max():.3f}"
    )


def handlers() -> None:
    for name in ("fixed", "multiplier", "projected", "projected-near"):
        config = f"papers/phantom-{name}"
        # An exact gradient is slow but has no noise, so it takes a tenth as many, longer steps.
        rate = 10 * prepared(config)[1].settings.actor.rate
        exact = {"algorithm.estimator": "exact", "algorithm.actor.rate": rate, "steps": 1e6}
        for title, overrides in {"frozen": {}, "exact": exact}.items():
            print(f"{name}, {title}: {np.round(ending(config, overrides), 2)}", flush=True)
    for name in ("canonical", "spherical"):
        _, method = prepared(f"papers/phantom-{name}")
        costs = np.array([-method.update().mean for _ in range(method.budget)])
        print(f"{name}: within 1% of {costs[-1]:.3f} after {np.argmax(costs < 0.99 * costs[-1])}")


def gradients() -> None:
    for coordinates in ("canonical", "spherical"):
        shown = np.arange(6) % 3 < (3 if coordinates == "canonical" else 2)
        for estimator in ("frozen", "doeblin", "score"):
            unbiased = {"forgetting": 1} if estimator == "score" else {}
            method = standing(estimator, coordinates, **unbiased)
            gradients = -gradient_samples(method, 10_000)[:, shown, 0]
            before, began = method.memory.batches[0], time.process_time()
            method.advance(10_000_000)
            each = (time.process_time() - began) / (method.memory.batches[0] - before)
            print(f"{coordinates}, {estimator}: {each * 1e6:.0f} µs a batch")
            errors = 1.96 * gradients.std(0) / len(gradients) ** 0.5
            for title, row in {
                "mean": gradients.mean(0),
                "±": errors,
                "var": gradients.var(0),
            }.items():
                print(f"  {title:5}", *(f"{value:10.2f}" for value in row))


def memory() -> None:
    for estimator in ("frozen", "doeblin", "score"):
        method = standing(estimator, "spherical", [[0.5, 0.5, 1e-12], [1e-7, 0.5, 0.5]])
        peaks = []
        for steps in (1_000_000, 49_000_000):
            method.advance(steps)
            peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
        print(
            f"{estimator}: peak memory after 50 million steps is {peaks[1] / peaks[0]:.4f} of that "
            f"after 1 million; {method.frozen.counts.sum():,.0f} frozen phantoms are waiting"
        )


def tracking(path: Path) -> None:
    panels: dict[str, Any] = {
        "published settings": ("papers/phantom-tracking", {}),
        "default steps": (LIMITED, TRACKING_DEFAULTS | {"algorithm.two_sided": True}),
    }
    figure = Figure(figsize=(10, 5.5), layout="constrained")
    grid = figure.subplots(2, 2, sharex="col", sharey="row", height_ratios=[2, 1])
    for (top, bottom), (title, (config, overrides)) in zip(grid.T, panels.items(), strict=True):
        for number, delta in enumerate(DELTAS):
            label, chosen = f"δ = {delta:g}", overrides | {"algorithm.delta": delta}
            seeds = [track(config, chosen | {"seed": seed}) for seed in range(3)]
            steps, cost, worst = np.mean(seeds, axis=0).T
            top.plot(steps, cost, color=colour(number), label=label)
            bottom.plot(steps, worst, color=colour(number))
            share = steps / steps[-1]
            for late in ((share > 1 / 6) & (share <= 1 / 3), share > 2 / 3):
                print(f"{label}: cost {cost[late].mean():.1f}, limited {worst[late].mean():.2f}")
        switch = steps[-1] / 3
        top.plot(
            [0, switch, switch, steps[-1]],
            [BEFORE, BEFORE, AFTER, AFTER],
            label="optimum",
            **LIMIT_LINE,
        )
        bottom.axhline(0, **LIMIT_LINE)
        top.set(title=f"{title}, batches of 10", ylabel="exact cost")
        bottom.set(xlabel="steps", ylabel="larger limited cost")
        top.legend(loc="lower right")
    figure.savefig(path, dpi=80)


def main() -> None:
    studies = {each.__name__: each for each in (optimum, handlers, gradients, memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=[*studies, "tracking"])
    parser.add_argument("--figure", type=Path, default=Path("docs/phantom-tracking.png"))
    arguments = parser.parse_args()
    if arguments.study == "tracking":
        tracking(arguments.figure)
    else:
        studies[arguments.study]()


if __name__ == "__main__":
    main()
