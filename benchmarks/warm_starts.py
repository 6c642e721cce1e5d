"""After a limit is tightened by 20%: a fresh run, and `start_from` with a third of its steps."""

import argparse
import tempfile
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import rlrisk


class Study(NamedTuple):
    config: dict[str, Any]
    bound: float
    steps: int


STUDIES = {
    "table": Study({"problem": "maintenance", "criterion": "average"}, 1.6, 900_000),
    "network": Study({"problem": "hedging", "criterion": "episodic"}, 1500, 1_500_000),
}


def compare(study: Study, seed: int, folder: Path) -> dict[str, dict[str, Any]]:
    def train(name: str, bound: float, steps: int, **keys: Any) -> dict[str, Any]:
        objective = {"name": "variance-constrained", "bound": bound}
        config = study.config | {"objective": objective, "steps": steps, "seed": seed} | keys
        return rlrisk.train(config, folder / name).summary

    train("first", study.bound, study.steps)
    bound, third = 0.8 * study.bound, study.steps // 3
    return {
        "fresh": train("fresh", bound, study.steps),
        "start_from, a third": train("warm", bound, third, start_from=str(folder / "first")),
        "fresh, a third": train("short", bound, third),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(STUDIES))
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    for name in arguments.studies:
        results = []
        for seed in range(arguments.seeds):
            with tempfile.TemporaryDirectory() as folder:
                results.append(compare(STUDIES[name], seed, Path(folder)))
        for kind in results[0]:
            means = [each[kind]["mean"] for each in results]
            met = sum(each[kind]["verdict"] == "met" for each in results)
            spread = f"{min(means):.5g} to {max(means):.5g}"
            print(f"{name}, {kind}: mean {median(means):.5g} ({spread}), met {met} of {len(means)}")


if __name__ == "__main__":
    main()
