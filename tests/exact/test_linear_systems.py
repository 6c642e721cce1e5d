"""The iterative solves, against a dense one."""

import numpy as np
import pytest
from scipy.sparse import linalg

from rlrisk.tabular.exact.chain_sweeps import ChainSweep
from rlrisk.tabular.exact.linear_systems import System
from rlrisk.tabular.exact.sparse_rows import Rows, by_rows

SIZE = 500


def chain(slip, gamma, size=SIZE):
    """Likely moves that form loops of many lengths with trees on them, stays, and empty rows."""
    random, state = np.random.default_rng(0), np.arange(20, size)
    likely = np.where(state < 99, 20 + random.permutation(size)[: len(state)] % 79, state)
    likely[state >= 110] = random.integers(size, size=size - 110)
    columns = np.r_[likely, random.integers(size, size=len(state)), state]
    stay = 0.2 * (state % 3 == 0)
    entries = gamma * np.r_[(1 - slip) * (1 - stay), slip * (1 - stay), stay]
    rows, dense = np.tile(state, 3), np.eye(size)
    np.subtract.at(dense, (rows, columns), entries)
    return rows, columns, entries, dense, random.normal(size=size)


def test_one_sweep_solves_a_chain_that_never_slips():
    *matrix, dense, right = chain(0.0, 0.999)
    x = np.full(SIZE, 7.0)
    ChainSweep.of(Rows(*by_rows(*matrix, SIZE)))(right, x)
    assert x == pytest.approx(np.linalg.solve(dense, right), rel=1e-10)


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize(("slip", "gamma"), [(0.001, 0.95), (0.2, 0.9), (0.01, 0.999), (0.5, 0.99)])
def test_a_large_system_is_solved_to_rounding_without_factors(slip, gamma, transposed, monkeypatch):
    monkeypatch.setattr("rlrisk.tabular.exact.linear_systems.DIRECT_UP_TO", SIZE - 1)
    monkeypatch.delattr(linalg, "spsolve")
    *matrix, dense, right = chain(slip, gamma)
    found = System(*matrix, dense.sum(1)).solve(right, transposed)
    wanted = np.linalg.solve(dense.T if transposed else dense, right)
    assert found == pytest.approx(wanted, abs=1e-11 * np.abs(wanted).max())
