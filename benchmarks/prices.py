"""Synthetic prices. Run as a script, it writes the example configs/portfolio.csv."""

import csv
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from rlrisk.arrays import Floats


def write_prices(path: Path, returns: Floats, assets: Sequence[str], digits: int = 10) -> Path:
    """From 100 on the first weekday of 2010."""
    prices = 100 * np.cumprod(np.r_[np.ones((1, len(assets))), 1 + returns], axis=0)
    dates = np.busday_offset(np.datetime64("2010-01-01"), np.arange(len(prices)))
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["Date", *assets])
        for date, row in zip(dates, prices, strict=True):
            writer.writerow([date, *(f"{price:.{digits}g}" for price in row)])
    return path


def stormy_returns(rows: int, assets: int, seed: int) -> Floats:
    """One market factor whose volatility wanders. Later assets follow it more, and earn more."""
    random, storm = np.random.default_rng(seed), np.zeros(rows)
    for row in range(1, rows):
        storm[row] = 0.99 * storm[row - 1] + 0.06 * random.normal()
    beta = np.linspace(0.3, 1.5, assets)
    market = 0.0005 + 0.007 * np.exp(storm) * random.normal(size=rows)
    return beta * (market[:, None] + 0.005 * random.normal(size=(rows, assets)))


if __name__ == "__main__":
    names = [f"synthetic {letter}" for letter in "ABCD"]
    write_prices(Path("configs/portfolio.csv"), stormy_returns(1500, 4, 0), names, digits=5)
