"""How often the default settings land on the exact optimum."""

import argparse
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np

from benchmarks.judging import CRITERIA, LEARNERS, Case, Result, in_parallel, judge, run_case
from rlrisk.domains.maintenance import model as maintenance_problem
from rlrisk.domains.maintenance.settings import MaintenanceSettings

# The defaults were tuned on models with lower numbers.
FIRST_MODEL = 70_000
TIGHTNESS = (0.25, 0.5, 0.75)


def report(title: str, results: Sequence[Result], largest_gap: float) -> None:
    gaps = 100 * np.array([result.gap for result in results])
    print(
        f"{title}: {sum(result.succeeds(largest_gap) for result in results)} of {len(results)} "
        f"with gap <= {largest_gap:.0%} and variance <= 1.02 x bound; "
        f"median gap {np.median(gaps):.2f}%; {sum(r.verdict == 'met' for r in results)} met",
        flush=True,
    )


def _run(cases: Sequence[Case], together: int, largest_gap: float) -> list[Result]:
    results = []
    for case, result in zip(cases, in_parallel(run_case, cases, together), strict=True):
        results.append(result)
        if not result.succeeds(largest_gap) and not case.overrides:
            print(
                f"  miss: {case.algorithm}, model {case.model_seed} ({case.model.source}), "
                f"tightness {case.tightness}, seed {case.seed}: gap {result.gap:.1%}, "
                f"variance {result.variance_ratio:.3f} x bound",
                flush=True,
            )
    return results


def average(first: int, seeds: int) -> None:
    models = range(first, first + 30)
    cases = [Case("average", "model-based", *at) for at in product(models, TIGHTNESS, range(seeds))]
    # Both methods meet each model in one worker, so that it is solved once.
    published = [
        replace(case, algorithm="actor-critic", overrides={"algorithm.update": "per-step"})
        for case in cases
        if (case.seed, case.tightness) == (0, 0.5)
    ]
    mixed = sorted(cases + published, key=lambda case: case.model_seed)
    results = list(zip(mixed, _run(mixed, len(mixed) // len(models), 0.01), strict=True))
    report("defaults", [result for case, result in results if not case.overrides], 0.01)
    report(
        "as published, first seed and middle bound",
        [result for case, result in results if case.overrides],
        0.01,
    )


def discounted(first: int, seeds: int) -> None:
    grid = product(range(first, first + 10), range(seeds))
    cases = [Case("discounted", "model-based", m, TIGHTNESS[(m + s) % 3], s) for m, s in grid]
    report("defaults", _run(cases, seeds, 0.02), 0.02)


def learners(first: int, models: int, criterion: str, names: Sequence[str]) -> None:
    """Each learner by name, and the actor-critic with its actor frozen."""
    entrants: list[tuple[str, str, dict[str, float]]] = [(name, name, {}) for name in names]
    entrants += [("frozen", "actor-critic", {"algorithm.actor.rate": 1e-12})]
    for title, name, overrides in entrants:
        cases = [
            Case(criterion, name, model, TIGHTNESS[model % 3], 0, overrides)
            for model in range(first, first + models)
        ]
        results = list(in_parallel(run_case, cases))
        kept = [each for each in results if each.verdict == "met"]
        gaps = [f"{each.gap:.1%}" + "*" * (each.verdict != "met") for each in results]
        print(
            f"{title}: {sum(each.gap <= 0.02 for each in kept)} of {models} met and within 2%; "
            f"{len(kept)} met; gaps, with * outside the limit: {' '.join(gaps)}",
            flush=True,
        )


def maintenance() -> None:
    model = maintenance_problem.build(MaintenanceSettings())
    for bound in (1.6, 1.4, 1.0):
        seeds = [{"seed": seed} for seed in range(10)]
        results = list(in_parallel(partial(judge, model, "average", bound), seeds))
        report(f"bound {bound}", results, 0.01)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["average", "discounted", "maintenance", "learners"])
    parser.add_argument("--first-model", type=int, default=FIRST_MODEL)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--models", type=int, default=10, help="for learners")
    parser.add_argument("--criterion", choices=list(CRITERIA), default="average", help="the same")
    parser.add_argument("--learners", nargs="+", choices=LEARNERS, default=LEARNERS)
    arguments = parser.parse_args()
    if arguments.study == "average":
        average(arguments.first_model, arguments.seeds)
    elif arguments.study == "discounted":
        discounted(arguments.first_model, arguments.seeds)
    elif arguments.study == "learners":
        learners(arguments.first_model, arguments.models, arguments.criterion, arguments.learners)
    else:
        maintenance()


if __name__ == "__main__":
    main()
