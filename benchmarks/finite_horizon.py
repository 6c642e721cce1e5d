"""The finite-horizon methods, judged exactly: `paper`, `large`, `tables`, `risk` or `speed`."""

import argparse
import tempfile
import time
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from benchmarks.random_models import random_model, write_model
from rlrisk.arrays import Floats
from rlrisk.config.loading import ConfigSource, load_config
from rlrisk.domains.flow_control.exact import transition_matrix
from rlrisk.domains.flow_control.settings import FlowControlSettings
from rlrisk.domains.flow_control.simulator import rate_grid, start_probs
from rlrisk.domains.flow_control.tables import QueueTables
from rlrisk.evaluation.assessment import exact_statistics
from rlrisk.papers.finite_horizon.samw import MultiplicativeWeights
from rlrisk.rollouts.measuring import measure
from rlrisk.runs.methods import make_method
from rlrisk.runs.setup import Setup, set_up
from rlrisk.tabular.exact.dynamic_programming import backward_induction

# The mean costs of stages 2, 4, 6, 8 and 10 in the paper's Table 1.
TABLE_1 = {
    "exact": (10.48, 4.81, 5.18, 4.98, 5.75),
    "aca": (10.88, 4.18, 4.21, 4.12, 6.13),
    "dpafa": (10.52, 4.79, 5.02, 4.89, 5.51),
    "rpafa": (17.94, 7.72, 6.67, 5.89, 8.78),
    "samw": (13.95, 5.16, 5.09, 5.41, 4.56),
}
HORIZON = 6


def trained(config: ConfigSource, overrides: Mapping[str, Any] | None = None) -> Setup:
    """Without a run directory."""
    setup = set_up(load_config(config, overrides))
    if setup.config.algorithm.name == "exact":
        QueueTables(setup).solve()
        return setup
    method = make_method(setup)
    while method.learning:
        method.update()
    method.finish()
    return setup


def exact_mean(setup: Setup) -> float:
    statistics = exact_statistics(setup)
    assert statistics
    return statistics.mean.estimate


def stage_costs(setup: Setup, rates: Floats | None = None) -> Floats:
    """The exact mean cost of each stage, under the run's policy or else `rates[stage, length]`."""
    settings = setup.config.problem
    assert isinstance(settings, FlowControlSettings)
    if rates is None:
        table = QueueTables(setup).rate_table()
        assert table
        rates, probs = table.rates[table.actions], table.probs
    else:
        rates, probs = rates[:, :, None], np.ones((*rates.shape[:2], 1))
    mass, costs = start_probs(settings), []
    for stage, target in enumerate(settings.stage_targets):
        mass = mass @ transition_matrix(settings, rates[stage], probs[stage])
        costs.append(mass @ np.abs(np.arange(len(mass)) - target))
    return np.array(costs)


def costs_of_the_set(setup: Setup) -> Floats:
    """The exact total cost of each policy that `samw` chooses among."""
    method, settings = make_method(setup), setup.config.problem
    assert isinstance(method, MultiplicativeWeights) and isinstance(settings, FlowControlSettings)
    rates = rate_grid(settings, settings.rate_levels or 0)
    return np.array([stage_costs(setup, rates[a[..., 0]]).sum() for a in method.plays.actions])


def table_gap(model_seed: int, overrides: Mapping[str, Any], most_states: int = 40) -> float:
    """The distance from the optimum on a random model, over the range of means."""
    model = random_model(model_seed, 5, most_states, ending=0.1 * (model_seed % 3 == 0))
    best = backward_induction(model, HORIZON).mean
    worst = -backward_induction(replace(model, reward=-model.reward), HORIZON).mean
    with tempfile.TemporaryDirectory() as folder:
        problem = {"name": "tabular", "path": write_model(model, Path(folder, "model.csv"))}
        criterion = {"name": "finite-horizon", "horizon": HORIZON}
        setup = trained({"problem": problem, "criterion": criterion}, overrides)
    return (best - exact_mean(setup)) / (best - worst)


def _row(label: str, costs: Any, total: str = "") -> None:
    shown = " ".join(f"{cost:6.2f}" for cost in costs)
    print(f"{label:18} {shown}  sum {sum(costs):6.2f}  {total}", flush=True)


def paper(repeats: int) -> None:
    for name in ("exact", "aca", "dpafa", "rpafa", "p-aca", "samw"):
        if name in TABLE_1:
            _row(f"{name}, Table 1", TABLE_1[name])
        seeds = range(1 if name == "exact" else repeats)
        setups = [trained("flow-control", {"algorithm": name, "seed": seed}) for seed in seeds]
        worst = max(setups, key=exact_mean)
        levels = getattr(worst.config.problem, "rate_levels", None)
        best = trained("flow-control", {"algorithm": "exact", "problem.rate_levels": levels})
        totals = f"total {exact_mean(worst):.3f}, {exact_mean(worst) / exact_mean(best) - 1:+.2%}"
        _row(f"{name}, worst seed", stage_costs(worst)[1::2], totals)
        if name in ("aca", "dpafa", "rpafa"):
            costs = stage_costs(trained(f"papers/{name}"))
            _row(f"{name}, as published", costs[1::2], f"total {costs.sum():.3f}")
        if name == "samw":
            print("its set:", np.sort(costs_of_the_set(worst)).round(3))


def large(repeats: int) -> None:
    best = exact_mean(trained("papers/p-aca", {"algorithm": {"name": "exact"}}))
    print(f"backward induction {best:.2f}")
    for published, seed in [*((False, seed) for seed in range(repeats)), (True, 0)]:
        setup = trained("papers/p-aca", {"seed": seed, "algorithm.printed": published})
        cost, stored = exact_mean(setup), sum(t.numel() for t in setup.policy.state_dict().values())
        print(f"{published=} {seed=}: {cost:.2f}, {cost / best - 1:+.1%}, {stored} numbers")


def tables(repeats: int) -> None:
    for name in ("aca", "dpafa", "rpafa"):
        gaps = [table_gap(1000 + seed, {"algorithm": name}) for seed in range(8 * repeats)]
        print(f"{name:6} median {np.median(gaps):.2%}, worst {max(gaps):.2%} of {len(gaps)}")


def risk(repeats: int) -> None:
    objective = {"name": "variance-constrained", "bound": 200}
    for name in ("exact", "actor-critic", "spsa"):
        statistics = exact_statistics(
            trained("flow-control", {"algorithm": name, "objective": objective})
        )
        assert statistics
        mean, variance = statistics.mean.estimate, statistics.variance.estimate
        print(f"{name:13} mean {mean:.2f}, variance {variance:.1f}")


def speed(repeats: int) -> None:
    steps, names = 4_000_000, ("aca", "dpafa", "rpafa", "p-aca", "samw")
    seconds: dict[str, list[float]] = {name: [] for name in ("bare rollout", *names)}
    bare = trained("flow-control", {"algorithm": "dpafa", "steps": 100_000})
    # Interleaved, so that a slow spell of the machine falls on every row.
    for _ in range(repeats):
        for name, times in seconds.items():
            began = time.process_time()
            if name in names:
                trained("flow-control", {"algorithm": name, "steps": steps})
            else:
                measure(bare.sampler, bare.policy.theta_array, steps, seed=0)
            times.append(time.process_time() - began)
    for name, times in seconds.items():
        rate, share = (
            steps / np.median(times),
            np.median(seconds["bare rollout"]) / np.median(times),
        )
        print(f"{name:13} {rate / 1e6:.1f} million steps a second, {share:.0%} of the bare rollout")


if __name__ == "__main__":
    studies = {study.__name__: study for study in (paper, large, tables, risk, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    studies[arguments.study](arguments.repeats)
