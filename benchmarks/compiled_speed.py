"""Training speed of `phantom` and the weighted-cost methods on one core, beside a bare rollout."""

import time
from statistics import median
from typing import Any

from benchmarks.judging import prepared
from benchmarks.phantom_paper import LIMITED
from benchmarks.weighted_cost_paper import PARKING, SCHEMES
from rlrisk.rollouts.measuring import measure

REPEATS, STEPS = 3, 5_000_000
RUNS: dict[str, tuple[Any, dict[str, Any]]] = {
    "phantom": (LIMITED, {}),
    "phantom, doeblin": (LIMITED, {"algorithm.estimator": "doeblin"}),
    "phantom, score": (LIMITED, {"algorithm.estimator": "score"}),
    "phantom, batches of 10": (LIMITED, {"algorithm.batch": 10}),
    **{name: (PARKING, {"algorithm": name}) for name in SCHEMES},
    **{f"papers/{name}": (f"papers/{name}", {}) for name in SCHEMES},
}


def rates(config: Any, overrides: dict[str, Any]) -> tuple[float, float]:
    """Steps a second of processor time: in training, and with the learned policy alone."""
    setup, method = prepared(config, overrides | {"steps": STEPS})
    began = time.process_time()
    while method.learning:
        method.update()
    between = time.process_time()
    steps = measure(setup.sampler, setup.policy.theta_array, STEPS, seed=0).steps
    return method.steps / (between - began), steps / (time.process_time() - between)


def main() -> None:
    for name, run in RUNS.items():
        training, bare = map(median, zip(*(rates(*run) for _ in range(REPEATS)), strict=True))
        print(
            f"{name:24} {training / 1e6:5.1f} million steps a second, "
            f"{training / bare:.0%} of the bare rollout",
            flush=True,
        )


if __name__ == "__main__":
    main()
