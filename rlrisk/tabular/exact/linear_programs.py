"""Linear programs in the occupancy measure: how often each (state, action) pair is used.

Expected costs are linear in it, and every occupancy is a mixture of those of deterministic
policies. So we generate columns (Dantzig and Wolfe, 1960): a small program mixes the policies
found so far and prices the costs, and dynamic programming finds the best policy at those prices.
When that is no better, duality proves the mixture optimal. No solver sees a transition
probability, so none is too small. Under finite-horizon each stage has its own occupancy.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rlrisk.arrays import Bools, Floats, Ints
from rlrisk.errors import RlriskError
from rlrisk.objectives.criteria import Criterion
from rlrisk.objectives.objectives import Constraint
from rlrisk.problems.model import TabularModel
from rlrisk.problems.structure import reachable, state_graph
from rlrisk.tabular.exact.certified import EndlessGainError, Rewards, Solution, unbounded
from rlrisk.tabular.exact.choices import greedy, towards
from rlrisk.tabular.exact.dynamic_programming import backward_induction, policy_iteration
from rlrisk.tabular.exact.moments import occupancy_of
from rlrisk.tabular.exact.simplex import Basis, Fractions, fractions

# The share of a limit by which to aim inside it, so that rounding cannot put the answer outside.
INSIDE = 1e-12
# A column must gain this share of the terms in its reduced cost.
GAIN = 1e-13
PIVOTS_A_ROW = 2000


class Column(NamedTuple):
    """A policy, an endless loop (whose last entry is 0), or a limit's slack or violation."""

    entries: Fractions
    """Each cost, and then 1 for a policy."""
    occupancy: Floats | None = None
    table: Floats | None = None

    @property
    def is_violation(self) -> bool:
        return self.occupancy is None and self.entries.sum() < 0


class Mixture(NamedTuple):
    occupancy: Floats
    table: Floats
    """The mixed policies' probabilities, for the states that the occupancy leaves out."""
    parts: tuple[Floats, ...]
    """Those policies."""

    def towards(self, other: "Mixture", share: float) -> "Mixture":
        occupancy = (1 - share) * self.occupancy + share * other.occupancy
        table = (1 - share) * self.table + share * other.table
        return Mixture(occupancy, table, self.parts + other.parts)


class OccupancyProgram:
    """Limits on costs that cannot all be met are raised by the least total `violation`.

    `proven` stays true while every answer has its certificate.
    """

    def __init__(
        self,
        model: TabularModel,
        criterion: Criterion,
        limits: Sequence[Constraint] = (),
        inside: float = INSIDE,
        allowed: Bools | None = None,
        iterations: int = 100_000,
    ) -> None:
        self.model, self.criterion, self.limits = model, criterion, limits
        self.allowed, self.iterations, self.proven = allowed, iterations, True
        costs = [Rewards.of(model, model.costs[limit.name]) for limit in limits]
        self.costs, self.sizes = np.reshape(costs, (len(limits), 2, model.pairs)).swapaxes(0, 1)
        self._chosen: Ints | None = None
        self._slacks = [Column(fractions(row)) for row in np.eye(len(limits) + 1)[:-1]]
        self._violations = [Column(-each.entries) for each in self._slacks]
        self._first = self._best_column(Rewards(*np.zeros((2, model.pairs))))
        levels = fractions([limit.bound for limit in limits])
        self._basis, violations = self._nearest(levels)
        self.violation = violations.astype(float) / [limit.unit for limit in limits]
        levels += violations
        for number, size in enumerate(self.sizes @ self.by_pair(self._mixture().occupancy)):
            aims = levels.copy()
            aims[number] -= fractions([inside * max(size, abs(limits[number].bound))])[0]
            # Some limits have no inside, such as 0 on a cost that is never negative.
            basis, violations = self._nearest(aims)
            if not violations.any():
                self._basis, levels = basis, aims

    def by_pair(self, occupancy: Floats) -> Floats:
        return occupancy.reshape(-1, self.model.pairs).sum(0)

    def maximise(self, rewards: Floats) -> Floats:
        """The best occupancy for these expected rewards, one a pair."""
        return self.best(Rewards(rewards, np.abs(rewards))).occupancy

    def best(self, rewards: Rewards) -> Mixture:
        self._optimise(self._basis, rewards, feasible=True)
        return self._mixture()

    def _mixture(self) -> Mixture:
        occupancy, table = np.zeros((2, self.criterion.stages * self.model.pairs))
        for weight, column in zip(self._basis.weights, self._basis.columns, strict=True):
            if column.occupancy is not None:
                occupancy += float(weight) * column.occupancy
            if column.table is not None:
                table += float(weight) * column.table.ravel()
        parts = (each.table for each in self._basis.columns if each.table is not None)
        return Mixture(occupancy, table, tuple(parts))

    def _nearest(self, levels: Fractions) -> tuple[Basis[Column], Fractions]:
        """A basis of least total violation, with the levels raised by it, and each violation."""
        basis = Basis([*self._slacks, self._first], np.r_[levels, fractions([1])])
        basis.replace(len(levels), self._first, self._first.entries)
        for row in np.flatnonzero(basis.weights < 0).tolist():
            basis.replace(row, self._violations[row], self._violations[row].entries)
        self._optimise(basis, Rewards(*np.zeros((2, self.model.pairs))), feasible=False)
        violations = 0 * levels
        for place, column in enumerate(basis.columns):
            if column.is_violation:
                row = int(column.entries.argmin())
                violations[row], basis.weights[place] = basis.weights[place], 0 * levels[row]
                basis.replace(place, self._slacks[row], self._slacks[row].entries)
        return basis, violations

    def _optimise(self, basis: Basis[Column], rewards: Rewards, feasible: bool) -> None:
        units = np.array([*(limit.unit for limit in self.limits), 1.0])

        def value(column: Column) -> float:
            if column.occupancy is not None:
                return float(rewards.expected @ self.by_pair(column.occupancy))
            return -1 / units[column.entries.argmin()] if column.is_violation else 0.0

        def gain(column: Column, prices: Fractions) -> float:
            return float(fractions([value(column)])[0] - prices @ column.entries)

        simple = self._slacks if feasible else self._slacks + self._violations
        for _ in range(PIVOTS_A_ROW * len(units)):
            if not feasible and not any(column.is_violation for column in basis.columns):
                return
            prices = basis.prices(fractions(map(value, basis.columns)))
            column = next((each for each in simple if gain(each, prices) > 0), None)
            if column is None:
                rates = prices[:-1].astype(float)
                sizes = rewards.sizes + rates @ self.sizes
                column = self._best_column(Rewards(rewards.expected - rates @ self.costs, sizes))
                assert column.occupancy is not None
                if gain(column, prices) <= GAIN * (sizes @ self.by_pair(column.occupancy)):
                    # A loop that gains nothing hides whichever policy is best.
                    self.proven &= column.table is not None
                    return
            if not basis.enter(column, column.entries):
                raise unbounded(self.model)
            if not self.limits:
                return
        self.proven = False

    def _best_column(self, rewards: Rewards) -> Column:
        model, criterion = self.model, self.criterion
        try:
            if criterion.staged:
                best = backward_induction(model, criterion.horizon, rewards.expected, self.allowed)
            else:
                best = policy_iteration(model, criterion, self.iterations, rewards, self._chosen)
                self._chosen = greedy(model, best.table)
        except EndlessGainError as loop:
            inside = replace(model, start=loop.looping / loop.looping.sum())
            occupancy = occupancy_of(inside, Criterion("average"), loop.table)
            return Column(fractions([*(self.costs @ occupancy), 0]), occupancy)
        occupancy = occupancy_of(model, criterion, best.table)
        if not np.isfinite(occupancy).all():
            raise RlriskError(
                f"{model.source}: some states are left too rarely for a policy to be evaluated. "
                "Round the smallest probabilities to 0, or use criterion discounted."
            )
        self.proven &= best.proven
        return Column(
            fractions([*(self.costs @ self.by_pair(occupancy)), 1]), occupancy, best.table
        )

    def policies(self, mixture: Mixture, connection: float) -> Iterator[Floats]:
        """Stationary policies that may have this occupancy. Only exact evaluation can tell.

        A mixture of separate loops needs rare moves between them, which `connection` times the
        uniform policy's occupancy supplies.
        """
        model, stages = self.model, self.criterion.stages
        rows = zip(*(each.reshape(stages, -1) for each in mixture[:2]), strict=True)
        yield np.stack([policy_of(model, *row) for row in rows])
        if connection and (self.criterion.long_run or self.criterion.must_end):
            uniform = occupancy_of(model, self.criterion, model.normalised(np.ones(model.pairs)))
            yield policy_of(model, mixture.occupancy + connection * uniform, mixture.table)[None]


def policy_of(model: TabularModel, occupancy: Floats, elsewhere: Floats) -> Floats:
    """The policy with this occupancy, which acts as `elsewhere` in the states left out."""
    visited = np.bincount(model.pair_state, occupancy)[model.pair_state] > 0
    return model.normalised(np.where(visited, occupancy, elsewhere))


def linear_program(model: TabularModel, criterion: Criterion, iterations: int) -> Solution:
    """Solve the whole program with HiGHS, then certify its policy or improve on it.

    HiGHS ignores tiny probabilities and small rewards beside huge ones, and may fail on them.
    Policy iteration then does the rest, or all, of the work.
    """
    # It is slow to import, and no default needs it.
    from scipy import optimize

    acting, places = ~model.terminal, (model.pair_state, np.arange(model.pairs))
    leaving = sparse.csr_array((np.ones(model.pairs), places), (len(acting), model.pairs))
    balance = (leaving - criterion.gamma * model.transitions.T.tocsr())[acting]
    right, rewards, chosen = model.start[acting], model.expected(model.reward), None
    if criterion.long_run:
        balance, right = sparse.vstack([balance, np.ones((1, model.pairs))]), np.r_[0 * right, 1.0]
    result = optimize.linprog(-rewards / (np.abs(rewards).max() or 1.0), A_eq=balance, b_eq=right)
    if result.success:
        used = result.x > 0
        visited = np.bincount(model.pair_state, used, len(acting)) > 0
        goal = model.terminal if criterion.must_end else visited | model.terminal
        chosen = towards(model, goal, used | ~visited[model.pair_state])
        if criterion.must_end and not _ends(model, chosen):
            chosen = None
    return policy_iteration(model, criterion, iterations, chosen=chosen)


def _ends(model: TabularModel, chosen: Ints) -> bool:
    moves = state_graph(model, np.isin(model.outcome_pair, chosen))
    return bool(reachable(moves.T.tocsr(), model.terminal).all())
