"""(I − M)x = b for a sparse substochastic M, differentiable in M's entries and in b."""

import warnings
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.linalg import blas, lapack
from scipy.sparse import linalg
from torch import Tensor

from rlrisk.arrays import Floats, Ints
from rlrisk.problems.structure import reachable
from rlrisk.tabular.exact.chain_sweeps import ChainSweep
from rlrisk.tabular.exact.elimination import factorise, substitute, substitute_transposed
from rlrisk.tabular.exact.sparse_rows import Rows, bandwidth, by_rows, fill_band, step, sweep

# Systems up to this size are solved by dense elimination.
DENSE_UP_TO = 300
# Up to this size, so is a system in which some states are left only by moves rarer than RARE.
DENSE_IF_NEEDED, RARE = 4000, 1e-5
DIRECT_UP_TO = 2000
WIDEST_BAND = 24
# A chain is nearly deterministic if a move's probability is, on average, above this.
NEARLY_CERTAIN = 0.5
# Plain steps go on while this many of them halve the residual.
PATIENCE = 4
ROUNDS, STEPS_A_ROUND = 8, 50
# A residual this small beside the solution is about what a factorisation would leave.
ROUNDING = 1e-14

Sweep = Callable[[Floats, Floats], Any]
"""Improves its second argument in place, as a solution for the right side that is its first."""


class System:
    """I − M, from M's entries and `leaks`: 1 minus each row's sum, found without subtracting.

    Repeated (row, column) entries add up. A singular system gives NaN.
    """

    def __init__(self, rows: Ints, columns: Ints, entries: Floats, leaks: Floats) -> None:
        self.rows, self.columns, self.entries, self.leaks = rows, columns, entries, leaks
        size = len(leaks)
        self.dense = size <= DENSE_UP_TO or (size <= DENSE_IF_NEEDED and self._nearly_closed())

    def solve(self, right: Floats, transposed: bool = False, guess: Floats | None = None) -> Floats:
        x, size = np.array(right, np.float64), len(right)
        if not self.dense:
            places = (self.columns, self.rows) if transposed else (self.rows, self.columns)
            matrix = Rows(*by_rows(*map(np.ascontiguousarray, (*places, self.entries)), size))
            found = improve(matrix, x, np.zeros(size) if guess is None else guess)[0]
            # A solution far larger than its right side has lost as many digits.
            if size > DENSE_IF_NEEDED or RARE * np.abs(found).max() <= size * np.abs(x).max():
                return found
        (substitute_transposed if transposed else substitute)(self._factors, x)
        return x

    @cached_property
    def _factors(self) -> Floats:
        size = len(self.leaks)
        matrix = np.bincount(self.rows * size + self.columns, self.entries, size * size)
        factors = matrix.astype(np.float64, copy=False).reshape(size, size)
        factorise(factors, self.leaks.copy())
        return factors

    def _nearly_closed(self) -> bool:
        common, leaking = self.entries >= RARE, self.leaks >= RARE
        if leaking.all():
            return False
        moves = self.entries[common], (self.columns[common], self.rows[common])
        return not reachable(sparse.csr_array(moves, (len(leaking),) * 2), leaking).all()


def improve(matrix: Rows, right: Floats, guess: Floats, slack: float = 0.0) -> tuple[Floats, bool]:
    """An x whose residuals are within `slack`, and whether they are only rounding.

    Factors of a well-mixed chain fill in, but iteration converges fast on just those.
    """
    if not np.isfinite((total := matrix.entries.sum()) + right.sum()):
        return np.full(len(right), np.nan), True
    if (width := bandwidth(*matrix, WIDEST_BAND)) <= WIDEST_BAND:
        return _banded(matrix, right, width), True
    # One sweep alone solves a chain that only ever moves on, or only back.
    x, residual, rounds = guess.copy(), np.inf, ROUNDS if len(guess) > DIRECT_UP_TO else 1
    relax: Sweep = partial(sweep, *matrix)
    if len(x) > DENSE_UP_TO and matrix.entries @ matrix.entries > NEARLY_CERTAIN * total:
        relax = ChainSweep.of(matrix)
        _while_fast(partial(relax, right, x), x, slack)
        residual, _ = step(*matrix, right, x)
    elif len(x) > DENSE_UP_TO:
        residual = _step_while_fast(matrix, right, x, slack)
    for number in range(rounds):
        if not residual > (allowed := max(_rounding(x), slack)):
            break
        if number:
            x += _correction(relax, right, x, 0.3 * allowed / residual)
        relax(right, x)
        residual, _ = step(*matrix, right, x)
    if residual <= max(_rounding(x), slack):
        return x, residual <= _rounding(x)
    system = sparse.eye_array(len(x)) - sparse.csr_array(matrix[::-1], (len(x),) * 2)
    with warnings.catch_warnings(action="ignore", category=linalg.MatrixRankWarning):
        return linalg.spsolve(system.tocsc(), right), True


def _rounding(x: Floats) -> float:
    return ROUNDING * abs(x[blas.idamax(x)])


def _banded(matrix: Rows, right: Floats, width: int) -> Floats:
    band = np.zeros((len(right), 3 * width + 1))
    fill_band(*matrix, band)
    *_, solution, singular = lapack.dgbsv(width, width, band.T, right, overwrite_ab=True)
    return np.full(len(right), np.nan) if singular else solution


def _while_fast(iterate: Callable[[], float], x: Floats, slack: float) -> float:
    """Repeat an iteration that improves x in place, and return the last residual that it gives."""
    residuals = [np.inf] * PATIENCE
    while residuals[-PATIENCE] / 2 > (residual := iterate()) > max(_rounding(x), slack):
        residuals.append(residual)
    return residual


def _step_while_fast(matrix: Rows, right: Floats, x: Floats, slack: float) -> float:
    """Improve x in place, and return its residual.

    Each step is as if from x plus the constant that makes its changes sum to 0. That removes the
    error which shrinks only by γ a step, and leaves those which shrink as fast as the chain mixes.
    """
    of_one, total = np.ones(len(x)), 0.0
    _, leak = step(*matrix, np.zeros(len(x)), of_one)

    def shifted_step() -> float:
        nonlocal total
        if leak < 0:
            blas.daxpy(of_one, x, a=-total / leak)
        residual, total = step(*matrix, right, x)
        return residual

    return _while_fast(shifted_step, x, slack)


def _correction(relax: Sweep, right: Floats, x: Floats, share: float) -> Floats:
    """BiCGSTAB on the equation that a sweep changes nothing, until `share` of a change is left."""

    def undone(constants: Floats, before: Floats) -> Floats:
        after = before.copy()
        relax(constants, after)
        return np.subtract(before, after, out=after)

    zeros, wanted = np.zeros(len(x)), -undone(right, x)
    operator = linalg.LinearOperator((len(x),) * 2, lambda v: undone(zeros, v), dtype=np.float64)
    # SciPy's tests for a breakdown are not relative.
    unit = np.abs(wanted).max() or 1.0
    with np.errstate(all="ignore"):
        found, _ = linalg.bicgstab(operator, wanted / unit, rtol=share, maxiter=STEPS_A_ROUND)
    return unit * found if np.isfinite(found).all() else zeros


def at(values: Tensor, places: Ints) -> Tensor:
    """`values[..., places]`, with a gradient that is several times cheaper."""
    return values.index_select(-1, torch.from_numpy(places))


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(
        context: Any, entries: Tensor, right: Tensor, system: System, transposed: bool
    ) -> Tensor:
        result = torch.from_numpy(system.solve(right.detach().numpy(), transposed))
        context.save_for_backward(entries, result)
        context.system, context.transposed = system, transposed
        return result

    @staticmethod
    def backward(context: Any, upstream: Tensor) -> Any:
        (entries, solution), system = context.saved_tensors, context.system
        adjoint = _Solve.apply(entries, upstream, system, not context.transposed)
        left, right = (solution, adjoint) if context.transposed else (adjoint, solution)
        return at(left, system.rows) * at(right, system.columns), adjoint, None, None


def differentiable_solve(
    system: System, entries: Tensor, right: Tensor, transposed: bool = False
) -> Tensor:
    """Solve the system so that autograd can differentiate the solution.

    `entries` are the system's own, as a tensor.
    """
    return _Solve.apply(entries, right, system, transposed)
