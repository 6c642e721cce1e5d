"""Numbers as people type them: decimal commas, thousands separators, fractions and percentages."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rlrisk.arrays import Floats

_EITHER_WAY = re.compile(r"\s*[-+−]?[1-9]\d{0,2}[.,]\d{3}\s*%?\s*")
# Thousands beyond doubt: a decimal mark or a second group follows, or the separator is no mark.
_GROUPED = re.compile(
    r"\s*[-+−]?[1-9]\d{0,2}(?P<separator>[.,'’ \u00a0\u202f\u2009])\d{3}"
    r"((?P=separator)\d{3})*((?!(?P=separator))[.,]\d+)?\s*"
)


class Doubt(NamedTuple):
    """A cell whose mark could separate decimals or thousands."""

    row: int
    cell: str


def _cells_with(mark: str, columns: Sequence[Sequence[str]]) -> Iterator[Doubt]:
    return (Doubt(row, cell) for cells in columns for row, cell in enumerate(cells) if mark in cell)


def decimal_mark(columns: Sequence[Sequence[str]], points_are_usual: bool) -> str | Doubt:
    """Find the decimal mark, or a cell that leaves it in doubt.

    One column can show how the others mark decimals.
    """
    used = [mark for mark in ".," if any(mark in "".join(cells) for cells in columns)]
    if not used or (used == ["."] and points_are_usual):
        return "."
    decimals: dict[str, list[Doubt]] = {".": [], ",": []}
    doubtful, separators = [], set()
    for mark in used:
        for found in _cells_with(mark, columns):
            if _EITHER_WAY.fullmatch(found.cell):
                doubtful.append((mark, found))
            elif (grouped := _GROUPED.fullmatch(found.cell)) and grouped["separator"] == mark:
                separators.add(mark)
                decimals["," if mark == "." else "."].append(found)
            elif len(used) == 1 and not separators:
                return mark
            else:
                decimals[mark].append(found)
    if all(decimals.values()):
        # The rarer mark is the likelier mistake.
        return min(decimals.values(), key=len)[0]
    decimal = next((mark for mark in decimals if decimals[mark]), "")
    return next((found for mark, found in doubtful if mark not in {decimal, *separators}), decimal)


def to_numbers(cells: Sequence[str], decimal: str) -> Floats:
    """NaN where a cell is no number."""
    other = "," if decimal == "." else "."
    if other not in "".join(cells):
        plain = cells if decimal == "." else (cell.replace(",", ".") for cell in cells)
        try:
            return np.fromiter(map(float, plain), np.float64, len(cells))
        except ValueError:
            pass
    values = {cell: _number(cell, decimal, other) for cell in set(cells)}
    return np.fromiter(map(values.__getitem__, cells), np.float64, len(cells))


def _number(cell: str, decimal: str, other: str) -> float:
    text, percent, rest = cell.replace("−", "-").replace("∞", "inf").partition("%")
    if (grouped := _GROUPED.fullmatch(text)) and grouped["separator"] != decimal:
        text = text.replace(grouped["separator"], "")
    if other in text or rest.strip():
        return math.nan
    numerator, slash, denominator = text.replace(",", ".").partition("/")
    try:
        return float(numerator) / (float(denominator) if slash else 1) / (100 if percent else 1)
    except (ValueError, ZeroDivisionError):
        return math.nan
