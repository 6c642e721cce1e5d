"""Gaussian elimination that never subtracts, for (I − M)x = b with M substochastic.

Each pivot is the sum of the probabilities of leaving a state, not 1 minus that of staying
(Grassmann, Taksar and Heyman, 1985). So a probability of 1e-20 counts in full, and a huge value
in one state adds no rounding to the states that cannot reach it.
"""

import numpy as np

from rlrisk.arrays import Floats
from rlrisk.compiled.kernel import FLOATS, FLOATS_2D, VOID, kernel


@kernel(VOID(FLOATS_2D, FLOATS))
def factorise(matrix: Floats, leaks: Floats) -> None:
    """Overwrite M with its LU factors. `leaks` is 1 minus each row's sum, and is overwritten too.

    The pivots are on the diagonal, and are NaN if the system is singular.
    """
    for k in range(len(leaks)):
        onward, pivot = matrix[k, k + 1 :], 0.0
        for entry in onward:
            pivot += entry
        pivot += leaks[k]
        matrix[k, k] = pivot if pivot > 0 else np.nan
        for i in range(k + 1, len(leaks)):
            if matrix[i, k] != 0.0:
                share, row = matrix[i, k] / matrix[k, k], matrix[i, k + 1 :]
                for j in range(len(row)):
                    row[j] += share * onward[j]
                matrix[i, k] = share
                leaks[i] += share * leaks[k]


@kernel(VOID(FLOATS_2D, FLOATS))
def substitute(factors: Floats, x: Floats) -> None:
    """Overwrite b with the solution."""
    for i in range(len(x)):
        for k in range(i):
            x[i] += factors[i, k] * x[k]
    for i in range(len(x) - 1, -1, -1):
        for k in range(i + 1, len(x)):
            x[i] += factors[i, k] * x[k]
        x[i] /= factors[i, i]


@kernel(VOID(FLOATS_2D, FLOATS))
def substitute_transposed(factors: Floats, x: Floats) -> None:
    """Overwrite b with the solution of (I − M)ᵀx = b."""
    for k in range(len(x)):
        x[k] /= factors[k, k]
        for i in range(k + 1, len(x)):
            x[i] += factors[k, i] * x[k]
    for k in range(len(x) - 1, -1, -1):
        for i in range(k):
            x[i] += factors[k, i] * x[k]
