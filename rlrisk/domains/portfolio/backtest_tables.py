"""Backtests as rows of text, the same in the terminal and in the report."""

import math
from collections.abc import Sequence
from typing import Any

from rlrisk.evaluation.table import filled_table, formatted, with_interval
from rlrisk.runs.hooks import Result

RULES = {"equal_weights": "equal weights", "min_variance": "least variance"}
PERIODS = {"training": "Training period", "later": "Later period"}
BARS, SKETCH_POINTS = "▁▂▃▄▅▆▇█", 16


def backtest_tables(results: Sequence[Result]) -> dict[str, list[list[str]]]:
    """Make a table for each period, by title. Compared runs share periods and fixed rules."""
    first = results[0].get("backtest", {})
    return {
        f"{title}, {period['first']} to {period['last']}": _table(results, key)
        for key, title in PERIODS.items()
        if (period := first.get(key))
    }


def _table(results: Sequence[Result], period: str) -> list[list[str]]:
    entries = [(result["name"], result, "policy") for result in results]
    entries += [(name, results[0], key) for key, name in RULES.items()]
    rows = [
        result["backtest"][period][key] | {"name": name, "level": result["tail_level"]}
        for name, result, key in entries
    ]
    for row in rows[len(results) :]:
        row["within_limit"] = None
    if period == "later":
        curves = [result["backtest"]["curves"][key] for _, result, key in entries]
        rows = [row | {"sketch": each} for row, each in zip(rows, _sketches(curves), strict=True)]
    return filled_table(
        {
            "held": lambda row: row["name"],
            "mean [95%]": lambda row: with_interval(row["mean"], row["mean_interval"]),
            "variance": formatted("variance", "{:.3e}"),
            "Sharpe": formatted("sharpe", "{:.4f}"),
            "a year": formatted("yearly_sharpe", "{:.2f}"),
            "CVaR": lambda row: f"{row['cvar']:.3g} ({100 * row['level']:g}%)",
            "turnover": formatted("turnover", "{:.2%}"),
            "limit": lambda row: {True: "kept", False: "broken"}.get(row["within_limit"]),
            "wealth": formatted("wealth", "{:.4g}"),
            "curve": lambda row: row.get("sketch"),
        },
        rows,
    )


def _sketches(curves: list[list[float]]) -> list[str]:
    """Draw each curve as a line of bars, all on one logarithmic scale."""
    places = [(len(curves[0]) - 1) * n // (SKETCH_POINTS - 1) for n in range(SKETCH_POINTS)]
    logs = [[math.log(max(curve[place], 1e-300)) for place in places] for curve in curves]
    low, high = min(map(min, logs)), max(map(max, logs))
    scale = (len(BARS) - 1) / (high - low or 1.0)
    return ["".join(BARS[round((value - low) * scale)] for value in each) for each in logs]


def backtest_columns(backtest: dict[str, Any]) -> dict[str, Any]:
    """The later period's statistics, for results.csv."""
    later = backtest["later"]
    return {
        f"later_{key}_{name}": value
        for key in (("policy", *RULES) if later else ())
        for name, value in later[key].items()
    }
