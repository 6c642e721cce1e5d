"""The model that the pooled samples estimate, solved exactly. It is built from a `Pool` alone.

Solving its Bellman equations is least-squares TD with one feature a state, for any policy.
"""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rlrisk.arrays import Bools, Floats
from rlrisk.errors import RlriskError, RlriskWarning
from rlrisk.models.total_table import TotalTable
from rlrisk.objectives.criteria import Criterion
from rlrisk.objectives.goals import Goal
from rlrisk.problems.model import TabularModel
from rlrisk.problems.structure import reachable, state_graph
from rlrisk.tabular.exact.moments import (
    occupancy_of,
    table_costs,
    table_moments,
    with_amounts,
)
from rlrisk.tabular.model_based.pool import Pool
from rlrisk.tabular.solver import SolverOptions, solve_exactly

# Resamples differ by far more than the error of so coarse a grid of totals.
COARSE = 0.1
# Long returns are fewer, which only widens the standard errors.
RETURNS, FEWEST_RETURNS, SIMULATED_STEPS = 20_000, 500, 2_000_000

Table = Floats | TotalTable


class Found(NamedTuple):
    table: Table
    probs: Floats
    """[stage, pair], which visits each pair as often as `table` does."""


class EstimatedModel:
    """Each tried pair leads where it has led so far, as often. Tables are of the whole problem.

    An untried pair is left out, so no solution takes it. A state with no tried pair, or under
    `episodic` with no known way to an end, is taken to pay the worst that has been seen.
    """

    def __init__(self, pool: Pool, criterion: Criterion, sign: int) -> None:
        self.pool, self.criterion = pool, criterion
        self.choices = np.diff(pool.first_pair)
        self.known = np.bincount(pool.pair_state, pool.visits, len(self.choices)) > 0
        self.model = self._counted(self.known, sign)
        if criterion.must_end:
            ending = reachable(state_graph(self.model).T.tocsr(), self.model.terminal)
            if not ending.all():
                self.known &= ending
                self.model = self._counted(self.known, sign)
        self.pairs = pool.first_pair[self.model.pair_state] + self.model.pair_action

    def _counted(self, known: Bools, sign: int) -> TabularModel:
        pool = self.pool
        rows, signals = pool.outcomes()
        worst = np.r_[signals[:, 0].min(), signals[:, 1:].max(0)]
        kept = known[pool.pair_state[rows[:, 0]]]
        unknown = np.flatnonzero(~known & (self.choices > 0))
        # An unknown state stays where it is, unless the chain must go on or the episode must end.
        onward = unknown
        if self.criterion.long_run:
            onward = np.full_like(unknown, pool.starts.argmax())
        elif self.criterion.must_end:
            onward = np.full_like(unknown, self.choices.argmin())
        guesses = np.broadcast_arrays(pool.first_pair[unknown], onward, 1)
        pairs, following, counts = np.r_[rows[kept], np.transpose(guesses)].T
        rewards, *costs = np.r_[signals[kept], np.tile(worst, (len(unknown), 1))].T
        states = pool.pair_state[pairs]
        model = TabularModel.from_rows(
            "the samples",
            list(map(str, range(len(known)))),
            list(map(str, range(self.choices.max()))),
            np.c_[states, pairs - pool.first_pair[states], following],
            counts.astype(np.float64),
            sign * rewards,
            sign,
            dict(zip(pool.signal_names[1:], costs, strict=True)),
        )
        return replace(model, start=pool.starts / pool.starts.sum())

    def statistics(self, table: Table, effort: float = 1.0) -> Floats:
        return self._statistics(self.model, self._narrowed(table), effort)

    def standard_errors(self, table: Table, resamples: int, seed: int) -> Floats:
        """Of the statistics, by the Bayesian bootstrap (Rubin, 1981) of each pair's outcomes."""
        model, table, random = self.model, self._narrowed(table), np.random.default_rng(seed)
        counts = model.probability * np.maximum(self.pool.visits[self.pairs], 1)[model.outcome_pair]
        probs = random.gamma(counts, size=(resamples, len(counts)))
        probs /= np.add.reduceat(probs, model.first_outcome[:-1], 1)[:, model.outcome_pair]
        starts = random.gamma(self.pool.starts, size=(resamples, len(model.start)))
        starts /= starts.sum(1, keepdims=True)
        if self.criterion.discounts and self._needs_law(table):
            found = self._reweighted(table, probs, starts, random)
        else:
            pairs = zip(probs, starts, strict=True)
            resampled = (with_amounts(model, probability=p, start=start) for p, start in pairs)
            found = [self._statistics(each, table, COARSE) for each in resampled]
        return np.std(np.subtract(found, found[0]), 0, ddof=1)

    def _needs_law(self, table: Table) -> bool:
        """Whether its statistics need the whole distribution of the total."""
        return isinstance(table, TotalTable) or self.criterion.tail_of_total

    def _reweighted(
        self, table: Table, probs: Floats, starts: Floats, random: np.random.Generator
    ) -> list[Floats]:
        """Each resample's statistics, from one set of simulated returns and likelihood ratios.

        The exact law of a discounted total is too dear to find for every resample.
        """
        model, criterion, tail = self.model, self.criterion, self.criterion.tail
        if not isinstance(table, TotalTable):
            table = TotalTable.ignoring_total(table, model.pair_state, len(model.states))
        count = min(max(SIMULATED_STEPS // criterion.length(), FEWEST_RETURNS), RETURNS)
        states = random.choice(len(model.start), count, p=model.start)
        ratios, changes = (starts[:, states] / model.start[states]).T, (probs / model.probability).T
        gains = np.stack([model.reward, *(model.costs[name] for name in criterion.costs)])
        totals, cumulative = np.zeros((len(gains), count)), np.cumsum(model.probability)
        for stage in range(criterion.length()):
            on = np.flatnonzero(~model.terminal[states])
            rows = table.rows(np.full(len(on), stage), states[on], totals[0, on])
            choices = (table.probs[rows].cumsum(1) <= random.random((len(on), 1))).sum(1)
            pairs = model.first_pair[states[on]] + choices
            pairs = np.minimum(pairs, model.first_pair[states[on] + 1] - 1)
            outcomes = np.searchsorted(cumulative, pairs + random.random(len(on)))
            outcomes = outcomes.clip(model.first_outcome[pairs], model.first_outcome[pairs + 1] - 1)
            totals[:, on] += criterion.gamma**stage * gains[:, outcomes]
            ratios[on] *= changes[outcomes]
            states[on] = model.next_state[outcomes]
        # What is cut off stands at its mean, since a tail may have a fixed threshold.
        rest = criterion.gamma ** criterion.length()
        totals += rest / (1 - rest) * totals.mean(1, keepdims=True)
        found = []
        for weights in (ratios / ratios.sum(0)).T:
            mean, *costs = totals @ weights
            risks = [tail.of(totals[0], weights)] if tail else []
            found.append(np.array([mean, weights @ (totals[0] - mean) ** 2, *costs, *risks]))
        return found

    def _statistics(self, model: TabularModel, table: Table, effort: float) -> Floats:
        """NaN for a policy whose episodes are too long to follow."""
        criterion, tail = self.criterion, self.criterion.tail
        if self._needs_law(table):
            from rlrisk.tabular.exact.totals.evaluating import evaluate_total_table, plain_table

            table = table if isinstance(table, TotalTable) else plain_table(model, table)
            try:
                law = evaluate_total_table(model, criterion, table, effort=effort)
            except RlriskError:
                return np.full(criterion.statistics, np.nan)
            return np.r_[law.statistics, [law.risk(tail).value] if tail else []]
        assert not isinstance(table, TotalTable)
        found = [*table_moments(model, criterion, table), *table_costs(model, criterion, table)]
        if tail:
            shares = occupancy_of(model, criterion, table[0])[model.outcome_pair]
            found.append(tail.of(model.reward, shares * model.probability))
        return np.array(found)

    def solve(self, goal: Goal, accumulated: bool, starts: int, effort: float, seed: int) -> Found:
        model, criterion = self.model, self.criterion
        of_total = criterion.tail or (criterion.of_return and goal.name != "mean")
        with warnings.catch_warnings(action="ignore", category=RlriskWarning):
            if accumulated and of_total and not goal.own:
                from rlrisk.tabular.exact.totals.solving import solve_with_total

                best = solve_with_total(
                    model, replace(criterion, normalised=False), goal, effort=effort
                )
                probs = np.stack([model.normalised(row) for row in best.pair_occupancy])
                return Found(self._widened_rows(best.table), self._widened(probs))
            options = SolverOptions(starts=starts, effort=effort, quiet=True)
            table = solve_exactly(model, criterion, goal, options, seed).table
        assert not isinstance(table, TotalTable)
        probs = self._widened(np.atleast_2d(table))
        return Found(probs, probs)

    def frontier(self) -> Floats | None:
        """Under `average`, rows of the mean reward and the least variance that it allows."""
        with warnings.catch_warnings(action="ignore", category=RlriskWarning):
            plain = replace(self.criterion, tail=None)
            return solve_exactly(self.model, plain, Goal("min-variance")).frontier

    def _on_tried(self, probs: Floats) -> Floats:
        return np.stack([self.model.normalised(row) for row in probs[:, self.pairs]])

    def _narrowed(self, table: Table) -> Table:
        """The policy on the estimated model's pairs."""
        if not isinstance(table, TotalTable):
            return self._on_tried(table)
        states, rows, slots, choices = self._places(table)
        probs = np.zeros((len(states), self.model.action_counts.max()))
        probs[rows, slots] = table.probs[rows, choices]
        return table._replace(probs=probs / probs.sum(1, keepdims=True))

    def _widened(self, probs: Floats) -> Floats:
        """The policy on all pairs. Where nothing is known it is uniform."""
        states, whole = self.pool.pair_state, np.zeros((len(probs), len(self.pool.pair_state)))
        whole[:, self.pairs] = probs
        return np.where(self.known[states], whole, 1 / self.choices[states])

    def _widened_rows(self, table: TotalTable) -> TotalTable:
        states, rows, slots, choices = self._places(table)
        probs, counts = np.zeros((len(states), self.choices.max())), self.choices[states, None]
        probs[rows, choices] = table.probs[rows, slots]
        uniform = (np.arange(probs.shape[1]) < counts) / counts
        return table._replace(probs=np.where(self.known[states, None], probs, uniform))

    def _places(self, table: TotalTable) -> tuple[np.ndarray, ...]:
        """Each row's state. Then each tried choice's row, and its column here and in the whole."""
        model, sizes = self.model, np.diff(table.first_row)
        states = np.repeat(np.arange(len(sizes)) % table.states, sizes)
        tried = np.arange(model.action_counts.max()) < model.action_counts[states, None]
        rows, slots = tried.nonzero()
        return states, rows, slots, model.pair_action[model.first_pair[states[rows]] + slots]
