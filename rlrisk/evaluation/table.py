"""Results as rows of text, the same in the terminal and in the report."""

import math
import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from rlrisk.runs.hooks import DomainHooks, Result

TERMINAL_WIDTH, LONGEST_NAME = 100, 50
OTHER_RISKS = {
    "chance": "probability",
    "certainty_equivalent": "certainty equivalent",
    "expected_utility": "expected utility",
}
OF_COSTS = {"mean": "", "cvar": ": CVaR", "chance": ": probability"}
# What a fixed rule's row leaves empty.
NO_RUN = dict.fromkeys(("algorithm", "optimality", "limit", "objective", "verdict"), "")


def with_interval(estimate: float, interval: Sequence[float] | None) -> str:
    """Show an estimate to the digit that the interval's width justifies."""
    if not interval or interval[0] == interval[1]:
        return f"{estimate:.6g}"
    low, high = interval
    size = max(abs(low), abs(high))
    decimals = 1 - math.floor(math.log10(max(high - low, size * 1e-9)))
    if -4 < decimals < 8:
        style = f".{max(decimals, 0)}f"
    else:
        style = f".{max(decimals + math.floor(math.log10(size)), 1)}e"
    return f"{estimate:{style}} [{low:{style}}, {high:{style}}]"


def formatted(key: str, style: str) -> Callable[[Result], str | None]:
    """Make the column that shows one key in a format."""
    return lambda result: None if result.get(key) is None else style.format(result[key])


def _method(result: Result) -> str:
    return result["algorithm"] + (f" ({result['optimality']})" if result["optimality"] else "")


def _statistic(key: str, result: Result) -> str | None:
    return with_interval(result[key], result[f"{key}_interval"]) if key in result else None


def _constraint(name: str, key: str, result: Result) -> str | None:
    """A cost's mean, CVaR or chance, with the verdict of any limit on it."""
    if key not in (found := result["constraints"].get(name, {})):
        return None
    verdict = found.get(f"{key}_verdict", found["verdict"]) or ""
    return f"{with_interval(found[key], found[f'{key}_interval'])} {verdict}".rstrip()


def risk_title(key: str, result: Result) -> str:
    return OTHER_RISKS.get(key) or f"{100 * result['tail_level']:g}% CVaR"


def table_of(results: Sequence[Result], hooks: DomainHooks[Any]) -> list[list[str]]:
    """The header, then a row a run. Columns that no run fills are left out."""
    columns: dict[str, Callable[[Result], str | None]] = {
        "run": lambda result: result["name"],
        "goal": lambda result: result["limit"] or result["objective"],
        "verdict": lambda result: result["verdict"],
        f"mean {results[0]['quantity']} [95%]": partial(_statistic, "mean"),
        "variance [95%]": partial(_statistic, "variance"),
        "CVaR [95%]": partial(_statistic, "cvar"),
        "tail": lambda result: f"{100 * result['tail_level']:g}%",
        **{title: partial(_statistic, key) for key, title in OTHER_RISKS.items()},
        **{
            f"constraint {name}{title}": partial(_constraint, name, key)
            for result in results
            for name in result["constraints"]
            for key, title in OF_COSTS.items()
        },
        "VaR [95%]": partial(_statistic, "var"),
        "method": _method,
        "exact mean": formatted("exact_mean", "{:.6g}"),
        "exact variance": formatted("exact_variance", "{:.6g}"),
        "best possible": formatted("best_possible", "{:.6g}"),
        "Δ mean": formatted("mean_change_percent", "{:+.1f}%"),
        "Δ variance": formatted("variance_change_percent", "{:+.1f}%"),
        "Δ CVaR": formatted("cvar_change_percent", "{:+.1f}%"),
        **{each.title.lower(): formatted(key, each.style) for key, each in hooks.measures.items()},
    }
    rules: list[Result] = [
        row | NO_RUN | {"constraints": {}} for row in hooks.reference_rows(results[0])
    ]
    return filled_table(columns, [*results, *rules])


def shared_name(names: Sequence[str]) -> str:
    """What is left of `a,seed=0` and `a,seed=1` without their seeds, or else the first name."""
    rests = {re.sub(r"[,/_-]?seed[=_-]?\d+", "", name).strip(",/_-") for name in names}
    return (len(names) > 1 and len(rests) == 1 and rests.pop()) or names[0]


def group_table(groups: Sequence[Result]) -> list[list[str]]:
    columns: dict[str, Callable[[Result], str | None]] = {
        "group": lambda group: (
            shared_name(group["runs"]) if group["name"] in group["runs"] else group["name"]
        ),
        "seeds": lambda group: str(len(group["runs"])),
        f"mean {groups[0]['quantity']} [95% over seeds]": partial(_statistic, "mean"),
        "variance": partial(_statistic, "variance"),
        "CVaR": partial(_statistic, "cvar"),
        **{title: partial(_statistic, key) for key, title in OTHER_RISKS.items()},
        "limit": lambda group: group["limit"],
        "met": lambda group: group["limit"] and f"{group['met']} of {len(group['runs'])}",
    }
    return filled_table(columns, groups)


def filled_table(
    columns: dict[str, Callable[[Result], str | None]], results: Sequence[Result]
) -> list[list[str]]:
    """Fill each column from each result, and leave out the columns that stay empty."""
    cells = {title: [show(result) for result in results] for title, show in columns.items()}
    filled = [
        [title, *(c or "-" for c in column)] for title, column in cells.items() if any(column)
    ]
    return [list(row) for row in zip(*filled, strict=True)]


def within(rows: list[list[str]], width: int) -> list[list[list[str]]]:
    """Split a table into some of at most `width` letters, each with the first column."""
    first, *others = zip(*rows, strict=True)
    parts: list[list[tuple[str, ...]]] = [[]]
    for column in others:
        used = sum(max(map(len, each)) + 2 for each in (first, *parts[-1], column)) - 2
        if parts[-1] and used > width:
            parts.append([])
        parts[-1].append(column)
    return [[list(row) for row in zip(first, *part, strict=True)] for part in parts]


def aligned(rows: list[list[str]]) -> str:
    """Lay a table out for a terminal, in several parts if it is too wide for one."""
    short = [[_shortened(name), *cells] for name, *cells in rows]
    return "\n\n".join(map(_ruled, within(short, TERMINAL_WIDTH)))


def _shortened(name: str) -> str:
    return name if len(name) <= LONGEST_NAME else f"…{name[1 - LONGEST_NAME :]}"


def _ruled(rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    ruled = [rows[0], ["-" * width for width in widths], *rows[1:]]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in ruled)


def _verdict_details(result: Result) -> str:
    """Why a verdict is not `met`, if it is not, and what it is a claim about."""
    return " ".join(filter(None, (result["note"], result["claim"])))


def terminal_table(results: Sequence[Result], hooks: DomainHooks[Any]) -> str:
    notes = [f"{r['name']}: {_verdict_details(r)}" for r in results if r["verdict"]]
    notes += [f"{r['name']}: warning: {text}" for r in results for text in r["warnings"]]
    return "\n".join([aligned(table_of(results, hooks)), *notes])
