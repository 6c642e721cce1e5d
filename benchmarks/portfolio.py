"""The default settings on real prices: skfolio's 20 stocks, or a file of your own."""

import argparse
import gzip
import importlib.util
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import rlrisk
from rlrisk.domains.portfolio.backtest_tables import backtest_tables
from rlrisk.evaluation.table import aligned, with_interval

LIMITED = {"name": "variance-constrained", "bound": 5e-5}
GOALS: dict[str, dict[str, Any]] = {
    "mean": {},
    "variance": {"objective": LIMITED},
    "sharpe": {"objective": "sharpe"},
    "cvar": {"objective": {"name": "cvar-constrained", "bound": -0.015}},
    "target": {"objective": {"name": "min-variance", "target": 4e-4}},
    "variance-mlp": {"objective": LIMITED, "policy": "mlp"},
}


def skfolio_prices(folder: Path) -> Path:
    """The data of `load_sp500_dataset`, read without importing skfolio and all it needs."""
    found = importlib.util.find_spec("skfolio")
    if not (found and found.origin):
        raise SystemExit("Give --prices, or run: pip install --no-deps skfolio")
    packed = Path(found.origin).parent / "datasets" / "data" / "sp500_dataset.csv.gz"
    (path := folder / "sp500.csv").write_bytes(gzip.decompress(packed.read_bytes()))
    return path


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--prices", type=Path, help="a CSV of daily prices or returns")
    parser.add_argument("--goals", nargs="+", choices=GOALS, default=list(GOALS))
    parser.add_argument("--seed", type=int, default=100)
    parser.add_argument("--out", type=Path, help="a folder to keep the runs in")
    arguments, results = parser.parse_args(), []
    warnings.simplefilter("once", rlrisk.RlriskWarning)
    with tempfile.TemporaryDirectory() as scratch:
        problem = {"name": "portfolio", "path": arguments.prices or skfolio_prices(Path(scratch))}
        for goal in arguments.goals:
            config = {"problem": problem, "criterion": "average", "seed": arguments.seed}
            began = time.process_time()
            found = rlrisk.train(config | GOALS[goal], Path(arguments.out or scratch, goal)).summary
            statistics = (
                f"{name} {with_interval(found[name], found[f'{name}_interval'])}"
                for name in ("mean", "variance", "cvar")
            )
            verdict = f"{found['limit']}: {found['verdict']}" if found["limit"] else "no limit"
            seconds = f"{time.process_time() - began:.0f} CPU-seconds"
            print("; ".join([goal, verdict, *statistics, seconds]), flush=True)
            results.append(found | {"name": goal})
    for title, rows in backtest_tables(results).items():
        print(f"\n{title}\n{aligned(rows)}")


if __name__ == "__main__":
    main()
