"""`sac` under a limit on the variance and on the CVaR of a small table, judged exactly."""

import argparse

from benchmarks.tables import judged


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", nargs="?", default="admission", help="one under `average`")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--steps", type=float, default=3e5)
    arguments = parser.parse_args()
    keys = {"algorithm": "sac", "policy": {"name": "mlp"}, "steps": arguments.steps}
    for kind in ("variance", "cvar"):
        for seed in arguments.seeds:
            gap, violation = judged(arguments.model, kind, keys | {"seed": seed})
            print(f"{kind}, seed {seed}: gap {gap:.2%}, violation {violation:.2%}", flush=True)


if __name__ == "__main__":
    main()
