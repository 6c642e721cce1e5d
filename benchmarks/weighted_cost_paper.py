"""He, Fu and Marcus on parking: the three schemes, the estimators' bias, and a limit on risk."""

import argparse
from collections.abc import Mapping
from typing import Any

import numpy as np

from benchmarks.judging import prepared, trained
from rlrisk.arrays import Floats
from rlrisk.evaluation.assessment import exact_statistics
from rlrisk.papers.weighted_cost import recursion

PARKING = {"problem": "parking", "criterion": "episodic"}
SCHEMES = ("regenerative", "every-update", "two-timescale")
BEST_THRESHOLD = 35.79
TINY = 1e-10


def ending(config: Any, overrides: Mapping[str, Any]) -> tuple[float, float, float]:
    """The threshold, and its exact cost and variance."""
    setup = trained(config, overrides)
    statistics = exact_statistics(setup)
    assert statistics
    return setup.policy.theta_array.item(), statistics.mean.estimate, statistics.variance.estimate


def gradient_samples(config: Any, overrides: Mapping[str, Any]) -> Floats:
    """Estimates of the reward's gradient, read off steps too small to change the policy."""
    still = {"actor": {"schedule": "constant", "rate": TINY}, "normalise": False}
    setup, method = prepared(config, {"algorithm": {"name": "regenerative", **still}, **overrides})
    path, episodes = [setup.policy.theta_array.ravel().copy()], [0]
    while method.learning:
        method.update()
        path.append(setup.policy.theta_array.ravel().copy())
        episodes.append(method.memory.counts[recursion.EPISODES])
    return np.diff(path, axis=0) / (TINY * np.diff(episodes).mean())


def schemes(seeds: int) -> None:
    for name in SCHEMES:
        rows: dict[str, Any] = {
            "defaults": (PARKING, {"algorithm": name, "steps": 5e6}),
            "published steps": (f"papers/{name}", {}),
            "published steps and estimator": (f"papers/{name}", {"algorithm.estimator": "printed"}),
        }
        for title, (config, overrides) in rows.items():
            ends = np.array([ending(config, overrides | {"seed": seed}) for seed in range(seeds)])
            (theta, cost, _), (theta_std, cost_std, _) = ends.mean(0), ends.std(0, ddof=1)
            print(
                f"{name}, {title}: θ {theta:.2f} ± {theta_std:.2f}, "
                f"cost {cost:.3f} ± {cost_std:.3f}, median {np.median(ends[:, 1]):.3f}",
                flush=True,
            )


def bias() -> None:
    for estimator in ("sampled", "marbach", "printed"):
        at = {"policy.initial": BEST_THRESHOLD, "algorithm.estimator": estimator, "steps": 3e7}
        gradients = -gradient_samples(PARKING, at)
        print(
            f"{estimator}: {gradients.mean():+.3f} ± {gradients.std() / len(gradients) ** 0.5:.3f}"
        )


def risk(seeds: int, algorithm: str) -> None:
    limited = {"algorithm": algorithm, "objective": {"name": "variance-constrained", "bound": 600}}
    for seed in range(seeds):
        theta, cost, variance = ending(PARKING | limited, {"seed": seed})
        print(f"seed {seed}: θ {theta:.2f}, cost {cost:.3f}, variance {variance:.1f}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["schemes", "bias", "risk"])
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--algorithm", default="actor-critic", help="for risk")
    arguments = parser.parse_args()
    if arguments.study == "schemes":
        schemes(arguments.seeds)
    elif arguments.study == "bias":
        bias()
    else:
        risk(arguments.seeds, arguments.algorithm)


if __name__ == "__main__":
    main()
