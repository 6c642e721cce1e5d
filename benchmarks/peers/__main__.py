"""rlrisk's speed beside its peers', as a table. It needs the extra `bench`, and an idle machine."""

import argparse
import importlib
import multiprocessing
import os
import platform

# Each study's module and number of cores.
STUDIES = {
    "linear": ("traffic", 1),
    "spsa": ("traffic", 1),
    "network": ("traffic", 1),
    "compiled": ("balancing", 2),
    "solving": ("balancing", 1),
    "zoo": ("zoo", 1),
    "soft": ("zoo", 1),
    "constrained": ("optimum", 1),
    "sparse": ("exact", 1),
    "threads": ("overheads", 2),
    "grids": ("overheads", 1),
    "logging": ("overheads", 1),
    "starting": ("overheads", 1),
}


def _run(study: str, repeats: int) -> None:
    module, cores = STUDIES[study]
    # Set before any library is imported, since each counts the cores then.
    os.environ["OMP_NUM_THREADS"] = str(cores)
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    for row in getattr(importlib.import_module(f"benchmarks.peers.{module}"), study)(repeats):
        print("|", " | ".join(row), "|", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", nargs="+", choices=STUDIES, default=list(STUDIES))
    parser.add_argument("--repeats", type=int, default=5)
    arguments = parser.parse_args()
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}\n")
    print("| work | rlrisk | peer | ratio |\n|---|---|---|---|", flush=True)
    for study in arguments.studies:
        # Forking is safe while no library is loaded.
        process = multiprocessing.get_context("fork").Process(
            target=_run, args=(study, arguments.repeats)
        )
        process.start()
        process.join()
        if process.exitcode:
            raise SystemExit(f"The study '{study}' failed.")


if __name__ == "__main__":
    main()
