"""The maintenance frontier: how near the exact one it lies, and what a second core saves."""

import argparse
import base64
import json
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import rlrisk
from benchmarks.judging import reference, summary_of
from rlrisk.domains.maintenance import model as maintenance
from rlrisk.domains.maintenance.settings import MaintenanceSettings

CONFIG = "maintenance-frontier"


def frontier(folder: Path, seeds: list[int], workers: int | None, plot: Path | None) -> None:
    """A gap is the exact frontier's mean at the bound less ours, over the range of means."""
    done = rlrisk.sweep(CONFIG, folder, overrides={"sweep.seed": seeds}, workers=workers)
    model = maintenance.build(MaintenanceSettings())
    means = {run.path.name: run.summary["mean"] for run in done.runs}
    for group in done.groups:
        best, width = reference(model, "average", float(group["name"].partition("=")[2]))
        gaps = ", ".join(f"{(best - means[name]) / width:.2%}" for name in group["runs"])
        print(f"{group['limit']}: optimum {best:.4f}, gaps {gaps}, {group['met']} met")
    if plot:
        page = (folder / "report.html").read_text(encoding="utf-8")
        plot.write_bytes(base64.b64decode(re.findall('base64,([^"]+)', page)[0]))


def timed(folder: Path, seeds: list[int], workers: int) -> tuple[float, Any]:
    """The whole command, so that both sides pay for starting Python and writing the report."""
    words = ["--config", CONFIG, f"--out={folder}", f"--workers={workers}", f"sweep.seed={seeds}"]
    began = time.perf_counter()
    subprocess.run([sys.executable, "-m", "rlrisk", "sweep", *words], check=True)
    return time.perf_counter() - began, json.loads((folder / "results.json").read_bytes())["groups"]


def cores(folder: Path, seeds: list[int]) -> None:
    summary_of(CONFIG, {"steps": 1e5})  # Fills Numba's cache.
    (one, alone), (two, shared) = (timed(folder / str(n), seeds, n) for n in (1, 2))
    print(f"one core {one:.0f} s, two {two:.0f} s: {one / two:.2f} times as fast")
    print(f"the results are {'the same' if alone == shared else 'NOT the same'}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    studies = parser.add_subparsers(dest="study", required=True)
    near = studies.add_parser("frontier", help="the gaps to the exact frontier")
    near.add_argument("--seeds", type=int, default=3)
    near.add_argument("--workers", type=int)
    near.add_argument("--out", type=Path, help="keep the sweep here, or go on with the one there")
    near.add_argument("--plot", type=Path, help="save the report's plot as this SVG file")
    speed = studies.add_parser("cores", help="two cores against one; it needs an idle machine")
    speed.add_argument("--seeds", type=int, default=12)
    given = parser.parse_args()
    seeds = list(range(given.seeds))
    with tempfile.TemporaryDirectory() as folder:
        if given.study == "frontier":
            frontier(given.out or Path(folder), seeds, given.workers, given.plot)
        else:
            cores(Path(folder), seeds)


if __name__ == "__main__":
    main()
