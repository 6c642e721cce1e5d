"""(I − M)x = b for a sparse substochastic M, differentiable in M's entries and in b."""

import warnings
from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.sparse import linalg
from torch import Tensor

from rlrisk.arrays import Floats, Ints

DENSE_UP_TO = 300
DIRECT_UP_TO = 2000


def solve(rows: Ints, columns: Ints, entries: Floats, right: Floats) -> Floats:
    """Repeated (row, column) entries add up. A singular system gives NaN."""
    size = len(right)
    if size <= DENSE_UP_TO:
        matrix = np.bincount(rows * size + columns, entries, size * size).reshape(size, size)
        try:
            return np.linalg.solve(np.eye(size) - matrix, right)
        except np.linalg.LinAlgError:
            return np.full(size, np.nan)
    system = sparse.eye_array(size) - sparse.csr_array((entries, (rows, columns)), (size, size))
    if size > DIRECT_UP_TO:
        # Factors of a well-mixed chain fill in, but iteration converges fast on just those.
        solution, failed = linalg.gmres(system, right, rtol=1e-11, restart=50, maxiter=20)
        if not failed:
            return solution
    with warnings.catch_warnings(action="ignore", category=linalg.MatrixRankWarning):
        return linalg.spsolve(system.tocsc(), right)


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, entries: Tensor, right: Tensor, rows: Ints, columns: Ints) -> Tensor:
        solution = solve(rows, columns, entries.detach().numpy(), right.detach().numpy())
        result = torch.from_numpy(solution)
        context.save_for_backward(entries, result)
        context.places = rows, columns
        return result

    @staticmethod
    def backward(context: Any, upstream: Tensor) -> Any:
        (entries, solution), (rows, columns) = context.saved_tensors, context.places
        adjoint = _Solve.apply(entries, upstream, columns, rows)
        return adjoint[rows] * solution[columns], adjoint, None, None


def differentiable_solve(rows: Ints, columns: Ints, entries: Tensor, right: Tensor) -> Tensor:
    return _Solve.apply(entries, right, rows, columns)
