"""Names for the array types in use, and small helpers for them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Stream = NDArray[np.uint64]


def minibatch_rows(steps: int, count: int, random: np.random.Generator) -> list[Ints]:
    """Shuffle the rows into lots of equal size, so that none is a lone sample left over."""
    rows = random.permutation(steps) if count > 1 else np.arange(steps)
    return np.array_split(rows, min(count, steps))
