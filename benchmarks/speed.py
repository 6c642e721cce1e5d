"""Training speed on traffic, on one core, beside the bare compiled rollout. Run it alone."""

import time
from statistics import median

from benchmarks.judging import summary_of
from rlrisk.config.loading import load_config
from rlrisk.rollouts.measuring import measure
from rlrisk.runs.setup import set_up

REPEATS = 3
RUNS = {
    "actor-critic, average": ("traffic-average", {}),
    "actor-critic, discounted": ("traffic-limited", {}),
    "spsa, discounted": ("traffic-limited", {"algorithm": "spsa"}),
}


def bare_rollout() -> float:
    setup = set_up(load_config("traffic-limited"))
    began = time.perf_counter()
    steps = measure(setup.sampler, setup.policy.weights, 10_000_000, seed=0).steps
    return steps / (time.perf_counter() - began)


def main() -> None:
    rates: dict[str, list[float]] = {name: [] for name in ("bare rollout", *RUNS)}
    # Interleaved, so that a slow spell of the machine falls on every row.
    for _ in range(REPEATS):
        rates["bare rollout"].append(bare_rollout())
        for name, (config, overrides) in RUNS.items():
            summary = summary_of(config, overrides)
            rates[name].append(summary["steps"] / summary["train_seconds"])
    for name, measured in rates.items():
        share = median(measured) / median(rates["bare rollout"])
        print(
            f"{name:26} {median(measured) / 1e6:.2f} million steps a second "
            f"({min(measured) / 1e6:.2f} to {max(measured) / 1e6:.2f}), "
            f"{share:.0%} of the bare rollout"
        )


if __name__ == "__main__":
    main()
