"""Reading the names of states and actions as numbers."""

import re
from collections.abc import Sequence

import numpy as np

from rlrisk.arrays import Floats

MOST_DIMENSIONS = 6
_SEPARATORS = re.compile(r"[\s,;|]+")


def as_numbers(names: Sequence[str]) -> Floats | None:
    """One row a name, if all are different numbers, or lists of numbers such as `(2, 5)`."""
    try:
        rows = np.array([_SEPARATORS.split(name.strip("()[] ")) for name in names]).astype(float)
    except ValueError:
        return None
    distinct = np.isfinite(rows).all() and len(np.unique(rows, axis=0)) == len(rows)
    return rows if distinct and rows.shape[1] <= MOST_DIMENSIONS else None
