"""The survey's methods with their defaults, judged exactly on random models and its problems."""

import argparse
import tempfile
from collections.abc import Mapping
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.random_models import random_model, write_model
from rlrisk.algorithms.method import Method
from rlrisk.config.loading import ConfigSource, load_config
from rlrisk.evaluation.assessment import exact_statistics
from rlrisk.runs.methods import make_method
from rlrisk.runs.setup import Setup, set_up
from rlrisk.tabular.exact.moments import table_moments
from rlrisk.tabular.solver import best_mean

HORIZON = {"name": "finite-horizon", "horizon": 5}
ROWS: dict[str, tuple[Any, dict[str, Any]]] = {
    "q-learning": ("discounted", {"name": "q-learning"}),
    "q-learning, episodic": ("episodic", {"name": "q-learning"}),
    "q-learning, finite-horizon": (HORIZON, {"name": "q-learning"}),
    "sarsa": ("discounted", {"name": "sarsa"}),
    "sarsa, replacing": ("discounted", {"name": "sarsa", "traces": "replacing"}),
    "q-p-learning": ("discounted", {"name": "q-p-learning"}),
    "tabular-actor-critic": ("discounted", {"name": "tabular-actor-critic"}),
    "evolutionary-pi": ("discounted", {"name": "evolutionary-pi"}),
    "relative-q": ("average", {"name": "relative-q"}),
    "r-smart": ("average", {"name": "r-smart"}),
    "r-smart, ssp": ("average", {"name": "r-smart", "version": "ssp"}),
    "pla": (HORIZON, {"name": "pla"}),
}


def trained(
    config: ConfigSource, overrides: Mapping[str, Any] | None = None
) -> tuple[Setup, Method]:
    """Training with no run directory."""
    setup = set_up(load_config(config, overrides))
    method = make_method(setup)
    while method.learning:
        method.update()
    method.finish()
    return setup, method


def exact_mean(setup: Setup) -> float:
    statistics = exact_statistics(setup)
    return statistics.mean.estimate if statistics else np.nan


def optimum(setup: Setup, direction: int = 1) -> float:
    """The best achievable mean, or with direction -1 the worst."""
    model, criterion = setup.problem.model, setup.criterion
    assert model
    solution = best_mean(replace(model, reward=direction * model.reward), criterion)
    return model.sign * table_moments(model, criterion, solution.table)[0]


def gap(setup: Setup) -> float:
    """How far the policy's mean is from the best, over the range of achievable means."""
    best = optimum(setup)
    return (best - exact_mean(setup)) / (best - optimum(setup, -1))


def random_gaps(
    criterion: Any, algorithm: Mapping[str, Any], seeds: range, most: int, steps: int | None = None
) -> list[float]:
    gaps = []
    with tempfile.TemporaryDirectory() as folder:
        for seed in seeds:
            model = random_model(seed, 4, most, ending=0.1 * (criterion == "episodic"))
            problem = {"name": "tabular", "path": write_model(model, Path(folder, "model.csv"))}
            config = {"problem": problem, "criterion": criterion, "algorithm": algorithm}
            gaps.append(gap(trained(config, {"seed": seed, "steps": steps})[0]))
    return gaps


def random_models() -> None:
    for label, (criterion, algorithm) in ROWS.items():
        gaps = np.array(random_gaps(criterion, algorithm, range(5000, 5020), most=50))
        print(f"{label:28} {(gaps <= 0.02).sum()} of {len(gaps)} within 2%, worst {gaps.max():.2%}")


def _over_seeds(label: str, config: ConfigSource, seeds: int) -> None:
    means = np.array([exact_mean(trained(config, {"seed": seed})[0]) for seed in range(seeds)])
    best = optimum(set_up(load_config(config)))
    errors = np.abs(means / best - 1)
    print(
        f"{label:28} optimum {best:.6f}, mean {means.mean():.6f}, worst {errors.max():.2%} off; "
        f"of {seeds}, {(errors <= 0.01).sum()} within 1% and {(errors < 1e-9).sum()} optimal"
    )


def maintenance() -> None:
    for label, (criterion, algorithm) in ROWS.items():
        if criterion == "average":
            config = {"problem": "maintenance", "criterion": criterion, "algorithm": algorithm}
            _over_seeds(label, config, 20)
    _over_seeds("r-smart as published", "papers/r-smart-maintenance", 20)


def inventory() -> None:
    for name, orders in product(("pla", "q-learning"), ([0, 5, 10], None)):
        problem, criterion = {"name": "inventory", "orders": orders}, HORIZON | {"horizon": 3}
        config = {"problem": problem, "criterion": criterion, "algorithm": name}
        _over_seeds(f"{name}, orders {orders or 'any'}", config, 10)
    _over_seeds("pla as published", "papers/pla-inventory", 30)
    runs = (trained("papers/pla-inventory", {"seed": seed})[1] for seed in range(30))
    estimates = np.array([-run.state_dict()["values"][0, 5] for run in runs])
    print(f"its own estimate: {estimates.mean():.2f} ± {estimates.std(ddof=1) / 30**0.5:.2f}")


def main() -> None:
    studies = {"random": random_models, "maintenance": maintenance, "inventory": inventory}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    studies[parser.parse_args().study]()


if __name__ == "__main__":
    main()
