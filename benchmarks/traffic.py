"""The default settings on the traffic model, over ten seeds, judged on fresh rollouts."""

import argparse
import math
from functools import partial

from benchmarks.judging import in_parallel, summary_of

# The most cost and variance that count as success.
TARGETS = {
    "traffic-neutral": (44.0, math.inf),
    "traffic-limited": (55.0, 20.4),
    "traffic-average": (5.6, 1.53),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--algorithm", default="actor-critic")
    parser.add_argument("--configs", nargs="+", choices=TARGETS, default=list(TARGETS))
    arguments = parser.parse_args()
    seeds = [{"algorithm": arguments.algorithm, "seed": seed} for seed in range(100, 110)]
    for config in arguments.configs:
        summaries = list(in_parallel(partial(summary_of, config), seeds))
        costs, variances = ([each[key] for each in summaries] for key in ("mean", "variance"))
        most_cost, most_variance = TARGETS[config]
        passed = sum(s["mean"] <= most_cost and s["variance"] <= most_variance for s in summaries)
        print(
            f"{config}, {arguments.algorithm}: {passed} of {len(summaries)} on target; "
            f"cost {min(costs):.2f} to {max(costs):.2f}, "
            f"variance {min(variances):.2f} to {max(variances):.2f}; "
            f"{sum(each['verdict'] == 'met' for each in summaries)} met",
            flush=True,
        )


if __name__ == "__main__":
    main()
