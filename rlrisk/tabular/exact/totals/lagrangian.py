"""The best policy for a weighted sum of expectations, and mixtures of such policies as a table.

The *expectations* are those of the total, of a penalty on it, and of each limited cost. Starting
at node −k is the same as raising the penalty's level by k steps, so one backward pass serves a
whole range of levels (Bäuerle and Ott, 2011).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter1d

from rlrisk.arrays import Floats, Ints
from rlrisk.errors import RlriskError
from rlrisk.models.total_table import TotalTable
from rlrisk.tabular.exact.totals.evaluating import plain_table
from rlrisk.tabular.exact.totals.grid import Grid
from rlrisk.tabular.exact.totals.kernels import follow, improve
from rlrisk.tabular.exact.totals.payoffs import Penalty, Square
from rlrisk.tabular.exact.totals.setting import Setting

Choices = list[NDArray[np.int16]]
Layer = tuple[Ints, Floats, Floats]
"""Each row's state, total and probabilities."""

# Where a penalty is flat every action ties. This much weight on the mean picks the best of them.
TIE_BREAK = 1e-11
NO_MASS = 1e-15


@dataclass(frozen=True, eq=False)
class Lagrangian:
    setting: Setting
    grid: Grid
    penalty: Penalty
    on_lattice: bool
    """Whether the grid holds every total, so that only the stages after the last are in doubt."""
    starts: tuple[int, int]
    on_pass: Callable[[], object]

    @property
    def levels(self) -> Floats:
        """The level that each starting node stands for."""
        return self.penalty.level - self.grid.step * np.arange(self.starts[0], self.starts[1] + 1)

    def best(self, weights: Floats) -> Floats:
        """[level, expectation] under the policy that maximises this weighted sum."""
        return self._backward(self._untied(weights), self._finals, self._earned)[0][1:].T

    def most(self, weights: Floats, lift: float = 0.0) -> Floats:
        """For each level, a bound on the weighted sum with `lift` added to the total."""
        if self.setting.has_rest and self.setting.least_costs is None:
            return np.full(len(self.levels), np.inf)
        stages = range(self.grid.course.stages + 1)
        finals = [(weights @ self._hopeful(stage, weights, lift))[None] for stage in stages]
        if not all(np.isfinite(each).all() for each in finals):
            return np.full(len(self.levels), np.inf)
        earned = [(weights @ each)[None] for each in self._earned]
        return self._backward(weights, finals, earned, only_sum=True)[0][0]

    def _untied(self, weights: Floats) -> Floats:
        if weights[0] or not self.penalty.settles:
            return weights
        unit = 1.0 if self.penalty.slope else 1 / self.grid.course.span
        return np.r_[TIE_BREAK * abs(weights[1]) * unit, weights[1:]]

    def _backward(
        self,
        weights: Floats,
        finals: Sequence[Floats],
        earned: Sequence[Floats],
        only_sum: bool = False,
    ) -> tuple[Floats, Choices]:
        """The weighted sum and then each expectation, for each level; and the actions chosen."""
        grid, course = self.grid, self.grid.course
        slopes = np.zeros(len(weights))
        slopes[1] = self.penalty.slope * grid.step
        slopes = np.r_[weights @ slopes, slopes]
        rows = np.eye(1) if only_sum else np.vstack([weights, np.eye(len(weights))])
        ahead, choices = rows @ finals[-1], []
        for stage in reversed(range(course.stages)):
            values = np.empty((len(rows), grid.nodes[stage][0][-1]))
            values[:, self._stops[stage][0]] = rows @ finals[stage]
            choices.append(np.zeros(values.shape[1], np.int16))
            given = (course.allowed[stage], rows @ earned[stage], slopes, ahead)
            improve(*grid.stage(stage), *given, values, choices[-1])
            ahead = values
        self.on_pass()
        start = course.model.start[course.model.start > 0]
        return start @ ahead.reshape(len(rows), len(start), -1), choices[::-1]

    @cached_property
    def _stops(self) -> list[tuple[Ints, Ints, Floats]]:
        """For each stage, the entry, state and z of the nodes from which it is not followed."""
        grid, found = self.grid, []
        for stage in range(grid.course.stages + 1):
            entry, state, node = grid.entries(stage, grid.stopping(stage))
            found.append((entry, state, grid.total(stage, node) - self.penalty.level))
        return found

    @cached_property
    def _earned(self) -> list[Floats]:
        """For each stage, [expectation, pair]."""
        model, grid = self.setting.model, self.grid
        costs = (model.costs[name] for name in self.setting.criterion.costs)
        plain = np.array([model.expected(e) for e in (model.reward, 0 * model.reward, *costs)])
        found = [grid.course.gamma**stage * plain for stage in range(grid.course.stages)]
        if isinstance(self.penalty, Square):
            # Sharing a total between two nodes adds a known variance, which is taken out again.
            for earned, (_, share) in zip(found, grid.moves, strict=True):
                earned[1] = -self.penalty.at(grid.step * np.sqrt(model.expected(share - share**2)))
        return found

    @cached_property
    def _finals(self) -> list[Floats]:
        """For each stage, [expectation, stop] under the neutral policy."""
        rest, found = self.setting.rest, []
        for _, state, z in self._stops:
            known = (rest.mean, np.sqrt(rest.variance), rest.low, rest.high)
            with np.errstate(invalid="ignore", divide="ignore"):
                penalties = self.penalty.expected(z, *(each[state] for each in known))
            if not np.isfinite(penalties).all():
                total = self.setting.model.sign * z[~np.isfinite(penalties)][0]
                raise RlriskError(
                    f"The utility is not a finite number near the total {total:.6g}. Give a "
                    "function that is finite for all totals, such as one that clips them."
                )
            found.append(np.vstack([rest.mean[state], penalties, rest.costs[:, state]]))
        return found

    def _hopeful(self, stage: int, weights: Floats, lift: float) -> Floats:
        """[expectation, stop], such that no policy has a higher weighted sum from there on."""
        setting, (_, state, z) = self.setting, self._stops[stage]
        mean, (low, high) = setting.rest.mean[state], (e[state] for e in setting.rest_range)
        if isinstance(self.penalty, Square):
            wanted = (
                weights[0] / (-2 * weights[1]) - z
                if weights[1]
                else weights[0] and weights[0] * np.inf
            )
            mean = np.minimum(np.maximum(wanted, low), mean)
        penalties = self.penalty.least(z + lift, mean, high) if weights[1] else 0 * z
        costs = setting.rest.costs if setting.least_costs is None else setting.least_costs
        return np.vstack([mean, penalties, costs[:, state]])

    def table(self, weightings: list[Floats], shares: Floats, level: int) -> TotalTable:
        """One randomised policy for a mixture of best policies, by their occupancies."""
        grid, model, layers = self.grid, self.setting.model, []
        policies = [
            self._backward(each, *self._summed(each), only_sum=True)[1]
            for each in map(self._untied, weightings)
        ]
        start = np.outer(model.start[model.start > 0], np.arange(len(self.levels)) == level)
        masses = np.outer(shares, start.ravel())
        for stage in range(grid.course.stages):
            choices = np.array([policy[stage] for policy in policies])
            if not self.setting.criterion.staged and masses.sum() < NO_MASS:
                break
            layers.append(self._layer(stage, choices, masses, self.starts[0] + level))
            arrived = np.zeros((len(masses), grid.nodes[stage + 1][0][-1]))
            for each in zip(choices, masses, arrived, strict=True):
                follow(*grid.stage(stage), *each)
            masses = arrived
        if not self.setting.criterion.staged:
            layers.append(self._neutral_layer(0))
        states = len(model.states)
        counts = np.concatenate([np.bincount(layer[0], minlength=states) for layer in layers])
        _, totals, probs = map(np.concatenate, zip(*layers, strict=True))
        return TotalTable(np.r_[0, np.cumsum(counts)], totals, probs, states)

    def _summed(self, weights: Floats) -> tuple[Sequence[Floats], Sequence[Floats]]:
        finals = [(weights @ each)[None] for each in self._finals]
        return finals, [(weights @ each)[None] for each in self._earned]

    def _neutral_layer(self, stage: int) -> Layer:
        model, neutral = self.setting.model, self.setting.neutral
        table = plain_table(model, neutral[min(stage, len(neutral) - 1)])
        return np.flatnonzero(~model.terminal), table.totals, table.probs

    def _layer(self, stage: int, choices: NDArray[np.int16], masses: Floats, start: int) -> Layer:
        """A row for each end of every run of nodes that act alike."""
        model, (first, low) = self.setting.model, self.grid.nodes[stage]
        if not first[-1]:
            return self._neutral_layer(stage)
        opens = np.r_[True, (choices[:, 1:] != choices[:, :-1]).any(0), True]
        differ = (choices != choices[0]).any(0)
        if self.on_lattice:
            opens[:-1] |= differ
        elif differ.any():
            # One true total is spread over some nodes. Where the policies part, those act as one.
            parts = opens[:-1] & (differ | np.r_[False, differ[:-1]])
            parts[first[first < first[-1]]] = False
            near = maximum_filter1d(parts, 2 * math.ceil(1 + stage**0.5))
            opens[1:-1] = np.where(near[1:] & near[:-1], False, opens[1:-1] | np.diff(near))
        opens[first] = True
        edges = np.flatnonzero(opens)[: first[-1] + 1]
        begins, ends, slots = edges[:-1], edges[1:] - 1, int(model.action_counts.max())
        places = np.repeat(slots * np.arange(len(begins)), np.diff(edges)) + choices
        shares = np.bincount(places.ravel(), masses.ravel(), len(begins) * slots)
        probs = shares.astype(np.float64).reshape(-1, slots)
        unvisited = np.flatnonzero(~probs.any(1))
        probs[unvisited, choices[0, begins[unvisited]]] = 1.0
        probs /= probs.sum(1, keepdims=True)
        entry = np.union1d(begins, ends)
        state = np.searchsorted(first, entry, side="right") - 1
        entry, state = entry[~model.terminal[state]], state[~model.terminal[state]]
        totals = self.grid.total(stage, entry - first[state] + low[state] - start)
        probs = probs[np.searchsorted(begins, entry, side="right") - 1]
        acting, _, neutral = self._neutral_layer(stage)
        unreached = np.diff(first)[acting] == 0
        state, totals = np.r_[state, acting[unreached]], np.r_[totals, np.zeros(unreached.sum())]
        probs = np.vstack([probs, neutral[unreached]])
        order = state.argsort(kind="stable")
        return state[order], totals[order], probs[order]
