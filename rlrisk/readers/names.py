"""Reading the names of states and actions as numbers."""

import re
from collections.abc import Sequence

import numpy as np

from rlrisk.arrays import Floats

MOST_DIMENSIONS = 6
_SEPARATORS = re.compile(r"[\s,;|]+")


def as_numbers(names: Sequence[str]) -> Floats | None:
    """Read names such as `3` or `(2, 5)` as a row each. None unless all are such, and differ."""
    try:
        rows = np.array([_SEPARATORS.split(name.strip("()[] ")) for name in names]).astype(float)
    except ValueError:
        return None
    distinct = np.isfinite(rows).all() and len(np.unique(rows, axis=0)) == len(rows)
    return rows if distinct and rows.shape[1] <= MOST_DIMENSIONS else None
