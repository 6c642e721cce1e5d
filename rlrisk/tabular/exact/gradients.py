"""Compiled statistics of a total, with their gradients in a table policy's probabilities.

A gradient is right up to a constant for each stage and state, which no change of policy sees.
"""

import math
from typing import NamedTuple

import numpy as np

from rlrisk.arrays import Floats, Ints
from rlrisk.compiled.kernel import FLOAT, FLOATS, FLOATS_2D, FLOATS_3D, INTS, VOID, kernel
from rlrisk.objectives.criteria import Criterion
from rlrisk.objectives.tails import Risk
from rlrisk.problems.model import TabularModel
from rlrisk.tabular.exact.moments import chain_system
from rlrisk.tabular.exact.totals.grid import lattice_step

GRID_POINTS, MOST_LATTICE_POINTS = 200, 1000
# The share of a total's weight that may be left to its expectation, and a cap on the steps.
NEGLECTED, MOST_STEPS = 3e-3, 5000
# A total with less probability than this takes no part in a gradient.
LEAST_MASS = 1e-40
_OUTCOMES = (INTS, INTS, INTS, FLOATS, FLOATS)


def _outcomes(model: TabularModel) -> tuple[Ints, Ints, Ints, Floats, Floats]:
    numbers = (model.outcome_state, model.outcome_pair, model.next_state)
    state, pair, after = (np.ascontiguousarray(each, np.int64) for each in numbers)
    return state, pair, after, *map(np.ascontiguousarray, (model.probability, model.reward))  # type: ignore[return-value]


@kernel(VOID(*_OUTCOMES, FLOATS_2D, FLOATS_2D, FLOATS_2D))
def _moments_ahead(
    state: Ints,
    pair: Ints,
    after: Ints,
    probability: Floats,
    reward: Floats,
    table: Floats,
    values: Floats,
    variances: Floats,
) -> None:
    for stage in range(len(table) - 1, -1, -1):
        for n in range(len(state)):
            ahead = reward[n] + values[stage + 1, after[n]]
            values[stage, state[n]] += table[stage, pair[n]] * probability[n] * ahead
        for n in range(len(state)):
            surprise = reward[n] + values[stage + 1, after[n]] - values[stage, state[n]]
            ahead = surprise**2 + variances[stage + 1, after[n]]
            variances[stage, state[n]] += table[stage, pair[n]] * probability[n] * ahead


@kernel(VOID(*_OUTCOMES, *[FLOATS_2D] * 5, FLOATS_3D))
def _moment_gradients(
    state: Ints,
    pair: Ints,
    after: Ints,
    probability: Floats,
    reward: Floats,
    table: Floats,
    values: Floats,
    variances: Floats,
    visits: Floats,
    leads: Floats,
    gradients: Floats,
) -> None:
    """`leads` is E[total so far + value − mean] over the paths that are in the state."""
    for stage in range(len(table)):
        for n in range(len(state)):
            visit, lead = visits[stage, state[n]], leads[stage, state[n]]
            surprise = reward[n] + values[stage + 1, after[n]] - values[stage, state[n]]
            square = surprise**2 + variances[stage + 1, after[n]]
            gradients[0, stage, pair[n]] += probability[n] * visit * surprise
            gradients[1, stage, pair[n]] += probability[n] * (visit * square + 2 * lead * surprise)
            prob = table[stage, pair[n]] * probability[n]
            visits[stage + 1, after[n]] += prob * visit
            leads[stage + 1, after[n]] += prob * (lead + visit * surprise)


def _values(model: TabularModel, table: Floats) -> Floats:
    """The mean and the variance of what is to come, by stage and state."""
    ahead = np.zeros((2, len(table) + 1, len(model.states)))
    _moments_ahead(*_outcomes(model), table, *ahead)
    return ahead


def staged_moments(model: TabularModel, table: Floats) -> tuple[Floats, Floats]:
    """Give the mean and the variance under finite-horizon, and their two gradients."""
    values, variances = _values(model, table)
    mean = model.start @ values[0]
    visits, leads = np.zeros((2, *values.shape))
    visits[0], leads[0] = model.start, model.start * (values[0] - mean)
    gradients = np.zeros((2, *table.shape))
    _moment_gradients(*_outcomes(model), table, values, variances, visits, leads, gradients)
    return np.array([mean, model.start @ (variances[0] + (values[0] - mean) ** 2)]), gradients


@kernel()
def _between(grid: Floats, below: int, total: float) -> tuple[int, float]:
    """The grid point under a total, searching up from `below`, and the share of the next one."""
    while below < len(grid) - 2 and grid[below + 1] <= total:
        below += 1
    return below, min(max((total - grid[below]) / (grid[below + 1] - grid[below]), 0.0), 1.0)


@kernel(VOID(*_OUTCOMES, FLOATS_2D, FLOAT, FLOATS_2D, FLOATS, FLOATS_3D))
def _masses(
    state: Ints,
    pair: Ints,
    after: Ints,
    probability: Floats,
    reward: Floats,
    table: Floats,
    gamma: float,
    potential: Floats,
    grid: Floats,
    mass: Floats,
) -> None:
    for step in range(len(mass) - 1):
        stage, weight = min(step, len(table) - 1), gamma**step
        for n in range(len(state)):
            prob, below = table[stage, pair[n]] * probability[n], 0
            shaped = reward[n] + gamma * potential[step + 1, after[n]] - potential[step, state[n]]
            for point in range(len(grid)):
                moved = prob * mass[step, state[n], point]
                if moved > LEAST_MASS:
                    below, share = _between(grid, below, grid[point] + weight * shaped)
                    mass[step + 1, after[n], below] += moved * (1 - share)
                    mass[step + 1, after[n], below + 1] += moved * share


@kernel(VOID(*_OUTCOMES, FLOATS_2D, FLOAT, FLOATS_2D, FLOATS, FLOATS_3D, FLOATS_3D, FLOATS_2D))
def _risk_gradient(
    state: Ints,
    pair: Ints,
    after: Ints,
    probability: Floats,
    reward: Floats,
    table: Floats,
    gamma: float,
    potential: Floats,
    grid: Floats,
    mass: Floats,
    terms: Floats,
    gradient: Floats,
) -> None:
    """`terms` comes with those of the paths that end, and 0 elsewhere."""
    for step in range(len(mass) - 2, -1, -1):
        stage, weight = min(step, len(table) - 1), gamma**step
        for n in range(len(state)):
            prob, below, total = table[stage, pair[n]] * probability[n], 0, 0.0
            shaped = reward[n] + gamma * potential[step + 1, after[n]] - potential[step, state[n]]
            for point in range(len(grid)):
                if mass[step, state[n], point] > 0:
                    below, share = _between(grid, below, grid[point] + weight * shaped)
                    ahead = (1 - share) * terms[step + 1, after[n], below]
                    ahead += share * terms[step + 1, after[n], below + 1]
                    terms[step, state[n], point] += prob * ahead
                    total += mass[step, state[n], point] * ahead
            gradient[stage, pair[n]] += probability[n] * total


class RiskGrid(NamedTuple):
    """The law of the total on a grid, for policies near a given one. It guides and proves nothing.

    Off a lattice the grid holds the total so far plus that policy's value of what is to come, which
    stays near the mean. A total is split between its two neighbours so as to keep its mean.
    """

    model: TabularModel
    criterion: Criterion
    potential: Floats
    """[step, state]"""
    grid: Floats
    unended: int
    """The point at which an episode counts if it outlasts the steps."""

    @classmethod
    def around(
        cls, model: TabularModel, criterion: Criterion, table: Floats, mean: float, std: float
    ) -> "RiskGrid":
        """`mean` and `std` are about those of `table`."""
        steps = _steps(model, criterion, table)
        potential = np.zeros((steps + 1, len(model.states)))
        reach = (criterion.gamma ** np.arange(steps)).sum()
        low, high = reach * min(model.reward.min(), 0.0), reach * max(model.reward.max(), 0.0)
        spacing = lattice_step(np.r_[model.reward, 0.0]) if criterion.gamma == 1 else None
        if spacing and high - low < MOST_LATTICE_POINTS * spacing:
            grid = spacing * np.arange(round(low / spacing), round(high / spacing) + 2)
        else:
            if criterion.staged:
                potential = _values(model, table)[0]
            else:
                probs = table[0, model.outcome_pair] * model.probability
                earned = np.bincount(model.outcome_state, probs * model.reward, len(model.states))
                potential += np.nan_to_num(
                    chain_system(model, probs, criterion.gamma).solve(earned.astype(np.float64))
                )
            ends = [min(low, potential.min()) - std, max(high, potential.max()) + std]
            first, last = np.arcsinh((ends - np.r_[mean]) / std)
            grid = mean + std * np.sinh(np.linspace(first, last, GRID_POINTS))
        return cls(model, criterion, potential, grid, int(np.searchsorted(grid, mean - 4 * std)))

    @property
    def size(self) -> int:
        """The updates in one pass."""
        return (len(self.potential) - 1) * len(self.model.reward) * len(self.grid)

    def risk(
        self, risk: Risk, table: Floats, shift: float, with_gradient: bool
    ) -> tuple[float, Floats]:
        """Give the statistic of the total plus `shift`, and its gradient or zeros."""
        model, grid, ended = self.model, self.grid, self.model.terminal
        mass = np.zeros((*self.potential.shape, len(grid)))
        place = np.interp(self.potential[0], grid, np.arange(len(grid)))
        below, states = np.minimum(place.astype(int), len(grid) - 2), np.arange(len(place))
        mass[0, states, below + 1] = model.start * (place - below)
        mass[0, states, below] = model.start * (1 - (place - below))
        arguments = (*_outcomes(model), table, self.criterion.gamma, self.potential, grid, mass)
        _masses(*arguments)
        law, must_end = mass[:, ended].sum((0, 1)), self.criterion.must_end
        if must_end:
            law[self.unended] += mass[-1, ~ended].sum()
        else:
            law += mass[-1, ~ended].sum(0)
        met, gradient, terms = law > 0, np.zeros_like(table), np.zeros(len(grid))
        if not met.any():
            return math.nan, gradient
        terms[met] = risk.terms(grid[met] + shift, risk.threshold(grid[met] + shift, law[met]))
        value = float(law @ terms / law.sum())
        if with_gradient:
            terms[met] -= value
            ahead = np.zeros_like(mass)
            ahead[-1] = terms[self.unended] if must_end else terms
            ahead[:, ended] = terms
            _risk_gradient(*arguments, ahead, gradient)
        return value, gradient


def _steps(model: TabularModel, criterion: Criterion, table: Floats) -> int:
    """Enough for most of the total's weight. Other policies' episodes may be longer."""
    if criterion.staged:
        return criterion.horizon
    if criterion.discounts:
        return min(criterion.length(NEGLECTED), MOST_STEPS)
    visits, entering, steps = model.start, model.transitions.T, 0
    while visits[~model.terminal].sum() > NEGLECTED**2 and steps < MOST_STEPS:
        visits, steps = entering @ (visits[model.pair_state] * table[0]), steps + 1
    return min(2 * steps + 5, MOST_STEPS)
